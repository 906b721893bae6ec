"""A pipeline for each stream, and the jobs that it is given. A fault in one never ends another."""

import logging
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from beatgraph.device.errors import printable
from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.intervals import IntervalPipeline
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.sink import Event
from beatgraph.device.stage import Saved

log = logging.getLogger(__name__)
_MOST_RELEASED = 2_000  # each holds a few kB
_ECG_STOPPED_S = 10.0
AnyPipeline: TypeAlias = Pipeline | IntervalPipeline


class Job(NamedTuple):
    #: `push`; `silent`, and a while later `rest`; `release` the packets that are held; `close`; or `suspend`, if the
    #: gateway stops and is to resume it. That it does with `restart`, or `reboot` if the machine has lost the time.
    action: str
    stream: str
    origin: str = ""
    packet: Packet | None = None
    arrival_to_unix: float = 0.0
    replayed: bool = False  # from the journal


class Outcome(NamedTuple):
    events: list[Event]
    origin: str = ""
    counts: dict[str, float] | None = None  # what to add to the totals
    rejected: str | None = None  # why


def start_afresh(by_stream: dict[str, AnyPipeline], stream: str, origin: str) -> Outcome:
    """While an exception is handled: a bug that one stream hit must not end the others."""
    log.exception("%s: starting afresh after an internal error", printable(stream))
    by_stream.pop(stream, None)
    return Outcome([], origin, rejected="internal error")


class Pipelines:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.by_stream: dict[str, AnyPipeline] = {}
        #: The sessions of streams that were closed, the oldest first. Such a stream may be back in time to go on.
        self.released: dict[str, Saved] = {}

    def restore(self, stream: str, saved: Saved) -> AnyPipeline:
        """From a journal."""
        pipeline = (IntervalPipeline if "interval_run" in saved else Pipeline)(stream, self.recipe)
        pipeline.restore(saved)
        self.released.pop(stream, None)
        self.by_stream[stream] = pipeline
        if not pipeline.is_running:
            self._release(stream)
        return pipeline

    def _release(self, stream: str) -> None:
        if (pipeline := self.by_stream.pop(stream, None)) and (saved := pipeline.save()):
            self.released[stream] = saved
        if len(self.released) > _MOST_RELEASED:
            del self.released[next(iter(self.released))]

    def steps(self, job: Job) -> Iterator[Outcome]:
        """Each step is a short piece of work."""
        action, stream, origin, packet, arrival_to_unix, replayed = job
        kind = IntervalPipeline if packet and packet.signal != "ecg" else Pipeline
        if packet and (pipeline := self.by_stream.get(stream)) and not isinstance(pipeline, kind):
            if isinstance(pipeline, Pipeline) and (packet.chunk.arrival or 0) < pipeline.heard_at + _ECG_STOPPED_S:
                return  # a sender that gives both is read by its ECG
            yield from self.steps(Job("close", stream, origin, replayed=replayed))
        if not (pipeline := self.by_stream.get(stream)):
            pipeline = self.by_stream[stream] = kind(stream, self.recipe)
            pipeline.restore(self.released.pop(stream, {}))
        counts, origin = pipeline.counts.__dict__, origin or stream
        reported = counts.copy()
        try:
            for findings in pipeline.steps(action, packet, arrival_to_unix):
                yield Outcome([found.event(replayed) for found in findings])
            for cause in pipeline.rejected():
                yield Outcome([], origin, rejected=cause)
            if action in ("close", "suspend") or (action in ("restart", "reboot") and not pipeline.is_running):
                self._release(stream)
        except Exception:
            yield start_afresh(self.by_stream, stream, origin)
        if counts != reported:
            yield Outcome([], origin, {name: n - reported[name] for name, n in counts.items()})
