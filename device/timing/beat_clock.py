"""The times of beats, from their intervals and the stamps that a phone, a logger or the gateway put on those.

The stamps are the clock. A stamp may be late, but never early, so each one bounds the time of its own beat and of every
beat before it. An interval waits for the stamps of the next few seconds, and the tightest of their bounds is compared
with the sum of the intervals:

- If the sum falls short, intervals were lost. That is a gap, and the sum starts again from the bound.
- If the sum runs ahead, intervals were repeated. One that equals an earlier one, and for which the stamps leave no
  room, is dropped. Where none does, the intervals are flagged, since nothing tells which are the repeats.
- A small difference is drift or jitter, and is taken up gradually.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beatgraph.device.packet import BETWEEN_SESSIONS_S
from beatgraph.device.stage import Saved
from beatgraph.stream.arrays import Array

#: An interval waits until a stamp is this much later than its own, or until this many intervals wait.
HORIZON_S, _MOST_WAITING = 10.0, 512
#: A larger difference is no jitter. A strap sends once a second, and its packets come up to 300 ms late.
_TOLERANCE_S = 1.5
#: Where each stamp is its beat's own time, the tolerance is this share of an interval, so one lost beat shows.
_EXACT_TOLERANCE, _EXACT_WITHIN_S, _EXACT_MEMORY = 0.4, 0.02, 24
#: The share of an interval by which a beat may be moved back or forward. 1/1024 s taken for 1 ms is 2.4% too long.
_SLEW_BACK, _SLEW_FORWARD = 0.03, 0.003
_NO_ROOM = 0.3  # an interval is a repeat if this share of it lies beyond its bound
_REMEMBERED = 64  # intervals, among which a repeat is looked for
_DOUBTED_AFTER_OUTRUN = 8  # intervals


class Placed(NamedTuple):
    """The arguments of `IntervalStage.push`. The first beat after a gap has an `rr` of NaN."""

    rr: Array
    times: Array
    flagged: Array


class _Waiting(NamedTuple):
    rr: float
    stamp: float  # infinite if it has none
    flagged: bool
    may_repeat: bool  # it equals the one before, or its packet seems to have begun again
    follows_a_break: bool


class BeatClock:
    """Places the intervals of one stream. Chunking changes nothing."""

    SAVED = (
        *("n_gaps", "n_repeats", "n_outrunning", "_n_replayed"),
        *("_time", "_newest", "_stepped_s", "_last_step_s", "_exactness", "_is_broken", "_repeating", "_doubting"),
    )

    def __init__(self) -> None:
        self.n_gaps = 0
        self.n_repeats = 0  # intervals that were dropped
        self.n_outrunning = 0  # intervals that were flagged
        self._waiting: list[_Waiting] = []
        self._recent: list[tuple[float, float]] = []  # the last intervals, each with its stamp as it was given
        self._n_replayed = 0  # of the intervals with the newest stamp
        self._time: float | None = None  # of the last beat that was placed
        self._newest: float | None = None  # stamp
        self._stepped_s = 0.0  # by which the sender's clock has been set back
        self._last_step_s = 0.0  # between the last two stamps
        self._exactness = 0.5  # the running share of stamps that are their beats' own times
        self._is_broken = False  # an unknown interval has come since the last known one
        self._repeating = 0  # for how many more intervals the sender counts as one that repeats
        self._doubting = 0  # how many more intervals are flagged

    def push(self, rr: ArrayLike, stamps: ArrayLike, flagged: ArrayLike = False) -> Placed:
        """Take intervals and their stamps, both in seconds, and give those that can now be placed.

        The intervals of one packet may share its stamp. Either may be NaN where it is not known.
        """
        placed: list[tuple[float, float, bool]] = []
        columns = np.broadcast_arrays(
            np.array(rr, float, ndmin=1), np.asarray(stamps, float), np.asarray(flagged, bool)
        )
        for interval, stamp, flag in zip(*(column.tolist() for column in columns), strict=True):
            self._take(interval, stamp if math.isfinite(stamp) else math.inf, flag)
            while self._is_ready():
                self._place_oldest(placed)
        return _as_arrays(placed)

    def flush(self) -> Placed:
        """Place the intervals that still wait, at the end or when the strap falls silent."""
        placed: list[tuple[float, float, bool]] = []
        while self._waiting:
            self._place_oldest(placed)
        return _as_arrays(placed)

    def _take(self, rr: float, stamp: float, flagged: bool) -> None:
        if not 0 < rr < math.inf:
            self._is_broken = True
            return
        if self._recent and stamp < self._recent[-1][1] < math.inf and (rr, stamp) in self._recent:
            self.n_repeats += 1  # an older packet has come again
            return
        may_repeat = self._replays_its_packet(rr, stamp) or (bool(self._recent) and rr == self._recent[-1][0])
        self._recent.append((rr, stamp))
        del self._recent[:-_REMEMBERED]
        if stamp < math.inf:
            stamp = self._steadied(stamp, rr, may_repeat)
        self._waiting.append(_Waiting(rr, stamp, flagged, may_repeat, self._is_broken))
        self._is_broken = False

    def _replays_its_packet(self, rr: float, stamp: float) -> bool:
        """Whether the intervals with this stamp are coming again from their first, in their order."""
        if not self._recent or stamp != self._recent[-1][1] or stamp == math.inf:
            self._n_replayed = 0
            return False
        packet = [each for each, own_stamp in self._recent if own_stamp == stamp]
        goes_on = self._n_replayed < len(packet) and packet[self._n_replayed] == rr
        self._n_replayed = self._n_replayed + 1 if goes_on else int(packet[0] == rr)
        return self._n_replayed > 0

    def _steadied(self, stamp: float, rr: float, may_repeat: bool) -> float:
        """Take a step back of the sender's clock out of a stamp, and note how closely the stamps follow the beats."""
        if self._newest is not None:
            if stamp - self._newest > BETWEEN_SESSIONS_S:  # the next session is dated by the clock as it now is
                self._stepped_s = 0.0
            step_s = stamp + self._stepped_s - self._newest
            if step_s < -_TOLERANCE_S:
                self._stepped_s += rr - step_s
            elif step_s < (1 + _EXACT_TOLERANCE) * rr and not may_repeat:
                # Stamps that come once a second are nearer to their own last step than to the interval.
                error_s = abs(step_s - rr)
                is_exact = error_s < min(_EXACT_WITHIN_S, abs(step_s - self._last_step_s) / 2)
                self._exactness += (is_exact - self._exactness) / _EXACT_MEMORY
            self._last_step_s = step_s
        self._newest = stamp + self._stepped_s
        return self._newest

    def _is_ready(self) -> bool:
        if len(self._waiting) > _MOST_WAITING:
            return True
        for each in self._waiting:
            if each.stamp < math.inf:
                return (self._newest or 0.0) > each.stamp + HORIZON_S
        return False

    def _bounds(self, own: _Waiting) -> tuple[float, float]:
        """Give the latest time that a beat can have: if no later interval is a repeat, and if all that may be are."""
        tight = loose = own.stamp
        all_s = distinct_s = 0.0
        for rr, stamp, _, may_repeat, _ in self._waiting:
            all_s += rr
            if not may_repeat:
                distinct_s += rr
            if stamp - all_s < tight:
                tight = stamp - all_s
            if stamp - distinct_s < loose:
                loose = stamp - distinct_s
        return tight, loose

    def _first_time(self, own: _Waiting, tight: float, loose: float) -> float:
        """Give the time of the first interval's end. Repeats show as later stamps that are ever tighter bounds."""
        if loose == math.inf:
            return own.rr
        of_first_packet = own.stamp - sum(each.rr for each in self._waiting if each.stamp == own.stamp)
        is_batched = len(self._waiting) > 2 * len({each.stamp for each in self._waiting})
        return tight if is_batched and of_first_packet - tight < _TOLERANCE_S else loose

    def _place_oldest(self, placed: list[tuple[float, float, bool]]) -> None:
        own = self._waiting.pop(0)
        rr = own.rr
        tight, bound = self._bounds(own)
        if self._time is None:
            self._time = self._first_time(own, tight, bound) - rr
            placed.append((math.nan, self._time, False))
        due = self._time + rr
        if bound == math.inf:
            tight = bound = due
        is_exact = self._exactness > 0.5
        tolerance_s = min(_EXACT_TOLERANCE * rr, _TOLERANCE_S) if is_exact else _TOLERANCE_S
        has_repeats = self._repeating or due - tight > tolerance_s
        if has_repeats and own.may_repeat and due - bound > _NO_ROOM * rr:
            self.n_repeats += 1
            self._repeating = _REMEMBERED
            return
        shortfall_s = (bound if self._repeating else tight) - due
        if shortfall_s > tolerance_s or (own.follows_a_break and shortfall_s > _EXACT_TOLERANCE * rr):
            self.n_gaps += 1
            time = due + shortfall_s
            placed.append((math.nan, time - rr, False))
        elif due - bound > _TOLERANCE_S:
            self._doubting = _DOUBTED_AFTER_OUTRUN
            time = max(bound + _TOLERANCE_S, self._time + rr / 100)
        else:
            forward = _SLEW_BACK if is_exact else _SLEW_FORWARD
            back = _SLEW_BACK if bound < due else _SLEW_FORWARD
            time = due + min(max(shortfall_s, -back * rr), forward * rr)
        placed.append((rr, time, own.flagged or self._doubting > 0))
        self._time = time
        self.n_outrunning += self._doubting > 0
        self._doubting = max(self._doubting - 1, 0)
        self._repeating = max(self._repeating - 1, 0)

    def save(self) -> Saved:
        lists = {"waiting": list(map(list, self._waiting)), "recent": list(map(list, self._recent))}
        return {name.lstrip("_"): getattr(self, name) for name in self.SAVED} | lists

    def restore(self, saved: Saved) -> None:
        for name in self.SAVED:
            setattr(self, name, saved[name.lstrip("_")])
        self._waiting = [_Waiting(*each) for each in saved["waiting"]]
        self._recent = [(rr, stamp) for rr, stamp in saved["recent"]]


def _as_arrays(placed: list[tuple[float, float, bool]]) -> Placed:
    rr, times, flagged = np.array(placed, float).reshape(-1, 3).T
    return Placed(rr, times, flagged > 0)
