"""Keeps a history within the size that its user gave, and out of its disk's reserve. All that it drops is recorded.

The table `parts` says what each file takes, what is left in it, and how old it is.
"""

import contextlib
import math
import os
import shutil
import time
from pathlib import Path

from beatgraph.device.page import Piece
from beatgraph.device.state import Note
from beatgraph.device.system import private
from beatgraph.history import frames
from beatgraph.history.tables import SESSIONS, Tables, session_folders

#: Each part goes through these stages, and the older parts all do before any goes on to the next. Then it is removed.
_WHOLE, _ECG_OF_EPISODES, _NOTES = range(3)
_BLOCK = 4096  # files and folders take whole ones
_AROUND_S = 30.0  # of an episode
_LEAST_SPARE, _SPARE_SHARE = 140_000, 0.02  # for SQLite's log, and a part that is being rewritten
_RESERVE_SHARE, _MOST_RESERVE = 0.02, 200 * 10**6  # of the disk
_BALLAST = 2**18  # is given up on a full disk, so that the tables can still be changed
_DAY_S, _WARNING_DAYS, _WARNING_SHARE = 86400.0, 7, 0.1
_SETTINGS = "history.json"


def on_disk(n_bytes: int) -> int:
    return -(-n_bytes // _BLOCK) * _BLOCK


def in_words(n_bytes: float) -> str:
    power = min(int(math.log10(max(n_bytes, 1000))) // 3, 4)
    return f"{n_bytes / 1000**power:.3g} {' kMGT'[power]}B"


class Room:
    def __init__(self, folder: Path, tables: Tables, size: float | None = None) -> None:
        """A `size` takes the place of the one that is stored."""
        self._folder, self._tables, self._db, self._given_size = folder, tables, tables.db, size
        self._size = math.inf
        self._taken = 0

    def store_size(self) -> None:
        note, size = Note(self._folder / _SETTINGS), self._given_size
        if size is not None and (note.read().get("size") or math.inf) != size:
            note.replace({"size": None if size == math.inf else size})
        self._given_size = None

    def count(self) -> None:
        """Take stock. Call it at the start of each transaction, since there may be other writers."""
        self._size = self._given_size or Note(self._folder / _SETTINGS).read().get("size") or math.inf
        [(in_parts, n_folders)] = self._db.execute("SELECT total(bytes), count(DISTINCT session) FROM parts")
        [(n_pages,)], [(page,)] = self._db.execute("PRAGMA page_count"), self._db.execute("PRAGMA page_size")
        [(n_free_pages,)] = self._db.execute("PRAGMA freelist_count")
        damaged, logged = (_size_of(self._folder / f"history.{ending}") for ending in ("damaged", "sqlite-wal"))
        others = damaged + max(logged - _LEAST_SPARE // 2, 0) + self._ballast
        self._taken = int(in_parts) + _BLOCK * (n_folders + 3) + (n_pages - n_free_pages) * page + others

    @property
    def _ballast(self) -> int:
        return int(min(_BALLAST, _SPARE_SHARE * self._size))

    @property
    def left_of_size(self) -> float:
        if self._size == math.inf:
            return math.inf
        return self._size - max(_LEAST_SPARE, _SPARE_SHARE * self._size) - self._taken

    @property
    def left_on_disk(self) -> float:
        disk = shutil.disk_usage(self._folder)
        return disk.free - min(max(_RESERVE_SHARE * disk.total, _LEAST_SPARE), _MOST_RESERVE)

    def keep_ballast(self) -> None:
        path = self._folder / "ballast"
        if _size_of(path) != self._ballast and self.left_on_disk > 2 * _BALLAST:
            with open(path, "wb", opener=private) as file:
                file.write(os.urandom(self._ballast))  # zeros take no room on a disk that compresses

    def warning(self) -> str:
        """Say that old ECG will be dropped within a week, if it will at the pace of the last one."""
        now, of_size, on_the_disk = time.time(), self.left_of_size, self.left_on_disk
        recent = "SELECT total(bytes), min(start) FROM parts WHERE start BETWEEN ? AND ?"
        [(n_bytes, since)] = self._db.execute(recent, (now - _WARNING_DAYS * _DAY_S, now + _DAY_S))
        left, a_day = min(of_size, on_the_disk), n_bytes / max((now - (since or now)) / _DAY_S, 1)
        days = left / a_day if a_day else math.inf if left > 0 else 0
        if days > _WARNING_DAYS and of_size >= _WARNING_SHARE * self._size:
            return ""
        when = "is full, or will be within a day" if days < 1 else "is nearly full"
        if 1 <= days <= _WARNING_DAYS:
            when = f"will be full within {math.ceil(days)} days"
        if of_size < on_the_disk:
            return (
                f"the history {when}, at its size of {in_words(self._size)}. Then its oldest ECG is dropped for the "
                "newest; to keep it, raise --history-size"
            )
        return f"the history's disk {when}. Then its oldest ECG is dropped for the newest; to keep it, free some room"

    def survey(self) -> None:
        """Bring the table up to the files, which may be ahead of it after a crash."""
        rows = self._db.execute("SELECT session, name, bytes FROM parts")
        known = {(session, name): size for session, name, size in rows}
        for own in session_folders(self._folder):
            for draft in own.glob("*.draft"):
                draft.unlink()
            for path in frames.parts_in(own):
                size, noted = on_disk(path.stat().st_size), known.pop((own.name, path.name), None)
                if noted and size < noted:
                    self._tables.note_thinned_part(own.name, path.name, "ecg")
                if size != noted:
                    self.note(path, self.age_of(own.name, path))
        for session, name in known:
            self._tables.note_thinned_part(session, name, "beats")
        self._db.executemany("DELETE FROM parts WHERE session = ? AND name = ?", known)

    def age_of(self, session: str, path: Path) -> float:
        """Give the date by which a part is dropped, if it is not one that is being recorded now."""
        row = self._tables.session(session) or {"start": None, "added": 0.0}
        start: float = row["added"] if row["start"] is None else row["start"]
        return min(start + frames.PART_S * int(path.stem), time.time())

    def newest_age(self) -> float:
        """Give the date for a part that is being recorded now. It is the newest, whatever any clock says."""
        [(newest,)] = self._db.execute("SELECT max(start) FROM parts")
        return max(time.time(), float(newest or 0) + 1e-3)

    def note(self, path: Path, age: float) -> None:
        """Take note that a part has been added to. It keeps the age that it has."""
        key, size = (path.parent.name, path.name), on_disk(path.stat().st_size)
        update = "UPDATE parts SET bytes = ?, stage = 0 WHERE session = ? AND name = ?"
        if not self._db.execute(update, (size, *key)).rowcount:
            self._db.execute("INSERT INTO parts VALUES (?, ?, ?, ?, ?)", (*key, age, size, _WHOLE))

    def make_for(self, n_bytes: int, session: str, credit: int) -> int:
        """Drop what must go before so many bytes are added to this session. Give how many bytes that freed.

        Near the disk's reserve the history only stops growing, since another program may be what fills the disk. So
        nothing more is dropped for that while the `credit` that was freed earlier lasts.
        """
        needed, freed = n_bytes + 2 * _BLOCK, 0
        while True:
            is_over_size = self.left_of_size < needed
            if not is_over_size and (credit + freed >= needed or self.left_on_disk >= needed):
                return freed
            taken = self._taken
            if not self._drop_some(session, is_over_size):
                return freed
            freed += taken - self._taken

    def _drop_some(self, session: str, at_any_cost: bool) -> bool:
        """The newer half of the history goes last, and just before it the last day of the session in hand."""
        newest_first = "SELECT start, bytes, total(bytes) OVER (ORDER BY start DESC) AS newer FROM parts"
        middle = f"SELECT max(start) FROM ({newest_first}) WHERE newer - bytes >= ?"
        last_day = int(((self._tables.session(session) or {}).get("seconds", 0) - _DAY_S) // frames.PART_S)
        is_tonights = f"(session = ? AND CAST(name AS INT) >= {last_day})"
        older = f"start <= ({middle})"
        parts = "SELECT session, name, bytes, stage FROM parts"
        choice = f"{parts} WHERE {older} AND NOT {is_tonights} ORDER BY stage, start"
        part = self._db.execute(choice, (self._taken / 2, session)).fetchone()
        if not part and not at_any_cost:
            part = self._db.execute(f"{parts} WHERE NOT {is_tonights} ORDER BY stage, start", [session]).fetchone()
        elif not part:
            bare = "SELECT id FROM sessions WHERE id != ? AND id NOT IN (SELECT session FROM parts) ORDER BY added"
            [(in_parts,)] = self._db.execute("SELECT total(bytes) FROM parts")
            if in_parts < self._taken / 2 and (oldest := self._db.execute(bare, [session]).fetchone()):
                self._drop_session(oldest[0])
                return True
            part = self._db.execute(f"{parts} ORDER BY {is_tonights}, stage, start", [session]).fetchone()
        if part:
            self._thin(*part)
        return bool(part)

    def _drop_session(self, session: str) -> None:
        row = self._tables.session(session)
        self.remove(session)
        self._tables.note_dropped(session, "session", 0.0, row["seconds"] if row else 0.0, "room")
        self.count()

    def remove(self, session: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self._folder / SESSIONS / session)
        self._tables.remove(session)

    def _thin(self, session: str, name: str, size: int, stage: int) -> None:
        path, key = self._folder / SESSIONS / session / name, (session, name)
        if stage == _NOTES:
            path.unlink(missing_ok=True)
            self._tables.note_thinned_part(session, name, "beats")
            self._db.execute("DELETE FROM parts WHERE session = ? AND name = ?", key)
            with contextlib.suppress(OSError):  # it has other parts
                path.parent.rmdir()
                self._taken -= _BLOCK
            self._taken -= size
            return
        episodes = (
            self._tables.rows("episodes", "session = ? AND kind != 'unusable'", session) if stage == _WHOLE else ()
        )
        spans = [(each["elapsed"], each["elapsed"] + (each["seconds"] or math.inf)) for each in episodes]

        def is_near(piece: Piece) -> bool:
            return any(piece.time < stop + _AROUND_S and start - _AROUND_S < piece.stop for start, stop in spans)

        kept = []
        for kind, content in frames.frames_in(path):
            if kind == frames.NOTES or is_near(piece := frames.piece_in(content)):
                kept.append((kind, content))
            else:
                self._tables.note_dropped(session, "ecg", piece.time, piece.stop, "room")
        left = on_disk(frames.replace_part(path, b"".join(frames.framed(*each) for each in kept)))
        stage = _ECG_OF_EPISODES if any(kind == frames.ECG for kind, _ in kept) else _NOTES
        self._db.execute("UPDATE parts SET bytes = ?, stage = ? WHERE session = ? AND name = ?", (left, stage, *key))
        self._taken -= size - left


def _size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
