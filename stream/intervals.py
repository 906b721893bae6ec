"""The time from each beat to the next, unless something between them is missing."""

from collections import deque
from typing import Any

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.kernels.smooth import LARGEST_SAMPLE

_MOST_GAPS = 256


class Intervals:
    def __init__(self, fs: float) -> None:
        self._fs = fs
        self.last_position: float | None = None
        self._gaps: deque[tuple[int, int]] = deque()  # since the last beat: first and last missing sample

    def note_missing(self, samples: Array, first_sample: int) -> None:
        missing = ~(np.abs(samples) <= LARGEST_SAMPLE).reshape(len(samples), -1).any(axis=1)
        edges = (np.flatnonzero(np.diff(missing, prepend=False, append=False)) + first_sample).tolist()
        for first, stop in zip(edges[::2], edges[1::2], strict=True):
            if self._gaps and self._gaps[-1][1] == first - 1:
                first = self._gaps.pop()[0]
            self._gaps.append((first, stop - 1))

    def note_cut(self, sample: int) -> None:
        """A gap of unknown length lies just before this sample."""
        self._gaps.append((sample, sample))
        self.merge_old_gaps()

    def merge_old_gaps(self) -> None:
        """With no beat for a long time, all that matters is that there was a gap."""
        while len(self._gaps) > _MOST_GAPS:
            self._gaps[0] = self._gaps.popleft()[0], self._gaps[0][1]

    def until(self, position: float) -> float | None:
        """Seconds from the last beat to this one, which becomes the last."""
        last, self.last_position, gaps, sample = self.last_position, position, self._gaps, int(position + 0.5)
        broken = gaps and gaps[0][0] <= sample
        while gaps and gaps[0][1] <= sample:
            gaps.popleft()
        return None if last is None or broken else (position - last) / self._fs

    def save(self) -> dict[str, Any]:
        return {"last_position": self.last_position, "gaps": list(self._gaps)}

    def restore(self, saved: dict[str, Any]) -> None:
        self.last_position = saved["last_position"]
        self._gaps.extend((first, last) for first, last in saved["gaps"])
