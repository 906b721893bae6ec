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
from typing import Any, TypeVar

import numpy as np

from beatgraph.analysis.beats import BEAT, Beats
from beatgraph.analysis.ecg import Stretch
from beatgraph.analysis.library import Recording
from beatgraph.analysis.words import length
from beatgraph.device.errors import UserError, as_python_errors, printable
from beatgraph.device.files.sessions import Session
from beatgraph.device.packing import unpack_lead
from beatgraph.device.page import Piece
from beatgraph.device.system import IS_WINDOWS
from beatgraph.device.timing.meter import is_same_rate
from beatgraph.history import frames
from beatgraph.history.tables import (
    FILE,
    SESSIONS,
    DamagedError,
    Row,
    Tables,
    is_damage,
    is_history,
    is_in_the_future,
    session_folders,
)
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_Answer = TypeVar("_Answer")
_JUST_MADE_S = 10.0  # a session's folder may be there this long before its row
_LOSSES = {
    ("ecg", "room"): "{} of its ECG has been dropped to make room",
    ("beats", "room"): "{} of its beats have been dropped to make room",
    ("beats", "not written"): "{} of its ECG and beats could not be written",
}


def _open_tables(folder: Path) -> Tables:
    """Open the tables for reading, with SQLite's log, also on a disk that is read-only or full.

    A reader shares an index of the log with the writers. Where it can neither find nor make one, nobody is writing.
    """
    if not (path := folder.absolute() / FILE).exists():
        raise DamagedError("it is missing")
    has_log = Path(f"{path}-wal").exists()
    alone = f"mode=ro&vfs={'win32' if IS_WINDOWS else 'unix'}-none" if has_log else "immutable=1"
    for way in ("mode=rw" if os.access(folder, os.W_OK) else "mode=ro" if has_log else alone, alone):
        tables = Tables(f"{path.as_uri()}?{way}")
        try:
            if way == alone:
                tables.db.execute("PRAGMA locking_mode = EXCLUSIVE")  # which keeps the index in memory
            tables.check_version(folder)
            break
        except BaseException as problem:
            tables.db.close()
            if way == alone or not isinstance(problem, sqlite3.Error) or is_damage(problem):
                raise
    if not tables.is_old:
        return tables
    with contextlib.closing(tables.db):  # only a writer upgrades the file
        tables.db.backup((copy := Tables(":memory:")).db)
    copy.upgrade()
    return copy


def ask(folder: Path, question: Callable[[Tables], _Answer]) -> _Answer:
    """If the tables are damaged, it is put to new ones in memory. Only a writer mends them."""
    os.listdir(folder)
    if not is_history(folder):
        raise UserError(
            f"{folder} is no history; `beatgraph run SOURCE --history FOLDER` makes one. Is its disk mounted?"
        )
    try:
        with contextlib.closing((tables := _open_tables(folder)).db):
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
    """One person at one sender, without a long break."""

    id: str
    stream: str
    person: str | None  #: the name that was given, or else the pseudonym of a patient ID
    has_ecg: bool  #: otherwise it has only beats, and `read` raises ValueError
    start: datetime | None  #: in this machine's zone; None for a recording that had no date
    stop: datetime | None
    #: What it no longer has: dicts of `start` and `stop` in seconds, `what` (`ecg`, or `beats` too) and `cause`.
    dropped: list[dict[str, Any]]

    def __init__(self, folder: Path, row: Row) -> None:
        """Get one from `sessions`."""
        self._folder, self._row = folder, row
        self.id, self.stream, self.person = row["id"], row["stream"], row["person"]
        self.start, self.stop = (None if row[key] is None else date_at(row[key]) for key in ("start", "stop"))
        self.dropped, self.has_ecg = row["dropped"], row["signal"] == "ecg"

    def __repr__(self) -> str:
        when = f"{self.start:%Y-%m-%d %H:%M} to {self.stop:%H:%M}" if self.start else "undated"
        return f"<Session {self.id} of {printable(self.person or self.stream)}, {when}>"

    def beats(self) -> Beats:
        """As they were told live. Their `time` is seconds from `start`, and their `sample` indexes `read()`."""
        return Contents(self._folder, self._row).beats()

    def read(self, start: float | datetime | None = None, stop: float | datetime | None = None) -> Recording:
        """Its ECG as it came, between two dates or seconds from its start. NaN where none came, or it was dropped."""
        with as_python_errors():
            return Contents(self._folder, self._row).read(self._seconds_at(start), self._seconds_at(stop))

    def _seconds_at(self, moment: float | datetime | None) -> float | None:
        if not isinstance(moment, datetime):
            return moment
        if not self.start:
            raise UserError("this session has no date; give seconds from its start")
        return (moment.astimezone() - self.start).total_seconds()


