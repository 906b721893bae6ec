"""What a gateway needs to go on where it was killed, as numbered msgpack records in a folder of files.

A *job* is written before its packet is acknowledged. A *state* is one stream's pipeline. A *safe* record says that the
events of all jobs up to some number have left memory: for all sinks, or for the one that it names.
A file is deleted once a newer one holds a safe state of each
stream. Nothing is synced, so the kernel gathers the writes: they survive a killed process, but not a power cut.
From version 2 each record is followed by its CRC-32, so that damage costs only the records that it touches.
Version 3 adds sessions and their notes, and version 4 their breaks.
"""

import contextlib
import logging
import re
import shutil
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgpack

from beatgraph.device.errors import UserError
from beatgraph.device.gateway.metrics import Metrics
from beatgraph.device.system import lock_on

log = logging.getLogger(__name__)
#: In the first record of each file.
VERSION = 4
_START = re.compile(
    rb"\x94(?:[\x00-\x7f]|\xcc.|\xcd..|\xce....|\xcf.{8})(?:\xa3job|\xa4safe|\xa5state|\xa7version)", re.DOTALL
)
_CHECKSUM = b"\xce"  # msgpack's mark of a 32-bit number


class Record(NamedTuple):
    number: int
    kind: str
    stream: str
    content: Any


def _checksum(packed: bytes) -> bytes:
    return _CHECKSUM + zlib.crc32(packed).to_bytes(4)


def _records(path: Path) -> Iterator[Record | None]:
    """None stands for a damaged stretch. A record that the end of the file cuts short was never acknowledged."""
    with path.open("rb") as file:
        at, size, is_checked, in_damage = 0, path.stat().st_size, True, False
        while at < size:
            file.seek(at)
            unpacker = msgpack.Unpacker(
                file,
                read_size=2**14,
                strict_map_key=False,
                unicode_errors="surrogatepass",
                max_buffer_size=size + 2**14,
            )
            try:
                record = Record(*unpacker.unpack())
                file.seek(at)
                packed = file.read(unpacker.tell())
                if record.kind == "version" and not at:
                    is_checked = record.content in range(2, VERSION + 1)
                if (
                    not _START.match(packed)
                    or not isinstance(record.stream, str)
                    or (is_checked and file.read(5) != _checksum(packed))
                ):
                    raise ValueError
            except (ValueError, TypeError, MemoryError, msgpack.UnpackException) as problem:
                file.seek(at + 1)
                later = _START.search(file.read())
                if not in_damage and (later or not isinstance(problem, msgpack.OutOfData)):
                    yield None
                at, in_damage = at + 1 + later.start() if later else size, True
            else:
                at, in_damage = file.tell(), False
                yield record


class Journal:
    def __init__(self, folder: Path, metrics: Metrics) -> None:
        """Raises BlockingIOError if another gateway is keeping this journal."""
        self.folder, self._metrics = folder, metrics
        self._file: BinaryIO | None = None
        self._lock: Any = None
        self._pack = msgpack.Packer(unicode_errors="surrogatepass").pack
        self._damaged: set[Path] = set()
        self.number = self.n_bytes = 0  # of the last record, and in the newest file
        try:
            self._claim()
        except OSError as problem:
            if isinstance(problem, BlockingIOError):
                raise
            self._complain(problem)

    def _claim(self) -> None:
        self.folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.folder.mkdir(mode=0o700, exist_ok=True)
        self._lock = self._lock or lock_on(self.folder / "lock")

    @property
    def is_failing(self) -> bool:
        return self._file is None

    def _files(self) -> list[Path]:
        return sorted(path for path in self.folder.glob("*.msgpack") if path.stem.isdecimal())

    def idle_s(self) -> float:
        """Give the time since it was last written to; zero if it is new."""
        with contextlib.suppress(OSError, ValueError):
            return max(time.time() - max(path.stat().st_mtime for path in self._files()), 0.0)
        return 0.0

    def _complain(self, problem: OSError) -> None:
        cause = f"cannot keep the journal, so a restart may lose beats: {problem.strerror}; see --spool"
        if self._metrics.standing.get("journal") != cause:
            self._metrics.problem("sink_failures", str(self.folder), cause)
        self._metrics.standing["journal"] = cause

    def read(self) -> Iterator[Record]:
        for path in self._files():
            self.number = max(self.number, int(path.stem))
            try:
                for record in _records(path):
                    if not record:
                        self._set_aside(path)
                    elif record.kind == "version" and isinstance(record.content, int) and record.content > VERSION:
                        raise UserError(
                            f"{path} is version {record.content}; this beatgraph reads up to version {VERSION}"
                        )
                    else:
                        self.number = max(self.number, record.number)
                        yield record
            except OSError:
                self._set_aside(path)

    def _set_aside(self, path: Path) -> None:
        """Only the newest copy is kept."""
        if path not in self._damaged:
            self._damaged.add(path)
            with contextlib.suppress(OSError):
                shutil.copyfile(path, self.folder / "damaged")
            self._metrics.problem("rejected", str(path), "part of this journal is damaged, and is passed over")

    def turn(self) -> None:
        """Start a new file."""
        if self._file:
            self._file.close()
        self._file, self.n_bytes = None, 0
        try:
            self._claim()
            self._file = (self.folder / f"{self.number + 1:016}.msgpack").open("wb", buffering=0)
        except OSError as problem:
            self._complain(problem)
        self.write("version", "", VERSION)

    def write(self, kind: str, stream: str, content: object) -> int:
        self.number += 1
        packed = self._pack([self.number, kind, stream, content])
        packed += _checksum(packed)
        self.n_bytes += len(packed)
        try:
            while self._file and packed:
                packed = packed[self._file.write(packed) :]
        except OSError as problem:
            assert self._file
            self._file.close()
            self._file = None  # until the next turn
            self._complain(problem)
        return self.number

    def forget_older_files(self) -> None:
        """The newest holds all that is needed; or, if it failed, nothing does."""
        with contextlib.suppress(OSError):
            for path in self._files()[: -1 if self._file else None] if self._lock else ():
                path.unlink()
        if self._file and self._metrics.standing.pop("journal", None):
            log.info("the journal is being kept again")

    def close(self) -> None:
        if self._file:
            self._file.close()
        if self._lock:
            self._lock.release()
