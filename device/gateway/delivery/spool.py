"""Events that wait on disk for a sink, in an SQLite file. Nothing is written while the sink keeps up.

If it is damaged, as a power cut can leave it, what can be read goes into a new one, and the old is set aside.
"""

import contextlib
import itertools
import json
import logging
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from beatgraph.device.errors import UserError, is_disk_full
from beatgraph.device.gateway.delivery import salvage
from beatgraph.device.sink import Event

log = logging.getLogger(__name__)
#: Kept in SQLite's `user_version`.
VERSION = 1
_NEWEST_LIKELY = 1000  # a version beyond this is damage
_Result = TypeVar("_Result")
_NUMBER = (int, float)
#: What a row without a checksum must hold, as the first releases wrote none.
_FIELDS: dict[str, dict[str, Any]] = {
    "beat": {"sample": int, "rr": (*_NUMBER, type(None)), "heart_rate": (*_NUMBER, type(None)), "quality": str},
    "status": {"state": str},
    "wave": {"wave": str},
    "label": {"kind": str, "nn": (*_NUMBER, type(None))},
}
_COMMON: dict[str, Any] = {"stream": str, "time": _NUMBER, "id": str, "clock": str}


def _text_of(event: Event) -> str:
    text = json.dumps({"fields": event.fields, "encoding": event.encoding, "location": event.location})
    return f'{text[:-1]}, "crc": {zlib.crc32(text.encode())}}}'


def _event_of(text: bytes) -> Event | None:
    with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
        row = json.loads(text)
        fields = row["fields"]
        if "crc" in row:
            is_whole = row["crc"] == zlib.crc32(text.rpartition(b', "crc"')[0] + b"}")
        else:
            wanted = _COMMON | _FIELDS[fields["type"]]
            is_whole = row.keys() <= set(Event._fields) and all(isinstance(fields[k], v) for k, v in wanted.items())
        return Event(fields, row["encoding"], tuple(row["location"])) if is_whole else None
    return None


