"""The beats of a finished recording, as arrays."""

import math
from datetime import datetime
from typing import Any, Literal

import numpy as np

from beatgraph.analysis.hrv.causes import main_cause
from beatgraph.analysis.hrv.figures import figures_of
from beatgraph.device.errors import UserError, need
from beatgraph.device.files.sessions import Session
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Episode, Episodes, LabelledBeat, Thresholds
from beatgraph.stream.hrv import Span
from beatgraph.stream.quality import ABSENT_AFTER_S

RHYTHMS: tuple[Literal["regular", "irregular"] | None, ...] = (None, "regular", "irregular")
BEAT = np.dtype(
    [
        ("sample", np.int64),
        *((name, float) for name in ("time", "rr", "nn", "confidence", "heart_rate")),
        ("kind", "U1"),
        ("rhythm", np.int8),
        ("usable", bool),
    ]
)
_COLUMNS = ("sample", "time", "rr", "nn", "kind", "confidence", "heart_rate", "usable")
_ROWS_AT_ONCE = 4096


def _import(module: str, extra: str, purpose: str) -> Any:
    try:
        return need(module, extra, purpose)
    except UserError as problem:
        raise ImportError(str(problem)) from None


class Beats:
    """What `analyze` found. Each array has one value for each beat, and NaN where there is none."""

    sample: Array  #: the R peak's index in the signal
    time: Array  #: seconds from the first sample
    rr: Array  #: seconds since the last beat
    nn: Array  #: the same, if that is a true normal-to-normal interval
    kind: Array  #: N, S, V, P or Q
    confidence: Array  #: the chance that the beat is real
    heart_rate: Array  #: bpm, as a live detector would have stated it
    usable: Array  #: whether the signal's state was `good`

    def __init__(
        self, table: Array, fs: float, sessions: list[Session], zero: datetime | None = None, species: str = "human"
    ) -> None:
        """Get one from `analyze`."""
        for name in _COLUMNS:
            setattr(self, name, table[name].copy())
        self._rhythm = table["rhythm"].copy()
        self.fs = fs
        #: Each has its `start` and `stop` in seconds, and its `date` if the recording has one.
        self.sessions = sessions
        self._zero = zero  # what MNE counts a Raw's annotations from
        self._species, self._has_shapes = species, True  # or its kinds are from timing alone

    def __len__(self) -> int:
        return len(self.sample)

    def __repr__(self) -> str:
        return f"<Beats: {len(self)} in {sum(each.stop - each.start for each in self.sessions):.0f} s>"

    @property
    def rhythm(self) -> Array:
        """At each beat: `regular`, `irregular` or None."""
        return np.take(np.array(RHYTHMS, object), self._rhythm)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each beat."""
        columns = {name: getattr(self, name) for name in (*_COLUMNS, "rhythm")}
        return _import("pandas", "", "to_pandas").DataFrame(columns)

    def to_annotations(self) -> Any:
        """MNE's Annotations, for `raw.set_annotations`. Each is described as `beat/N`, or with its other kind."""
        date = self.sessions[0].date
        first_s = (date - self._zero).total_seconds() if date and self._zero else 0.0
        described = [f"beat/{kind}" for kind in self.kind]
        annotations = _import("mne", "mne", "to_annotations").Annotations
        return annotations(first_s + self.sample / self.fs, np.zeros(len(self)), described, self._zero)

    def hrv(self, start: float | None = None, stop: float | None = None) -> dict[str, Any]:
        """Heart rate variability between two times in seconds, by default over the whole recording.

        In ms: `mean_nn`, `sdnn`, `rmssd`, `sd1`, `sd2`. In ms²: `lf`, `hf`. `pnn50` is a percentage, and `lf_hf` and
        `dfa_a1` have no unit. `coverage` is the share of the time, from 0 to 1, that normal intervals cover. A figure
        that cannot be trusted is NaN, and `reason` says why; it is None if none is withheld.
        """
        return figures_between(self, start, stop)[0]

    def hrv_windows(
        self, seconds: float = 300, start: float | None = None, stop: float | None = None
    ) -> list[dict[str, Any]]:
        """`hrv` for each window, with its `start` and `stop`. The last window of a session may be shorter."""
        if not 1 <= seconds < math.inf:
            raise ValueError(f"a window must be 1 second or more, not {seconds!r}")
        windows = []
        for first, last in _within(self.sessions, start, stop):
            for at in first + seconds * np.arange(max(math.ceil((last - first - 1) / seconds), 1)):
                span = float(at), float(min(at + seconds, last))
                windows.append({"start": span[0], "stop": span[1], **self.hrv(*span)})
        return windows

    def episodes(self, **thresholds: float) -> list[dict[str, Any]]:
        """Stretches to look at, by their start. They are notes, never alarms or diagnoses.

        Each has its `kind`, `start` and `stop` in seconds, `beats`, and `heart_rate` or None. The kinds are `pause`,
        `slow`, `fast`, `irregular`, `ventricular-run` and `unusable`. The thresholds are by default pause=3 (s),
        slow=40 and fast=150 (bpm) for sustained=30 (s), irregular=30 (s), ventricular_run=3 (beats), unusable=30 (s).
        """
        limits = Thresholds.of(thresholds, self._species)
        return [episode._asdict() for session in self.sessions for episode in episodes_of(self, session, limits)]


