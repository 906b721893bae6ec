"""Changes to stored sessions: whose one is, splitting it, joining two, and forgetting one.

Each runs within a transaction of the `Store`. Files are changed in an order in which a crash may leave something
twice, but never loses it.
"""

import itertools
import math
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beatgraph.device.errors import UserError
from beatgraph.device.page import Piece
from beatgraph.device.pipeline.sessions import name_for
from beatgraph.history import frames
from beatgraph.history.frames import About, Item
from beatgraph.history.room import Room
from beatgraph.history.spans import NO_END, Card, Span, clipped, hash_of
from beatgraph.history.tables import SESSIONS, Row, Tables, about_of
from beatgraph.stream.arrays import Array


class Writer(NamedTuple):
    folder: Path
    tables: Tables
    room: Room

    def own(self, session: str) -> Path:
        return self.folder / SESSIONS / session

    def row(self, session: str) -> Row:
        if not (row := self.tables.session(session)):
            raise UserError(f"{self.folder} no longer has the session {session}")
        return row

    def append(self, session: str, items: Iterable[Item], age: float | None = None) -> None:
        """Add frames to a session's files and to the tables. They are on the disk when this returns."""

        def indexed(item: Item) -> Item:
            if isinstance(item, frames.Notes):
                self.tables.add(session, item)
            return item

        for path in frames.append_all(self.own(session), map(indexed, items)):
            self.room.note(path, self.room.age_of(session, path) if age is None else age)


def give_to(writer: Writer, session: str, person: str) -> None:
    writer.row(session)
    card = Card(writer.own(session))
    card.person = person
    card.write(writer.own(session))
    writer.tables.apply(session, card)


def forget(writer: Writer, session: str) -> None:
    """No more of it is kept, if it is still going on."""
    for source, _ in Card(writer.own(session)).spans_or_whole(session):
        writer.tables.db.execute("INSERT OR IGNORE INTO forgotten VALUES (?)", [source])
    writer.room.remove(session)


def _beats_of(own: Path) -> Array:
    tables = [frames.beats_in(notes) for notes in frames.all_notes(own)]
    table = np.concatenate([np.zeros((0, len(frames.BEAT_COLUMNS)), np.int64), *tables])
    return np.asarray(table[np.unique(table[:, 0], return_index=True)[1]])


def _clip_all(items: Iterable[Item], span: Span, about: About, beats: Array | None = None) -> Iterable[Item]:
    return filter(None, (clipped(item, span, about, beats) for item in items))


def halves_at(writer: Writer, session: str, seconds: float) -> tuple[Span, Span]:
    """Give the spans before and after this moment. A gap that it falls in belongs to neither."""
    row, own = writer.row(session), writer.own(session)
    dropped = list(writer.tables.rows("dropped", "session = ? AND cause = 'room'", session))
    if any(each["what"] == "beats" for each in dropped):
        raise UserError(f"the session {session} cannot be split: some of its beats have been dropped to make room")
    pieces = sorted(item._replace(leads=[]) for item in frames.items_in(own) if isinstance(item, Piece))
    before, after = [x for x in pieces if x.time < seconds], [x for x in pieces if x.stop > seconds + 0.5 / x.fs]
    beats, fs = _beats_of(own), row["fs"]
    if before and after and before[-1].stop > seconds:
        n_before = max(round((seconds - after[0].time) * after[0].fs), 0)
        stop = first = after[0].sample + n_before
        stop_s = first_s = after[0].time + n_before / after[0].fs
    elif (dropped or not pieces) and len(beats) and 0 < seconds < row["seconds"]:  # it has no ECG here
        sample, time = beats[np.argmin(np.abs(beats[:, 1] / frames.SCALES["time"] - seconds)), :2].tolist()
        stop = first = sample + round((seconds - time / frames.SCALES["time"]) * fs)
        stop_s = first_s = seconds
    elif before and after:
        stop, stop_s = before[-1].sample + before[-1].n_samples, before[-1].stop
        first, first_s = after[0].sample, after[0].time
    else:
        stop, stop_s, first, first_s = 0, 0.0, 0, 0.0
    if not 0 < stop <= first < row["samples"]:
        raise UserError(f"--split must lie within the session, which lasts {row['seconds']:.0f} s")
    return Span(stop_s=stop_s, stop=stop), Span(first_s, math.inf, first, NO_END, -first_s, -first)


def split(writer: Writer, session: str, head: Span, tail: Span, new: tuple[str, About] | None = None) -> str:
    """Move the tail into a session of its own, and give its ID. Pages that are still to come follow it there.

    A pipeline that splits its session gives the `new` one's ID and description, and writes to it by that ID.
    """
    row, own, card = writer.row(session), writer.own(session), Card(writer.own(session))
    about = about_of(row)
    name, about = new or (name_for(session, tail.first), about._replace(start=about.start + tail.first_s))
    spans, heir = card.spans_or_whole(session), Card(draft := own.with_name(f".{name}"))
    shutil.rmtree(draft, ignore_errors=True)
    try:
        heir.person = card.person
        heir.spans = [] if new else [(source, part) for source, span in spans if (part := span.then(tail))]
        heir.write(draft)
        frames.append_all(draft, _clip_all(frames.items_in(own), tail, about, _beats_of(own)))
        writer.room.remove(name)  # what a crash left of the same split
        draft.rename(writer.own(name))
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    writer.tables.add_folder(writer.own(name))
    [(age,)] = writer.tables.db.execute("SELECT max(start) FROM parts WHERE session = ?", [session])
    for number, path in enumerate(frames.parts_in(writer.own(name))):
        writer.room.note(path, (age or 0) + 1e-3 * number)
    _move_dropped(writer.tables, session, name, tail)
    card.spans = [(source, part) for source, span in spans if (part := span.then(head))]
    card.end = [head.stop_s, head.stop]
    card.write(own)
    finish_split(writer, session)
    return name


