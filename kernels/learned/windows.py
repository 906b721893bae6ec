"""For training: the windows that a review would see, without the work of finding beats."""

from beatgraph.kernels.jit import Array, kernel
from beatgraph.kernels.learned.detect import take_block
from beatgraph.kernels.learned.looking_back import look_back
from beatgraph.kernels.learned.state import BLOCK


@kernel
def review_at(stream: Array, raw: Array, samples: Array, ticks: Array, weights: Array, maps: Array) -> None:
    """Fill a row of `maps` for each of the rising `ticks`. With no weights, only its window."""
    s = stream[0]
    for i in range(len(ticks)):
        while s.track.n_ticks <= ticks[i] and s.n_samples < len(samples):
            take_block(s, raw, samples[s.n_samples : s.n_samples + BLOCK])
        look_back(s.track, min(ticks[i], s.track.n_ticks - 1), weights, maps[i])
