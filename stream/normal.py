"""Which intervals are normal-to-normal. This is the only place where that is decided."""

import math
from dataclasses import dataclass

from beatgraph.kernels.kinds.state import NORMAL, UNKNOWN

#: The chance of an irregular rhythm under which it is called regular.
REGULAR_BELOW = 0.3
#: The network's least chance. One doubt in a sound rhythm is mostly a deep breath, and leaving that out spoils RMSSD.
#: In uneven intervals that it keeps doubting it is mostly right, whatever the judge says.
_LEAST_CHANCE, _LEAST_CHANCE_IN_DOUBT, _IN_DOUBT, _UNEVEN = 0.3, 0.9, 0.3, 0.06
_ALIKE = 0.25  # until two intervals in a row are, nothing says which of them are early
#: A pause has room for a lost beat: it is this many times the last normal interval. A lively heart leaps by more, but
#: only from a quick rate back to a resting one.
_PAUSE, _PER_LIVELINESS, _ALWAYS_A_PAUSE, _LONGEST_LEAP_S = 1.6, 3.0, 1.9, 1.5
_MEMORY_BEATS, _KEPT_AFTER_A_BREAK = 20, 0.7
_FORGETTING, _FORGETTING_IN_A_GAP, _SLOWEST_PACE_S = 1.005, 1.25, 60.0


@dataclass
class NormalIntervals:
    """The network soon takes a run of blocked beats for a slow heart, so the last normal interval is kept too."""

    last_kind: int = UNKNOWN
    last_rr: float = 0.0
    pace: float = 0.0  # the last normal interval, in seconds; it grows while there is none
    liveliness: float = 0.03  # the mean step from one normal interval to the next, as a logarithm
    unrest: float = 0.0  # the same, for all intervals between normal beats
    doubt: float = 0.0  # the network's mean, of those

    def is_normal(self, rr: float, kind: int, chance: float, stayed_good: bool, irregular: float) -> bool:
        """For each beat in turn. `rr` is zero if it has none, and `chance` is the network's for a normal interval.

        The last two are the judge's: whether the state was good at both ends, and the chance of an irregular rhythm.
        """
        pace, last_rr = self.pace, self.last_rr
        if not pace and abs(rr - last_rr) < _ALIKE * min(rr, last_rr):
            pace = rr
        keeps_pace = kind == self.last_kind == NORMAL and rr > 0 and (rr < _PAUSE * pace or self._is_a_leap(rr, pace))
        self.last_kind, self.last_rr = kind, rr
        if not keeps_pace:
            self.liveliness *= _KEPT_AFTER_A_BREAK  # among pauses and early beats, a leap is more likely another pause
            self.pace = min(pace * (_FORGETTING if rr else _FORGETTING_IN_A_GAP), _SLOWEST_PACE_S)
            return False
        self.pace, step = rr, abs(math.log(rr / pace))
        if follows_on := last_rr == pace:
            self.unrest += (step - self.unrest) / _MEMORY_BEATS
            self.doubt += (1 - chance - self.doubt) / _MEMORY_BEATS
        least = _LEAST_CHANCE_IN_DOUBT if self.doubt > _IN_DOUBT and self.unrest > _UNEVEN else _LEAST_CHANCE
        is_normal = chance > least and stayed_good and irregular < REGULAR_BELOW
        if is_normal and follows_on:
            self.liveliness += (step - self.liveliness) / _MEMORY_BEATS
        return is_normal

    def _is_a_leap(self, rr: float, pace: float) -> bool:
        return rr < min(min(_PAUSE + _PER_LIVELINESS * self.liveliness, _ALWAYS_A_PAUSE) * pace, _LONGEST_LEAP_S)
