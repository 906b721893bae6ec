"""What follows from each beat's verdict: the signal's state, its rhythm, and the heart rate."""

from collections import deque
from typing import Any

from beatgraph.stream.events import Rhythm, SignalState, StateChange
from beatgraph.stream.judges import Verdict
from beatgraph.stream.normal import REGULAR_BELOW

#: Longer than any beat-to-beat interval at 30 bpm, with room for an early beat's pause.
ABSENT_AFTER_S = 3.0
_MOST_UNREAD = 1024
# With a deadline over the first, a beat in doubt may be held as long as the second. It is no sign of absence.
_LONG_DEADLINE_S, _LONGEST_HELD_S, _USUAL_DELAY_S = 1.0, 3.5, 0.25
# Chances. Each pair leaves a band in which nothing changes, so that a word does not flicker.
_NOISY_BELOW, _GOOD_ABOVE = 0.7, 0.8
_IRREGULAR_ABOVE = 0.7
_RHYTHM_BEATS = 8  # fewer cannot show a rhythm
_GIVEN, _COUNTED = 0.3, 0.9  # the least chance of an interval that is given as `rr`, and of one that the rate counts
LONGEST_PAUSE_S = 30.0  # however quiet its baseline, a longer one is a loss of contact
_RATE_BEATS, _ENOUGH_COUNTED = 8, 0.6
_LONGEST_COUNTED_S, _LONGEST_UNCOUNTED_S = 4.0, 3.0


class HeartRate:
    """The mean of the sure ones among the last intervals, while those are enough."""

    def __init__(self, slowdown: float) -> None:
        #: Zero for each that is not counted.
        self.intervals: deque[float] = deque(maxlen=_RATE_BEATS)
        self.uncounted_s = 0.0  # since the last that was
        self._slowdown = slowdown

    def take(self, rr: float | None, chance: float) -> float | None:
        intervals = self.intervals
        if rr and chance > _COUNTED and rr * self._slowdown < _LONGEST_COUNTED_S:
            self.uncounted_s = 0.0
            intervals.append(rr)
        else:
            self.uncounted_s += rr or _LONGEST_UNCOUNTED_S
            intervals.append(0.0)
            if self.uncounted_s * self._slowdown >= _LONGEST_UNCOUNTED_S:
                intervals.clear()
        n = len(intervals) - intervals.count(0.0)
        return 60 * n / sum(intervals) if n and n >= _ENOUGH_COUNTED * len(intervals) else None


class Quality:
    def __init__(self, fs: float, slowdown: float, max_delay: float) -> None:
        self.state: SignalState = "absent"
        self.rhythm: Rhythm | None = None
        self.heart_rate: float | None = None
        self.changes: deque[StateChange] = deque(maxlen=_MOST_UNREAD)
        self.rate = HeartRate(slowdown)
        self.stayed_good = False  # from end to end of the newest interval
        self._patience, self._n_beats = round(ABSENT_AFTER_S * fs), 0
        self._held = round(min(max_delay, _LONGEST_HELD_S) * fs) if max_delay > _LONG_DEADLINE_S else 0
        self._usual_delay = _USUAL_DELAY_S * fs
        #: The sample at which the signal is absent, unless a beat is decided first. Infinite once it has been said.
        self.absent_at: float = self._patience

    def pass_time(self, newest: int) -> None:
        self._reach(newest - self._held)

    def _reach(self, sample: int) -> None:
        """No beat before this is still to come."""
        if sample >= self.absent_at:
            self._become("absent", int(self.absent_at))
            self.absent_at, self.heart_rate, self.rhythm = float("inf"), None, None

    def take_beat(self, peak: float, decided_at: int, rr: float | None, verdict: Verdict) -> float | None:
        """Gives `rr`, unless that is unlikely to be true."""
        if self._held:  # it counts from when a live detector would have given it
            decided_at = max(min(decided_at, int(peak + self._usual_delay)), decided_at - self._held)
        if decided_at > self.absent_at:
            self._reach(decided_at - 1)
        (true_interval, readable, irregular), was_good = verdict, self.state == "good"
        state = self._follow(readable, decided_at)
        self.absent_at, self._n_beats = decided_at + self._patience, self._n_beats + 1
        if state != "good" or self._n_beats <= _RHYTHM_BEATS:
            self.rhythm = None
        elif irregular < REGULAR_BELOW:
            self.rhythm = "regular"
        elif irregular > _IRREGULAR_ABOVE:
            self.rhythm = "irregular"
        self.stayed_good = was_good and state == "good"
        self.heart_rate = self.rate.take(rr, true_interval)
        return rr if rr and true_interval > _GIVEN and rr < LONGEST_PAUSE_S else None

    def revise(self, sample: int, verdict: Verdict) -> None:
        """Take an early beat's own verdict, reached at this sample. It went out with that of the beat before it."""
        if self.state in ("good", "noisy") and self._follow(verdict[1], sample) == "noisy":
            self.rhythm = None

    def _follow(self, readable: float, sample: int) -> SignalState:
        """Become good or noisy, by the judge's chance that the signal is readable."""
        state: SignalState = "good" if readable > (_GOOD_ABOVE if self.state == "noisy" else _NOISY_BELOW) else "noisy"
        if state != self.state:
            self._become(state, sample)
        return state

    def finish(self, newest: int) -> None:
        self._reach(newest)
        self._n_beats = 0

    def save(self) -> dict[str, Any]:
        changes = [(change.sample, change.state) for change in self.changes]
        said = {"state": self.state, "rhythm": self.rhythm, "heart_rate": self.heart_rate, "changes": changes}
        rate = {"intervals": list(self.rate.intervals), "uncounted_s": self.rate.uncounted_s}
        return said | rate | {"absent_at": self.absent_at, "n_beats": self._n_beats}

    def restore(self, saved: dict[str, Any]) -> None:
        self.state, self.rhythm, self.heart_rate = saved["state"], saved["rhythm"], saved["heart_rate"]
        self.absent_at, self._n_beats = saved["absent_at"], saved["n_beats"]
        self.changes.extend(StateChange(*change) for change in saved["changes"])
        self.rate.intervals.extend(saved["intervals"])
        self.rate.uncounted_s = saved["uncounted_s"]

    def _become(self, state: SignalState, sample: int) -> None:
        self.state = state
        self.changes.append(StateChange(sample, state))
