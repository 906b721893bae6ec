"""Measures the rate at which a stream's samples really come."""

import numpy as np

from beatgraph.stream.clock import Chunk
from beatgraph.stream.rate import estimate_rate

_ESTIMATE_FROM_S, _CHECK_FROM_S = 3.0, 10.0
_MOST_POINTS = 4096


class RateWatch:
    def __init__(self) -> None:
        self._points: list[tuple[float, int, int | None]] = []
        self.stamped = False

    def add(self, chunk: Chunk, estimating: bool = False) -> float | None:
        """The rate, each time that enough has been seen to tell it. By arrival, if the sender gives no times."""
        self.stamped = chunk.t is not None
        when = chunk.arrival if chunk.t is None else chunk.t
        if when is None or not len(chunk.samples):
            return None
        points = self._points
        points.append((when, len(chunk.samples), chunk.n))
        span_s = abs(when - points[0][0])
        enough = len(points) >= 4 and span_s >= (_ESTIMATE_FROM_S if estimating else _CHECK_FROM_S)
        if not enough and len(points) < _MOST_POINTS:
            return None
        self._points = []
        ordered = sorted(dict.fromkeys(points), key=lambda point: point[0])
        times, lengths, indices = np.array(ordered, float).T
        counts = np.where(np.diff(indices) > 0, np.diff(indices), lengths[:-1])
        return estimate_rate(counts, np.diff(times)) if len(counts) else 0.0
