"""Spans of a session's content: what splitting, joining and restoring are made of.

A pipeline names what it writes, and that name is a *source* here. A session is usually the whole of the source with its
own ID. After a split or a join it is made of spans of sources, which its card lists.
"""

import hashlib
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beatgraph.analysis.beats import RHYTHMS
from beatgraph.device.packing import pack_lead, unpack_lead
from beatgraph.device.page import Piece
from beatgraph.device.state import Note
from beatgraph.history import frames
from beatgraph.history.frames import About, Item, Notes
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Episode, LabelledBeat
from beatgraph.stream.quality import ABSENT_AFTER_S
from beatgraph.stream.summaries import Summaries, Summary

NO_END = 2**62
_NEARLY_S = 0.05
_RATE_SETTLES_S = 10.0  # after a cut, a stated heart rate still holds intervals from before it


def hash_of(source: str) -> str:
    """Stand for an ID, so that no trace of it is left when its session is forgotten."""
    return hashlib.sha256(source.encode()).hexdigest()[:16]


class Span(NamedTuple):
    """Part of a source, in seconds and in samples, and what to add to each for its place in a session."""

    first_s: float = -math.inf
    stop_s: float = math.inf
    first: int = -NO_END
    stop: int = NO_END
    shift_s: float = 0.0
    shift: int = 0

    def then(self, outer: "Span") -> "Span | None":
        """Give what is left of this span once its session has been clipped to `outer`."""
        seconds = max(self.first_s, outer.first_s - self.shift_s), min(self.stop_s, outer.stop_s - self.shift_s)
        first, stop = max(self.first, outer.first - self.shift), min(self.stop, outer.stop - self.shift)
        shifts = self.shift_s + outer.shift_s, self.shift + outer.shift
        return Span(*seconds, first, stop, *shifts) if first < stop else None


class Card:
    """What a user's edits have made of a session. It lies in the session's folder, so that it outlives the tables."""

    FILE = "session.json"

    def __init__(self, own: Path) -> None:
        stored = Note(own / self.FILE).read()
        self.person: str | None = stored.get("person")
        #: Each with the hash of its source.
        self.spans = [(source, Span(*span)) for source, span in stored.get("spans", [])]
        #: The seconds and the sample at which a split has ended it.
        self.end: list[float] | None = stored.get("end")

    def spans_or_whole(self, session: str) -> list[tuple[str, Span]]:
        return self.spans or [(hash_of(session), Span())]

    def write(self, own: Path) -> None:
        own.mkdir(0o700, exist_ok=True)
        Note(own / self.FILE).replace({"person": self.person, "spans": self.spans, "end": self.end})


def clipped(item: Item, span: Span, about: About, beats: Array | None = None) -> Item | None:
    """Give the part of a frame that lies in the span, shifted, for the session that `about` describes.

    A minute that is cut in two is worked out again from the source's `beats`, or else from the frame's own.
    """
    if isinstance(item, Piece):
        return _clipped_piece(item, span)
    own = frames.beats_in(item)
    kept = own[(span.first <= own[:, 0]) & (own[:, 0] < span.stop)]
    beats = own if beats is None else beats
    minutes = [part for each in item.minutes if (part := _clipped_minute(each, span, beats))]
    episodes = [rest for each in item.episodes if (rest := _clipped_episode(each, span, beats))]
    if not (len(kept) or minutes or episodes or span.first < item.end <= span.stop):
        return None
    times, rr, rates = (_column(kept, name) for name in ("time", "rr", "heart_rate"))
    is_settled = (times > span.first_s + _RATE_SETTLES_S) & (rates > 0) & frames.decoded(kept[:, -1])["usable"]
    extremes = item.rates
    if not (len(kept) == len(own) and (times > span.first_s + _RATE_SETTLES_S).all()):
        extremes = [float(rates[is_settled].min()), float(rates[is_settled].max())] if is_settled.any() else []
    kept[times - rr < span.first_s, frames.BEAT_COLUMNS.index("rr")] = 0
    kept[:, :2] += [span.shift, round(span.shift_s * frames.SCALES["time"])]
    stop, end = min(item.stop, span.stop_s) + span.shift_s, min(item.end, span.stop) + span.shift
    return Notes(about, stop, end, frames.packed_table(kept), item.paths, extremes, minutes, episodes)