class Contents:
    """What a session's files hold."""

    def __init__(self, folder: Path, row: Row) -> None:
        self.folder, self.row, self._own = folder, row, folder / SESSIONS / row["id"]
        self.span = Session(0.0, row["seconds"], None if row["start"] is None else date_at(row["start"]), row["person"])
        self.unit: str = row["unit"]
        self.has_ecg: bool = row["signal"] == "ecg"

    def losses(self, start: float = 0.0, stop: float = math.inf, only_beats: bool = False) -> str:
        """Say in a sentence what has been dropped between these times. Empty if nothing has."""
        said = []
        for (what, cause), words in _LOSSES.items():
            own = [each for each in self.row["dropped"] if (each["what"], each["cause"]) == (what, cause)]
            seconds = sum(max(min(each["stop"], stop) - max(each["start"], start), 0) for each in own)
            if seconds > 0.1 and (what == "beats" or not only_beats):
                said.append(words.format(length(seconds)))
        return "; ".join(said)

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
        if losses := self.losses(only_beats=True):
            log.warning("the session %s: %s", self.row["id"], losses)
        elif columns["usable"].sum() < self.row["beats"]:
            log.warning("the session %s: some of its beats are no longer there", self.row["id"])
        return columns | {"nn": np.where(columns["is_normal"], columns["rr"], np.nan)}

    def beats(self) -> Beats:
        columns = self.columns()
        table = np.zeros(len(columns["time"]), BEAT)
        for name in BEAT.names or ():
            table[name] = columns[name]
        is_from_shapes = self.row["signal"] != "intervals"
        beats = Beats(table, self.row["fs"], [self.span], None, self.row["species"], is_from_shapes)
        beats._had_ecg = is_from_shapes
        return beats

    def check_has_ecg(self) -> None:
        if not self.has_ecg:
            raise UserError(f"the session {self.row['id']} has no ECG, only beats; write them as .csv, .rr or .nn")

    def pieces(self, start: float = 0.0, stop: float = math.inf) -> Iterator[Piece]:
        """Those that have samples between these times, in order."""
        first, last = max(int(start // frames.PART_S) - 1, 0), min(stop, self.span.stop) // frames.PART_S
        is_few = last - first < 100
        paths = [frames.part_path(self._own, frames.PART_S * i) for i in range(first, int(last) + 1 if is_few else 0)]
        end = 0
        for path in paths or (path for path in frames.parts_in(self._own) if first <= int(path.stem) <= last):
            own = (frames.piece_in(content) for kind, content in frames.frames_in(path) if kind == frames.ECG)
            for piece in sorted(own):  # one that was restored stands after the others
                if piece.stop > start and piece.time < stop and piece.sample + piece.n_samples > end:
                    end = piece.sample + piece.n_samples
                    yield piece

    def stretches(self, start: float, stop: float) -> Iterator[Stretch]:
        return ((piece.time, piece.fs, unpack_lead(piece.leads[0])) for piece in self.pieces(start, stop))

    def read(self, start: float | None, stop: float | None) -> Recording:
        self.check_has_ecg()
        first_s, last_s = max(start or 0.0, 0.0), min(math.inf if stop is None else stop, self.span.stop)
        if stop is not None and not (start or 0.0) <= stop:
            raise UserError(f"start must not be after stop, as {start!r} is after {stop!r}")
        pieces = list(self.pieces(first_s, last_s))
        if losses := self.losses(first_s, last_s):
            log.warning("the session %s: %s", self.row["id"], losses)
        fs, n_leads = (pieces[0].fs, len(pieces[0].leads)) if pieces else (self.row["fs"], 1)
        for piece in pieces:  # a strap's rate is measured anew at each start, and differs a little
            if len(piece.leads) != n_leads or not is_same_rate(piece.fs, fs):
                raise UserError(f"its rate or its leads change at {piece.time:.3f} s; read up to there, and from there")
        first = _sample_at(first_s, pieces[:1], fs) if first_s else 0
        last = _sample_at(last_s, pieces[-1:], fs) if last_s < self.span.stop else self.row["samples"]
        signal = np.full((max(last - first, 0), n_leads), np.nan)
        for piece in pieces:
            skipped, at = max(first - piece.sample, 0), max(piece.sample - first, 0)
            part = samples_of(piece)[skipped : skipped + max(len(signal) - at, 0)]
            signal[at : at + len(part)] = part
        names = [f"ECG {i + 1}" for i in range(n_leads)] if n_leads > 1 else ["ECG"]
        return Recording(signal if n_leads > 1 else signal[:, 0], fs, names, self.span.date_at(first_s))


def samples_of(piece: Piece) -> Array:
    """Of shape (n, leads)."""
    return np.column_stack([unpack_lead(lead) for lead in piece.leads])


def _sample_at(seconds: float, near: list[Piece], fs: float) -> int:
    return near[0].sample + round((seconds - near[0].time) * fs) if near else round(seconds * fs)


def _in_order(row: Row) -> tuple[bool, float, float]:
    """A session that has no date, or one that cannot be true, comes before the others and so is never the `last`."""
    is_dated = row["start"] is not None and not is_in_the_future(row["start"])
    return is_dated, row["start"] if is_dated else 0.0, row["added"]


def all_rows(folder: Path) -> list[Row]:
    """Give every session's row, the oldest first, with what it has had `dropped` and whether it `is_interlude`.

    An interlude is signal with no usable beat, from a live stream that has had some at other times.
    """

    def question(tables: Tables) -> list[Row]:
        folders = session_folders(folder)
        rows: dict[str, Row] = {row["id"]: row | {"dropped": []} for row in tables.rows("sessions")}
        parts = (path for own in folders if own.name not in rows for path in frames.parts_in(own))
        is_on_disk = any(each[2] for each in tables.db.execute("PRAGMA database_list"))
        if is_on_disk and any(path.stat().st_mtime < time.time() - _JUST_MADE_S for path in parts):
            raise DamagedError("it lacks a session")
        for each in (x for x in tables.rows("dropped") if x["session"] in rows):
            stretch = {"start": round(each["elapsed"], 3), "stop": round(each["elapsed"] + each["seconds"], 3)}
            rows[each["session"]]["dropped"].append(stretch | {"what": each["what"], "cause": each["cause"]})
        return sorted(rows.values(), key=_in_order)

    rows = ask(folder, question)
    worn = {row["stream"] for row in rows if row["beats"] or row["lowest_rate"]}
    for row in rows:
        is_empty = not (row["beats"] or row["lowest_rate"])
        row["is_interlude"] = is_empty and row["source"] != "file" and row["stream"] in worn
    return rows


def session_rows(folder: Path) -> list[Row]:
    return [row for row in all_rows(folder) if not row["is_interlude"]]


def chosen_rows(folder: Path, wanted: str | None) -> list[Row]:
    """All of them, or the one with this ID, or the `last`."""
    rows = session_rows(folder) if wanted in (None, "last") else all_rows(folder)
    chosen = rows[-1:] if wanted == "last" else [row for row in rows if wanted in (None, row["id"])]
    if not chosen:
        lacks = f"no session {printable(wanted)}; `beatgraph history` lists them" if rows else "no session yet"
        if ask(folder, lambda tables: list(tables.rows("dropped", "session = ?", wanted))):
            lacks = f"dropped the session {printable(wanted)} to make room"
        raise UserError(f"{folder} has {lacks}")
    return chosen


def sessions(folder: str | os.PathLike[str], *, interludes: bool = False) -> list[StoredSession]:
    """Those of the history in this folder, the oldest first. A gateway may be writing it meanwhile.

    With `interludes`, it adds the stretches between them in which samples came, but no usable beat.
    """
    with as_python_errors():
        return [StoredSession(Path(folder), row) for row in (all_rows if interludes else session_rows)(Path(folder))]
