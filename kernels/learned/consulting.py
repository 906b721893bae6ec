"""While the memory is young, the paths consult the review about each candidate that is in doubt."""

import numpy as np

from beatgraph.kernels.jit import Array, Real, Record, at, inline, subroutine
from beatgraph.kernels.learned.features import append, squash
from beatgraph.kernels.learned.looking_back import look_back
from beatgraph.kernels.learned.state import N_CONSULTED
from beatgraph.kernels.review.layout import CELL_TICKS, N_CELLS
from beatgraph.kernels.review.network import beat_odds, new_maps

f32 = np.float32
_YOUNG, _AFTER_MENDING = 1500, 375  # ticks
_IN_DOUBT = 4.5  # log-odds either side of even
_NO_BEAT = -9.0


@inline
def is_worth_consulting(s: Record, odds: Real) -> bool:
    now = s.track.now
    return bool(-_IN_DOUBT < odds < _IN_DOUBT and (now < _YOUNG or now < s.review.mended_at + _AFTER_MENDING))


@subroutine
def consult(s: Record, model: Record) -> None:
    maps = new_maps()
    look_back(s.track, s.track.now, model.review, maps)
    for back in range(N_CONSULTED):
        s.review.odds[back] = beat_odds(maps, N_CELLS - 1 - back)
    s.review.consulted_at = s.track.now


@subroutine
def _likeliest(s: Record, first: float, last: float) -> np.float32:
    """The review's highest odds of a beat between two ticks."""
    odds, now = f32(_NO_BEAT), s.track.now
    for back in range(max(int((now - last) / CELL_TICKS), 0), min(int((now - first) / CELL_TICKS) + 1, N_CONSULTED)):
        odds = max(odds, at(s.review.odds, back))
    return squash(f32(0.4) * odds)


@inline
def describe_advice(s: Record, path: Record, f: Array, k: int) -> None:
    """The review's odds at the candidate, at the path's last beat, between the two, and later. Zero if not asked."""
    for i in range(k, len(f)):
        f[i] = 0
    if s.review.consulted_at == s.track.now:
        place, in_view = s.candidate.place, s.track.now - path.place < (N_CONSULTED - 1) * CELL_TICKS
        k = append(f, k, 1)
        k = append(f, k, _likeliest(s, place - 3, place + 3))
        k = append(f, k, _likeliest(s, place - 10, place + 10))
        k = append(f, k, _likeliest(s, path.place - 6, path.place + 6) if in_view else 0)
        k = append(f, k, _likeliest(s, path.place + 18, place - 14) + 2)
        append(f, k, _likeliest(s, place + 10, s.track.now) + 2)
