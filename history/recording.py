"""Adds a gateway's pages to a history as they come. The newest always wins, and no page is passed over in silence."""

import functools
import logging
import math
from typing import NamedTuple

import numpy as np

from beatgraph.device.packing import unpack_lead
from beatgraph.device.page import Page, Piece
from beatgraph.device.pipeline.sessions import name_for
from beatgraph.history import edits, frames
from beatgraph.history.edits import Writer
from beatgraph.history.frames import About, Item
from beatgraph.history.spans import NO_END, Span, clipped, hash_of
from beatgraph.history.store import Store

log = logging.getLogger(__name__)
_PAGES_AT_ONCE = 16  # so that SQLite's log stays small
_NOTES_BYTES = 2000  # about the most that a page's take


class Entry(NamedTuple):
    session: str
    about: About
    page: Page
    split_from: tuple[str, float] | None = None  # the session that has its first samples, and their seconds there

    @property
    def items(self) -> list[Item]:
        return [*self.page.pieces, frames.notes_of(self.about, self.page)]


class Recorder:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._credit = 0  # bytes that were freed near the disk's reserve, and are not yet used
        self._refused: set[str] = set()

    def prepare(self) -> str:
        """Open the history, and keep the size that was given. Give its warning, if it has one."""

        def work(writer: Writer) -> str:
            writer.room.store_size()
            writer.room.keep_ballast()
            return writer.room.warning()

        return self._store.transact(work)

    def add(self, entries: list[Entry]) -> str:
        """Write the pages, which are on the disk when this returns. Give the history's warning, if it has one."""
        warning = ""
        for first in range(0, len(entries), _PAGES_AT_ONCE):
            some = entries[first : first + _PAGES_AT_ONCE]
            n_bytes = sum(_NOTES_BYTES + sum(sum(map(len, x.leads)) for x in entry.page.pieces) for entry in some)
            # Two transactions, so that the record of what was dropped stands even if the pages cannot be written.
            self._store.transact(functools.partial(self._make_room, n_bytes, some[-1].session))
            warning = self._store.transact(functools.partial(self._add_all, some))
            self._credit = max(self._credit - n_bytes, 0)
        return warning

    def _make_room(self, n_bytes: int, source: str, writer: Writer) -> None:
        homes = edits.homes_of(writer, source)
        self._credit += writer.room.make_for(n_bytes, homes[-1][0] if homes else source, self._credit)

    def _add_all(self, entries: list[Entry], writer: Writer) -> str:
        for entry in entries:
            self._add(writer, entry)
        writer.room.keep_ballast()
        return writer.room.warning()

    def redate(self, source: str, about: About) -> None:
        def work(writer: Writer) -> None:
            for session, span in edits.homes_of(writer, source):
                row, own = writer.row(session), about._replace(start=about.start - span.shift_s)
                page = Page(row["seconds"], row["seconds"], row["samples"], [], [], [], [], [])
                writer.append(session, [frames.notes_of(own, page)], writer.room.newest_age())
                later = "UPDATE parts SET start = max(start, ? + ? * CAST(name AS INT)) WHERE session = ?"
                writer.tables.db.execute(later, (own.start, frames.PART_S, session))

        self._store.transact(work)

    def _add(self, writer: Writer, entry: Entry) -> None:
        source, page, spare = entry.session, entry.page, name_for(entry.session, "again")
        if writer.tables.session(spare):
            self._add(writer, entry._replace(session=spare))
            return
        homes = edits.homes_of(writer, source)
        if (
            not homes
            and writer.tables.db.execute("SELECT 1 FROM forgotten WHERE hash = ?", [hash_of(source)]).fetchone()
        ):
            if source not in self._refused:
                log.info("a session that is still going on has been forgotten, so no more of it is kept")
                self._refused.add(source)
            return
        if not homes and entry.split_from:
            self._take_over(writer, entry, *entry.split_from)
        elif not homes and not (page.pieces or page.beats or page.minutes or page.episodes):
            return
        for session, span in homes or [(source, Span())]:
            items = entry.items
            if span != Span():
                about = entry.about._replace(start=entry.about.start - span.shift_s)
                items = [part for item in items if (part := clipped(item, span, about))]
            follows = None if page.follows is None else min(page.follows, span.stop) + span.shift
            if not self._append(writer, session, items, follows):
                log.warning("the history has another session called %s, so this one is kept as %s", session, spare)
                writer.append(spare, entry.items, writer.room.newest_age())
                return

    @staticmethod
    def _take_over(writer: Writer, entry: Entry, earlier: str, seconds: float) -> None:
        """Move the start of a session from the one that it was taken to be part of."""
        if (row := writer.tables.session(earlier)) and (first := row["samples"] - (entry.page.follows or 0)) > 0:
            pieces = (x for x in frames.items_in(writer.own(earlier)) if isinstance(x, Piece) and x.sample < first)
            last = max(pieces, default=None)
            head = (
                Span(stop_s=last.stop, stop=last.sample + last.n_samples) if last else Span(stop_s=seconds, stop=first)
            )
            tail = Span(seconds, math.inf, first, NO_END, -seconds, -first)
            edits.split(writer, earlier, head, tail, (entry.session, entry.about))

    @staticmethod
    def _append(writer: Writer, session: str, items: list[Item], follows: int | None) -> bool:
        """Add a page, less the ECG that is there already, as after a kill. False if other ECG stands in its place."""
        row = writer.tables.session(session) or {"samples": 0, "seconds": 0.0}
        pieces = [item for item in items if isinstance(item, Piece)]
        for piece in (each for each in pieces if each.sample < row["samples"]):
            n_same = _n_stored(writer, session, piece)
            if n_same is None:
                return False
            if n_same >= piece.n_samples:
                items = [item for item in items if item is not piece]
        if items and all(isinstance(item, frames.Notes) and item.end < row["samples"] for item in items):
            return True
        if items:
            writer.append(session, items, writer.room.newest_age())
        for piece in pieces:
            writer.tables.clear_dropped(session, piece.time, piece.stop)
        if items and follows is not None and follows > row["samples"]:
            until = pieces[0].time if pieces else items[-1].stop
            writer.tables.note_dropped(session, "beats", row["seconds"], until, "not written")
            log.warning("%.0f s of the session %s never reached the history", until - row["seconds"], session)
        return True


def _n_stored(writer: Writer, session: str, piece: Piece) -> int | None:
    """Count the samples of this piece that the session has. None if it has others in their place."""
    near = {frames.part_path(writer.own(session), piece.time + offset) for offset in (-frames.PART_S, 0, frames.PART_S)}
    is_stored = np.zeros(piece.n_samples, bool)
    for stored in (item for path in near for item in frames.items_of(path) if isinstance(item, Piece)):
        shared = Span(first=max(piece.sample, stored.sample), stop=min(x.sample + x.n_samples for x in (piece, stored)))
        if shared.first < shared.stop:
            ours, theirs = (
                unpack_lead(each.leads[0])[shared.first - each.sample : shared.stop - each.sample]
                for each in (piece, stored)
            )
            is_comparable = np.isfinite(ours) & np.isfinite(theirs)
            if (ours != theirs)[is_comparable].any():
                return None
            is_stored[shared.first - piece.sample : shared.stop - piece.sample] = True
    return int(is_stored.sum())
