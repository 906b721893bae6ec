"""The counts of a Holter report for any span of a recording: its usable time, its rates, and its ectopic beats.

The HRV table, the report and the page all take them from here.
"""

import math
from typing import Any

import numpy as np

from beatgraph.analysis.beats import Beats, episodes_of, readable
from beatgraph.stream import hrv
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import INTERVALS_AFTER_A_PAUSE, Episode, Thresholds
from beatgraph.stream.quality import ABSENT_AFTER_S
from beatgraph.stream.summaries import BEAT_KINDS

#: In each pattern, every so many beats is ventricular.
PATTERNS = {"bigeminy": 2, "trigeminy": 3}
_FEWEST_IN_A_PATTERN = 3  # ventricular beats


def _stretches(flags: Array) -> Array:
    """Rows of the first index and the stop of each stretch of true flags."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _seconds_within(spans: Array, start: float, stop: float) -> float:
    """`spans` are rows of start and stop, in order and apart."""
    first, last = np.searchsorted(spans[:, 1], start), np.searchsorted(spans[:, 0], stop)
    return float(np.diff(spans[first:last].clip(start, stop)).sum())


def _count_within(times: Array, start: float, stop: float) -> int:
    return int(np.searchsorted(times, stop) - np.searchsorted(times, start))


def _with_pauses(is_readable: Array, beats: Beats) -> Array:
    """A pause may cost the beats around it the state `good`. It is usable all the same, as is what confirms it."""
    rr, was_usable = beats.rr, np.r_[False, False, beats.usable][:-2]
    follows = (is_readable | was_usable) & (rr >= ABSENT_AFTER_S)
    resumed = np.asarray(is_readable | follows)
    for _ in range(INTERVALS_AFTER_A_PAUSE):
        follows = np.r_[False, follows][:-1] & np.isfinite(rr)
        resumed |= follows
    return resumed


def _unusable(beats: Beats, is_readable: Array) -> Array:
    """Rows of start and stop, over all sessions."""
    spans = [np.zeros((0, 2))]
    for session in beats.sessions:
        part = slice(*np.searchsorted(beats.time, [session.start, session.stop]))
        edges = np.r_[session.start, beats.time[part], session.stop]
        usable = beats.usable[part]
        is_lost = ~np.r_[is_readable[part], False]
        if len(usable):  # the first beat and the last have no interval to speak for the time beyond them
            is_lost[0] &= not (usable[0] and edges[1] - edges[0] < ABSENT_AFTER_S)
            is_lost[-1] = not (usable[-1] and edges[-1] - edges[-2] < ABSENT_AFTER_S)
        spans.append(edges[_stretches(is_lost)])
    return np.concatenate(spans)


class Tally:
    """What is worked out once for a recording, so that the figures of each span are quick. Times are in seconds."""

    def __init__(
        self, beats: Beats, thresholds: Thresholds | None = None, episodes: list[Episode] | None = None
    ) -> None:
        """Runs are taken from `episodes` if those are at hand, and are otherwise found by `thresholds`."""
        self.beats = beats
        is_readable = _with_pauses(readable(beats), beats)
        #: Each beat's interval, or NaN where the signal was unusable.
        self.rr = np.where(is_readable, beats.rr, np.nan)
        n_known = np.convolve(np.r_[np.isfinite(beats.rr), 0], np.ones(hrv.SETTLED_BEATS))[: -hrv.SETTLED_BEATS]
        #: The heart rate at each beat, where it may stand for a lowest or a highest.
        self.rates = np.where(beats.usable & (n_known == hrv.SETTLED_BEATS), beats.heart_rate, np.nan)
        #: Each beat's kind, or an empty text where it was unusable.
        self.kinds = np.where(beats.usable, beats.kind, "")
        self.unusable = _unusable(beats, is_readable)

        ventricular = np.flatnonzero(self.kinds == "V")
        n_breaks = np.cumsum(np.isnan(self.rr))[ventricular]
        # From each ventricular beat to the next: how many beats on that is, or zero across unusable signal.
        steps = np.diff(ventricular) * (np.diff(n_breaks) == 0)
        times = beats.time[ventricular]
        in_a_row = _stretches(steps == 1)
        #: The first beat of each couplet.
        self.couplets = times[in_a_row[np.diff(in_a_row)[:, 0] == 1, 0]]
        #: For each of the PATTERNS, rows of its first and its last ventricular beat.
        self.patterns: dict[str, Array] = {}
        for name, every in PATTERNS.items():
            ends = _stretches(steps == every)
            self.patterns[name] = times[ends[np.diff(ends)[:, 0] >= _FEWEST_IN_A_PATTERN - 1]]
        if episodes is None:
            episodes = self._episodes_if_any_run(thresholds or Thresholds.of({}, beats._species))
        self._runs = np.sort([each.start for each in episodes if each.kind == "ventricular-run"])

    def _episodes_if_any_run(self, thresholds: Thresholds) -> list[Episode]:
        """Finding episodes takes a step for each beat, which most recordings can be spared."""
        if not (np.diff(_stretches(self.beats.kind == "V")) >= thresholds.ventricular_run).any():
            return []
        return [each for session in self.beats.sessions for each in episodes_of(self.beats, session, thresholds)]

    def part(self, start: float, stop: float) -> slice:
        return slice(*np.searchsorted(self.beats.time, [start, stop]))

    def counts(self, start: float, stop: float) -> dict[str, int]:
        """The usable beats of each kind."""
        kinds = self.kinds[self.part(start, stop)]
        return {kind: int(np.count_nonzero(kinds == kind)) for kind in BEAT_KINDS}

    def can_tell(self, kind: str, counts: dict[str, int]) -> bool:
        """Whether a count of this kind means anything: some beats must have a kind, and timing alone shows no `V`."""
        return sum(counts.values()) > counts["Q"] and (self.beats._has_shapes or kind == "S")

    def figures(self, start: float, stop: float) -> dict[str, Any]:
        """The span's figures, by the names of the HRV table's columns. One that cannot be told is NaN."""
        part, counts = self.part(start, stop), self.counts(start, stop)
        rates = self.rates[part][np.isfinite(self.rates[part])]
        n_beats = max(sum(counts.values()), 1)
        ventricular = {
            "v_percent": 100 * counts["V"] / n_beats,
            "couplets": _count_within(self.couplets, start, stop),
            "ventricular_runs": _count_within(self._runs, start, stop),
            **{f"{name}_seconds": _seconds_within(spans, start, stop) for name, spans in self.patterns.items()},
        }
        return {
            **{f"beats_{kind.lower()}": n for kind, n in counts.items()},
            "mean_rate": hrv.mean_rate(self.rr[part], stop - start),
            "usable": max(1 - _seconds_within(self.unusable, start, stop) / max(stop - start, 1e-9), 0.0),
            "lowest_rate": float(rates.min()) if len(rates) else math.nan,
            "highest_rate": float(rates.max()) if len(rates) else math.nan,
            "s_percent": 100 * counts["S"] / n_beats if self.can_tell("S", counts) else math.nan,
            **(ventricular if self.can_tell("V", counts) else dict.fromkeys(ventricular, math.nan)),
            "corrections": _count_within(self.beats.corrections, start, stop),
        }