def episodes_of(beats: Beats, session: Session, thresholds: Thresholds) -> list[Episode]:
    first, stop = np.searchsorted(beats.time, [session.start, session.stop]).tolist()
    finder, told, rhythms = Episodes(thresholds, session.start), list[Episode](), np.array(RHYTHMS, object)
    for part in (slice(at, min(at + _ROWS_AT_ONCE, stop)) for at in range(first, stop, _ROWS_AT_ONCE)):
        intervals = np.nan_to_num(beats.rr[part]), np.nan_to_num(beats.nn[part])
        judged = beats.kind[part], np.isfinite(beats.heart_rate[part]), rhythms[beats._rhythm[part]], beats.usable[part]
        for row in zip(*(column.tolist() for column in (beats.time[part], *intervals, *judged)), strict=True):
            told += finder.take(LabelledBeat(*row))
    ended = (each for each in told + finder.finish(session.stop) if each.stop is not None)
    return sorted(ended, key=lambda each: each.start)


def _within(sessions: list[Session], start: float | None, stop: float | None) -> list[tuple[float, float]]:
    first, last = -math.inf if start is None else start, math.inf if stop is None else stop
    if not first <= last:
        raise ValueError(f"start must not be after stop, as {start!r} is after {stop!r}")
    spans = ((max(each.start, first), min(each.stop, last)) for each in sessions)
    return [(first, last) for first, last in spans if last > first]


def readable(beats: Beats, part: slice = slice(None)) -> Array:
    """Of the time up to each beat. A pause is, though it may cost the state `good` for a while."""
    first = max((part.start or 0) - 1, 0)
    time, rr, usable = (column[first : part.stop] for column in (beats.time, beats.rr, beats.usable))
    is_whole = np.isfinite(rr[1:]) | (np.diff(time) < ABSENT_AFTER_S)
    between = usable[:-1] & ((usable[1:] & is_whole) | (rr[1:] >= ABSENT_AFTER_S))
    return between if part.start else np.r_[usable[:1] & np.isfinite(rr[:1]), between]


def figures_between(
    beats: Beats, start: float | None, stop: float | None, only_time_domain: bool = False
) -> tuple[dict[str, Any], Array | None]:
    """With the spectrum. An interval belongs to the span in which it ends."""
    spans = _within(beats.sessions, start, stop)
    part = slice(*np.searchsorted(beats.time, [spans[0][0], spans[-1][1]] if spans else [0, 0]))
    is_irregular = beats._rhythm[part] == RHYTHMS.index("irregular")
    span = Span(sum(last - first for first, last in spans), beats.time[part], beats.nn[part], is_irregular)
    refusal = "" if len(spans) == 1 else f"it spans {len(spans)} sessions; choose one with start and stop"

    def cause() -> str:
        return main_cause(span, beats.kind[part], readable(beats, part))

    return figures_of(span, refusal if spans else "there is no signal there", cause, only_time_domain)
