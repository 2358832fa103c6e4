"""From opened files to a finished output: grouping, tiles, executors and resuming."""
