"""The plain tables of a history: sessions, minutes, episodes and what was dropped. `docs/history.md` describes them.

They are made from the sessions' notes, and made again from those if they are damaged. SQLite does not notice a flipped
bit, so each row has a checksum.
"""

import contextlib
import logging
import math
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from beatgraph.device.errors import UserError
from beatgraph.device.packet import EARLIEST_UNIX_S
from beatgraph.history.frames import PART_S, About, Notes, all_notes
from beatgraph.history.spans import Card
from beatgraph.stream.episodes import Episode
from beatgraph.stream.summaries import Summary

log = logging.getLogger(__name__)
#: Kept in SQLite's `user_version`.
VERSION, FILE, SESSIONS = 2, "history.sqlite", "sessions"
_NEWEST_LIKELY, _WAIT_S = 100, 60.0
Row = dict[str, Any]
_TABLES = {
    "sessions": """id TEXT, stream TEXT, person TEXT, start REAL, stop REAL, seconds REAL, dated_by TEXT, fs REAL,
        species TEXT, source TEXT, unit TEXT, samples INT, usable_seconds REAL, irregular_seconds REAL, beats INT,
        supraventricular INT, ventricular INT, mean_rate REAL, lowest_rate REAL, highest_rate REAL, rmssd REAL,
        rate_seconds REAL, rmssd_seconds REAL, rmssd_beats INT, episodes INT, added REAL, signal TEXT""",
    "minutes": """session TEXT, elapsed REAL, start REAL, seconds REAL, heart_rate REAL, rmssd REAL, dfa_a1 REAL,
        usable REAL, rhythm TEXT, n INT, s INT, v INT, p INT, q INT""",
    "episodes": """session TEXT, elapsed REAL, kind TEXT, start REAL, stop REAL, seconds REAL, beats INT,
        heart_rate REAL""",
    "dropped": "session TEXT, elapsed REAL, what TEXT, seconds REAL, cause TEXT",
}
_COLUMNS = {name: [each.split()[0] for each in columns.split(",")] for name, columns in _TABLES.items()}
_KEYS = {
    "sessions": "id",
    "minutes": "session, elapsed",
    "episodes": "session, elapsed, kind",
    "dropped": "session, elapsed, what",
}
_SPANS = "source TEXT, session TEXT, first_s REAL, stop_s REAL, first INT, stop INT, shift_s REAL, shift INT"
_ADJOINING_S = 0.5  # two stretches that were dropped count as one if they are this near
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
        if not 1 <= version <= VERSION:
            raise DamagedError("it has no version")

    def create(self) -> None:
        self.db.execute("PRAGMA page_size = 1024")  # a write is of whole pages, and changes a row or two in each
        self.db.execute("PRAGMA auto_vacuum = FULL")
        for name in _TABLES:
            self._create(name)
        self.db.execute(f"CREATE TABLE spans ({_SPANS})")
        self.db.execute("CREATE TABLE forgotten (hash TEXT PRIMARY KEY) WITHOUT ROWID")
        self.db.execute(
            "CREATE TABLE parts (session TEXT, name TEXT, start REAL, bytes INT, stage INT,"
            " PRIMARY KEY (session, name)) WITHOUT ROWID"
        )
        self.db.execute("CREATE INDEX next_to_go ON parts (stage, start)")
        self.db.execute(f"PRAGMA user_version = {VERSION}")

    def _create(self, name: str) -> None:
        self.db.execute(f"CREATE TABLE {name} ({_TABLES[name]}, crc INT, PRIMARY KEY ({_KEYS[name]})) WITHOUT ROWID")

    @property
    def is_old(self) -> bool:
        return bool(self.db.execute("PRAGMA user_version").fetchone()[0] < VERSION)

    def upgrade(self) -> None:
        """Bring tables of version 1 up to date. They dated an undated import, and did not record what was dropped."""
        if not self.is_old:
            return
        sessions = list(self.rows("sessions"))
        self.db.execute("DROP TABLE sessions")
        self._create("sessions")
        self._create("dropped")
        self.db.execute(f"CREATE TABLE spans ({_SPANS})")
        for row in sessions:
            row |= {"added": min(row["start"], time.time()), "signal": "ecg"}
            if row["dated_by"] == "import":
                self._redate(row, None)
            self._put_session(row)
        for session, name in self.db.execute("SELECT session, name FROM parts WHERE stage > 0").fetchall():
            self.note_thinned_part(session, name, "ecg")
        parts_with_beats = (
            f"SELECT DISTINCT session, printf('%06d.part', elapsed / {PART_S}) FROM minutes"
            f" WHERE n > 0 AND CAST(elapsed AS INT) % {PART_S} >= 60"
        )
        for session, name in self.db.execute(f"{parts_with_beats} EXCEPT SELECT session, name FROM parts").fetchall():
            self.note_thinned_part(session, name, "beats")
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
                yield dict(zip(_COLUMNS[table], row, strict=False))  # version 1 lacks the last two of `sessions`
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
        self._put_session(session)

    def add_folder(self, own: Path, added: float | None = None) -> None:
        """Enter a session from its files."""
        for notes in all_notes(own):
            self.add(own.name, notes)
        self.apply(own.name, Card(own))
        if added is not None and (session := self.session(own.name)):
            self._put_session(session | {"added": added})

    def apply(self, name: str, card: Card) -> None:
        """Enter what a user's edits have made of a session."""
        if (session := self.session(name)) and card.person:
            self._put_session(session | {"person": _text(card.person)})
        self.db.execute("DELETE FROM spans WHERE session = ?", [name])
        for source, span in card.spans if session else ():
            self.db.execute("INSERT INTO spans VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (source, name, *span))

    def _put_session(self, session: Row) -> None:
        stop = None if session["start"] is None else session["start"] + session["seconds"]
        self._put("sessions", session | {"stop": stop})

    def _session_for(self, name: str, about: About) -> Row:
        is_dated = about.dated_by != "import"
        if not (session := self.session(name)):
            own = about._asdict() | {"stream": _text(about.stream), "unit": _text(about.unit)}
            dates = {"start": about.start if is_dated else None, "added": time.time() if is_dated else about.start}
            figures = dict.fromkeys(("mean_rate", "lowest_rate", "highest_rate", "rmssd")) | dict.fromkeys(_SUMS, 0)
            return {"id": name, **own, **dates, "seconds": 0.0, "samples": 0, **figures}
        if is_dated and about.start != session["start"]:
            self._redate(session, about.start)
        return session

    def _redate(self, session: Row, start: float | None) -> None:
        session["start"] = start
        for table in ("minutes", "episodes"):
            for row in list(self.rows(table, "session = ?", session["id"])):
                self._put(table, _dated(row, session))

    def _add_minute(self, session: Row, row: Row) -> None:
        """A session's last minute may come again, longer, if the session goes on after all."""
        for earlier in list(self.rows("minutes", "session = ? AND elapsed = ?", row["session"], row["elapsed"])):
            if earlier["seconds"] > row["seconds"] or _dated(row, session) | {"stop": 0} == earlier | {"stop": 0}:
                return
            _count_minute(session, earlier, -1)
        self._put("minutes", _dated(row, session))
        _count_minute(session, row, 1)

    def _add_episode(self, session: Row, row: Row) -> None:
        if self._put("episodes", _dated(row, session), "INSERT OR IGNORE"):
            session["episodes"] += 1
        elif row["seconds"] is not None:
            self._put("episodes", _dated(row, session))

    def note_dropped(self, session: str, what: str, start: float, stop: float, cause: str) -> None:
        """Record that a stretch has lost its `ecg`, its `beats` too, or its whole `session`."""
        where = "session = ? AND what = ? AND cause = ? AND elapsed <= ? AND elapsed + seconds >= ?"
        near = session, what, cause, stop + _ADJOINING_S, start - _ADJOINING_S
        for row in list(self.rows("dropped", where, *near)):
            start, stop = min(start, row["elapsed"]), max(stop, row["elapsed"] + row["seconds"])
        self.db.execute(f"DELETE FROM dropped WHERE {where}", near)
        if stop > start:
            row = {"session": session, "elapsed": start, "what": what, "seconds": stop - start, "cause": cause}
            self._put("dropped", row)

    def note_thinned_part(self, session: str, name: str, what: str) -> None:
        if row := self.session(session):
            start = float(PART_S * int(Path(name).stem))
            self.note_dropped(session, what, start, min(start + PART_S, row["seconds"]), "room")

    def clear_dropped(self, session: str, start: float, stop: float) -> None:
        """Take a stretch out of the record of what was dropped."""
        where = "session = ? AND elapsed < ? AND elapsed + seconds > ?"
        rows = list(self.rows("dropped", where, session, stop, start))
        self.db.execute(f"DELETE FROM dropped WHERE {where}", (session, stop, start))
        for row in rows:
            for first, last in ((row["elapsed"], start), (stop, row["elapsed"] + row["seconds"])):
                if last - first > _ADJOINING_S:
                    self.note_dropped(session, row["what"], first, last, row["cause"])

    def clear_figures(self, name: str) -> None:
        for table, key in {"sessions": "id", "minutes": "session", "episodes": "session"}.items():
            self.db.execute(f"DELETE FROM {table} WHERE {key} = ?", [name])

    def remove(self, name: str) -> None:
        self.clear_figures(name)
        for table in ("parts", "spans", "dropped"):
            self.db.execute(f"DELETE FROM {table} WHERE session = ?", [name])

    def refill(self, folder: Path, damaged: Path) -> None:
        """From the notes; and from what is whole of the old tables, since figures are kept longer than notes."""
        for own in session_folders(folder):
            self.add_folder(own)
        if not damaged.is_file():
            return
        with contextlib.closing((old := Tables(f"{damaged.absolute().as_uri()}?mode=rw")).db):
            for row in _as_far_as_it_goes(old.rows("sessions", passes_damage=True)):
                name, row = row["id"], {"added": row["start"], "signal": "ecg"} | row
                session = self._session_for(name, about_of(row)) | {"added": row["added"]}
                session |= {key: max(session[key], row[key]) for key in ("seconds", "samples")}
                _add_rates(session, [row["lowest_rate"], row["highest_rate"]])
                for table, add in (("minutes", self._add_minute), ("episodes", self._add_episode)):
                    for each in _as_far_as_it_goes(old.rows(table, "session = ?", name, passes_damage=True)):
                        add(session, each)
                self._put_session(session)
                self.apply(name, Card(folder / SESSIONS / name))
            for row in _as_far_as_it_goes(old.rows("dropped", passes_damage=True)):
                self._put("dropped", row)


def is_history(folder: str | Path) -> bool:
    return os.path.isfile(Path(folder, FILE)) or any(Path(folder).glob(f"{SESSIONS}/s*/*.part"))


def is_in_the_future(date: float) -> bool:
    """Allow a day, since our own clock may be behind. One that has no date at all cannot tell."""
    return EARLIEST_UNIX_S < time.time() < date - 86400


def about_of(session: Row) -> About:
    start = session["added"] if session["start"] is None else session["start"]
    return About(**{key: session[key] for key in About._fields} | {"start": start})


def session_folders(folder: Path) -> list[Path]:
    return sorted(path for path in (folder / SESSIONS).glob("s*") if path.name.isalnum())


def _as_far_as_it_goes(rows: Iterator[Row]) -> Iterator[Row]:
    with contextlib.suppress(sqlite3.Error, ValueError, MemoryError):
        yield from rows


def _add_rates(session: Row, rates: Sequence[float | None]) -> None:
    if known := [round(each, 1) for each in (*rates, session["lowest_rate"], session["highest_rate"]) if each]:
        session["lowest_rate"], session["highest_rate"] = min(known), max(known)


def _count_minute(session: Row, minute: Row, sign: int) -> None:
    """Add a minute to its session's figures, or with a `sign` of -1 take it out again."""
    rate, rmssd, seconds, n_normal = minute["heart_rate"], minute["rmssd"], sign * minute["seconds"], sign * minute["n"]
    session["usable_seconds"] += minute["usable"] * seconds
    if minute["rhythm"] == "irregular":
        session["irregular_seconds"] += minute["usable"] * seconds
    session["beats"] += sign * sum(minute[kind] for kind in "nsvpq")
    session["supraventricular"] += sign * minute["s"]
    session["ventricular"] += sign * minute["v"]
    if rate is not None:
        session["mean_rate"] = _mean(session["mean_rate"], session["rate_seconds"], rate, seconds)
        session["rate_seconds"] += seconds
    if rmssd is not None and n_normal:
        square = _mean((session["rmssd"] or 0) ** 2, session["rmssd_beats"], rmssd**2, n_normal)
        session["rmssd"] = square and math.sqrt(max(square, 0))
        session["rmssd_beats"] += n_normal
        session["rmssd_seconds"] += seconds


def _mean(mean: float | None, weight: float, value: float, own_weight: float) -> float | None:
    total = weight + own_weight
    return ((mean or 0) * weight + value * own_weight) / total if total > 1e-6 else None


def _dated(row: Row, session: Row) -> Row:
    if session["start"] is None:
        return row | {"start": None, "stop": None}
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
