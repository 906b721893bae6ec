"""The plain tables of a history: sessions, minutes and episodes. `docs/history.md` describes them.

They are made from the sessions' notes, and made again from those if they are damaged. SQLite does not notice a flipped
bit, so each row has a checksum.
"""

import contextlib
import logging
import math
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from beatgraph.device.errors import UserError
from beatgraph.history.frames import About, Notes, all_notes
from beatgraph.stream.episodes import Episode
from beatgraph.stream.summaries import Summary

log = logging.getLogger(__name__)
#: Kept in SQLite's `user_version`.
VERSION, FILE, SESSIONS = 1, "history.sqlite", "sessions"
_NEWEST_LIKELY, _WAIT_S = 100, 60.0
Row = dict[str, Any]
_TABLES = {
    "sessions": """id TEXT, stream TEXT, person TEXT, start REAL, stop REAL, seconds REAL, dated_by TEXT, fs REAL,
        species TEXT, source TEXT, unit TEXT, samples INT, usable_seconds REAL, irregular_seconds REAL, beats INT,
        supraventricular INT, ventricular INT, mean_rate REAL, lowest_rate REAL, highest_rate REAL, rmssd REAL,
        rate_seconds REAL, rmssd_seconds REAL, rmssd_beats INT, episodes INT""",
    "minutes": """session TEXT, elapsed REAL, start REAL, seconds REAL, heart_rate REAL, rmssd REAL, dfa_a1 REAL,
        usable REAL, rhythm TEXT, n INT, s INT, v INT, p INT, q INT""",
    "episodes": """session TEXT, elapsed REAL, kind TEXT, start REAL, stop REAL, seconds REAL, beats INT,
        heart_rate REAL""",
}
_COLUMNS = {name: [each.split()[0] for each in columns.split(",")] for name, columns in _TABLES.items()}
_KEYS = {"sessions": "id", "minutes": "session, elapsed", "episodes": "session, elapsed, kind"}
_SUMS = (
    *("usable_seconds", "irregular_seconds", "rate_seconds", "rmssd_seconds"),
    *("beats", "supraventricular", "ventricular", "rmssd_beats", "episodes"),
)


class DamagedError(sqlite3.DatabaseError):
    pass


def is_damage(problem: Exception) -> bool:
    """As against a full disk, a lock or a lack of rights."""
    passing = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_CANTOPEN", "SQLITE_READONLY")
    name = getattr(problem, "sqlite_errorname", None) or ""
    return isinstance(problem, sqlite3.Error | UnicodeDecodeError | MemoryError) and not name.startswith(passing)


def _checksum(values: list[Any]) -> int:
    plain = [float(value) + 0.0 if isinstance(value, int | float) else value for value in values]
    return zlib.crc32(repr(plain).encode())


def _text(text: str | None) -> str | None:
    return text and text.encode(errors="replace").decode()


