"""`beatgraph.sessions`: the sessions of a history, with their beats and their ECG."""

import contextlib
import logging
import math
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

import numpy as np

from beatgraph.analysis.beats import BEAT, Beats
from beatgraph.analysis.ecg import Stretch
from beatgraph.analysis.library import Recording
from beatgraph.device.errors import UserError, as_python_errors, printable
from beatgraph.device.files.sessions import Session, later
from beatgraph.device.packing import unpack_lead
from beatgraph.device.page import Piece
from beatgraph.history import frames
from beatgraph.history.tables import FILE, SESSIONS, DamagedError, Row, Tables, is_damage, session_folders
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_Answer = TypeVar("_Answer")
_JUST_MADE_S = 10.0  # a session's folder may be there this long before its row


def is_history(folder: str | Path) -> bool:
    return os.path.isfile(Path(folder, FILE)) or any(Path(folder).glob(f"{SESSIONS}/s*/*.part"))


def _tables_of(folder: Path) -> Tables:
    """On a disk that cannot be written to, SQLite must be told that nobody else does."""
    if not (path := folder.absolute() / FILE).exists():
        raise DamagedError("it is missing")
    return Tables(f"{path.as_uri()}?{'mode=rw' if os.access(folder, os.W_OK) else 'immutable=1'}")


def ask(folder: Path, question: Callable[[Tables], _Answer]) -> _Answer:
    """If the tables are damaged, it is put to new ones in memory. Only a writer mends them."""
    os.listdir(folder)
    if not is_history(folder):
        raise UserError(f"{folder} is no history; `beatgraph run SOURCE --history FOLDER` makes one")
    try:
        with contextlib.closing((tables := _tables_of(folder)).db):
            tables.check_version(folder)
            return question(tables)
    except (sqlite3.Error, UnicodeDecodeError, MemoryError) as problem:
        if not is_damage(problem):
            raise UserError(f"cannot read {folder / FILE}: {problem}") from None
        log.warning("%s is damaged (%s), so the sessions' own files are read", folder / FILE, problem)
    with contextlib.closing((tables := Tables(":memory:")).db):
        tables.create()
        tables.refill(folder, folder / FILE)
        return question(tables)


def date_at(unix_s: float) -> datetime:
    utc = datetime.fromtimestamp(min(max(unix_s, 0), 2e11), UTC)
    try:
        return utc.astimezone()
    except OSError:  # Windows knows no zone in 1970
        return utc


class StoredSession:
    """One person at one sender, without a break of half an hour."""

    id: str
    stream: str
    person: str | None  #: a pseudonym, if the gateway had a key
    start: datetime  #: in this machine's zone
    stop: datetime

    def __init__(self, folder: Path, row: Row) -> None:
        """Get one from `sessions`."""
        self._folder, self._row = folder, row
        self.id, self.stream, self.person = row["id"], row["stream"], row["person"]
        self.start, self.stop = date_at(row["start"]), date_at(row["stop"])

    def __repr__(self) -> str:
        return f"<Session {self.id} of {printable(self.stream)}, {self.start:%Y-%m-%d %H:%M} to {self.stop:%H:%M}>"

    def beats(self) -> Beats:
        """As they were told live. Their `time` is seconds from `start`, and their `sample` indexes `read()`."""
        return Contents(self._folder, self._row).beats()

    def read(self, start: float | datetime | None = None, stop: float | datetime | None = None) -> Recording:
        """Its ECG as it came, between two dates or seconds from its start. NaN where none came, or it was dropped."""
        first, last = (
            (x.astimezone() - self.start).total_seconds() if isinstance(x, datetime) else x for x in (start, stop)
        )
        with as_python_errors():
            return Contents(self._folder, self._row).read(first, last)


