"""The stage that works out what a sender means by `n` and `t`, from how they change from one packet to the next.

The first two packets decide, but a small unit of time takes a third, since one step of 280 could as well be a gap.
After that it takes three in a row to show that they misled.
"""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from beatgraph.device.errors import printable
from beatgraph.device.packet import EARLIEST_UNIX_S, Chunk, Packet
from beatgraph.device.stage import Stage

log = logging.getLogger(__name__)
_COUNTER_SIZES, _MOST_SKIPPED = (2**8, 2**16, 2**32), 64
_MIDDLE_RATE = 1800.0  # every rate that can work is nearer to this than to a thousand times more or less
_OVERRULED_BY, _LONG_PACKET_S = 3, 5.0
_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
#: Whole numbers that keep step with the samples are seconds, which may be exact or rounded.
_SOME_SECONDS, _KINDS_OF_SECONDS = "some seconds", ("some seconds", "seconds", "whole seconds")
_NEVER_SECONDS = 1e11  # from here on, as a date, the year 5000
_NEWS = {
    "packets": "`n` counts packets, not samples",
    "nothing": "`n` is no sample's index, so it is passed over",
    "whole seconds": "`t` is in whole seconds, so a gap under a second cannot be seen",
    **{unit: f"`t` is in {unit}" for unit in _UNITS[1:]},
}


def _needs_reading(chunk: Chunk) -> bool:
    """Not if it has neither `n` nor `t`, or if its protocol has settled what they mean."""
    return not (chunk.in_order or chunk.key is not None or (chunk.n is None and chunk.t is None))


def _reading_of_n(last: Chunk, chunk: Chunk) -> str | None:
    if last.n is None or chunk.n is None:
        return None
    if chunk.n - last.n == len(last.samples):
        return "samples"
    if chunk.n - last.n == 1:
        return "packets"
    lengths = (last.n, chunk.n) == (len(last.samples), len(chunk.samples))
    repeat = last.t == chunk.t and np.array_equal(last.samples, chunk.samples, equal_nan=True)
    return "nothing" if (lengths or chunk.n == last.n) and not repeat else None


def _reading_of_t(last: Chunk, chunk: Chunk, fs: float | None) -> str | None:
    if last.t is None or chunk.t is None or chunk.t < last.t:
        return None
    step, length_s = chunk.t - last.t, len(last.samples) / (fs or _MIDDLE_RATE)
    power = round(math.log(step / length_s, 1000)) if step else 0
    if 0 < power < len(_UNITS) and (not fs or 0.25 < step / length_s / 1000**power < 4):
        return _UNITS[power]
    if chunk.t % 1 or last.t % 1:
        return "seconds" if power == 0 else None
    if not step:
        return None if np.array_equal(last.samples, chunk.samples, equal_nan=True) else "whole seconds"
    return "whole seconds" if fs and 0.01 < abs(step - length_s) < 0.99 else _SOME_SECONDS if power == 0 else None


def units_a_second(step: float, length_s: float) -> int:
    """Give the unit of stamps that rose by `step` over intervals that last `length_s`: 1, 1000 and so on."""
    scales = (1000**power for power in range(1, len(_UNITS)))
    return next((scale for scale in scales if 0.25 < step / length_s / scale < 4), 1)


