"""The ordinary packet simply follows on from the last. It goes through order, clock and detection in one step.

Every stage is left as if the packet had passed it, so an odd packet can take the long way at any time.
`tests/device/pipeline/test_shortcut.py` holds the two ways to the same events and the same state.
"""

from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.detection import Detection
from beatgraph.device.pipeline.events import Events
from beatgraph.device.timing.conventions import Conventions
from beatgraph.device.timing.meter import RateMeter
from beatgraph.device.timing.order import Order
from beatgraph.device.timing.timeline import Timeline

#: The most samples in one step, which is as long as other streams have to wait.
SLICE = 4096


class Shortcut:
    """For the packets that are like `last`, which the stages have just taken with nothing left in hand."""

    __slots__ = ("_conventions", "_detection", "_events", "_like", "_order", "_rate", "_stated_fs", "_timeline")

    def __init__(
        self,
        last: Packet,
        conventions: Conventions,
        rate: RateMeter,
        order: Order,
        timeline: Timeline,
        detection: Detection,
        events: Events,
    ) -> None:
        chunk, self._stated_fs = last.chunk, conventions.fs or last.fs or order.fs
        sender = last.fs, last.clock, last.run, last.wearer, last.battery
        self._like = sender, chunk.samples.shape[1:], chunk.t is None, chunk.n is None
        self._conventions, self._rate, self._order = conventions, rate, order
        self._detection, self._events, self._timeline = detection, events, timeline

    def take(self, packet: Packet) -> bool:
        """False, with nothing changed, if the packet is odd. Its events are left with `Events`."""
        chunk, order = packet.chunk, self._order
        samples, t, arrival = chunk.samples, chunk.t, chunk.arrival
        sender = packet.fs, packet.clock, packet.run, packet.wearer, packet.battery
        like = sender, samples.shape[1:], t is None, chunk.n is None
        start, length = self._detection.end, len(samples)
        if like != self._like or not 0 < samples.size <= SLICE or not self._conventions.agrees_with(chunk, packet.fs):
            return False
        if t is None and (arrival is None or not self._timeline.expects(start + length - 1, arrival)):
            return False
        if not order.take_if_next(chunk):
            return False
        self._conventions.note(chunk)
        self._rate.check(chunk, self._stated_fs)
        if t is not None:
            self._timeline.stamp(start, t)
        elif arrival is not None:
            self._timeline.not_after(start, start + length - 1, arrival)
        self._events.arrival = arrival
        if found := self._detection.go_on(samples):
            self._events.take(found)
        return True
