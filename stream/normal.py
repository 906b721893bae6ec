"""Which intervals are normal-to-normal. This is the only place where that is decided."""

import math
from dataclasses import dataclass
from typing import NamedTuple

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


class Setting(NamedTuple):
    """What the judge made of the stream at a beat."""

    stayed_good: bool  # the state, at both ends of the interval
    irregular: float  # a chance; NaN if it cannot be told


@dataclass
class NormalIntervals:
    """The network soon takes a run of blocked beats for a slow heart, so the last normal interval is kept too."""

    last_kind: int = UNKNOWN
    last_rr: float = 0.0
    pace: float = 0.0  # the last normal interval, in seconds; it grows while there is none
    liveliness: float = 0.03  # the mean step from one normal interval to the next, as a logarithm
    unrest: float = 0.0  # the same, for all intervals between normal beats
    doubt: float = 0.0  # the network's mean, of those

    def is_normal(self, rr: float, kind: int, chance: float, setting: Setting) -> bool:
        """For each beat in turn. `rr` is zero if it has none, and `chance` is the network's for a normal interval."""
        if not self.pace and abs(rr - self.last_rr) < _ALIKE * min(rr, self.last_rr):
            self.pace = rr
        leap = min(_PAUSE + _PER_LIVELINESS * self.liveliness, _ALWAYS_A_PAUSE) * self.pace
        longest = max(_PAUSE * self.pace, min(leap, _LONGEST_LEAP_S))
        keeps_pace = kind == self.last_kind == NORMAL and 0 < rr < longest
        if keeps_pace and self.last_rr == self.pace:
            self.unrest += (abs(math.log(rr / self.pace)) - self.unrest) / _MEMORY_BEATS
            self.doubt += (1 - chance - self.doubt) / _MEMORY_BEATS
        least = _LEAST_CHANCE_IN_DOUBT if self.doubt > _IN_DOUBT and self.unrest > _UNEVEN else _LEAST_CHANCE
        is_normal = keeps_pace and chance > least and setting.stayed_good and setting.irregular < REGULAR_BELOW
        if is_normal and self.last_rr == self.pace:
            self.liveliness += (abs(math.log(rr / self.pace)) - self.liveliness) / _MEMORY_BEATS
        elif not keeps_pace:  # among pauses and early beats, a leap is more likely another pause
            self.liveliness *= _KEPT_AFTER_A_BREAK
        forgetting = _FORGETTING if rr else _FORGETTING_IN_A_GAP
        self.pace = rr if keeps_pace else min(self.pace * forgetting, _SLOWEST_PACE_S)
        self.last_kind, self.last_rr = kind, rr
        return is_normal
