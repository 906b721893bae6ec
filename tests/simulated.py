"""A whole gateway on a simulated clock. Waiting takes no time, and detection takes just as long as the test says."""

import asyncio
import contextlib
import selectors
import time
import types

from beatgraph.device.gateway import service
from beatgraph.device.gateway.restart import memory
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Connection
from beatgraph.device.source import given
from beatgraph.device.threads import Helper
from beatgraph.history.sink import HistorySink
from beatgraph.stream import Detector, Graph

EPOCH = 1.7e9


class Sink:
    """Keeps each event with the time at which it took it."""

    extras = ()

    def __init__(self, name, seconds_a_batch=0.0, remote=False):
        self.name, self.seconds_a_batch, self.remote, self.taken = name, seconds_a_batch, remote, []

    async def _send(self, events):
        await asyncio.sleep(self.seconds_a_batch)
        self.taken += [event.fields | {"taken_at": time.monotonic()} for event in events]

    @contextlib.asynccontextmanager
    async def connect(self):
        yield Connection(self._send)

    def events(self, stream=None, kind="beat"):
        return [fields for fields in self.taken if fields["type"] == kind and stream in (None, fields["stream"])]

    def samples(self, stream=None):
        return [beat["sample"] for beat in self.events(stream)]


class Bench:
    def __init__(self, monkeypatch, folder):
        self._monkeypatch, self.spool = monkeypatch, folder / "spool"
        self.now = self.wall_step_s = self.seconds_a_sample = 0.0
        self.boot = "first"

    def run(self, *devices, sinks=None, **settings):
        """Each device is an async function of the feed. Gives the first sink; `ok` says whether nothing was lost."""
        sinks = {sink.name: sink for sink in sinks or [Sink("sink")]}

        async def play(feed):
            await asyncio.gather(*(device(feed) for device in devices))

        chosen, recipe = Settings(to=list(sinks), spool=self.spool, **settings), Recipe(Graph.load("default"))
        with self._monkeypatch.context() as patch:
            self._take_over(patch, sinks)
            source = types.SimpleNamespace(run=play, live=True)
            history = [HistorySink(chosen.history, chosen)] if chosen.history else []
            with asyncio.Runner(loop_factory=self._loop) as runner:
                self.ok = runner.run(service.serve(chosen, recipe, source, None, None, *history))
        return next(iter(sinks.values()))

    def _take_over(self, patch, sinks):
        push = Detector.push

        def slow_push(detector, samples):
            self.now += self.seconds_a_sample * len(samples)
            return push(detector, samples)

        async def call_here(_helper, function, *arguments):
            await asyncio.sleep(0)
            return function(*arguments)

        patch.setattr(time, "monotonic", lambda: self.now)
        patch.setattr(time, "time", lambda: EPOCH + self.now + self.wall_step_s)
        patch.setattr(memory, "boot_id", lambda: self.boot)
        patch.setattr(memory, "is_clock_set", lambda: False)
        patch.setattr(Detector, "push", slow_push)
        patch.setattr(Helper, "call", call_here)
        patch.setattr(service, "part_for", lambda *_: types.SimpleNamespace(Sink=lambda url, _: sinks[url]))

    def _loop(self):
        bench = self

        class Leaping(selectors.DefaultSelector):
            def select(self, timeout=None):
                assert timeout is not None, "everything is waiting, and for nothing"
                bench.now += timeout
                return super().select(0)

        return asyncio.SelectorEventLoop(Leaping())


def device(name, signal, size=36, every_s=0.1, start_s=0.0, numbered=True):
    """Sends a signal of 360 Hz in packets, each when it is due."""

    async def play(feed):
        for i, n in enumerate(range(0, len(signal), size)):
            await asyncio.sleep(start_s + (i + 1) * every_s - time.monotonic())
            chunk = Chunk(signal[n : n + size], n if numbered else None, arrival=time.monotonic())
            feed.take(name, name, given(Packet(name, chunk, 360)))

    return play
