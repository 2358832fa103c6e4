"""Running a job tile by tile: the plan, threads or a cluster, memory and resuming."""
