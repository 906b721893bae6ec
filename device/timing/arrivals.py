"""Stamps for intervals that have none, from the arrivals of their packets."""

import math

from beatgraph.device.stage import Stage

_AT_ONCE = 0.15  # a packet that follows the last within this share of its own length is part of a backlog
_AHEAD_S = 5.0


class ArrivalStamps(Stage):
    """A packet in a backlog gets no stamp, since its arrival says nothing of its time.

    A sender may also play a recording faster than it happened. Then its stamps are put forward to where it has got.
    """

    SAVED = ("last_arrival", "earliest", "ahead_s")

    def __init__(self) -> None:
        self.last_arrival = -math.inf
        self.earliest = math.inf  # that the newest beat can have been, on the clock of the stamps
        self.ahead_s = 0.0

    def stamp(self, arrival: float, length_s: float) -> float:
        """Give the stamp of a packet whose intervals add up to `length_s`, or NaN."""
        is_in_a_backlog = arrival - self.last_arrival < _AT_ONCE * length_s
        self.last_arrival = arrival
        if is_in_a_backlog:
            self.earliest += length_s
            return math.nan
        if math.inf > self.earliest > arrival + self.ahead_s + _AHEAD_S:
            self.ahead_s = self.earliest + length_s - arrival
        stamp = arrival + self.ahead_s
        self.earliest = min(self.earliest + length_s, stamp)
        return stamp
