"""The one stage for intervals with no ECG, from a file or a live strap: intervals in, labelled beats out.

Intervals are labelled in blocks, each once a fixed number of later intervals has come. The blocks are counted from the
first interval, so chunking changes nothing. With no ECG to show a quiet baseline, a long interval is a strap that
missed beats. It is unusable, and never a pause, a slow spell or a normal interval.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beatgraph.stream.arrays import Array
from beatgraph.stream.hrv import SETTLED_BEATS
from beatgraph.stream.quality import ABSENT_AFTER_S
from beatgraph.stream.rr import timing
from beatgraph.stream.species import SPECIES

#: `rr`, `nn` and `heart_rate` are NaN where they are withheld. `rr` and `nn` are the seconds up to this beat.
LABELLED = np.dtype(
    [
        *((name, float) for name in ("time", "rr", "nn", "heart_rate")),
        ("kind", "U1"),
        ("is_irregular", bool),
        ("usable", bool),
    ]
)
_LIVE_BLOCK, _LIVE_LOOKAHEAD, _HINDSIGHT_BLOCK = 4, 12, 2**14
#: Live, a beat is labelled at the latest when this many more have come.
MAX_DELAY_BEATS = _LIVE_BLOCK + _LIVE_LOOKAHEAD - 1
_USUAL_RR_S = 0.85  # stands in for an unknown interval until one is known


class Labelled(NamedTuple):
    beats: Array  # of dtype LABELLED
    unusable: list[tuple[float, float]]  # the start and stop of each unusable span that has ended


def heart_rates(rr: Array) -> Array:
    """Give the rate in bpm over the last eight intervals, wherever most of them are known."""
    window = np.ones(SETTLED_BEATS)
    n_known, seconds = (np.convolve(each, window)[: len(rr)] for each in (np.isfinite(rr), np.nan_to_num(rr)))
    return np.where(n_known > SETTLED_BEATS / 2, (60 * n_known / np.maximum(seconds, 1e-9)).round(1), np.nan)


def _summed(rr: Array, start_s: float, usual_s: float) -> tuple[Array, float]:
    """Give the times at which intervals end, and the last likely one. An unknown interval lasts as long as that."""
    lengths = np.r_[usual_s, rr]
    usual = lengths[np.maximum.accumulate(np.where(lengths < timing.LONGEST_RR_S, np.arange(len(lengths)), 0))]
    return np.cumsum(np.r_[start_s, np.where(np.isnan(rr), usual[1:], rr)])[1:], float(usual[-1])


class IntervalStage:
    """Labels the beats of one session. With `hindsight` it waits for all the context that the network can use."""

    def __init__(self, species: str = "human", hindsight: bool = False, weights: Path = timing.SHIPPED) -> None:
        if species not in SPECIES:
            raise ValueError(f"species must be one of {', '.join(SPECIES)}, not {species!r}")
        self._quickness = SPECIES[species]
        self._weights = weights
        self._block = _HINDSIGHT_BLOCK if hindsight else _LIVE_BLOCK
        self._lookahead = timing.CONTEXT if hindsight else _LIVE_LOOKAHEAD
        # The beats that are labelled and kept as context, and after them those that wait. Flagged intervals are NaN.
        self._time = np.zeros(0)
        self._rr = np.zeros(0)
        self._n_labelled = 0
        self._usual_rr = _USUAL_RR_S / self._quickness
        self._trusted_rr = np.full(SETTLED_BEATS, np.nan)  # the last ones, for the heart rate
        self._unusable_since: float | None = None

    def push(self, rr: ArrayLike, times: ArrayLike | None = None, flagged: ArrayLike | None = None) -> Labelled:
        """Take intervals in seconds, with NaN for one that is not known, and give the beats that are now labelled.

        `times` are those of the beats that end the intervals, and must rise. Without them the first beat is at zero,
        and an unknown interval lasts as long as the last likely one. `flagged` marks the intervals that the sensor or
        the clock distrusts. A first interval that is known also gives the beat that starts it.
        """
        intervals = np.array(rr, float, ndmin=1)
        intervals[~((intervals > 0) & np.isfinite(intervals))] = np.nan
        doubts = np.zeros(len(intervals), bool) if flagged is None else np.array(flagged, bool, ndmin=1)
        if intervals.ndim != 1 or doubts.shape != intervals.shape:
            raise ValueError("intervals and their flags must be lists of one length")
        if times is None:
            ends, self._usual_rr = _summed(intervals, self._time[-1] if len(self._time) else 0.0, self._usual_rr)
        else:
            ends = np.array(times, float, ndmin=1)
        if ends.shape != intervals.shape or not (np.diff(np.r_[-np.inf, self._time[-1:], ends]) >= 0).all():
            raise ValueError("each interval needs a time, no earlier than the one before")
        if len(ends) and not len(self._time) and (times is None or np.isfinite(intervals[0])):
            self._time = np.array([0.0 if times is None else ends[0] - intervals[0]])
            self._rr = np.array([np.nan])
        self._time = np.r_[self._time, ends]
        self._rr = np.r_[self._rr, np.where(doubts, np.nan, intervals)]
        return self._label_blocks(self._block + self._lookahead)

    def flush(self) -> Labelled:
        """Label the beats that still wait, at the end or when the strap falls silent. More may be pushed afterwards."""
        labelled = self._label_blocks(1)
        if self._unusable_since is not None:
            labelled.unusable.append((self._unusable_since, float(self._time[-1])))
            self._unusable_since = None
        return labelled

    def _label_blocks(self, fewest_waiting: int) -> Labelled:
        blocks, spans = [np.zeros(0, LABELLED)], list[tuple[float, float]]()
        while len(self._rr) - self._n_labelled >= fewest_waiting:
            blocks.append(self._label_next_block(spans))
        return Labelled(np.concatenate(blocks), spans)

    def _label_next_block(self, spans: list[tuple[float, float]]) -> Array:
        first = self._n_labelled
        part = slice(first, min(first + self._block, len(self._rr)))
        judged = timing.judge(self._rr[: part.stop + self._lookahead] * self._quickness, self._weights)
        time = self._time[part]
        previous = np.r_[self._time[max(first - 1, 0)], time[:-1]]
        rr = np.where(judged.is_too_long[part], np.nan, self._rr[part])
        is_trusted = np.isfinite(rr) & ~judged.is_split[part]
        trusted = np.r_[self._trusted_rr, np.where(is_trusted, rr, np.nan)]

        beats = np.zeros(len(rr), LABELLED)
        beats["time"] = time.round(6)
        beats["rr"] = rr
        beats["nn"] = np.where(judged.is_normal[part], rr, np.nan)
        beats["heart_rate"] = np.where(is_trusted, heart_rates(trusted)[SETTLED_BEATS:], np.nan)
        beats["kind"] = judged.kind[part]
        beats["is_irregular"] = judged.is_irregular[part]
        # A long hole shows by its length, and the beat that ends it is sound. A short one shows only by this flag.
        has_no_interval = time == previous
        beats["usable"] = is_trusted | has_no_interval | (np.isnan(rr) & (time - previous >= ABSENT_AFTER_S))

        is_lost = np.r_[self._unusable_since is not None, ~(is_trusted | has_no_interval)]
        for edge in previous[np.flatnonzero(np.diff(is_lost))].tolist():
            if self._unusable_since is None:
                self._unusable_since = edge
            else:
                spans.append((self._unusable_since, edge))
                self._unusable_since = None

        n_forgotten = max(part.stop - timing.CONTEXT, 0)
        self._time = self._time[n_forgotten:]
        self._rr = self._rr[n_forgotten:]
        self._n_labelled = part.stop - n_forgotten
        self._trusted_rr = trusted[-SETTLED_BEATS:]
        return beats

    def save(self) -> dict[str, Any]:
        """Give the state as numbers, lists of them and None."""
        return {
            "time": self._time.tolist(),
            "rr": _plain(self._rr),
            "n_labelled": self._n_labelled,
            "usual_rr": self._usual_rr,
            "trusted_rr": _plain(self._trusted_rr),
            "unusable_since": self._unusable_since,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what a stage with the same arguments saved."""
        self._time = np.array(saved["time"], float)
        self._rr = np.array(saved["rr"], float)
        self._n_labelled = saved["n_labelled"]
        self._usual_rr = saved["usual_rr"]
        self._trusted_rr = np.array(saved["trusted_rr"], float)
        self._unusable_since = saved["unusable_since"]


def _plain(values: Array) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]
