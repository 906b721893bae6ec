"""The sink that keeps a gateway's pages, and dates their sessions anew when the machine learns the time."""

import asyncio
import contextlib
import logging
import sqlite3
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import NamedTuple

from beatgraph.device.address import scheme_of
from beatgraph.device.errors import UserError, is_disk_full
from beatgraph.device.packet import EARLIEST_UNIX_S
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Connection, Event
from beatgraph.device.system import slept_s
from beatgraph.device.threads import Helper
from beatgraph.history.frames import About
from beatgraph.history.store import Entry, Store

log = logging.getLogger(__name__)
_LOOK_S, _LEAP_S = 5.0, 2.0  # at the wall clock
_MOST_SESSIONS = 10_000


class _Dated(NamedTuple):
    told: float | None  # by its last page
    about: About  # as it is kept
    follows_our_clock: bool


def _wall_clock_offset() -> float:
    return time.time() - time.monotonic() - slept_s()


class HistorySink:
    remote = False
    extras: Sequence[str] = ("page",)

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.name = f"the history {folder}"
        self._species, self._source = settings.species, scheme_of(settings.source) or "file"
        self._store, self._disk, self._writing = Store(folder, settings.history_size), Helper(), asyncio.Lock()
        self._sessions: dict[str, _Dated] = {}
        self._offset = _wall_clock_offset()
        try:
            self._store.open()
        except (OSError, sqlite3.Error) as problem:  # on a full disk there may be room later, and other sinks need none
            if not (is_disk_full(problem) if isinstance(problem, OSError) else "disk" in str(problem)):
                raise UserError(f"cannot keep a history in {folder}: {getattr(problem, 'strerror', problem)}") from None

    def _entry_for(self, event: Event) -> Entry:
        mark, fields = event.session, event.fields
        assert mark
        known = self._sessions.pop(mark.id, None)
        if not known or known.told != mark.date:
            dated_by = "import" if mark.date is None else "gateway" if mark.is_dated_by_us else "sender"
            whose, when = (fields["stream"], mark.person), (mark.date or time.time(), dated_by)
            about = About(*whose, *when, fields["fs"], self._species, self._source, fields["unit"])
            is_ours = known.follows_our_clock if known else fields["page"].start < 1 or about.start < EARLIEST_UNIX_S
            known = _Dated(mark.date, about, mark.is_dated_by_us and is_ours)
        self._sessions[mark.id] = known
        if len(self._sessions) > _MOST_SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        return Entry(mark.id, known.about, fields["page"], fields["clock"] != "file")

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
            await self._disk.call(self._store.redate, name, each.about)

    async def _send(self, events: list[Event]) -> None:
        async with self._writing:
            await self._follow_the_clock()
            if entries := [self._entry_for(event) for event in events if event.type == "page"]:
                await self._disk.call(self._store.add, entries)

    async def _watch_the_clock(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_S)
            await self._send([])

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        await self._disk.call(self._store.open)
        watching = asyncio.create_task(self._watch_the_clock())
        try:
            yield Connection(self._send, watching)
        finally:
            watching.cancel()
            await asyncio.shield(self._disk.call(self._store.close))
