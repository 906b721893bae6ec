"""What a pipeline needs of its detector, beyond what is public."""

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.stream.detector import Detector
from beatgraph.stream.intervals import Intervals
from beatgraph.stream.quality import Quality
from beatgraph.stream.species import slowdown

_REHEARSAL_PAUSE_S = 4.0  # longer than any beat or label can wait


class PipedDetector(Detector):
    def note_cut(self, sample: int) -> None:
        """A gap of unknown length lies just before this sample, so no interval or rate may span it."""
        self._intervals.note_cut(sample)

    def resume_rate(self, intervals: list[float]) -> None:
        """For an old journal, which kept the rate's intervals beside the detector."""
        self._quality.rate.intervals.extend(intervals)

    def keep_labels(self, keeps: bool) -> None:
        """From now on, whatever it was saved with."""
        self._labeller.keeps = keeps
        if not keeps:
            self._labeller.read()

    @property
    def has_labels(self) -> bool:
        return bool(self._labeller.unread)

    @property
    def n_unlabelled(self) -> int:
        return len(self._labeller.waiting) + bool(self._unjudged)

    def rehearse(self, samples: Array) -> None:
        """For hindsight: learn this heart's shapes and habits, and forget all else. The next sample is number zero."""
        pause = np.full((round(_REHEARSAL_PAUSE_S * self._fs), *samples.shape[1:]), np.nan)
        self.push(np.concatenate([samples, pause]))
        self._labeller.read()
        slower = slowdown(self._species, self._fs)
        self._judge.start(self._n_samples / self._fs * slower)
        self._quality = Quality(self._fs, slower, self._max_delay)
        self._origin, self._n_samples, self._intervals = -self._n_samples, 0, Intervals(self._fs)
        self.note_cut(0)  # a complex that the start cuts short may be placed before it
