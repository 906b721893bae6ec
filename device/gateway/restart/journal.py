"""What a named gateway needs to go on where it was killed, as numbered msgpack records in a folder of files.

A *job* is written before its packet is acknowledged. A *state* is one stream's pipeline. A *safe* record says that the
events of all jobs up to some number have left memory. A file is deleted once a newer one holds a safe state of each
stream. Nothing is synced, so the kernel gathers the writes: they survive a killed process, but not a power cut.
"""

import contextlib
import fcntl
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgpack

from beatgraph.device.errors import UserError
from beatgraph.device.gateway.metrics import Metrics

log = logging.getLogger(__name__)
#: In the first record of each file.
VERSION = 1


class Record(NamedTuple):
    number: int
    kind: str
    stream: str
    content: Any


class Journal:
    def __init__(self, folder: Path, metrics: Metrics) -> None:
        self._folder, self._metrics = folder, metrics
        self._file: BinaryIO | None = None
        self.number = self.n_bytes = 0  # of the last record, and in the newest file
        try:
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(mode=0o700, exist_ok=True)
            self._lock = (folder / "lock").open("w")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError("a gateway of this name is running on this source already; choose another --name") from None
        except OSError as problem:
            self._complain(problem)

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob("*.msgpack"))

    def _complain(self, problem: OSError) -> None:
        cause = f"cannot keep the journal, so a restart may lose beats: {problem.strerror}; see --spool"
        self._metrics.problem("sink_failures", str(self._folder), cause)

    def read(self) -> Iterator[Record]:
        """A record that was cut short ends its file."""
        for path in self._files():
            self.number = max(self.number, int(path.stem))
            try:
                with path.open("rb") as file:
                    for fields in msgpack.Unpacker(file, strict_map_key=False, unicode_errors="surrogatepass"):
                        record = Record(*fields)
                        if record.kind == "version" and record.content > VERSION:
                            raise UserError(
                                f"{path} is version {record.content}; this beatgraph reads version {VERSION}"
                            )
                        self.number = max(self.number, record.number)
                        yield record
            except (OSError, ValueError, TypeError, msgpack.UnpackException):
                log.warning("the end of the journal %s is damaged, and is passed over", path)

    def turn(self) -> None:
        """Start a new file."""
        if self._file:
            self._file.close()
        self._file, self.n_bytes = None, 0
        try:
            self._file = (self._folder / f"{self.number + 1:016}.msgpack").open("wb", buffering=0)
        except OSError as problem:
            self._complain(problem)
        self.write("version", "", VERSION)

    def write(self, kind: str, stream: str, content: object) -> int:
        self.number += 1
        packed = msgpack.packb([self.number, kind, stream, content], unicode_errors="surrogatepass")
        self.n_bytes += len(packed)
        try:
            while self._file and packed:
                packed = packed[self._file.write(packed) :]
        except OSError as problem:
            self._file = None  # until the next turn: nothing may follow half a record
            self._complain(problem)
        return self.number

    def forget_older_files(self) -> None:
        with contextlib.suppress(OSError):
            for path in self._files()[: -1 if self._file else None]:
                path.unlink()

    def close(self) -> None:
        for file in filter(None, (self._file, getattr(self, "_lock", None))):
            file.close()
