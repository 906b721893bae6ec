"""Whose a list of intervals or a `--record` file is, and how far a list has got.

A list can hold nothing else, and a file may be rotated away. So this is kept in a hidden file beside it, as one line of
JSON.
"""

import contextlib
import json
import math
import os
from pathlib import Path

from beatgraph.device.files.formats import record

VERSION = 1
#: The stream of a file that is somebody's, but no longer says whose.
UNKNOWN = ""


def _has_been_rotated(path: Path) -> bool:
    """It is there and empty, or has a namesake such as night.rr.1 or night-old.rr. Otherwise it was only removed."""
    names = (name.removeprefix(path.stem) for name in os.listdir(path.parent) if name.startswith(path.stem))
    return any(path.suffix in rest and not rest[:1].isalnum() for rest in names)


class Owner:
    def __init__(self, path: Path, is_list: bool = True) -> None:
        self._note = path.with_name(f".{path.name}.beatgraph")
        self.stream: str | None = None  # None for a file that is free, or a list from before there were notes
        self.session: str | None = None  # of its last line
        #: The time of the last beat that the file has.
        self.newest = -math.inf
        size = path.stat().st_size if path.is_file() else 0
        if size > len(record.HEADER) * (not is_list):
            self.stream = (UNKNOWN if self._note.exists() else None) if is_list else record.owner_of(path) or UNKNOWN
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError), self._note.open("rb") as file:
            note = json.loads(file.readline())
            is_whole = note["version"] == VERSION and isinstance(note["stream"], str)
            if is_whole and not self.stream and (size or _has_been_rotated(path)):
                self.stream, self.session = note["stream"], note.get("session")
                self.newest = [self.newest, *(float(time) for end, time in note["ends"] if size and end <= size)][-1]

    def note(self, stream: str, session: str | None, ends: list[tuple[int, float]]) -> None:
        """Before lines are added: the size that the file will have after each, and its beat's time.

        However much of them is then written, the next run can tell how much that was.
        """
        self.stream, self.session = stream, session
        ends = [(size, time) for size, time in ends if math.isfinite(time)]
        line = json.dumps({"version": VERSION, "stream": stream, "session": session, "ends": ends})
        with contextlib.suppress(PermissionError):  # the file may be all that we may write in its folder
            descriptor = os.open(self._note, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
            try:  # in place: replacing a file makes Linux write it to the card at once
                os.write(descriptor, line.encode() + b"\n")
            finally:
                os.close(descriptor)
