"""Events that wait on disk for a sink, in an SQLite file. Nothing is written while the sink keeps up."""

import json
import logging
import sqlite3
from pathlib import Path

from beatgraph.device.errors import UserError
from beatgraph.device.sink import Event

log = logging.getLogger(__name__)
#: Kept in SQLite's `user_version`.
VERSION = 1


class Spool:
    def __init__(self, path: Path, most: int) -> None:
        self.path, self.most = path, most
        self._db: sqlite3.Connection | None = None
        self.size = 0
        try:
            if path.exists():
                self._open()
        except (sqlite3.OperationalError, OSError) as problem:
            raise UserError(f"cannot open the spool {path}: {problem}; choose another folder with --spool") from None
        except sqlite3.DatabaseError:
            kept = path.replace(path.with_suffix(".damaged"))
            log.warning("the spool %s is damaged; it is kept as %s", path, kept.name)

    def _open(self) -> sqlite3.Connection:
        if self._db is None:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            db = sqlite3.connect(self.path, check_same_thread=False)
            version = db.execute("PRAGMA user_version").fetchone()[0]
            if version > VERSION:
                raise UserError(f"the spool {self.path} is version {version}; this beatgraph reads version {VERSION}")
            # A commit is then one write with no sync: it survives a killed process, and spares an SD card.
            db.executescript(
                f"""PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
                CREATE TABLE IF NOT EXISTS events (number INTEGER PRIMARY KEY, event TEXT NOT NULL);
                PRAGMA user_version = {VERSION};"""
            )
            self._db = db
            self._measure(db)
        return self._db

    def _measure(self, db: sqlite3.Connection) -> int:
        """Rows are added at one end and removed at the other, so their numbers have no holes. Returns the last."""
        first, last = db.execute("SELECT (SELECT min(number) FROM events), (SELECT max(number) FROM events)").fetchone()
        self.size = last - first + 1 if last else 0
        return last or 0

    def add(self, events: list[Event]) -> tuple[int, int]:
        """Returns how many of the oldest events had to make room, and the number of the newest."""
        with self._open() as db:
            db.executemany(
                "INSERT INTO events (event) VALUES (?)", ((json.dumps(event._asdict()),) for event in events)
            )
            full = "DELETE FROM events WHERE number <= (SELECT max(number) FROM events) - ?"
            dropped = db.execute(full, (self.most,)).rowcount
        return dropped, self._measure(db)

    def oldest(self, count: int) -> tuple[list[Event], int]:
        """With the number to give `remove` once they are delivered."""
        rows = self._open().execute("SELECT number, event FROM events ORDER BY number LIMIT ?", (count,)).fetchall()
        stored = [json.loads(text) for _, text in rows]
        events = [Event(row["fields"], row["encoding"], tuple(row["location"])) for row in stored]
        return events, rows[-1][0] if rows else 0

    def remove(self, through: int) -> None:
        with self._open() as db:
            db.execute("DELETE FROM events WHERE number <= ?", (through,))
        self._measure(db)

    def close(self) -> None:
        if self._db:
            self._db.close()
