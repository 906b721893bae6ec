"""Keeps a history within its size. The table `parts` says what each file takes, and what is left in it."""

import contextlib
import os
import shutil
from pathlib import Path

from beatgraph.device.page import Piece
from beatgraph.history import frames
from beatgraph.history.tables import SESSIONS, Tables, session_folders

#: Each part goes through these stages, and all do before any goes on to the next. After the last it is removed.
_WHOLE, _ECG_OF_EPISODES, _NOTES = range(3)
_BLOCK = 4096  # files and folders take whole ones
_AROUND_S = 30.0  # of an episode
_LEAST_SPARE, _SPARE_SHARE = 140_000, 0.02  # for SQLite's log, and a part that is being rewritten


def private(path: str, flags: int) -> int:
    """An opener for files that only their owner may read."""
    return os.open(path, flags, 0o600)


def _on_disk(n_bytes: int) -> int:
    return -(-n_bytes // _BLOCK) * _BLOCK


class Room:
    def __init__(self, folder: Path, tables: Tables, most: float) -> None:
        self._folder, self._tables, self._db = folder, tables, tables.db
        self._limit = most - max(_LEAST_SPARE, _SPARE_SHARE * most) if most < float("inf") else most
        self._taken = 0

    def survey(self) -> None:
        """After a crash, the files may be ahead of the table."""
        known = {
            (session, name): size for session, name, size in self._db.execute("SELECT session, name, bytes FROM parts")
        }
        for own in session_folders(self._folder):
            for draft in own.glob("*.draft"):
                draft.unlink()
            for path in frames.parts_in(own):
                if known.pop((own.name, path.name), None) != _on_disk(path.stat().st_size):
                    self.note(path, (self._tables.session(own.name) or {}).get("start", 0.0))
        self._db.executemany("DELETE FROM parts WHERE session = ? AND name = ?", known)

    def note(self, path: Path, session_start: float) -> None:
        """It has been added to."""
        key, size = (path.parent.name, path.name), _on_disk(path.stat().st_size)
        if not self._db.execute(
            "UPDATE parts SET bytes = ? WHERE session = ? AND name = ? AND stage = 0", (size, *key)
        ).rowcount:
            row = *key, session_start + frames.PART_S * int(path.stem), size, _WHOLE
            self._db.execute("REPLACE INTO parts VALUES (?, ?, ?, ?, ?)", row)

    def count(self) -> None:
        """Call it at the start of each transaction: there may be other writers."""
        [(in_parts, n_folders)] = self._db.execute("SELECT total(bytes), count(DISTINCT session) FROM parts")
        [(n_pages,)], [(page,)] = self._db.execute("PRAGMA page_count"), self._db.execute("PRAGMA page_size")
        others = [path for path in self._folder.glob("history.*") if path.suffix in (".damaged", ".sqlite-wal")]
        beyond = sum(max(path.stat().st_size - _LEAST_SPARE // 2 * (path.suffix != ".damaged"), 0) for path in others)
        self._taken = int(in_parts) + _BLOCK * (n_folders + 2) + n_pages * page + beyond

    def make_for(self, n_bytes: int) -> None:
        """The oldest ECG goes first, but last of all around episodes; then the oldest beats; then whole sessions."""
        needed = n_bytes + 2 * _BLOCK
        if self._taken + needed > self._limit:
            self.count()
        while self._taken + needed > self._limit:
            if part := self._db.execute(
                "SELECT session, name, bytes, stage FROM parts ORDER BY stage, start"
            ).fetchone():
                self._thin(*part)
            elif oldest := self._db.execute("SELECT id FROM sessions ORDER BY start").fetchone():
                self.remove(oldest[0])
                self.count()
                self._taken -= self._db.execute("PRAGMA freelist_count").fetchone()[0] * 1024
            else:
                break
        self._taken += needed

    def remove(self, session: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self._folder / SESSIONS / session)
        self._tables.remove(session)

    def _thin(self, session: str, name: str, size: int, stage: int) -> None:
        path, key = self._folder / SESSIONS / session / name, (session, name)
        if stage == _NOTES:
            path.unlink(missing_ok=True)
            self._db.execute("DELETE FROM parts WHERE session = ? AND name = ?", key)
            with contextlib.suppress(OSError):  # it has other parts
                path.parent.rmdir()
            self._taken -= size
            return
        episodes = (
            self._tables.rows("episodes", "session = ? AND kind != 'unusable'", session) if stage == _WHOLE else ()
        )
        spans = [(each["elapsed"], each["elapsed"] + (each["seconds"] or float("inf"))) for each in episodes]

        def is_near(piece: Piece) -> bool:
            return any(piece.time < stop + _AROUND_S and start - _AROUND_S < piece.stop for start, stop in spans)

        kept = [each for each in frames.frames_in(path) if each[0] == frames.NOTES or is_near(frames.piece_in(each[1]))]
        with open(draft := path.with_suffix(".draft"), "wb", opener=private) as file:
            left = _on_disk(file.write(b"".join(frames.framed(*each) for each in kept)))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        stage = _ECG_OF_EPISODES if any(kind == frames.ECG for kind, _ in kept) else _NOTES
        self._db.execute("UPDATE parts SET bytes = ?, stage = ? WHERE session = ? AND name = ?", (left, stage, *key))
        self._taken -= size - left