def _connect(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        db = stack.enter_context(contextlib.closing(sqlite3.connect(path, check_same_thread=False)))
        db.text_factory = bytes
        if VERSION < (version := db.execute("PRAGMA user_version").fetchone()[0]) < _NEWEST_LIKELY:
            raise UserError(f"the spool {path} is version {version}; this beatgraph reads version {VERSION}")
        # A commit is then one write with no sync: it survives a killed process, and spares an SD card.
        db.executescript(
            """PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
            CREATE TABLE IF NOT EXISTS events (number INTEGER PRIMARY KEY, event TEXT NOT NULL);"""
        )
        if version != VERSION:
            db.execute(f"PRAGMA user_version = {VERSION}")
        stack.pop_all()
    return db


def _is_damage(problem: Exception) -> bool:
    """As against a disk that is full, failing or locked."""
    name = getattr(problem, "sqlite_errorname", "SQLITE_CORRUPT")
    return not isinstance(problem, OSError) and name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR"))


class Spool:
    def __init__(self, path: Path, most: int) -> None:
        self.path, self.most = path, most
        self._db: sqlite3.Connection | None = None
        self.size = 0
        self.n_lost = 0  # to damage, and not yet reported
        try:
            if path.exists():
                self._open()
        except (sqlite3.Error, OSError) as problem:
            if not (
                is_disk_full(problem)
                or getattr(problem, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR"))
            ):
                raise UserError(
                    f"cannot open the spool {path}: {problem}; choose another folder with --spool"
                ) from None
            log.warning("the spool %s must wait until the disk has room: %s", path, problem)
        self.is_unread = self._db is None and path.exists()

    def _open(self) -> sqlite3.Connection:
        if self._db is None:
            logged = salvage.logged_pages(self.path)  # first, since SQLite drops a log from its first bad frame on
            try:
                self._db = _connect(self.path)
                self._check(self._db, logged[0])
            except (sqlite3.Error, UnicodeDecodeError) as problem:
                if not _is_damage(problem):
                    self.close()
                    raise
                self._rebuild(logged)
            self.is_unread = False
        assert self._db
        return self._db

    def _check(self, db: sqlite3.Connection, logged: dict[int, bytes]) -> None:
        [(verdict,), *_] = db.execute("PRAGMA quick_check(1)")
        first, last, self.size = db.execute("SELECT min(number), max(number), count(event) FROM events").fetchone()
        in_log = (number for page in logged.values() for number, text in salvage.rows_of(page) if text[:1] == b"{")
        if verdict != b"ok" or any(not (first or 1) <= number <= (last or 0) for number in in_log):
            raise sqlite3.DatabaseError("damaged")

    def _rebuild(self, logged: tuple[dict[int, bytes], int | None] | None = None) -> None:
        """Rows keep their numbers."""
        logged, n_rows, n_leaves, n_blank = logged or salvage.logged_pages(self.path), 0, 0, 0

        def whole_rows() -> Iterator[tuple[int, str]]:
            nonlocal n_rows, n_leaves, n_blank
            for page in salvage.pages_of(self.path, *logged):
                rows = list(salvage.rows_of(page))[: len(page) // 50]
                n_rows, n_leaves, n_blank = n_rows + len(rows), n_leaves + bool(rows), n_blank + (not any(page))
                yield from ((number, text.decode()) for number, text in rows if number > 0 and _event_of(text))

        new = self.path.with_suffix(".new")
        for leftover in (new, Path(f"{new}-wal"), Path(f"{new}-shm")):
            leftover.unlink(missing_ok=True)
        try:
            with contextlib.closing(_connect(new)) as db, db:
                db.executemany("INSERT OR IGNORE INTO events VALUES (?, ?)", whole_rows())
                size = db.execute("SELECT count(*) FROM events").fetchone()[0]
        finally:
            self.close()
        names = (self.path.with_suffix(f".damaged{f'-{i}' * bool(i)}") for i in itertools.count())
        kept = self.path.replace(next(name for name in names if not name.exists()))
        for part in ("wal", "shm"):
            with contextlib.suppress(FileNotFoundError):
                os.replace(f"{self.path}-{part}", f"{kept}-{part}")
        new.replace(self.path)
        self._db, self.size = _connect(self.path), size
        self.n_lost += (lost := max(n_rows - size + round(n_blank * n_rows / max(n_leaves, 1)), not size))
        log.warning(
            "the spool %s is damaged, and is kept as %s: %d events are saved, and about %d lost",
            self.path,
            kept.name,
            size,
            lost,
        )

    def _transact(self, work: Callable[[sqlite3.Connection], _Result]) -> _Result:
        try:
            with self._open() as db:
                return work(db)
        except sqlite3.Error as problem:
            if not _is_damage(problem):
                raise
        self._rebuild()
        with self._open() as db:
            return work(db)

    def add(self, events: list[Event]) -> tuple[int, int]:
        """Returns how many of the oldest events had to make room, and the number of the newest."""

        def work(db: sqlite3.Connection) -> tuple[int, int]:
            db.executemany("INSERT INTO events (event) VALUES (?)", ((_text_of(event),) for event in events))
            last = db.execute("SELECT max(number) FROM events").fetchone()[0]
            oldest = "DELETE FROM events WHERE number IN (SELECT number FROM events ORDER BY number LIMIT ?)"
            return db.execute(oldest, (max(self.size + len(events) - self.most, 0),)).rowcount, last

        dropped, last = self._transact(work)
        self.size += len(events) - dropped
        return dropped, last

    def oldest(self, count: int) -> tuple[list[Event], int]:
        """With the number to give `remove` once they are delivered."""

        def work(db: sqlite3.Connection) -> tuple[list[Event], int]:
            rows = db.execute("SELECT number, event FROM events ORDER BY number LIMIT ?", (count,)).fetchall()
            events = [event for _, text in rows if (event := _event_of(text))]
            if len(events) < max(len(rows), min(count, self.size)):
                raise sqlite3.DatabaseError("damaged")
            return events, rows[-1][0] if rows else 0

        return self._transact(work)

    def remove(self, through: int) -> None:
        n_removed = self._transact(lambda db: db.execute("DELETE FROM events WHERE number <= ?", (through,)).rowcount)
        self.size -= n_removed

    def close(self) -> None:
        if self._db:
            self._db.close()
        self._db = None
