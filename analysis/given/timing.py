"""The version of the timing weights, for `learn/models.py`. The network is in `stream/rr/timing.py`."""

from beatgraph.stream.rr.timing import VERSION

__all__ = ["VERSION"]
