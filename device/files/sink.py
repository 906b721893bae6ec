"""Lines on standard output, or added to a file."""

import contextlib
import logging
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from beatgraph.device.errors import UserError, is_disk_full
from beatgraph.device.files.appender import Appender
from beatgraph.device.files.by_stream import FilesByStream
from beatgraph.device.files.logs import FORMATS, split_format, warn_of_misleading_ending
from beatgraph.device.files.mending import finish_line, mend_start
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Connection, Event
from beatgraph.device.threads import Helper

log = logging.getLogger(__name__)


class Sink:
    remote = False

    def __init__(self, url: str, settings: Settings) -> None:
        name, self._path = split_format(url, "jsonl", settings.labels)
        warn_of_misleading_ending(self._path, name)
        self._format, self._helper = FORMATS[name], Helper()
        self.name = "standard output" if self._path == "-" else self._path
        self.extras: Sequence[str] = self._format.extras or ["label"] * settings.labels
        self._appender, self._is_list = Appender(self._format.header), name in ("rr", "nn")
        by_stream = FilesByStream(self._path, self.name, self._appender, self._is_list, settings.name is not None)
        self._by_stream = by_stream if self._is_list or name == "record" else None
        if self._path != "-":
            try:
                self._check(Path(self._path))
            except OSError as problem:
                if not is_disk_full(problem):  # there may be room later, and other sinks need none
                    raise UserError(f"cannot write to {self._path}: {problem.strerror}") from None

    def _check(self, path: Path) -> None:
        if path.is_fifo():
            return
        mend_start(path, [each.header for each in FORMATS.values() if self._format.header])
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
                self._format, self.extras, self._appender.header = logs[start], logs[start].extras, start
            if self._format.header and start != self._format.header.splitlines(True)[0]:
                raise UserError(
                    f"{path} holds something else; beatgraph only adds to its own logs, so choose another name"
                )
        finish_line(path, self._is_list)
        if not self._by_stream:
            log.info("%s exists, and is added to", path)

    def _write_events(self, events: list[Event]) -> None:
        lines = [(event, line) for event in events if (line := self._format.line(event))]
        if self._by_stream and events:
            self._by_stream.write(lines)
        elif lines or not events:
            self._appender.write(self._path, "".join(line for _, line in lines))

    async def _send(self, events: list[Event]) -> None:
        await self._helper.call(self._write_events, events)

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        await self._send([])
        yield Connection(self._send)
