"""The outside world: sources, sinks, formats and the gateway. Private to beatgraph: use the commands."""
