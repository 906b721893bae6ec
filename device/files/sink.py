"""Lines on standard output, or added to a file."""

import contextlib
import logging
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from beatgraph.device.errors import UserError, is_disk_full
from beatgraph.device.files.appender import Appender
from beatgraph.device.files.by_stream import LISTS, FilesByStream
from beatgraph.device.files.logs import FORMATS, LOGS, extras_of, split_format, warn_of_misleading_ending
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
        self.extras: Sequence[str] = extras_of(name, settings)
        self._appender, self._is_list, self._by_stream = Appender(self._format.header), name in LISTS, None
        if self._is_list or name == "record":
            self._by_stream = FilesByStream(self._path, self.name, self._appender, self._is_list, settings)
        if self._path != "-":
            try:
                self._check(Path(self._path), name)
            except OSError as problem:
                if not is_disk_full(problem):  # there may be room later, and other sinks need none
                    raise UserError(f"cannot write to {self._path}: {problem.strerror}") from None

    def _check(self, path: Path, name: str) -> None:
        if path.is_fifo():
            return
        mend_start(path, [*LOGS, self._format.header] if self._format.header else [])
        with path.open("a+b") as file:
            if not path.is_file() or not file.tell():
                return
            file.seek(0)
            start = file.readline(1000).decode(errors="replace")
            held, table = LOGS.get(start, ("", self._format))
            if is_of_beats := {held, name} == {"csv", "labels"}:
                said = (
                    "has labels, as will its new rows" if table.extras else "has no columns for labels, so it gets none"
                )
                log.warning("%s %s", path, said)
            if held == name or is_of_beats:
                self._format, self.extras, self._appender.header = table, table.extras, start
            if self._format.header and start != self._format.header.splitlines(True)[0]:
                raise UserError(
                    f"{path} holds something else; beatgraph only adds to its own logs, so choose another name"
                )
        finish_line(path, self._is_list)
        if not self._by_stream:
            log.info("%s exists, and is added to", path)

    def _write_events(self, events: list[Event]) -> None:
        lines = [(event, self._format.line(event)) for event in events]
        if self._by_stream and events:
            self._by_stream.write(lines)
        elif any(line for _, line in lines) or not events:
            self._appender.write(self._path, "".join(line for _, line in lines))

    async def _send(self, events: list[Event]) -> None:
        await self._helper.call(self._write_events, events)

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        await self._send([])
        yield Connection(self._send)
