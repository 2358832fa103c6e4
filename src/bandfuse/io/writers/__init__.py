"""A file per output format. Each has a function `create` that returns an `io.write.Writer`."""
