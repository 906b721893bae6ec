"""For a finished recording: the detector hears a run's first seconds twice, so that it has no cold start."""

from dataclasses import replace

import numpy as np

from beatgraph.device.pipeline.detection import Detected, Detection, Recipe
from beatgraph.device.timing.continuity import Placed
from beatgraph.stream import Beat

_REHEARSED_S = 30.0


class RehearsedDetection(Detection):
    def __init__(self, recipe: Recipe, fs: float, start: int) -> None:
        super().__init__(recipe, fs, start)
        self._held: list[Placed] | None = []

    def take(self, placed: Placed) -> list[Detected]:
        if self._held is None:
            return super().take(placed)
        self._held.append(placed)
        self.end = placed.end
        return self._release() if self.end - self._start >= _REHEARSED_S * self._fs else []

    def flush(self) -> list[Detected]:
        return self._release() + super().flush()

    def _release(self) -> list[Detected]:
        held, self._held = self._held, None
        if not held:
            return []
        samples = np.concatenate([placed.samples for placed in held])[: round(_REHEARSED_S * self._fs)]
        self.detector.rehearse(samples)
        self.end = self._start
        return [self._within(found) for placed in held for found in self.take(placed)]

    def _within(self, found: Detected) -> Detected:
        if isinstance(found, Beat) and found.position < self._start:
            return replace(found, sample=self._start, position=float(self._start))
        return found
