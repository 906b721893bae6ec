"""A stream's figures, every so many seconds of its signal. They are withheld by the same rules as a recording's."""

import bisect
import math
from array import array
from typing import Any, NamedTuple

import numpy as np

from beatgraph.stream import hrv
from beatgraph.stream.episodes import LabelledBeat
from beatgraph.stream.quality import ABSENT_AFTER_S

#: The shortest span of each figure. A longer period is its own span.
_RATE_S, _RMSSD_S, _DFA_S = 10.0, 60.0, 120.0
_NEARLY_S = 0.05  # a stream that ends this near the end of a period has filled it
BEAT_KINDS = "NSVPQ"
_COLUMNS = ("time", "rr", "nn", "is_irregular")


class Summary(NamedTuple):
    """Every span ends at `stop`. None begins before the stream did."""

    start: float  # of the counts and the usable share
    stop: float
    heart_rate: float | None
    rate_seconds: float
    rmssd: float | None  # ms
    rmssd_seconds: float
    dfa_a1: float | None
    dfa_seconds: float
    reason: str | None  # why RMSSD is withheld
    usable: float  # the share of the time in which the state was `good`
    counts: dict[str, int]  # of each kind of beat, in that time
    state: str  # at `stop`
    rhythm: str | None  # likewise


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


class Summaries:
    def __init__(self, period_s: float, start: float) -> None:
        self._period_s, self._began, self._number = period_s, start, 1  # of the period in hand
        self.due = start + period_s
        self._beats = {name: array("d") for name in _COLUMNS}  # of the longest span
        self._counts = dict.fromkeys(BEAT_KINDS, 0)
        self._states = [(start, "absent")]  # each with its first moment, from the one in which the period began
        self._rhythm: str | None = None
        self._was_usable = True

    def change(self, time: float, state: str) -> None:
        """States may come before the beats that they follow, since those wait for their labels."""
        since = time - ABSENT_AFTER_S * (state == "absent")  # it takes that long to tell
        self._states.append((max(since, self._states[-1][0]), state))

    def take(self, beat: LabelledBeat) -> None:
        """Call `reach` first, if it is `due`."""
        time, rr, nn, kind, has_rate, self._rhythm, usable = beat
        times, rates, normals, irregulars = self._beats.values()
        times.append(time)
        rates.append(rr if rr and (has_rate or (usable and self._was_usable)) else math.nan)
        normals.append(nn or math.nan)
        irregulars.append(self._rhythm == "irregular")
        self._counts[kind] += usable
        self._was_usable = usable

    def reach(self, time: float) -> list[Summary]:
        """No beat before this is still to come. Periods that a clock has leapt over are left out."""
        summaries = []
        if time >= self.due + self._period_s + _DFA_S:
            summaries = self.skip_to(time)
        while time >= self.due:
            summaries.append(self._close(self.due))
        return summaries

    def skip_to(self, time: float) -> list[Summary]:
        """There were no samples before this, so the period in hand is the last that has any."""
        summaries = [self._close(self.due)] if time >= self.due else []
        self._number = max(self._number, math.floor((time - self._began) / self._period_s) + 1)
        self.due = self._began + self._number * self._period_s
        return summaries

    def finish(self, time: float, with_rest: bool = False) -> list[Summary]:
        """`with_rest` adds one for the part of a period that is left."""
        summaries = self.reach(time + _NEARLY_S)
        has_rest = time > self.due - self._period_s + _NEARLY_S
        return [*summaries, self._close(time)] if with_rest and has_rest else summaries

    def _span(self, stop: float, least_s: float) -> tuple[float, slice]:
        seconds = min(max(stop - self.due + self._period_s, least_s), stop - self._began)
        return round(seconds, 3), slice(bisect.bisect_left(self._beats["time"], stop - seconds), None)

    def _close(self, stop: float) -> Summary:
        times, rr, nn, irregular = map(np.array, self._beats.values())
        rate_s, of_rate = self._span(stop, _RATE_S)
        short, long = (
            hrv.Span(seconds, times[part], nn[part], irregular[part] > 0)
            for seconds, part in (self._span(stop, _RMSSD_S), self._span(stop, _DFA_S))
        )
        reason, has_dfa = hrv.refusal(short), long.seconds >= hrv.SHORTEST_FOR_DFA_S and not hrv.refusal(long)
        rate = _known(hrv.mean_rate(rr[of_rate], rate_s)), rate_s
        rmssd = None if reason else _known(1000 * hrv.rmssd(short.nn)), short.seconds
        dfa = _known(hrv.dfa_a1(long.nn)) if has_dfa else None, long.seconds
        usable, state = self._usable_share(start := self.due - self._period_s, stop)
        counts, self._counts = self._counts, dict.fromkeys(BEAT_KINDS, 0)
        for column in self._beats.values():
            del column[: len(times) - len(long.time)]
        self._number += 1
        self.due = self._began + self._number * self._period_s
        rhythm = self._rhythm if state == "good" else None
        return Summary(start, stop, *rate, *rmssd, *dfa, reason or None, usable, counts, state, rhythm)

    def _usable_share(self, start: float, stop: float) -> tuple[float, str]:
        """With the state at `stop`. Earlier ones are forgotten."""
        states, good_s = [each for each in self._states if each[0] <= stop] or self._states[:1], 0.0
        for (since, state), (until, _) in zip(states, [*states[1:], (stop, "")], strict=True):
            good_s += max(until - max(since, start), 0) * (state == "good")
        del self._states[: len(states) - 1]
        return min(good_s / (stop - start), 1.0), states[-1][1]

    def save(self) -> dict[str, Any]:
        period = {"period_s": self._period_s, "began": self._began, "number": self._number}
        last = {"states": list(self._states), "rhythm": self._rhythm, "was_usable": self._was_usable}
        return period | last | {"beats": [each.tolist() for each in self._beats.values()], "counts": dict(self._counts)}

    def restore(self, saved: dict[str, Any]) -> None:
        """Under another period, the first one begins where the one in hand did."""
        self._began = saved["began"]
        self._number = math.floor((saved["number"] - 1) * saved["period_s"] / self._period_s + 1e-6) + 1
        self.due = self._began + self._number * self._period_s
        self._beats = {name: array("d", each) for name, each in zip(_COLUMNS, saved["beats"], strict=True)}
        self._counts, self._states = dict(saved["counts"]), [(time, state) for time, state in saved["states"]]
        self._rhythm, self._was_usable = saved["rhythm"], saved["was_usable"]
