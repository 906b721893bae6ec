"""The stage that gives each packet its sampling rate: as it is stated, or else as its stream's times show it."""

import logging

import numpy as np

from beatgraph.device.errors import BadInputError, printable
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.timing.rate import estimate_rate

log = logging.getLogger(__name__)
_ESTIMATE_FROM_S, _CHECK_FROM_S = 3.0, 10.0
_TOLERANCE, _SAME = 0.05, 0.01
_MOST_POINTS, _MOST_HELD = 4096, 2**20  # packets measured over, and samples kept while the rate is unknown


def is_same_rate(fs: float, other: float) -> bool:
    return abs(fs / other - 1) <= _SAME


class RateMeter:
    def __init__(self, stream: str, forced: float | None) -> None:
        self._name, self._forced = printable(stream), forced
        self.fs: float | None = None
        self.held: list[Packet] = []
        self._points: list[tuple[float, int, int | None]] = []
        self._disagreements = 0  # negative once it has been said

    def reset(self, fs: float | None = None) -> None:
        """Go on from this rate, or from none."""
        self.fs, self.held = fs, []

    def take(self, packet: Packet) -> list[Packet]:
        """The packets that can go on, at the rate `fs`."""
        self.held.append(packet)
        if fs := self._forced or packet.fs or self.fs:
            self.check(packet.chunk, fs)
        elif not (fs := self._estimate(packet.chunk)):
            return []
        self.fs = self.fs if self.fs and is_same_rate(fs, self.fs) else float(fs)
        ready, self.held = self.held, []
        return ready

    def _estimate(self, chunk: Chunk) -> float | None:
        fs = None if chunk.t is None else self._measure(chunk, _ESTIMATE_FROM_S)
        if fs:
            log.info("%s: no rate is stated; its times give %.6g Hz", self._name, fs)
        elif chunk.t is None:
            self.held.pop()
            raise BadInputError("it gives neither a sampling rate nor times; give the rate with --fs")
        elif fs == 0 or sum(len(packet.chunk.samples) for packet in self.held[-64:]) > _MOST_HELD:
            self.held.clear()
            raise BadInputError("its times do not give a sampling rate; give the rate with --fs")
        return fs

    def check(self, chunk: Chunk, fs: float) -> None:
        """Warns, once, if samples come at another rate than this."""
        if self._disagreements >= 0 and (seen := self._measure(chunk, _CHECK_FROM_S, fs)):
            self._disagreements = self._disagreements + 1 if abs(seen / fs - 1) > _TOLERANCE else 0
            if self._disagreements >= (2 if chunk.t is None else 1):  # arrivals may bunch once, after an outage
                said = "%s: the stated rate is %g Hz, but %.4g samples a second arrive; RR will be off"
                log.warning(said, self._name, fs, seen)
                self._disagreements = -1

    def _measure(self, chunk: Chunk, over_s: float, expected: float = 0.0) -> float | None:
        """The rate, each time that enough has been seen to tell it. By arrival, if the sender gives no times."""
        when, points = chunk.arrival if chunk.t is None else chunk.t, self._points
        if when is None:
            return None
        points.append((when, len(chunk.samples), chunk.n))
        if (len(points) < 4 or abs(when - points[0][0]) < over_s) and len(points) < _MOST_POINTS:
            return None
        self._points, n_due = [], expected * (when - points[0][0])
        if abs(sum(point[1] for point in points[:-1]) - n_due) < _TOLERANCE / 2 * n_due:
            return expected  # streams that began together would all stop for the estimate at once
        times, lengths, indices = np.array(sorted(dict.fromkeys(points), key=lambda point: point[0]), float).T
        counts = np.where(np.diff(indices) > 0, np.diff(indices), lengths[:-1])
        return estimate_rate(counts, np.diff(times)) if len(counts) else 0.0
