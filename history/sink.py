"""The sinks that hand a gateway's pages to a history: as they come, or for a recording all at once."""

import asyncio
import contextlib
import logging
import sqlite3
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from beatgraph.device.address import scheme_of
from beatgraph.device.errors import UserError
from beatgraph.device.packet import EARLIEST_UNIX_S
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Connection, Event, Receipt
from beatgraph.device.system import slept_s
from beatgraph.device.threads import Helper
from beatgraph.history.frames import About
from beatgraph.history.importing import Importer
from beatgraph.history.place import Place
from beatgraph.history.recording import Entry, Recorder
from beatgraph.history.store import Store
from beatgraph.history.tables import is_in_the_future

log = logging.getLogger(__name__)
_LOOK_S, _LEAP_S = 5.0, 2.0  # at the wall clock
_MOST_SESSIONS = 10_000


class _Dated(NamedTuple):
    told: float | None  # by its last page
    about: About  # as it is kept
    follows_our_clock: bool


def _wall_clock_offset() -> float:
    return time.time() - time.monotonic() - slept_s()


def _about(event: Event, settings: Settings) -> About:
    mark, fields = event.session, event.fields
    assert mark
    date, dated_by = mark.date, "gateway" if mark.is_dated_by_us else "sender"
    if date is not None and fields["clock"] == "file" and is_in_the_future(date):
        log.warning("the recording's date, %s, lies in the future, so it is kept as undated", time.ctime(date))
        date = None
    if date is None:
        date, dated_by = time.time(), "import"
    source = scheme_of(settings.source) or "file"
    content = fields["fs"], settings.species, source, fields["unit"], fields["signal"]
    return About(fields["stream"], mark.person, date, dated_by, *content)


def _cannot_keep(folder: Path, problem: Exception) -> UserError:
    return UserError(f"cannot keep a history in {folder}: {getattr(problem, 'strerror', None) or problem}")


class HistorySink:
    """Keeps live streams, and dates their sessions anew when the machine learns the time."""

    remote = False
    extras: Sequence[str] = ("page",)

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.name, self._settings = f"the history {folder}", settings
        self._store = Store(folder, settings.history_size, Place(folder, settings))
        self._recorder, self._disk, self._writing = Recorder(self._store), Helper(), asyncio.Lock()
        self._sessions: dict[str, _Dated] = {}
        self._offset = _wall_clock_offset()
        try:
            self._recorder.prepare()
        except (FileExistsError, NotADirectoryError) as problem:
            raise _cannot_keep(folder, problem) from None
        except (OSError, sqlite3.Error):
            pass  # it is tried again, and reported, while the beats go on to the other sinks

    def _entry_for(self, event: Event) -> Entry:
        mark, page = event.session, event.fields["page"]
        assert mark
        known = self._sessions.pop(mark.id, None)
        if not known or known.told != mark.date:
            about = _about(event, self._settings)
            is_ours = known.follows_our_clock if known else page.start < 1 or about.start < EARLIEST_UNIX_S
            known = _Dated(mark.date, about, mark.is_dated_by_us and is_ours)
        self._sessions[mark.id] = known
        if len(self._sessions) > _MOST_SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        return Entry(mark.id, known.about, page, (mark.split_from[0], mark.split_from[1]) if mark.split_from else None)

    async def _follow_the_clock(self) -> None:
        step_s = _wall_clock_offset() - self._offset
        self._offset += step_s
        moved = {
            name: each._replace(about=each.about._replace(start=each.about.start + step_s))
            for name, each in (self._sessions.items() if abs(step_s) > _LEAP_S else ())
            if each.follows_our_clock
        }
        self._sessions |= moved
        for name, each in moved.items():
            await self._disk.call(self._recorder.redate, name, each.about)

    async def _send(self, events: list[Event]) -> Receipt | None:
        async with self._writing:
            await self._follow_the_clock()
            if entries := [self._entry_for(event) for event in events if event.type == "page"]:
                return Receipt(len(entries), warning=await self._disk.call(self._recorder.add, entries))
        return None

    async def _watch_the_clock(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_S)
            await self._send([])

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        warning = await self._disk.call(self._recorder.prepare)
        watching = asyncio.create_task(self._watch_the_clock())
        try:
            yield Connection(self._send, watching, warning)
        finally:
            watching.cancel()
            await asyncio.shield(self._disk.call(self._store.close))


class ImportSink:
    """Takes a recording, which the history gets only if the `with` block ends well."""

    remote = False
    extras: Sequence[str] = ("page",)

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.name, self._folder, self._settings = f"the history {folder}", folder, settings
        self._disk, self._abouts = Helper(), dict[str, About]()
        with self._explained():
            self._importer = Importer(Store(folder, settings.history_size, Place(folder, settings)))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """An import does not wait for a disk to get better."""
        try:
            yield
        except (OSError, sqlite3.Error) as problem:
            raise _cannot_keep(self._folder, problem) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with contextlib.closing(self._importer), self._explained():
            if failure is None:
                self._importer.commit()

    async def _send(self, events: list[Event]) -> None:
        entries = []
        for event in (each for each in events if each.type == "page"):
            session = event.fields["session"]
            if session not in self._abouts:
                self._abouts[session] = _about(event, self._settings)
            entries.append(Entry(session, self._abouts[session], event.fields["page"]))
        if entries:
            with self._explained():
                await self._disk.call(self._importer.add, entries)

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        yield Connection(self._send)


def sink_for(folder: Path, settings: Settings) -> contextlib.AbstractContextManager[HistorySink | ImportSink]:
    """What comes through a pipe may go on for days, so it is kept as it comes."""
    is_recording = not scheme_of(settings.source) and settings.source != "-" and not Path(settings.source).is_fifo()
    return ImportSink(folder, settings) if is_recording else contextlib.nullcontext(HistorySink(folder, settings))