class Tables:
    def __init__(self, where: str) -> None:
        """A path, a URI or `:memory:`."""
        self.db = sqlite3.connect(
            where, _WAIT_S, isolation_level=None, check_same_thread=False, uri=where[:5] == "file:"
        )

    def check_version(self, folder: Path) -> None:
        version = self.db.execute("PRAGMA user_version").fetchone()[0]
        if VERSION < version < _NEWEST_LIKELY:
            raise UserError(f"{folder} is a history of version {version}; this beatgraph reads up to version {VERSION}")
        if version != VERSION:
            raise DamagedError("it has no version")

    def create(self) -> None:
        self.db.execute("PRAGMA page_size = 1024")  # a write is of whole pages, and changes a row or two in each
        self.db.execute("PRAGMA auto_vacuum = FULL")
        for name, columns in _TABLES.items():
            self.db.execute(f"CREATE TABLE {name} ({columns}, crc INT, PRIMARY KEY ({_KEYS[name]})) WITHOUT ROWID")
        self.db.execute("CREATE TABLE forgotten (hash TEXT PRIMARY KEY) WITHOUT ROWID")
        self.db.execute(
            "CREATE TABLE parts (session TEXT, name TEXT, start REAL, bytes INT, stage INT,"
            " PRIMARY KEY (session, name)) WITHOUT ROWID"
        )
        self.db.execute("CREATE INDEX next_to_go ON parts (stage, start)")
        self.db.execute(f"PRAGMA user_version = {VERSION}")

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """One writer at a time, of the tables and of the files."""
        self.db.execute("BEGIN IMMEDIATE")
        with self.db:
            yield

    def rows(self, table: str, where: str = "1", *values: Any, passes_damage: bool = False) -> Iterator[Row]:
        for *row, checksum in self.db.execute(f"SELECT * FROM {table} WHERE {where}", values):
            if checksum == _checksum(row):
                yield dict(zip(_COLUMNS[table], row, strict=True))
            elif not passes_damage:
                raise DamagedError(f"a row of {table} is damaged")

    def session(self, name: str) -> Row | None:
        return next(iter(list(self.rows("sessions", "id = ?", name))), None)

    def _put(self, table: str, row: Row, verb: str = "REPLACE") -> bool:
        values = [row[column] for column in _COLUMNS[table]]
        marks = ", ".join("?" * (len(values) + 1))
        return bool(self.db.execute(f"{verb} INTO {table} VALUES ({marks})", [*values, _checksum(values)]).rowcount)

    def add(self, name: str, notes: Notes) -> None:
        """It does no harm to add the same again."""
        session = self._session_for(name, notes.about)
        session |= {"seconds": max(session["seconds"], notes.stop), "samples": max(session["samples"], notes.end)}
        _add_rates(session, notes.rates)
        for minute in notes.minutes:
            self._add_minute(session, _minute_row(name, minute))
        for episode in notes.episodes:
            self._add_episode(session, _episode_row(name, episode))
        self._put("sessions", session | {"stop": session["start"] + session["seconds"]})

    def _session_for(self, name: str, about: About) -> Row:
        own = about._asdict() | {"stream": _text(about.stream), "unit": _text(about.unit)}
        if not (session := self.session(name)):
            figures = dict.fromkeys(("mean_rate", "lowest_rate", "highest_rate", "rmssd")) | dict.fromkeys(_SUMS, 0)
            return {"id": name, **own, "seconds": 0.0, "samples": 0, **figures}
        if about.start != session["start"] and about.dated_by != "import":
            session["start"] = about.start
            for table in ("minutes", "episodes"):
                for row in list(self.rows(table, "session = ?", name)):
                    self._put(table, _dated(row, session))
        return session

    def _add_minute(self, session: Row, row: Row) -> None:
        if not self._put("minutes", _dated(row, session), "INSERT OR IGNORE"):
            return
        rate, rmssd, seconds = row["heart_rate"], row["rmssd"], row["seconds"]
        session["usable_seconds"] += row["usable"] * seconds
        session["irregular_seconds"] += row["usable"] * seconds * (row["rhythm"] == "irregular")
        session["beats"] += sum(row[kind] for kind in "nsvpq")
        session["supraventricular"] += row["s"]
        session["ventricular"] += row["v"]
        if rate is not None:
            session["mean_rate"] = _mean(session["mean_rate"], session["rate_seconds"], rate, seconds)
            session["rate_seconds"] += seconds
        if rmssd is not None and row["n"]:
            session["rmssd"] = math.sqrt(
                _mean((session["rmssd"] or 0) ** 2, session["rmssd_beats"], rmssd**2, row["n"])
            )
            session["rmssd_beats"] += row["n"]
            session["rmssd_seconds"] += seconds

    def _add_episode(self, session: Row, row: Row) -> None:
        if self._put("episodes", _dated(row, session), "INSERT OR IGNORE"):
            session["episodes"] += 1
        elif row["seconds"] is not None:
            self._put("episodes", _dated(row, session))

    def remove(self, name: str) -> None:
        for table, key in {"sessions": "id", "minutes": "session", "episodes": "session", "parts": "session"}.items():
            self.db.execute(f"DELETE FROM {table} WHERE {key} = ?", [name])

    def refill(self, folder: Path, damaged: Path) -> None:
        """From the notes; and from what is whole of the old tables, since figures are kept longer than notes."""
        for own in session_folders(folder):
            for notes in all_notes(own):
                self.add(own.name, notes)
        if not damaged.is_file():
            return
        with contextlib.closing((old := Tables(str(damaged))).db):
            for row in _as_far_as_it_goes(old.rows("sessions", passes_damage=True)):
                name, about = row["id"], About(*(row[key] for key in About._fields))
                session = self._session_for(name, about)
                session |= {key: max(session[key], row[key]) for key in ("seconds", "samples")}
                _add_rates(session, [row["lowest_rate"], row["highest_rate"]])
                for table, add in (("minutes", self._add_minute), ("episodes", self._add_episode)):
                    for each in _as_far_as_it_goes(old.rows(table, "session = ?", name, passes_damage=True)):
                        add(session, each)
                self._put("sessions", session | {"stop": session["start"] + session["seconds"]})


def session_folders(folder: Path) -> list[Path]:
    return sorted(path for path in (folder / SESSIONS).glob("s*") if path.name.isalnum())


def _as_far_as_it_goes(rows: Iterator[Row]) -> Iterator[Row]:
    with contextlib.suppress(sqlite3.Error, ValueError, MemoryError):
        yield from rows


def _add_rates(session: Row, rates: Sequence[float | None]) -> None:
    if known := [round(each, 1) for each in (*rates, session["lowest_rate"], session["highest_rate"]) if each]:
        session["lowest_rate"], session["highest_rate"] = min(known), max(known)


def _mean(mean: float | None, weight: float, value: float, own_weight: float) -> float:
    return ((mean or 0) * weight + value * own_weight) / (weight + own_weight)


def _dated(row: Row, session: Row) -> Row:
    start = session["start"] + row["elapsed"]
    return row | {"start": start, "stop": None if row["seconds"] is None else start + row["seconds"]}


def _minute_row(name: str, minute: Summary) -> Row:
    figures = {key: getattr(minute, key) for key in ("heart_rate", "rmssd", "dfa_a1", "usable")}
    when = {"session": name, "elapsed": round(minute.start, 3), "seconds": round(minute.stop - minute.start, 3)}
    counts = {kind.lower(): n for kind, n in minute.counts.items()}
    return when | {key: x and round(x, 3) for key, x in figures.items()} | counts | {"rhythm": minute.rhythm}


def _episode_row(name: str, episode: Episode) -> Row:
    kind, start, stop, beats, rate = episode
    when = {"session": name, "elapsed": round(start, 3), "seconds": stop and round(stop - start, 3)}
    return when | {"kind": kind, "beats": beats, "heart_rate": rate and round(rate, 1)}
