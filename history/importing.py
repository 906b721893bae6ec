"""Brings a recording into a history: all of it, or nothing. An import never drops anything to make room."""

import contextlib
import logging
import os
import shutil
import tempfile
from pathlib import Path

from beatgraph.device.errors import UserError
from beatgraph.device.page import Piece
from beatgraph.device.pipeline.sessions import goes_on
from beatgraph.device.system import lock_on
from beatgraph.history import edits, frames
from beatgraph.history.edits import Writer
from beatgraph.history.frames import About
from beatgraph.history.recording import Entry
from beatgraph.history.room import in_words, on_disk
from beatgraph.history.spans import Card, Span, hash_of
from beatgraph.history.store import Store
from beatgraph.history.tables import Row

log = logging.getLogger(__name__)
_ROW_BYTES = 150  # in the tables, for a minute or an episode
_OVERLAP_S = 2.0  # by which files that follow on may seem to overlap, since a header's time is in whole seconds


class Importer:
    """Its sessions wait in a folder of their own within the history, until `commit` moves them into place."""

    def __init__(self, store: Store) -> None:
        self._store, self._abouts = store, dict[str, About]()
        self._n_bytes = 0
        self._left_of_size = self._left_on_disk = 0.0
        store.transact(self._begin)

    def _begin(self, writer: Writer) -> None:
        for abandoned in writer.folder.glob("incoming-*"):
            with contextlib.suppress(OSError):
                lock_on(abandoned / "lock").release()
                shutil.rmtree(abandoned)
        writer.room.keep_ballast()
        self._folder = Path(tempfile.mkdtemp(prefix="incoming-", dir=writer.folder))
        self._lock = lock_on(self._folder / "lock")
        self._left_of_size, self._left_on_disk = writer.room.left_of_size, writer.room.left_on_disk

    def add(self, entries: list[Entry]) -> None:
        for entry in entries:
            if entry.session not in self._abouts:
                self._abouts[entry.session] = entry.about
                self._left_of_size += self._store.transact(lambda writer, x=entry: _bytes_of(writer, x.session))  # type: ignore[misc]
            items = entry.items
            self._n_bytes += sum(len(frames.frame_of(item)) for item in items)
            self._n_bytes += _ROW_BYTES * (len(entry.page.minutes) + len(entry.page.episodes))
            self._check(self._n_bytes, self._left_of_size, self._left_on_disk)
            frames.append_all(self._folder / entry.session, items, syncs=False)

    def _check(self, n_bytes: int, left_of_size: float, left_on_disk: float) -> None:
        if n_bytes > min(left_of_size, left_on_disk):
            advice = "raise --history-size" if left_of_size < left_on_disk else "free some room on its disk"
            raise UserError(
                f"this recording does not fit in the {in_words(max(min(left_of_size, left_on_disk), 0))} that "
                f"{self._store.folder} has for it, so the history is left as it was; {advice}"
            )

    def commit(self) -> None:
        def work(writer: Writer) -> str:
            sizes = [on_disk(path.stat().st_size) for path in self._folder.glob("s*/*.part")]
            left = writer.room.left_of_size + sum(_bytes_of(writer, source) for source in self._abouts)
            self._check(max(sum(sizes), self._n_bytes), left, self._left_on_disk)
            for source, about in self._abouts.items():
                if (self._folder / source).exists():  # or an earlier try has moved it
                    log.info("%s %s", writer.folder, self._place(writer, source, about))
            writer.room.store_size()
            writer.room.count()
            return writer.room.warning()

        if warning := self._store.transact(work):
            log.warning("%s", warning)

    def _place(self, writer: Writer, source: str, about: About) -> str:
        """Give one session its place, and say what became of it."""
        homes = edits.homes_of(writer, source)
        if not homes:
            self._move_in(writer, source)
            session, n_joined = _joined(writer, source)
            return (
                f"has joined it to files that follow on, as the session {session}"
                if n_joined
                else f"has the new session {source}"
            )
        row, names = writer.row(homes[0][0]), ", ".join(session for session, _ in homes)
        if (row["fs"], row["species"]) != (about.fs, about.species):
            earlier = f"at {row['fs']:g} Hz, as a {row['species']}"
            if homes != [(source, Span())]:
                raise UserError(f"it has been imported {earlier}, and split or joined since; first --forget {names}")
            person = about.person or row["person"]
            writer.room.remove(source)
            self._move_in(writer, source)
            if person:
                edits.give_to(writer, source, person)
            return f"had it {earlier}; the session {source} is now at {about.fs:g} Hz, as a {about.species}"
        seconds = sum(edits.restore(writer, session, span, self._folder / source) for session, span in homes)
        news = f"has it already, in {names}" + (
            f"; {seconds:.0f} s of ECG that it lacked are restored" if seconds else ""
        )
        if about.person and about.person != row["person"]:
            if homes != [(source, Span())]:
                return f"{news}. To change whose it is, use `beatgraph history` with --split and --person"
            edits.give_to(writer, source, about.person)
            return f"{news}. It is now {about.person}'s"
        return news

    def _move_in(self, writer: Writer, source: str) -> None:
        for path in frames.parts_in(self._folder / source):
            os.utime(path)  # a reader takes an old file that the tables lack for damage
            frames.sync(path)
        writer.room.remove(source)
        (self._folder / source).rename(own := writer.own(source))
        frames.sync(own.parent)
        writer.tables.db.execute("DELETE FROM forgotten WHERE hash = ?", [hash_of(source)])
        writer.tables.add_folder(own)
        for path in frames.parts_in(own):
            writer.room.note(path, writer.room.age_of(source, path))

    def close(self) -> None:
        self._lock.release()
        shutil.rmtree(self._folder, ignore_errors=True)
        self._store.close()