def _move_dropped(tables: Tables, session: str, heir: str, span: Span) -> None:
    for row in list(tables.rows("dropped", "session = ?", session)):
        start, stop = max(row["elapsed"], span.first_s), min(row["elapsed"] + row["seconds"], span.stop_s)
        if start < stop:
            tables.note_dropped(heir, row["what"], start + span.shift_s, stop + span.shift_s, row["cause"])


def finish_split(writer: Writer, session: str) -> None:
    """Cut a session off where its card says that it ends, unless that has been done."""
    own, tables = writer.own(session), writer.tables
    if not ((end := Card(own).end) and (row := tables.session(session)) and row["samples"] > end[1]):
        return
    head, about, beats = Span(stop_s=end[0], stop=int(end[1])), about_of(row), _beats_of(own)
    for path in frames.parts_in(own)[::-1]:
        if int(path.stem) < end[0] // frames.PART_S - 1:
            break
        content = b"".join(map(frames.frame_of, _clip_all(frames.items_of(path), head, about, beats)))
        if content:
            frames.replace_part(path, content)
            writer.room.note(path, writer.room.age_of(session, path))
        else:
            path.unlink()
            tables.db.execute("DELETE FROM parts WHERE session = ? AND name = ?", (session, path.name))
    tables.clear_dropped(session, end[0], math.inf)
    tables.clear_figures(session)
    tables.add_folder(own, row["added"])


def is_gap(writer: Writer, session: str, start: float, stop: float) -> bool:
    """Tell whether a session never had a sample or a beat between these seconds."""
    times = _beats_of(writer.own(session))[:, 1] / frames.SCALES["time"]
    pieces = (item for item in frames.items_in(writer.own(session)) if isinstance(item, Piece))
    dropped = writer.tables.rows(
        "dropped", "session = ? AND elapsed < ? AND elapsed + seconds > ?", session, stop, start
    )
    return not (
        ((start < times) & (times < stop)).any()
        or any(x.time < stop and x.stop > start for x in pieces)
        or list(dropped)
    )


def join(writer: Writer, first: str, second: str) -> None:
    """Add a session to the one that it follows on, or in whose gap it lies."""
    row, later = writer.row(first), writer.row(second)
    shift_s = later["start"] - row["start"]
    shift = round(shift_s * row["fs"])
    if later["stop"] > row["stop"]:
        shift_s = max(shift_s, row["seconds"])
        shift = row["samples"] + round((shift_s - row["seconds"]) * row["fs"])
    span, own, card = Span(shift_s=shift_s, shift=shift), writer.own(first), Card(writer.own(first))
    moved = [(source, each.then(span)) for source, each in Card(writer.own(second)).spans_or_whole(second)]
    card.spans = [*card.spans_or_whole(first), *((source, each) for source, each in moved if each)]
    card.end = None
    card.write(own)
    writer.append(first, _clip_all(frames.items_in(writer.own(second)), span, about_of(row)))
    _move_dropped(writer.tables, second, first, span)
    writer.room.remove(second)
    writer.tables.apply(first, card)


def restore(writer: Writer, session: str, span: Span, source: Path) -> float:
    """Add what the session lacks of this span of a source that has been read again. Give its seconds of ECG."""
    row, own = writer.row(session), writer.own(session)
    beats = _beats_of(own)[:, 0]
    held = sorted((x.sample, x.sample + x.n_samples) for x in frames.items_in(own) if isinstance(x, Piece))
    reached = np.array([0, *itertools.accumulate((stop for _, stop in held), max)])
    holes = np.c_[reached, [*(first for first, _ in held), NO_END]]
    holes, seconds, extent = holes[holes[:, 0] < holes[:, 1]], 0.0, [math.inf, 0.0]

    def missing(item: Item) -> Item | None:
        nonlocal seconds
        extent[1] = max(extent[1], item.stop)
        if isinstance(item, Piece):
            extent[0] = min(extent[0], item.time)
            overlap = np.minimum(holes[:, 1], item.sample + item.n_samples) - np.maximum(holes[:, 0], item.sample)
            seconds += overlap[overlap > 0].sum() / item.fs
            return item if (overlap > 0).any() else None
        if item.end > row["samples"]:  # an earlier import was cut short
            return clipped(item, Span(first=int(beats.max(initial=0) + row["fs"] / 5)), item.about)
        own_beats = frames.beats_in(item)[:, 0]
        is_known = not len(own_beats) or np.diff(np.searchsorted(beats, own_beats[[0, -1]] + [0, 1]))[0]
        return None if is_known else item

    items = _clip_all(frames.items_in(source), span, about_of(row), _beats_of(source))
    writer.append(session, filter(None, map(missing, items)))
    writer.tables.clear_dropped(session, *extent)
    return float(seconds)


def homes_of(writer: Writer, source: str) -> list[tuple[str, Span]]:
    """Give the sessions that hold parts of a source, each with its span."""
    rows = writer.tables.db.execute("SELECT * FROM spans WHERE source = ? ORDER BY first", [hash_of(source)])
    homes = [(session, Span(*span)) for _, session, *span in rows]
    return homes or ([(source, Span())] if writer.tables.session(source) else [])
