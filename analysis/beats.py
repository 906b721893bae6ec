"""The beats of a finished recording, as arrays."""

import bisect
import copy
import math
import re
from datetime import datetime
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from beatgraph.analysis.hrv.causes import main_cause
from beatgraph.analysis.hrv.figures import figures_of
from beatgraph.device.errors import UserError, need
from beatgraph.device.files.markers import Marker, is_an_event
from beatgraph.device.files.sessions import Session
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Episode, Episodes, LabelledBeat, Thresholds
from beatgraph.stream.hrv import Span, is_a_lone_pause
from beatgraph.stream.quality import ABSENT_AFTER_S
from beatgraph.stream.summaries import BEAT_KINDS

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
    kind: Array  #: N, S, V, P or Q. If you change one, `nn` and all figures follow
    confidence: Array  #: the chance that the beat is real
    heart_rate: Array  #: bpm, as a live detector would have stated it
    usable: Array  #: whether the signal's state was `good`

    markers: list[Marker]  #: the recording's: each is (time, duration, text)
    corrections: Array  #: the time of each edit that a person made: a beat added, removed, moved or relabelled
    origin: float  #: the first sample's time on the file's own clock

    def __init__(
        self,
        table: Array,
        fs: float,
        sessions: list[Session],
        zero: datetime | None = None,
        species: str = "human",
        has_shapes: bool = True,
    ) -> None:
        """Get one from `analyze`."""
        self._take(table)
        self.markers, self.origin = [], 0.0
        self.corrections = np.zeros(0)
        self.fs = fs
        #: Each has its `start` and `stop` in seconds, and its `date` if the recording has one.
        self.sessions = sessions
        self._zero = zero  # what MNE counts a Raw's annotations from
        self._species, self._has_shapes = species, has_shapes  # or its kinds are from timing alone

    def _take(self, table: Array) -> None:
        for name in _COLUMNS:
            setattr(self, name, table[name].copy())
        self._rhythm, self._kind_of_nn = table["rhythm"].copy(), table["kind"].copy()

    def _table(self) -> Array:
        table = np.zeros(len(self), BEAT)
        for name in BEAT.names or ():
            table[name] = self._rhythm if name == "rhythm" else getattr(self, name)
        return table

    def _with(self, table: Array) -> "Beats":
        """Other beats of the same recording."""
        (other := copy.copy(self))._take(table)
        return other

    @property
    def nn(self) -> Array:
        """`rr`, where that is a true normal-to-normal interval."""
        kind = np.ascontiguousarray(self.kind, str)
        if kind.dtype == self._kind_of_nn.dtype and np.array_equal(kind.view("u4"), self._kind_of_nn.view("u4")):
            return self._nn
        if kind.shape != self._nn.shape or not np.isin(kind, list(BEAT_KINDS)).all():
            raise ValueError("`kind` needs N, S, V, P or Q for each beat; to add or remove beats, use analyze(beats=)")
        is_changed = (kind != self._kind_of_nn) | np.r_[False, (kind != self._kind_of_nn)[:-1]]
        is_normal = follows_the_rule(kind, self.rr) & (self._rhythm != RHYTHMS.index("irregular"))
        self._nn[is_changed] = np.where(is_normal, self.rr, np.nan)[is_changed]
        self.kind, self._kind_of_nn = self.kind if isinstance(self.kind, np.ndarray) else kind, kind.astype("U1")
        return self._nn

    @nn.setter
    def nn(self, values: Array) -> None:
        self._nn = values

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
        """MNE's Annotations, to add to `raw.annotations`. Each is described as `beat/N`, or with its other kind."""
        first_s = self.origin if self._zero else 0.0
        described = [f"beat/{kind}" for kind in self.kind]
        annotations = _import("mne", "mne", "to_annotations").Annotations
        return annotations(first_s + self.sample / self.fs, np.zeros(len(self)), described, self._zero)

    def hrv(self, start: float | None = None, stop: float | None = None) -> dict[str, Any]:
        """Heart rate variability between two times in seconds, by default over the whole recording.

        In ms: `mean_nn`, `sdnn`, `rmssd`, `sd1`, `sd2`. In ms²: `lf`, `hf`. `pnn50` is a percentage, and `lf_hf` and
        `dfa_a1` have no unit. `lf_nu` and `hf_nu` are percentages of those two together. `vlf` (ms²) takes 5 minutes,
        and `sdann` and `sdnn_index` (ms) 15; `reason` does not speak of these three.
        `coverage` is the share of the time, from 0 to 1, that normal intervals cover. A figure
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

    def hrv_by_marker(self, pattern: str | None = None) -> list[dict[str, Any]]:
        """`hrv` for each marker's stretch, with its `start`, `stop` and `marker`.

        A stretch lasts for its marker's duration, or else until the next marker. Only those count whose text has the
        regular expression `pattern` in it.
        """
        stretches = stretches_of(self, pattern)
        return [{"start": a, "stop": b, "marker": text, **self.hrv(a, b)} for a, b, text in stretches]

    def phase(self, times: ArrayLike) -> Array:
        """For each time, in seconds as `time` is: from 0 at one R peak to 1 at the next. NaN where `rr` is."""
        wanted, peaks = np.asarray(times, float), np.r_[np.nan, self.time, np.nan]
        before = np.searchsorted(self.time, wanted, "right")
        is_known = np.isfinite(np.r_[np.nan, self.rr[1:], np.nan][: len(peaks) - 1][before])
        return np.where(is_known, (wanted - peaks[before]) / (peaks[before + 1] - peaks[before]), np.nan)[()]

    def episodes(self, **thresholds: float) -> list[dict[str, Any]]:
        """Stretches to look at, by their start. They are notes, never alarms or diagnoses.

        Each has its `kind`, `start` and `stop` in seconds, `beats`, and `heart_rate` or None. The kinds are `pause`,
        `slow`, `fast`, `irregular`, `ventricular-run` and `unusable`. The thresholds are by default pause=3 (s),
        slow=40 and fast=150 (bpm) for sustained=30 (s), irregular=30 (s), ventricular_run=3 (beats), unusable=30 (s).
        """
        limits = Thresholds.of(thresholds, self._species)
        return [episode._asdict() for session in self.sessions for episode in episodes_of(self, session, limits)]


def follows_the_rule(kind: Array, rr: Array) -> Array:
    """Whether each interval is normal, where a person has said what the beats are."""
    return np.asarray((kind == "N") & np.roll(kind == "N", 1) & (rr < ABSENT_AFTER_S) & ~is_a_lone_pause(rr))


def stretches_of(beats: Beats, pattern: str | None) -> list[tuple[float, float, str]]:
    """Each one's start, stop and text, as far as the recording reaches."""
    try:
        counts = re.compile(pattern or "").search
    except re.error as problem:
        raise ValueError(f"{pattern!r} is no regular expression: {problem}") from None
    chosen = [each for each in beats.markers if counts(each.text) and is_an_event(each)]
    first, last, stretches = beats.sessions[0].start, beats.sessions[-1].stop, []
    starts = [*(each.time for each in chosen), math.inf]
    for time, duration, text in chosen:
        stop = time + duration if duration * beats.fs > 1.5 else starts[bisect.bisect(starts, time)]
        stretches.append((min(max(time, first), last), min(max(stop, first), last), text))
    return stretches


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
