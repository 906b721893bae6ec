"""Offline work on labelled records. Private to beatgraph: use the commands."""