class Contents:
    """What a session's files hold."""

    def __init__(self, folder: Path, row: Row) -> None:
        self.folder, self.row, self._own = folder, row, folder / SESSIONS / row["id"]
        self.date = date_at(row["start"])
        self.span = Session(0.0, row["seconds"], None if row["dated_by"] == "import" else self.date, row["person"])
        self.unit: str = row["unit"]

    def columns(self) -> dict[str, Array]:
        """Of its beats. A page that was written twice counts once."""
        tables, paths = [np.zeros((0, len(frames.BEAT_COLUMNS)), np.int64)], [np.zeros(0, str)]
        for notes in frames.all_notes(self._own):
            tables.append(frames.beats_in(notes))
            paths.append(np.array(notes.paths or [""])[tables[-1][:, -1] >> 7])
        table = np.concatenate(tables)
        once = np.unique(table[:, 0], return_index=True)[1]
        columns = dict(zip(frames.BEAT_COLUMNS, table[once].T, strict=True))
        columns |= {name: columns[name] / scale for name, scale in frames.SCALES.items()}
        columns |= frames.decoded(columns.pop("codes")) | {"path": np.concatenate(paths)[once]}
        follows_on = np.diff(columns["time"], prepend=columns["time"][:1]) < columns["rr"] + 1  # or some are lost
        columns["rr"] = np.where((columns["rr"] > 0) & follows_on, columns["rr"], np.nan)
        columns["heart_rate"] = np.where(columns["heart_rate"] > 0, columns["heart_rate"], np.nan)
        if columns["usable"].sum() < self.row["beats"]:
            log.warning("%s: some of its beats are no longer kept: they were dropped for room, or damaged", self._own)
        return columns | {"nn": np.where(columns["is_normal"], columns["rr"], np.nan)}

    def beats(self) -> Beats:
        columns = self.columns()
        table = np.zeros(len(columns["time"]), BEAT)
        for name in BEAT.names or ():
            table[name] = columns[name]
        return Beats(table, self.row["fs"], [self.span], None, self.row["species"])

    def pieces(self, start: float = 0.0, stop: float = math.inf) -> Iterator[Piece]:
        """Those that have samples between these times, in order."""
        first, last = max(int(start // frames.PART_S) - 1, 0), min(stop, self.span.stop) // frames.PART_S
        is_few = last - first < 100
        paths = [frames.part_path(self._own, frames.PART_S * i) for i in range(first, int(last) + 1 if is_few else 0)]
        end = 0
        for path in paths or (path for path in frames.parts_in(self._own) if first <= int(path.stem) <= last):
            for piece in (frames.piece_in(content) for kind, content in frames.frames_in(path) if kind == frames.ECG):
                if piece.stop > start and piece.time < stop and piece.sample + piece.n_samples > end:
                    end = piece.sample + piece.n_samples
                    yield piece

    def stretches(self, start: float, stop: float) -> Iterator[Stretch]:
        return ((piece.time, piece.fs, unpack_lead(piece.leads[0])) for piece in self.pieces(start, stop))

    def read(self, start: float | None, stop: float | None) -> Recording:
        first_s, last_s = max(start or 0.0, 0.0), min(math.inf if stop is None else stop, self.span.stop)
        if stop is not None and not (start or 0.0) <= stop:
            raise UserError(f"start must not be after stop, as {start!r} is after {stop!r}")
        pieces = list(self.pieces(first_s, last_s))
        if len(shapes := {(piece.fs, len(piece.leads)) for piece in pieces}) > 1:
            change = next(
                piece.time for piece in pieces if (piece.fs, len(piece.leads)) != (pieces[0].fs, len(pieces[0].leads))
            )
            raise UserError(f"its rate or its leads change at {change:.3f} s; read up to there, and from there")
        fs, n_leads = shapes.pop() if shapes else (self.row["fs"], 1)
        first = _sample_at(first_s, pieces[:1], fs) if first_s else 0
        last = _sample_at(last_s, pieces[-1:], fs) if last_s < self.span.stop else self.row["samples"]
        signal = np.full((max(last - first, 0), n_leads), np.nan)
        for piece in pieces:
            skipped, at = max(first - piece.sample, 0), max(piece.sample - first, 0)
            part = samples_of(piece)[skipped : skipped + max(len(signal) - at, 0)]
            signal[at : at + len(part)] = part
        names = [f"ECG {i + 1}" for i in range(n_leads)] if n_leads > 1 else ["ECG"]
        return Recording(signal if n_leads > 1 else signal[:, 0], fs, names, later(self.date, first_s))


def samples_of(piece: Piece) -> Array:
    """Of shape (n, leads)."""
    return np.column_stack([unpack_lead(lead) for lead in piece.leads])


def _sample_at(seconds: float, near: list[Piece], fs: float) -> int:
    return near[0].sample + round((seconds - near[0].time) * fs) if near else round(seconds * fs)


def session_rows(folder: Path) -> list[Row]:
    """The oldest first."""

    def question(tables: Tables) -> list[Row]:
        folders, rows = session_folders(folder), list(tables.rows("sessions"))
        unlisted = {own.name for own in folders} - {row["id"] for row in rows}
        parts = (path for name in unlisted for path in frames.parts_in(folder / SESSIONS / name))
        is_on_disk = any(each[2] for each in tables.db.execute("PRAGMA database_list"))
        if is_on_disk and any(path.stat().st_mtime < time.time() - _JUST_MADE_S for path in parts):
            raise DamagedError("it lacks a session")
        return sorted(rows, key=lambda row: (row["start"], row["stream"]))

    return ask(folder, question)


def chosen_rows(folder: Path, wanted: str | None) -> list[Row]:
    """All of them, or the one with this ID, or the `last`."""
    rows = session_rows(folder)
    chosen = rows[-1:] if wanted == "last" else [row for row in rows if wanted in (None, row["id"])]
    if not chosen:
        lacks = f"no session {printable(wanted)}; `beatgraph history` lists them" if rows else "no session yet"
        raise UserError(f"{folder} has {lacks}")
    return chosen


def sessions(folder: str | os.PathLike[str]) -> list[StoredSession]:
    """Those of the history in this folder, the oldest first. A gateway may be writing it meanwhile."""
    with as_python_errors():
        return [StoredSession(Path(folder), row) for row in session_rows(Path(folder))]
