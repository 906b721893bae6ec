"""The signal's state, for a detector that gives some beats out before the trust model has seen them."""

from beatgraph.stream.judges import Verdict
from beatgraph.stream.quality import _GOOD_ABOVE, _NOISY_BELOW, Quality


class RevisedQuality(Quality):
    def revise(self, sample: int, verdict: Verdict) -> None:
        """Take the newest beat's own verdict, reached at this sample. It went out with that of the beat before it."""
        readable = verdict[1]
        if self.state == "noisy" and readable > _GOOD_ABOVE:
            self._become("good", sample)
        elif self.state == "good" and readable <= _NOISY_BELOW:
            self._become("noisy", sample)
            self.rhythm = None
