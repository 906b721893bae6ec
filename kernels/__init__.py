"""Numba loops over plain arrays. Private to beatgraph: use `beatgraph.stream`."""