@dataclass
class Conventions(Stage):
    SAVED = ("readings", "counted")
    stream: str
    fs: float | None
    readings: dict[str, str] = field(default_factory=dict)
    counted: list[int] | None = None  # the last packet's number, index and length
    held: list[Packet] = field(default_factory=list)
    _last: Chunk | None = None
    _dissent: dict[str, tuple[str, int]] = field(default_factory=dict)  # another reading, and its votes in a row

    def take(self, packet: Packet) -> list[Packet]:
        """The packets that can go on, with `n` as an index and `t` in seconds."""
        chunk, fs = packet.chunk, self.fs or packet.fs
        if not _needs_reading(chunk):
            return [*self.release(), packet] if self.held else [packet]
        last, self._last = self._last, chunk
        if last:
            self._vote("n", _reading_of_n(last, chunk), 1)
            reading = _reading_of_t(last, chunk, fs)
            self._vote("t", reading, 1 + (reading in _UNITS[1:] and (chunk.t or 0) < _NEVER_SECONDS))
        is_unsettled = "t" in self._dissent and "t" not in self.readings if last else not self.readings
        if is_unsettled and len(self.held) < _OVERRULED_BY and len(chunk.samples) < _LONG_PACKET_S * (fs or math.inf):
            self.held.append(packet)
            return []
        return [*self.release(), self._read(packet)] if self.held else [self._read(packet)]

    @property
    def are_plain(self) -> bool:
        """`n` is an index and `t` is in seconds, and the last packet did not say otherwise."""
        return set(self.readings.values()) <= {"samples", "seconds", _SOME_SECONDS} and not (self.held or self._dissent)

    def agrees_with(self, chunk: Chunk, fs: float | None) -> bool:
        """Whether `take` would learn nothing from it, given that they `are_plain`."""
        if not _needs_reading(chunk):
            return True
        last = self._last
        if not last or (chunk.n is not None and ("n" not in self.readings or last.n != chunk.n - len(last.samples))):
            return False
        return chunk.t is None or _reading_of_t(last, chunk, self.fs or fs) in self._agreeing("t")

    def note(self, chunk: Chunk) -> None:
        """Instead of `take`, for one that it `agrees_with`."""
        if _needs_reading(chunk):
            self._last = chunk

    def release(self) -> list[Packet]:
        held, self.held = self.held, []
        return [self._read(packet) for packet in held]

    def _agreeing(self, name: str) -> tuple[str | None, ...]:
        own = self.readings.get(name)
        return (None, own, _SOME_SECONDS) if own in _KINDS_OF_SECONDS else (None, own)

    def _vote(self, name: str, reading: str | None, at_first: int) -> None:
        """It takes so many votes in a row `at_first`, while there is no reading."""
        own, (other, votes) = self.readings.get(name), self._dissent.get(name, (None, 0))
        if reading in self._agreeing(name):
            if reading and (reading == own or other not in _KINDS_OF_SECONDS):
                self._dissent.pop(name, None)
            return
        assert reading
        votes = 1 + votes * (other == reading or {other, reading} <= set(_KINDS_OF_SECONDS))
        self._dissent[name] = reading, votes
        refines = own == _SOME_SECONDS and reading in _KINDS_OF_SECONDS
        if refines or votes >= (_OVERRULED_BY if own else at_first):
            self.readings[name] = reading
            del self._dissent[name]
            if reading in _NEWS:
                log.info("%s: %s", printable(self.stream), _NEWS[reading])

    def _read(self, packet: Packet) -> Packet:
        chunk, n_is, t_is = packet.chunk, self.readings.get("n", "samples"), self.readings.get("t", "seconds")
        t_is = "seconds" if t_is == _SOME_SECONDS else t_is
        if n_is == "samples" and t_is == "seconds":
            return packet
        if chunk.n is not None and n_is != "samples":
            chunk = replace(chunk, n=self._index(chunk.n, len(chunk.samples)) if n_is == "packets" else None)
        if chunk.t is not None and t_is == "whole seconds":
            chunk = replace(chunk, t=chunk.t + 1, t_step=1.0, in_order=chunk.n is None)
        elif chunk.t is not None and t_is != "seconds":
            t = chunk.t / 1000 ** _UNITS.index(t_is)
            return replace(packet, chunk=replace(chunk, t=t), clock="unix" if t >= EARLIEST_UNIX_S else "device")
        return replace(packet, chunk=chunk)

    def _index(self, number: int, length: int) -> int:
        last, index, last_length = self.counted or (0, 0, length)
        steps = number - last
        for size in _COUNTER_SIZES if self.counted else ():
            if max(number, last) < size and size - abs(steps) < _MOST_SKIPPED:
                steps -= int(math.copysign(size, steps))
        index += steps * (last_length if steps > 0 else length)
        self.counted = [number, index if index >= 0 else number * length, length]
        return self.counted[1]
