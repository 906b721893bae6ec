"""Writes a history: pages into its sessions' files, and their figures into its tables. Several may do so at once."""

import contextlib
import functools
import hashlib
import logging
import math
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from beatgraph.device.errors import UserError
from beatgraph.device.page import Page
from beatgraph.device.system import IS_WINDOWS, lock_on
from beatgraph.history import frames
from beatgraph.history.frames import About
from beatgraph.history.room import Room, private
from beatgraph.history.tables import FILE, SESSIONS, DamagedError, Tables, is_damage, session_folders

log = logging.getLogger(__name__)
_PAGES_AT_ONCE = 16  # so that SQLite's log stays small
_SETTINGS = (
    *("journal_mode = WAL", "synchronous = FULL", "wal_autocheckpoint = 48", "journal_size_limit = 65536"),
    *("secure_delete = ON", "temp_store = MEMORY", "cache_size = -1024"),
)


class Entry(NamedTuple):
    session: str
    about: About
    page: Page
    is_live: bool


def _sync(path: Path) -> None:
    if not (IS_WINDOWS and path.is_dir()):
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _hash_of(session: str) -> str:
    return hashlib.sha256(session.encode()).hexdigest()[:16]


class Store:
    def __init__(self, folder: Path, most_bytes: float = math.inf) -> None:
        self._folder, self._most, self._path = folder, most_bytes, folder / FILE
        self._open: tuple[Tables, Room] | None = None

    def open(self) -> tuple[Tables, Room]:
        if not self._open:
            self._folder.parent.mkdir(parents=True, exist_ok=True)
            self._folder.mkdir(0o700, exist_ok=True)
            if not any(self._folder.iterdir()) and not IS_WINDOWS:
                with contextlib.suppress(PermissionError):
                    self._folder.chmod(0o700)
            (self._folder / SESSIONS).mkdir(0o700, exist_ok=True)
            if not self._path.exists():
                self._make_tables()
            try:
                self._open = self._connect()
            except Exception as problem:
                self._mend(problem)
        assert self._open
        return self._open

    def _connect(self) -> tuple[Tables, Room]:
        tables = Tables(str(self._path))
        try:
            tables.check_version(self._folder)
            for setting in _SETTINGS:
                tables.db.execute(f"PRAGMA {setting}")
            room = Room(self._folder, tables, self._most)
            with tables.writing():
                if tables.db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                    raise DamagedError("it fails SQLite's check")
                known = {row["id"] for row in tables.rows("sessions")}
                for own in (each for each in session_folders(self._folder) if each.name not in known):
                    for notes in frames.all_notes(own):
                        tables.add(own.name, notes)
                room.survey()
                room.count()
                room.make_for(0)
        except BaseException:
            tables.db.close()
            raise
        return tables, room

    def _make_tables(self, are_damaged: bool = False) -> None:
        """They take their place only once they are whole."""
        draft, damaged = self._path.with_suffix(".draft"), self._path.with_suffix(".damaged")
        os.close(private(str(lock := self._path.with_suffix(".lock")), os.O_CREAT))
        with lock_on(lock):
            if self._path.exists() and not are_damaged:
                return
            open(draft, "wb", opener=private).close()
            with contextlib.closing((tables := Tables(str(draft))).db):
                tables.db.execute("PRAGMA journal_mode = MEMORY")
                tables.create()
                with tables.writing():
                    tables.refill(self._folder, self._path)
            for ending in ("-wal", "-shm"):
                Path(f"{self._path}{ending}").unlink(missing_ok=True)
            if are_damaged:
                self._path.replace(damaged)
            draft.replace(self._path)

    def _mend(self, problem: Exception) -> None:
        self.close()
        if not is_damage(problem):
            raise problem
        log.warning("%s is damaged (%s), so its tables are made again from the sessions' files", self._path, problem)
        self._make_tables(are_damaged=True)
        self._open = self._connect()

    def _transact(self, work: Callable[[Tables, Room], None]) -> None:
        for is_last in (False, True):
            tables, room = self.open()
            try:
                with tables.writing():
                    room.count()
                    work(tables, room)
                return
            except (sqlite3.Error, UnicodeDecodeError) as problem:
                if is_last:
                    raise
                self._mend(problem)

    def add(self, entries: list[Entry]) -> None:
        """They are on the disk when it returns. A page that is there already is passed over."""
        for first in range(0, len(entries), _PAGES_AT_ONCE):
            some = entries[first : first + _PAGES_AT_ONCE]
            self._transact(functools.partial(self._add, some))

    def _add(self, entries: list[Entry], tables: Tables, room: Room) -> None:
        touched: set[Path] = set()
        for name, about, page, is_live in entries:
            session, is_empty = tables.session(name), not (page.pieces or page.beats or page.minutes or page.episodes)
            if session and page.end < session["samples"] + bool(page.pieces):
                continue
            is_forgotten = tables.db.execute("SELECT 1 FROM forgotten WHERE hash = ?", [_hash_of(name)]).fetchone()
            if not session and ((is_live and is_forgotten) or is_empty):
                continue
            own, notes, by_path = self._folder / SESSIONS / name, frames.notes_of(about, page), dict[Path, bytes]()
            made = [(piece.time, frames.ecg_frame(piece)) for piece in page.pieces]
            for seconds, frame in (*made, (made[-1][0] if made else page.stop, frames.notes_frame(notes))):
                path = frames.part_path(own, seconds)
                by_path[path] = by_path.get(path, b"") + frame
            tables.add(name, notes)
            room.make_for(sum(map(len, by_path.values())))
            for path, content in by_path.items():
                touched.update(self._append(path, content))
                room.note(path, about.start)
        for path in touched:
            with contextlib.suppress(FileNotFoundError):  # it has made room already
                _sync(path)

    @staticmethod
    def _append(path: Path, content: bytes) -> list[Path]:
        """Gives what must be synced. A full disk leaves no half frame."""
        changed = [path, *(each.parent for each in (path, path.parent) if not each.exists())]
        path.parent.mkdir(0o700, exist_ok=True)
        with open(path, "ab", buffering=0, opener=private) as file:
            size, left = file.seek(0, os.SEEK_END), memoryview(content)
            try:
                while left:
                    left = left[file.write(left) :]
            except OSError:
                file.truncate(size)
                raise
        return changed

    def redate(self, name: str, about: About) -> None:
        def work(tables: Tables, room: Room) -> None:
            if session := tables.session(name):
                page = Page(session["seconds"], session["seconds"], session["samples"], [], [], [], [], [])
                self._add([Entry(name, about, page, True)], tables, room)

        self._transact(work)

    def forget(self, name: str) -> None:
        """Not a byte of it is left in the folder, and no more of it is kept if it is still going on."""

        def work(tables: Tables, room: Room) -> None:
            room.remove(name)
            tables.db.execute("INSERT OR IGNORE INTO forgotten VALUES (?)", [_hash_of(name)])

        self._transact(work)
        self._path.with_suffix(".damaged").unlink(missing_ok=True)
        (db := self.open()[0].db).execute("VACUUM")
        if db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
            raise UserError(f"its figures stay in {self._path} until the program that is reading that file lets go")

    def close(self) -> None:
        if self._open:
            self._open[0].db.close()
        self._open = None
