"""Lines on standard output, or added to a file."""

import contextlib
import errno
import hashlib
import itertools
import logging
import os
import re
import select
import stat
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from urllib.parse import quote

from beatgraph.device.errors import UserError, is_disk_full, printable
from beatgraph.device.files.formats import record
from beatgraph.device.files.logs import FORMATS, split_format, warn_of_misleading_ending
from beatgraph.device.files.mending import finish_line, mend_start
from beatgraph.device.files.owner import Owner
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Connection, Event, ReaderGoneError
from beatgraph.device.system import IS_MAC, IS_WINDOWS
from beatgraph.device.threads import Helper

log = logging.getLogger(__name__)
_LONGEST_PART = 100  # of a file's name


class Sink:
    remote = False

    def __init__(self, url: str, settings: Settings) -> None:
        name, self._path = split_format(url, "jsonl", settings.labels)
        warn_of_misleading_ending(self._path, name)
        self._format, self._helper = FORMATS[name], Helper()
        self.name = "standard output" if self._path == "-" else self._path
        self._header_due, self._anonymous = True, name in ("rr", "nn", "record")
        self.extras: Sequence[str] = self._format.extras or ["label"] * settings.labels
        self._paths: dict[str, str | None] = {}  # by stream, for a format that does not name them
        self._owners: dict[str, Owner] = {}  # by path
        self._is_list, self._is_resumed = name in ("rr", "nn"), settings.name is not None
        self._written: set[str] = set()  # the paths that have had the batch in hand, if another failed
        self._begun: set[str] = set()  # the paths that this run has written to
        if self._path != "-":
            try:
                self._check(Path(self._path))
            except OSError as problem:
                if not is_disk_full(problem):  # there may be room later, and other sinks need none
                    raise UserError(f"cannot write to {self._path}: {problem.strerror}") from None

    def _check(self, path: Path) -> None:
        if path.is_fifo():
            return
        self._mend(path)
        with path.open("a+b") as file:
            if not path.is_file() or not file.tell():
                return
            file.seek(0)
            start = file.readline(1000).decode(errors="replace")
            logs = {FORMATS[name].header: FORMATS[name] for name in ("csv", "labels")}
            if start in logs and self._format.header in logs and start != self._format.header:
                said = (
                    "has no columns for labels, so it gets none"
                    if self._format.extras
                    else "has labels, as will its new rows"
                )
                log.warning("%s %s", path, said)
                self._format, self.extras = logs[start], logs[start].extras
            if self._format.header and start != self._format.header.splitlines(True)[0]:
                raise UserError(
                    f"{path} holds something else; beatgraph only adds to its own logs, so choose another name"
                )
        finish_line(path, self._is_list)
        if not self._anonymous:
            log.info("%s exists, and is added to", path)

    def _mend(self, path: Path) -> None:
        if path.is_file():
            mend_start(path, [each.header for each in FORMATS.values() if self._format.header])

    def _write(self, path: str, text: str) -> None:
        """The file is opened for each batch, so that it can be rotated or removed while we run."""
        if path == "-":
            self._write_all(1, self._format.header * self._header_due + text)
            self._header_due = False
            return
        with open(path, "ab", buffering=0) as file:
            status = os.fstat(file.fileno())
            regular = stat.S_ISREG(status.st_mode)
            try:
                self._write_all(
                    file.fileno(), self._format.header * (not status.st_size if regular else self._header_due) + text
                )
            except OSError:
                if regular:
                    file.truncate(status.st_size)  # a full disk leaves no half line behind
                raise
            self._header_due = False

    @staticmethod
    def _write_all(descriptor: int, text: str) -> None:
        data = memoryview(text.encode(errors="replace"))
        while data:
            try:
                data = data[os.write(descriptor, data) :]
            except BlockingIOError:
                select.select([], [descriptor], [])
            except OSError as problem:
                if descriptor == 1 and problem.errno in (errno.EPIPE, errno.EINVAL if IS_WINDOWS else errno.EPIPE):
                    raise ReaderGoneError from None
                raise

    def _path_for(self, stream: str) -> str | None:
        """A file keeps its owner. One that has none goes to the first stream that has no file beside it."""
        if stream not in self._paths:
            given = Path(self._path)
            own = self._beside(given, stream)
            owner = self._owner_of(given) if self._path not in self._paths.values() else ""
            if owner == printable(stream) or (owner is None and not own.exists()):
                self._paths[stream] = self._path
            elif self._path != "-" and (given.is_file() or not given.exists()):
                self._paths[stream] = str(own)
                log.warning("%s holds one stream, so %s goes to %s", self.name, printable(stream), own)
            else:
                self._paths[stream] = None
                log.warning("%s holds one stream, and not %s; use a file", self.name, printable(stream))
        return self._paths[stream]

    def _beside(self, given: Path, stream: str) -> Path:
        """Any system can hold its name. Windows and macOS take two that differ only in case for one."""
        part = quote(stream, safe="@", errors="replace")
        part = part if given.suffix else re.sub(r"\.$", "%2E", part)  # Windows drops a last dot
        own = given.with_name(f"{given.stem}.{part}{given.suffix}")
        if len(part) <= _LONGEST_PART:
            self._mend(own)
            is_taken = (IS_WINDOWS or IS_MAC) and str(own).casefold() in map(
                str.casefold, filter(None, self._paths.values())
            )
            if not is_taken and self._owner_of(own) in (None, printable(stream)):
                return own
        part = f"{part[: _LONGEST_PART - 9]}-{hashlib.sha256(part.encode()).hexdigest()[:8]}"
        self._mend(own := given.with_name(f"{given.stem}.{part}{given.suffix}"))
        return own

    def _owner_of(self, path: Path) -> str | None:
        if self._path == "-" or not path.is_file():
            return None
        return Owner(path).stream if self._is_list else record.owner_of(path)

    def _write_ones_own(self, path: str, events: list[tuple[Event, str]]) -> None:
        """Lines that all belong to one stream."""
        stream, file = printable(events[0][0].fields["stream"]), Path(path)
        size = file.stat().st_size if path != "-" and file.is_file() else 0
        if path not in self._begun and size > len(self._format.header):
            finish_line(file, self._is_list)
            size, is_new_session = file.stat().st_size, events[0][0].fields.get("after") == "start"
            events[0] = events[0][0], record.SESSION * is_new_session + events[0][1]
            apart = " as a new session, which `report` and `hrv` keep apart" * is_new_session
            log.warning("%s holds an earlier run, and this one is added to it%s", path, apart)
        if self._is_list and path != "-" and (file.is_file() or not file.exists()):
            owner = self._owners.get(path) or self._owners.setdefault(path, Owner(file))
            # An interval has no id by which a reader could drop a repeat.
            events = [
                (event, line) for event, line in events if not event.replayed or event.fields["time"] > owner.newest
            ]
            times = [owner.newest, *(event.fields["time"] for event, _ in events)]
            if self._is_resumed or path not in self._begun or not size:
                sizes = itertools.accumulate((len(line) for _, line in events), initial=size)
                with contextlib.suppress(PermissionError):  # the list may be all that we may write in its folder
                    owner.note(stream, list(zip(sizes, times, strict=True)))
            self._write(path, "".join(line for _, line in events))
            owner.newest = times[-1]
        else:
            self._write(path, "".join(line for _, line in events))
        self._begun.add(path)

    def _write_events(self, events: list[Event]) -> None:
        lines = [(event, line) for event in events if (line := self._format.line(event))]
        if not (self._anonymous and events):
            if lines or not events:
                self._write(self._path, "".join(line for _, line in lines))
            return
        by_path: dict[str | None, list[tuple[Event, str]]] = {}
        for each in lines:
            by_path.setdefault(self._path_for(each[0].fields["stream"]), []).append(each)
        for path, own in by_path.items():
            if path and path not in self._written:
                self._write_ones_own(path, own)
                self._written.add(path)
        self._written.clear()

    async def _send(self, events: list[Event]) -> None:
        await self._helper.call(self._write_events, events)

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        await self._send([])
        yield Connection(self._send)