def _bytes_of(writer: Writer, source: str) -> float:
    """Give what the history holds of a source already, which needs no more room."""
    query = "SELECT total(bytes) + 8192 FROM parts WHERE session = ?"
    rows = [writer.row(session) for session, _ in edits.homes_of(writer, source)]
    in_tables = sum(_ROW_BYTES * (row["seconds"] / 60 + 1 + row["episodes"]) for row in rows)
    return float(in_tables + sum(writer.tables.db.execute(query, [row["id"]]).fetchone()[0] for row in rows))


def _n_leads(writer: Writer, row: Row) -> int | None:
    return next((len(x.leads) for x in frames.items_in(writer.own(row["id"])) if isinstance(x, Piece)), None)


def _follows_on(writer: Writer, first: Row, second: Row) -> bool:
    gap_s = second["start"] - first["stop"]
    if second["start"] <= first["start"] or not goes_on(gap_s, is_known=True):
        return False
    within = second["start"] - first["start"] + 0.01, second["stop"] - first["start"] - 0.01
    if gap_s <= -_OVERLAP_S and not (second["stop"] < first["stop"] and edits.is_gap(writer, first["id"], *within)):
        return False
    is_alike = all(first[key] == second[key] for key in ("fs", "species", "unit", "signal"))
    has_beats = not any(writer.tables.rows("dropped", "session = ? AND what = 'beats'", second["id"]))
    return (
        is_alike
        and has_beats
        and not Card(writer.own(first["id"])).end
        and _n_leads(writer, first) == _n_leads(writer, second)
    )


def _joined(writer: Writer, session: str) -> tuple[str, int]:
    """Join a new session to its person's files that follow on. Give its ID then, and how many it was joined to."""
    n_joined = 0
    while (row := writer.row(session))["person"] and row["start"] is not None:
        others = list(writer.tables.rows("sessions", "person = ? AND source = 'file' AND start", row["person"]))
        pairs = [pair for other in others for pair in ((other, row), (row, other)) if _follows_on(writer, *pair)]
        if not pairs:
            break
        first, second = min(pairs, key=lambda pair: pair[1]["start"] - pair[0]["stop"])
        edits.join(writer, session := first["id"], second["id"])
        n_joined += 1
    return session, n_joined