def _column(beats: Array, name: str) -> Array:
    return np.asarray(beats[:, frames.BEAT_COLUMNS.index(name)] / frames.SCALES[name])


def _clipped_piece(piece: Piece, span: Span) -> Piece | None:
    first, stop = max(span.first - piece.sample, 0), min(span.stop - piece.sample, piece.n_samples)
    if first >= stop:
        return None
    is_whole = stop - first == piece.n_samples
    leads = piece.leads if is_whole else [pack_lead(unpack_lead(lead)[first:stop]) for lead in piece.leads]
    time = piece.time + first / piece.fs + span.shift_s
    return Piece(piece.sample + first + span.shift, time, piece.fs, stop - first, leads)


def _clipped_minute(minute: Summary, span: Span, beats: Array) -> Summary | None:
    start, stop = max(minute.start, span.first_s), min(minute.stop, span.stop_s)
    if stop - start <= _NEARLY_S:
        return None
    if (start, stop) != (minute.start, minute.stop):
        minute = _summary_of(beats, start, stop)
    if stop - minute.rmssd_seconds < span.first_s - _NEARLY_S:
        minute = minute._replace(rmssd=None)
    if stop - minute.dfa_seconds < span.first_s - _NEARLY_S:
        minute = minute._replace(dfa_a1=None)
    return minute._replace(start=start + span.shift_s, stop=stop + span.shift_s)


def _summary_of(beats: Array, start: float, stop: float) -> Summary:
    times = _column(beats, "time")
    beats = beats[(start <= times) & (times < stop)]
    codes, summaries, last = frames.decoded(beats[:, -1]), Summaries(stop - start, start), start
    columns = [_column(beats, name).tolist() for name in ("time", "rr", "heart_rate")]
    columns += [codes[name].tolist() for name in ("is_normal", "kind", "rhythm", "usable")]
    for time, rr, rate, is_normal, kind, rhythm, usable in zip(*columns, strict=True):
        is_after_silence = time - last > ABSENT_AFTER_S
        if is_after_silence:
            summaries.change(last + ABSENT_AFTER_S, "absent")
        summaries.change(time if is_after_silence else last, "good" if usable else "noisy")
        rr = rr if rr and time - rr >= start else None
        summaries.take(LabelledBeat(time, rr, rr if is_normal else None, kind, rate > 0, RHYTHMS[rhythm], usable))
        last = time
    if stop - last > ABSENT_AFTER_S:
        summaries.change(last + ABSENT_AFTER_S, "absent")
    return summaries.finish(stop)[0]


def _clipped_episode(episode: Episode, span: Span, beats: Array) -> Episode | None:
    if episode.stop is None:  # it is told again when it has ended
        is_within = span.first_s <= episode.start < span.stop_s
        return episode._replace(start=episode.start + span.shift_s) if is_within else None
    start, stop = max(episode.start, span.first_s), min(episode.stop, span.stop_s)
    if (start, stop) != (episode.start, episode.stop):
        if stop <= start or episode.kind == "pause":  # the time between two people's beats is no pause
            return None
        times, rr = _column(beats, "time"), _column(beats, "rr")
        rr = rr[(start < times) & (times <= stop)]
        rate = float(60 / rr[rr > 0].mean()) if episode.heart_rate and rr.any() else None
        episode = episode._replace(beats=len(rr), heart_rate=rate)
    return episode._replace(start=start + span.shift_s, stop=stop + span.shift_s)
