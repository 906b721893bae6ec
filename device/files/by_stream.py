"""A file for each stream, for the formats that do not name it: lists of intervals, and `--record`."""

import contextlib
import hashlib
import itertools
import logging
import re
from pathlib import Path
from urllib.parse import quote

from beatgraph.device.errors import printable
from beatgraph.device.files.appender import Appender
from beatgraph.device.files.formats import record
from beatgraph.device.files.mending import finish_line, mend_start
from beatgraph.device.files.owner import Owner
from beatgraph.device.sink import Event
from beatgraph.device.system import IS_MAC, IS_WINDOWS

log = logging.getLogger(__name__)
_LONGEST_PART = 100  # of a file's name


class FilesByStream:
    def __init__(self, path: str, name: str, appender: Appender, is_list: bool, is_resumed: bool) -> None:
        """A gateway that `is_resumed` from a journal may give some lines a second time."""
        self._path, self._name, self._appender = path, name, appender
        self._is_list, self._is_resumed = is_list, is_resumed
        self._paths: dict[str, str | None] = {}  # by stream
        self._owners: dict[str, Owner] = {}  # by path
        self._written: set[str] = set()  # the paths that have had the batch in hand, if another failed
        self._begun: set[str] = set()  # the paths that this run has written to

    def write(self, lines: list[tuple[Event, str]]) -> None:
        by_path: dict[str | None, list[tuple[Event, str]]] = {}
        for each in lines:
            by_path.setdefault(self._path_for(each[0].fields["stream"]), []).append(each)
        for path, own in by_path.items():
            if path and path not in self._written:
                self._write_ones_own(path, own)
                self._written.add(path)
        self._written.clear()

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
                log.warning("%s holds one stream, so %s goes to %s", self._name, printable(stream), own)
            else:
                self._paths[stream] = None
                log.warning("%s holds one stream, and not %s; use a file", self._name, printable(stream))
        return self._paths[stream]

    def _beside(self, given: Path, stream: str) -> Path:
        """Any system can hold its name. Windows and macOS take two that differ only in case for one."""
        part = quote(stream, safe="@", errors="replace")
        part = part if given.suffix else re.sub(r"\.$", "%2E", part)  # Windows drops a last dot
        own = given.with_name(f"{given.stem}.{part}{given.suffix}")
        if len(part) <= _LONGEST_PART:
            mend_start(own, [self._appender.header])
            is_taken = (IS_WINDOWS or IS_MAC) and str(own).casefold() in map(
                str.casefold, filter(None, self._paths.values())
            )
            if not is_taken and self._owner_of(own) in (None, printable(stream)):
                return own
        part = f"{part[: _LONGEST_PART - 9]}-{hashlib.sha256(part.encode()).hexdigest()[:8]}"
        mend_start(own := given.with_name(f"{given.stem}.{part}{given.suffix}"), [self._appender.header])
        return own

    def _owner_of(self, path: Path) -> str | None:
        if self._path == "-" or not path.is_file():
            return None
        return Owner(path).stream if self._is_list else record.owner_of(path)

    def _write_ones_own(self, path: str, events: list[tuple[Event, str]]) -> None:
        """Lines that all belong to one stream."""
        stream, file = printable(events[0][0].fields["stream"]), Path(path)
        size = file.stat().st_size if path != "-" and file.is_file() else 0
        if path not in self._begun and size > len(self._appender.header):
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
            self._appender.write(path, "".join(line for _, line in events))
            owner.newest = times[-1]
        else:
            self._appender.write(path, "".join(line for _, line in events))
        self._begun.add(path)
