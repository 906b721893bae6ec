"""Opens a history for writing, mends it, and runs each change as one transaction. Several may write at once."""

import contextlib
import errno
import logging
import os
import sqlite3
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from beatgraph.device.errors import is_disk_full
from beatgraph.device.system import IS_WINDOWS, lock_on, private
from beatgraph.history import edits
from beatgraph.history.place import Place
from beatgraph.history.room import Room
from beatgraph.history.tables import FILE, SESSIONS, DamagedError, Tables, is_damage, session_folders

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_SETTINGS = (
    *("journal_mode = WAL", "synchronous = FULL", "wal_autocheckpoint = 48", "journal_size_limit = 65536"),
    *("secure_delete = ON", "temp_store = MEMORY", "cache_size = -1024"),
)


class _Open(NamedTuple):
    writer: edits.Writer
    file: tuple[int, int]  # the device and the inode of its tables


def is_full(problem: Exception) -> bool:
    """SQLite has several names for a full disk."""
    name = getattr(problem, "sqlite_errorname", None) or ""
    return is_disk_full(problem) or name.startswith(("SQLITE_FULL", "SQLITE_IOERR_SHM", "SQLITE_IOERR_WRITE"))


def _give_to_its_owner(folder: Path) -> None:
    """What an administrator adds to a service's history must be the service's, or that could not read it."""
    if sys.platform != "win32" and os.geteuid() == 0 and (owner := folder.stat()).st_uid != 0:
        for _, folders, files, parent in os.fwalk(folder.resolve()):
            for name in (*folders, *files):
                with contextlib.suppress(FileNotFoundError):
                    if os.stat(name, dir_fd=parent, follow_symlinks=False).st_uid == 0:
                        os.chown(name, owner.st_uid, owner.st_gid, dir_fd=parent, follow_symlinks=False)


class Store:
    def __init__(self, folder: Path, size: float | None = None, place: Place | None = None) -> None:
        """A `size` counts in place of the one that is stored, until the room is told to store it."""
        self.folder, self._size, self._place = folder, size, place
        self._path = folder / FILE
        self._open: _Open | None = None

    def _file(self) -> tuple[int, int] | None:
        try:
            return (found := self._path.stat()).st_dev, found.st_ino
        except OSError:
            return None

    def _writer(self) -> edits.Writer:
        if self._open and self._open.file == self._file():
            return self._open.writer
        self.close()
        if self._place:
            self._place.check()
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        self.folder.mkdir(0o700, exist_ok=True)
        if not any(self.folder.iterdir()) and not IS_WINDOWS:
            with contextlib.suppress(PermissionError):
                self.folder.chmod(0o700)
        if not os.access(self.folder, os.W_OK):
            raise OSError(errno.EACCES, "its folder is read-only")
        (self.folder / SESSIONS).mkdir(0o700, exist_ok=True)
        if not self._path.exists():
            self._make_tables()
        writer = self._connect()
        self._open = _Open(writer, self._file() or (0, 0))
        if self._place:
            self._place.note_found()
        return writer

    def _connect(self) -> edits.Writer:
        tables = Tables(str(self._path))
        try:
            tables.check_version(self.folder)
            for setting in _SETTINGS:
                tables.db.execute(f"PRAGMA {setting}")
            writer = edits.Writer(self.folder, tables, Room(self.folder, tables, self._size))
            with tables.writing():
                if tables.db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                    raise DamagedError("it fails SQLite's check")
                tables.upgrade()
                known = {row["id"] for row in tables.rows("sessions")}
                for own in session_folders(self.folder):
                    if own.name not in known:
                        tables.add_folder(own)
                    edits.finish_split(writer, own.name)
                writer.room.survey()
        except BaseException:
            tables.db.close()
            raise
        return writer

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
                    tables.refill(self.folder, self._path)
            for ending in ("-wal", "-shm"):
                Path(f"{self._path}{ending}").unlink(missing_ok=True)
            if are_damaged:
                self._path.replace(damaged)
            draft.replace(self._path)

    def transact(self, work: Callable[[edits.Writer], _Result]) -> _Result:
        """Do the work while no other program writes. If the tables are damaged or the disk is full, try once more."""
        try:
            return self._try(work)
        except (sqlite3.Error, UnicodeDecodeError, MemoryError, OSError) as problem:
            if is_full(problem) and (self.folder / "ballast").exists():
                (self.folder / "ballast").unlink()
            elif is_damage(problem):
                if self._place:
                    self._place.check()
                said = "%s is damaged (%s), so its tables are made again from the sessions' files"
                log.warning(said, self._path, problem)
                self._make_tables(are_damaged=True)
            else:
                raise
        return self._try(work)

    def _try(self, work: Callable[[edits.Writer], _Result]) -> _Result:
        try:
            writer = self._writer()
            with writer.tables.writing():
                writer.room.count()
                return work(writer)
        except BaseException:
            self.close()  # the files may be ahead of the tables, and opening sees to that
            raise

    def compact(self) -> bool:
        """Leave no byte of what has been deleted in the tables' files. False if a reader still holds some."""
        self._path.with_suffix(".damaged").unlink(missing_ok=True)
        db = self._writer().tables.db
        for statement in ("PRAGMA wal_checkpoint(TRUNCATE)", "VACUUM"):
            try:
                db.execute(statement)
            except sqlite3.Error as problem:
                if not is_full(problem):  # then `secure_delete` has to do
                    raise
        return not db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]

    def close(self) -> None:
        if self._open:
            with contextlib.suppress(sqlite3.Error):
                self._open.writer.tables.db.close()
            with contextlib.suppress(OSError):
                _give_to_its_owner(self.folder)
        self._open = None
