"""The `beatgraph` command: arguments and printing."""
