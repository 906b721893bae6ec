"""A file for each stream, for the formats that do not name it: lists of intervals, and `--record`.

A `--record` file marks its sessions. A list cannot, so another session gets a list of its own.
"""

import hashlib
import itertools
import logging
import re
from pathlib import Path
from urllib.parse import quote

from beatgraph.device.address import scheme_of
from beatgraph.device.errors import printable
from beatgraph.device.files.appender import Appender
from beatgraph.device.files.formats import record
from beatgraph.device.files.logs import split_format
from beatgraph.device.files.mending import finish_line, mend_start
from beatgraph.device.files.owner import UNKNOWN, Owner
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Event
from beatgraph.device.system import IS_MAC, IS_WINDOWS

log = logging.getLogger(__name__)
LISTS = ("rr", "nn")
_LONGEST_PART = 100  # of a file's name


def _first_stream(settings: Settings) -> str | None:
    """The one that some of a gateway's files already belong to, and so the others will."""
    outputs = (split_format(target, "jsonl") for target in settings.to)
    owners = (Owner(Path(path), name in LISTS).stream for name, path in outputs if name in (*LISTS, "record"))
    return next(filter(None, owners), None)


class FilesByStream:
    def __init__(self, path: str, name: str, appender: Appender, is_list: bool, settings: Settings) -> None:
        self._path, self._name, self._appender, self._is_list = path, name, appender, is_list
        self._is_resumed = bool(scheme_of(settings.source))  # from a journal, so it may give some lines a second time
        self._first_stream = _first_stream(settings)
        self._paths: dict[str, str | None] = {}  # by stream
        self._lists: dict[str, dict[str, str]] = {}  # by stream and session
        self._owners: dict[str, Owner] = {}  # by path
        self._written: set[str] = set()  # the paths that have had the batch in hand, if another failed
        self._begun: set[str] = set()  # the paths that this run has written to

    def write(self, lines: list[tuple[Event, str]]) -> None:
        """A session's first event claims a file even with no line, so that all outputs give theirs to one stream."""
        by_path: dict[str, list[tuple[Event, str]]] = {}
        for event, line in lines:
            if not (self._is_list or event.fields.get("ecg", True)):
                log.warning("%s gets nothing of %s, which has no ECG", self._name, printable(event.fields["stream"]))
            elif (line or event.type == "session") and (path := self._path_for(event.fields["stream"])) and line:
                by_path.setdefault(self._list_for(event, path) if self._is_list else path, []).append((event, line))
        for path, own in by_path.items():
            if path not in self._written:
                self._write_ones_own(path, own)
                self._written.add(path)
        self._written.clear()

    def _is_a_file(self, path: str) -> bool:
        return path != "-" and (Path(path).is_file() or not Path(path).exists())

    def _path_for(self, stream: str) -> str | None:
        """A file keeps its owner. One that has none goes to the first stream that has no file beside it."""
        if stream not in self._paths:
            given, name = Path(self._path), printable(stream)
            own = self._beside(given, stream)
            owner = self._owner_of(given) if self._path not in self._paths.values() else UNKNOWN
            if owner == name or (owner is None and not own.exists() and self._first_stream in (None, name)):
                self._paths[stream] = self._path
            elif self._is_a_file(self._path):
                self._paths[stream] = str(own)
                log.warning("%s holds one stream, so %s goes to %s", self._name, name, own)
            else:
                self._paths[stream] = None
                log.warning("%s holds one stream, and not %s; use a file", self._name, name)
        return self._paths[stream]

    def _list_for(self, event: Event, path: str) -> str:
        session, known = event.session, self._lists.setdefault(event.fields["stream"], {})
        if session and session.id not in known:
            file = Path(path)
            own = file.with_name(f"{file.stem}.{session.id}{file.suffix}")
            is_taken = bool(known) or (file.is_file() and file.stat().st_size and Owner(file).session != session.id)
            known[session.id] = path
            if self._is_a_file(path) and ((session.is_another and is_taken) or own.exists()):
                known[session.id] = str(own)
                log.warning("%s holds another session, so this one goes to %s", path, own)
            elif len(known) > 1:
                log.warning("%s goes on with another session; use a file to keep them apart", self._name)
        return known[session.id] if session else path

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
            if not is_taken and self._owner_of(own) in (None, UNKNOWN, printable(stream)):
                return own
        part = f"{part[: _LONGEST_PART - 9]}-{hashlib.sha256(part.encode()).hexdigest()[:8]}"
        mend_start(own := given.with_name(f"{given.stem}.{part}{given.suffix}"), [self._appender.header])
        return own

    def _owner_of(self, path: Path) -> str | None:
        return Owner(path, self._is_list).stream if self._is_a_file(self._path) else None

    def _write_ones_own(self, path: str, events: list[tuple[Event, str]]) -> None:
        """Lines that all belong to one stream."""
        file, (first, _) = Path(path), events[0]
        size = file.stat().st_size if path != "-" and file.is_file() else 0
        if path not in self._begun and size > len(self._appender.header):
            finish_line(file, self._is_list)
            apart = " as a new session, which `report` and `hrv` keep apart" * (first.type == "session")
            log.warning("%s holds an earlier run, and this one is added to it%s", path, apart)
            size = file.stat().st_size
        if not self._is_a_file(path):
            self._appender.write(path, "".join(line for _, line in events))
        elif self._is_list:
            self._add_to_list(path, size, events)
        else:
            is_empty = size <= len(self._appender.header)  # it may have been rotated in the middle of a run
            if is_empty:
                Owner(file, False).note(printable(first.fields["stream"]), None, [])
            start = record.start_of_run(first) if is_empty and first.fields.get("after") in ("", "cut") else ""
            self._appender.write(path, start + "".join(line for _, line in events))
        self._begun.add(path)

    def _add_to_list(self, path: str, size: int, events: list[tuple[Event, str]]) -> None:
        owner, last = self._owners.get(path) or self._owners.setdefault(path, Owner(Path(path))), events[-1][0]
        # An interval has no id by which a reader could drop a repeat.
        events = [(event, line) for event, line in events if not event.replayed or event.fields["time"] > owner.newest]
        times = [owner.newest, *(event.fields["time"] for event, _ in events)]
        if self._is_resumed or path not in self._begun or not size:
            sizes = itertools.accumulate((len(line) for _, line in events), initial=size)
            ends = list(zip(sizes, times, strict=True))
            owner.note(printable(last.fields["stream"]), last.session and last.session.id, ends)
        self._appender.write(path, "".join(line for _, line in events))
        owner.newest = times[-1]
