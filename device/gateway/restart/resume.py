"""Keeps a gateway's journal, and starts its pipelines from it."""

import asyncio
import logging
from collections import deque
from collections.abc import Iterator

from beatgraph.device.errors import printable
from beatgraph.device.gateway.dispatcher import Dispatcher
from beatgraph.device.gateway.restart.journal import Journal, Record
from beatgraph.device.gateway.restart.upgrade import upgraded
from beatgraph.device.gateway.scheduler import Scheduler
from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.jobs import Job, Pipelines
from beatgraph.device.stage import Saved

log = logging.getLogger(__name__)
_BYTES_A_STREAM = 2**20  # of jobs, before the states are written again: several minutes' worth
_RETRY_S = 0.2


def _job(record: Record) -> Job:
    action, origin, packet, arrival_to_unix = record.content
    return Job(action, record.stream, origin, packet and Packet.restore(packet), arrival_to_unix)


class Resumer:
    def __init__(
        self, journal: Journal, pipelines: Pipelines, scheduler: Scheduler, dispatcher: Dispatcher, will_return: bool
    ) -> None:
        """A cluster's worker has a journal even if no later run `will_return` to it, since Ray starts it again."""
        self._will_return = will_return
        self._journal, self._pipelines, self._scheduler, self._dispatcher = journal, pipelines, scheduler, dispatcher
        self._changed = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []
        self._safe = self._marked_events = self._served_events = 0
        #: While one sink has stalled, the last job whose events each of the others has got, by its name.
        self._safe_at: dict[str, int] = {}
        self._last_states: dict[str, Saved] = {}

    def start(self, is_clock_lost: bool) -> dict[str, float]:
        """Do again what the last run did, and give out the events that were not safe. Return each stream's clock."""
        clocks, unsafe = dict[str, float](), deque[Record]()
        for record in self._journal.read():
            if record.kind != "safe":
                unsafe.append(record)
            elif type(record.content) is int and record.stream:
                self._safe_at[record.stream] = record.content
            elif type(record.content) is int:
                self._safe = max(self._safe, record.content)
            while unsafe and unsafe[0].number <= self._safe:
                self._try_to_replay(unsafe.popleft(), clocks)
        for record in unsafe:
            self._try_to_replay(record, clocks)
        if clocks:
            log.info("resuming %d stream%s", len(clocks), "s" * (len(clocks) > 1))
        self._journal.turn()
        for stream in {*self._pipelines.by_stream, *self._pipelines.released, *self._scheduler.waiting}:
            self.add(Job("reboot" if is_clock_lost else "restart", stream))
        self._tasks = [asyncio.create_task(self._mark_safe()), asyncio.create_task(self._renew())]
        return clocks

    def _try_to_replay(self, record: Record, clocks: dict[str, float]) -> None:
        try:
            self._replay(record, clocks)
        except Exception as problem:  # a journal of version 1 has no checksums, and may hold anything
            log.warning("%s: cannot resume, so it starts afresh: %s", printable(record.stream), printable(problem))

    def _replay(self, record: Record, clocks: dict[str, float]) -> None:
        if record.kind == "state" and record.number <= self._safe:
            if (pipeline := self._pipelines.restore(record.stream, upgraded(record.content))).is_running:
                clocks[record.stream] = pipeline.events.arrival_to_unix
        elif record.kind == "job":
            job = _job(record)
            if job.packet:
                clocks[job.stream] = job.arrival_to_unix
            elif job.action == "close":
                clocks.pop(job.stream, None)
            if record.number <= self._safe:
                list(self._pipelines.steps(job))
            else:
                served = frozenset(name for name, through in self._safe_at.items() if record.number <= through)
                self._scheduler.add(job._replace(replayed=True), record.number, served)

    @property
    def is_kept(self) -> bool:
        return not self._journal.is_failing

    def add(self, job: Job) -> None:
        self._scheduler.add(job, self.note(*job[:5]))
        self.review()

    def note(self, action: str, stream: str, origin: str, packet: Packet | None, arrival_to_unix: float) -> int:
        """Writes a job down, and gives its number. Call `review` once it is done or scheduled."""
        return self._journal.write("job", stream, [action, origin, packet and packet.save(), arrival_to_unix])

    def review(self) -> None:
        if self._dispatcher.n_events > self._marked_events or self._scheduler.waiting:
            self._changed.set()

    def _is_long(self) -> bool:
        return self._journal.n_bytes > _BYTES_A_STREAM * max(len(self._pipelines.by_stream), 1)

    async def _all_safe(self) -> None:
        through, self._marked_events = self._scheduler.done_through(self._journal.number), self._dispatcher.n_events
        if through > self._safe:
            await self._dispatcher.passed(even_stalled=True)
            self._safe = through
            self._journal.write("safe", "", through)

    def _mark_served_sinks(self) -> None:
        """A history may be away for hours. A restart then gives its events again, but not to the other sinks."""
        deliveries, through = self._dispatcher.deliveries, self._scheduler.done_through(self._journal.number)
        if any(each.backlog.in_memory for each in deliveries) and self._dispatcher.n_events > self._served_events:
            self._served_events = self._dispatcher.n_events
            for name in (each.sink.name for each in deliveries if not each.backlog.in_memory):
                self._journal.write("safe", name, through)

    async def _mark_safe(self) -> None:
        while True:
            self._changed.clear()
            await self._all_safe()
            await (asyncio.sleep(_RETRY_S) if self._scheduler.waiting else self._changed.wait())

    async def _renew(self) -> None:
        """One stream at a time, each at a moment when it has nothing in hand."""
        released = self._pipelines.released
        while True:
            streams = {*self._pipelines.by_stream, *self._scheduler.waiting, *released}
            while streams:
                for stream in list(streams):
                    pipeline = self._pipelines.by_stream.get(stream)
                    if stream not in self._scheduler.waiting and not (pipeline and pipeline.is_holding):
                        self._journal.write("state", stream, pipeline.save() if pipeline else released.get(stream, {}))
                        streams.remove(stream)
                        await asyncio.sleep(0)
                await asyncio.sleep(_RETRY_S if streams else 0)
            last_state = self._journal.number
            while self._safe < last_state:
                self._changed.set()
                await asyncio.sleep(_RETRY_S)
                self._mark_served_sinks()
            self._journal.forget_older_files()
            await asyncio.sleep(10 * _RETRY_S * self._journal.is_failing)
            while not (self._is_long() or self._journal.is_failing):
                await asyncio.sleep(10 * _RETRY_S)
                self._mark_served_sinks()
            self._journal.turn()

    def flush(self) -> Iterator[Job]:
        """Gives the jobs that end each stream. Its state from just before is kept, with what they gave."""
        for task in self._tasks:
            task.cancel()
        for stream, pipeline in list(self._pipelines.by_stream.items()):
            yield Job("release", stream)
            state = pipeline.save()
            yield Job("suspend" if self._will_return else "close", stream)
            if "events" in state:
                pipeline.events.mark_as_given(state)
                self._last_states[stream] = state | pipeline.events.save_session()

    def close(self) -> None:
        """If some events never left memory, the journal stays as it is, and the next run makes them again."""
        if not any(delivery.backlog.in_memory for delivery in self._dispatcher.deliveries):
            self._journal.turn()
            for stream, state in (self._pipelines.released | self._last_states).items():
                self._journal.write("state", stream, state)
            self._journal.write("safe", "", self._journal.number)
            self._journal.forget_older_files()
        self._served_events = -1
        self._mark_served_sinks()
        self._journal.close()
