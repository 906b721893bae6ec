"""Whose a list of intervals is, and how far it has got.

Such a list can hold nothing else, so both are kept in a hidden file beside it, as one line of JSON.
"""

import contextlib
import json
import math
import os
from pathlib import Path

VERSION = 1


class Owner:
    def __init__(self, path: Path) -> None:
        self._note = path.with_name(f".{path.name}.beatgraph")
        self.stream: str | None = None  # None for a file that is empty, or from before there were notes
        #: The time of the last beat that the file has.
        self.newest = -math.inf
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError), self._note.open("rb") as file:
            note, size = json.loads(file.readline()), path.stat().st_size
            if size and note["version"] == VERSION and isinstance(note["stream"], str):
                self.stream = note["stream"]
                self.newest = [self.newest, *(float(time) for end, time in note["ends"] if end <= size)][-1]

    def note(self, stream: str, ends: list[tuple[int, float]]) -> None:
        """Before lines are added: the size that the file will have after each, and its beat's time.

        However much of them is then written, the next run can tell how much that was.
        """
        self.stream, ends = stream, [(size, time) for size, time in ends if math.isfinite(time)]
        descriptor = os.open(self._note, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
        try:  # in place: replacing a file makes Linux write it to the card at once
            os.write(descriptor, json.dumps({"version": VERSION, "stream": stream, "ends": ends}).encode() + b"\n")
        finally:
            os.close(descriptor)
