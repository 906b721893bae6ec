"""The time of each sample: time against index is a straight line, whose slope follows the sender's drifting clock.

Steady stamps are averaged. An arrival, or a stamp taken on arrival, can be late but never early, so those are fitted by
their lower envelope: of packets that come 5, 40 and 12 ms late, the first counts. An error is worked off by changing
the slope by up to 0.2%, and not by a step, so that the difference of two beats' times still agrees with their RR.
"""

import itertools
import statistics
from dataclasses import dataclass, field

from beatgraph.device.stage import Stage

_MEMORY_S = 20.0  # steady stamps are averaged over this long
_STEADY_S = 0.01  # how much their error may change from one packet to the next
_BLOCK_S, _N_BLOCKS = 10.0, 12  # the earliest of each block is kept
_SETTLING_S = 4.0  # for this long a new line may still be moved
_MOST_BEND, _BEND_WITHIN_S, _STEER_EVERY_S = 2e-3, 3.0, 1.0
TOO_EARLY_S, _TOO_LATE_S = 0.5, 2.0  # beyond these the line is drawn anew
#: With neither index nor time, falling this far behind is taken for lost samples.
SILENCE_S = 3.0


@dataclass
class Timeline(Stage):
    """Times are kept as *lags*: a sample's time less its index over the rate."""

    SAVED = ("lines", "by_arrival", "n_stamps", "last_lag", "last_change", "unsteadiness_s", "earliest", "drift")
    fs: float
    #: Each is [first position, an index, its lag, drift]. The older ones serve beats decided after a jump.
    lines: list[list[float]] = field(default_factory=list)
    by_arrival: bool = False  # whether times are on the clock of the arrivals, for want of stamps
    n_stamps: int = 0
    last_lag: float = 0.0
    last_change: float = 0.0
    unsteadiness_s: float = 0.0
    earliest: list[list[float]] = field(default_factory=list)  # [first index, index, lag] for each block
    drift: float = 0.0

    def time_of(self, position: float) -> float:
        return position / self.fs + self.lag_at(position)

    def lag_at(self, position: float) -> float:
        line = self.lines[-1]
        if line[0] > position:
            line = next((line for line in reversed(self.lines) if line[0] <= position), self.lines[0])
        return line[2] + (position - line[1]) / self.fs * line[3]

    def expects(self, index: int, arrival: float) -> bool:
        """Whether it goes by arrivals, and this one of sample `index` shows neither a backlog nor lost samples."""
        return self.by_arrival and -TOO_EARLY_S < arrival - index / self.fs - self.lag_at(index) < SILENCE_S

    def draw(self, start: int, index: int, t: float, by_arrival: bool | None = None) -> None:
        """From sample `start` on, forget the past: sample `index` was taken at `t`."""
        self.by_arrival = self.by_arrival if by_arrival is None else by_arrival
        self.n_stamps, self.last_lag = 1, t - index / self.fs
        self.lines = [*self.lines[-15:], [start - 0.5, index, self.last_lag, self.drift]]
        self.earliest = [[index, index, self.last_lag]]

    def stamp(self, index: int, t: float) -> None:
        """The sender says that sample `index` was taken at `t`."""
        lag, self.n_stamps = t - index / self.fs, self.n_stamps + 1
        change, error = lag - self.last_lag, lag - self.lag_at(index)
        wobble = min(abs(change - self.last_change), 10 * _STEADY_S)
        self.unsteadiness_s += (wobble - self.unsteadiness_s) / min(self.n_stamps - 1, 32)
        self.last_lag, self.last_change = lag, change
        if self.unsteadiness_s > _STEADY_S or error > TOO_EARLY_S > abs(error - change):
            self.not_after(index, index, t)
        elif abs(error) > TOO_EARLY_S:
            self.draw(index, index, t)
        else:
            self._note(index, lag)
            self._average(index, error)

    def _average(self, index: int, error: float) -> None:
        """An alpha-beta filter with the gains of a least-squares line through the last k stamps."""
        line = self.lines[-1]
        step_s = max(index - line[1], 1) / self.fs
        k = max(min(self.n_stamps, _MEMORY_S / step_s), 2)
        line[1:3] = index, self.lag_at(index) + error * 2 * (2 * k - 1) / (k * (k + 1))
        if k * step_s > 1:  # over less than a second, jitter would pass for a change of rate
            line[3] += error / step_s * 6 / (k * (k + 1))

    def not_after(self, start: int, index: int, t: float) -> None:
        """Sample `index`, of a chunk that begins at `start`, was taken at `t` or before."""
        line = self.lines[-1]
        if not self._note(index, t - index / self.fs) and 0 < index - line[1] < _STEER_EVERY_S * self.fs:
            return
        lag = self.lag_at(index)
        least = min(seen + (index - at) / self.fs * self.drift for _, at, seen in self.earliest[-3:])
        if not -TOO_EARLY_S < least - lag < _TOO_LATE_S:
            self.draw(start, index, least + index / self.fs)
        elif index - line[0] < _SETTLING_S * self.fs:
            line[1:] = index, least, self.drift
        else:
            bend = (least - lag) / max(_BEND_WITHIN_S, 2 * (index - line[1]) / self.fs)
            line[1:] = index, lag, self.drift + min(max(bend, -_MOST_BEND), _MOST_BEND)

    def _note(self, index: int, lag: float) -> bool:
        """True if it is the earliest of its block."""
        block = self.earliest[-1]
        if index - block[0] < _BLOCK_S * self.fs:
            if earliest := lag - block[2] < (index - block[1]) / self.fs * self.drift:
                block[1:] = index, lag
            return earliest
        pairs = itertools.pairwise(self.earliest)
        slopes = [(b[2] - a[2]) * self.fs / (b[1] - a[1]) for a, b in pairs if b[1] - a[1] > _BLOCK_S / 2 * self.fs]
        self.drift = statistics.median(slopes) if len(slopes) > 2 else self.drift
        self.earliest = [*self.earliest[1 - _N_BLOCKS :], [index, index, lag]]
        return True
