"""The streams that have been heard: each one's clock, and when it falls silent or is released."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass

from beatgraph.device.pipeline.jobs import Job
from beatgraph.device.system import slept_s

SILENT_AFTER_S = 2.4
_RESTS_AFTER_S = 20.0  # then what a history has in hand of it is written
_SWEEP_S = 0.4


@dataclass(slots=True)
class Stream:
    last_heard: float
    arrival_to_unix: float
    shift: float = 0.0  # from this run's monotonic clock to that of the run which first heard the stream
    silent: bool = False
    rests: bool = False
    behind_since: float = 0.0


class Roster:
    def __init__(self, idle_s: float, submit: Callable[[Job], None], we_are_late: Callable[[str], bool]) -> None:
        """Time for which `we_are_late` with a stream's packets is not held against it."""
        self._idle_s, self._submit, self._we_are_late = idle_s, submit, we_are_late
        self.streams: dict[str, Stream] = {}
        self.n_live = 0
        self._timer: asyncio.TimerHandle | None = None
        self._slept_s = slept_s()

    def admit(self, name: str, earlier_arrival_to_unix: float | None = None) -> Stream:
        """A stream that is resumed keeps the clock of the run that first heard it."""
        self._count_sleep()
        now = time.monotonic()
        own = time.time() - now
        kept = own if earlier_arrival_to_unix is None else earlier_arrival_to_unix
        self.streams[name] = stream = Stream(now, kept, own - kept, silent=True, behind_since=now)
        self.wake(stream)
        return stream

    def wake(self, stream: Stream) -> None:
        stream.silent, stream.rests, self.n_live = False, False, self.n_live + 1
        if self.n_live == 1:
            self._sweep_in(_SWEEP_S)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _sweep_in(self, seconds: float) -> None:
        self.stop()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._sweep)

    def _count_sleep(self) -> None:
        """While a laptop sleeps its monotonic clock stands still, and the wall clock has not leapt."""
        if (seconds := slept_s() - self._slept_s) > 1:
            self._slept_s += seconds
            for stream in self.streams.values():
                stream.shift += seconds

    def _sweep(self) -> None:
        """Runs often only while some stream is live, and not at all when there are none."""
        self._count_sleep()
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
            elif quiet_s > _RESTS_AFTER_S and not stream.rests:
                stream.rests = True
                self._submit(Job("rest", name))
        if self.n_live:
            self._sweep_in(_SWEEP_S)
        elif self.streams:
            waits_s = {False: min(_RESTS_AFTER_S, self._idle_s), True: self._idle_s}
            due = min(stream.last_heard + waits_s[stream.rests] for stream in self.streams.values())
            self._sweep_in(due - now + _SWEEP_S)
