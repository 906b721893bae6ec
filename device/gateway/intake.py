"""Takes a source's packets, and applies back-pressure: it slows the source before it drops anything."""

import asyncio
import time
from collections.abc import Callable

from beatgraph.device import limits
from beatgraph.device.errors import BadInputError
from beatgraph.device.gateway.decoder import LARGE, BackgroundDecoder, Undecoded
from beatgraph.device.gateway.dispatcher import Dispatcher
from beatgraph.device.gateway.people import People
from beatgraph.device.gateway.restart.journal import Journal
from beatgraph.device.gateway.restart.memory import Memory
from beatgraph.device.gateway.restart.resume import Resumer
from beatgraph.device.gateway.roster import Roster, Stream
from beatgraph.device.gateway.scheduler import Scheduler
from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.jobs import Job, Pipelines
from beatgraph.device.settings import Settings

_POLL_S = 0.01
_FLOOD_S = 20.0  # for how long one stream's backlog may slow the source of other live streams


class Intake:
    def __init__(
        self, settings: Settings, recipe: Recipe, dispatcher: Dispatcher, journal: Journal | None, will_return: bool
    ) -> None:
        """If a later run `will_return` to the journal, sessions stay open at a stop, and a broker keeps our packets."""
        self._memory = Memory(journal.folder if journal and will_return else None)
        self.identity, self.away_s = self._memory.identity, journal.idle_s() if journal else 0.0
        self._people = People(settings, self._memory) if settings.person else None
        self._memory.names = settings.person
        self._settings, self._dispatcher, self._metrics = settings, dispatcher, dispatcher.metrics
        self._scheduler = Scheduler(pipelines := Pipelines(recipe), dispatcher)
        self._resumer = journal and Resumer(journal, pipelines, self._scheduler, dispatcher, will_return)
        self._submit: Callable[[Job], None] = self._resumer.add if self._resumer else self._scheduler.add
        self._roster, self._decoder = (
            Roster(settings.idle_seconds, self._quiet, self._is_late),
            BackgroundDecoder(self._decoded),
        )
        self._streams, self._holding_up = self._roster.streams, False

    def start(self) -> None:
        clocks = self._resumer.start(self._memory.is_clock_lost) if self._resumer else {}
        for name, arrival_to_unix in clocks.items():
            self._roster.admit(name, arrival_to_unix)
        self._memory.write()

    @property
    def is_journaled(self) -> bool:
        return bool(self.identity and self._resumer and self._resumer.is_kept)

    def explain_gaps(self, advice: str) -> None:
        self._dispatcher.gap_advice = advice

    def take(
        self,
        stream: str,
        origin: str,
        decode: Callable[[], Packet],
        size: int = 0,
        kept: Callable[[], None] | None = None,
    ) -> None:
        known = self._streams.get(stream)
        if known:
            known.last_heard = time.monotonic()
            if not self._scheduler.size:
                known.behind_since = known.last_heard
        if (known and not self._scheduler.size) or self._has_room_for(stream, known, origin):
            if size >= LARGE or stream in self._decoder.waiting:
                if not known:
                    self._roster.admit(stream)
                self._decoder.add(Undecoded(stream, origin, decode, size, kept if self._resumer else None))
                self._scheduler.count(stream, size)
                kept = None if self._resumer else kept
            else:
                try:
                    self._push(stream, origin, decode())
                except BadInputError as problem:
                    self.reject(origin, str(problem))
        if kept:
            kept()

    def reject(self, origin: str, cause: str, count: str = "rejected") -> None:
        self._metrics.problem(count, origin, cause)

    @property
    def full(self) -> bool:
        return self._scheduler.size > limits.QUEUED_BYTES

    async def room(self) -> None:
        while self.full:
            await asyncio.sleep(_POLL_S)

    async def caught_up(self) -> None:
        self._holding_up = True
        await self._scheduler.finished()
        for delivery in self._dispatcher.deliveries:
            await delivery.room()
        self._holding_up = False

    async def finish(self, hurry: asyncio.Event) -> None:
        """Do all that waits, and flush every stream."""
        await self._decoder.finished()
        self._roster.stop()
        self._scheduler.hurry_when(hurry)
        await self._scheduler.finished()
        for job in self._resumer.flush() if self._resumer else (Job("close", name) for name in self._streams):
            self._scheduler.add(job)
            await self._scheduler.finished()

    def close(self) -> None:
        if self._resumer:
            self._memory.write()
            self._resumer.close()

    def _has_room_for(self, name: str, stream: Stream | None, origin: str) -> bool:
        own, most = self._scheduler.sizes.get(name, 0), limits.QUEUED_BYTES
        if stream and own < most / 4:
            stream.behind_since = stream.last_heard
        floods = (
            stream and own > most / 2 and self._roster.n_live > 1 and stream.last_heard > stream.behind_since + _FLOOD_S
        )
        if (floods and not self._scheduler.held_by_a_sink) or (own and self._scheduler.size > 4 * most):
            self.reject(origin, "dropped a packet: this stream sends more than its share", "flooding")
        elif len(name) > limits.NAME_CHARACTERS:
            self.reject(origin, f"its name is over the limit of {limits.NAME_CHARACTERS} characters")
        elif not stream and len(self._streams) >= self._settings.max_streams:
            cause = f"dropped a packet: there are {self._settings.max_streams} streams already (--max-streams)"
            self.reject(origin, cause, "over_limit")
        else:
            return True
        return False

    def _is_late(self, stream: str) -> bool:
        return self._holding_up or self.full or stream in self._decoder.waiting

    def _quiet(self, job: Job) -> None:
        self._submit(job)
        if job.action == "close" and self._dispatcher.view:
            self._dispatcher.view.forget(job.stream)

    def _decoded(self, payload: Undecoded, packet: Packet | BadInputError) -> None:
        if isinstance(packet, Packet):
            self._push(payload.stream, payload.origin, packet)
        else:
            self.reject(payload.origin, str(packet))
        self._scheduler.count(payload.stream, -payload.size)
        if payload.kept:
            payload.kept()

    def _push(self, name: str, origin: str, packet: Packet) -> None:
        stream = self._streams.get(name) or self._roster.admit(name)
        if stream.silent:
            self._roster.wake(stream)
        if packet.chunk.arrival is not None:
            packet.chunk.arrival += stream.shift
        if self._people:
            packet.person = self._people.name_for(packet) or packet.person
        self._metrics.counts["packets"] += 1
        job = "push", name, origin, packet, stream.arrival_to_unix
        number = self._resumer.note(*job) if self._resumer else 0
        if not self._scheduler.at_once(name, packet, stream.arrival_to_unix):
            self._scheduler.add(Job(*job), number)
        if self._resumer:
            self._resumer.review()
