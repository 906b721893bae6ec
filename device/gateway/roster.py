"""The streams that have been heard: each one's clock, and when it falls silent or is released."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass

from beatgraph.device.pipeline.jobs import Job

SILENT_AFTER_S = 2.4
_SWEEP_S = 0.4


@dataclass(slots=True)
class Stream:
    last_heard: float
    arrival_to_unix: float
    shift: float = 0.0  # from this run's monotonic clock to that of the run which first heard the stream
    silent: bool = False
    behind_since: float = 0.0


class Roster:
    def __init__(self, idle_s: float, submit: Callable[[Job], None], we_are_late: Callable[[str], bool]) -> None:
        """Time for which `we_are_late` with a stream's packets is not held against it."""
        self._idle_s, self._submit, self._we_are_late = idle_s, submit, we_are_late
        self.streams: dict[str, Stream] = {}
        self.n_live = 0
        self._timer: asyncio.TimerHandle | None = None

    def admit(self, name: str, earlier_arrival_to_unix: float | None = None) -> Stream:
        """A stream that is resumed keeps the clock of the run that first heard it."""
        now = time.monotonic()
        own = time.time() - now
        kept = own if earlier_arrival_to_unix is None else earlier_arrival_to_unix
        self.streams[name] = stream = Stream(now, kept, own - kept, silent=True, behind_since=now)
        self.wake(stream)
        return stream

    def wake(self, stream: Stream) -> None:
        stream.silent, self.n_live = False, self.n_live + 1
        if self.n_live == 1:
            self._sweep_in(_SWEEP_S)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _sweep_in(self, seconds: float) -> None:
        self.stop()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._sweep)

    def _sweep(self) -> None:
        """Runs often only while some stream is live, and not at all when there are none."""
        now = time.monotonic()
        arrival_to_unix = time.time() - now
        for name, stream in list(self.streams.items()):
            # A Pi's clock leaps forward when it first hears the time. A leap back would put beats out of order.
            if arrival_to_unix - stream.shift > stream.arrival_to_unix + 0.5:
                stream.arrival_to_unix = arrival_to_unix - stream.shift
            if self._we_are_late(name):
                stream.last_heard = now
            quiet_s = now - stream.last_heard
            if quiet_s > SILENT_AFTER_S and not stream.silent:
                stream.silent, self.n_live = True, self.n_live - 1
                self._submit(Job("silent", name))
            if quiet_s > self._idle_s and stream.silent:
                del self.streams[name]
                self._submit(Job("close", name))
        if self.n_live:
            self._sweep_in(_SWEEP_S)
        elif self.streams:
            oldest = min(stream.last_heard for stream in self.streams.values())
            self._sweep_in(oldest + self._idle_s - now + _SWEEP_S)
