"""Where a session begins. This is the only place where that is decided.

A session is one person at one sender. It ends with another patient or sender, or after half an hour without samples.
A dropout, a reboot or a step of a clock does not end it, so it has a time of its own: seconds from its first sample.
"""

import base64
import hashlib
import logging
import math
from typing import NamedTuple

from beatgraph.device.errors import printable
from beatgraph.device.packet import BETWEEN_SESSIONS_S, EARLIEST_UNIX_S, Packet
from beatgraph.device.sink import SessionMark
from beatgraph.device.stage import Saved, Stage
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
#: After a longer step back, a sender's times are on another clock.
LONGEST_STEP_BACK_S = 10.0


class Moment(NamedTuple):
    """Of one sample."""

    time: float  # on its stream's clock
    clock: str
    heard: float | None  # when it arrived, on our own wall clock; None in a recording


def _name_for(*parts: object) -> str:
    """The same when a journal is played again. It starts with a letter, so no spreadsheet takes it for a number."""
    return "s" + base64.b32encode(hashlib.sha256(repr(parts).encode()).digest()).decode()[:9].lower()


class Sessions(Stage):
    SAVED = ("wearer", "last", "seconds", "is_resumed")

    def __init__(self, stream: str) -> None:
        self._stream = stream
        self.mark: SessionMark | None = None
        self.wearer: str | None = None
        self.is_resumed = False  # from a journal
        self.last: Moment | None = None  # just after its newest sample, as of the last break
        self.seconds = 0.0  # there

    def ends_before(self, packet: Packet, now: Moment, has_rebooted: bool) -> bool:
        """At each break in the stream, with the first sample after it. Otherwise its seconds go on from there."""
        if not (self.mark and self.last):
            return not self.mark
        last, silence_s = self.last, now.time - self.last.time
        counts_on = now.clock == last.clock and not (has_rebooted and now.clock == "device")
        if not (counts_on := counts_on and silence_s > -LONGEST_STEP_BACK_S):
            silence_s = max((now.heard or 0) - (last.heard or math.inf), 0)
        if packet.wearer != self.wearer or silence_s > BETWEEN_SESSIONS_S:
            return True
        if not counts_on:
            self.mark = self.mark._replace(zero=now.time - self.seconds - silence_s)
        return False

    def begin(self, packet: Packet, now: Moment, samples: Array, is_stamped: bool) -> None:
        is_dated_by_us = now.heard is not None and not (is_stamped and now.clock == "unix")
        if now.clock == "file":
            date, seed = packet.epoch and packet.epoch + now.time, (packet.wearer or self._stream,)
        else:
            date = now.heard if is_dated_by_us and is_stamped else now.time
            seed = (f"{self._stream} {date} {self.mark and self.mark.id}",)
        name = _name_for(*seed, round(now.time, 3), samples[:16].tobytes())
        is_another = self.mark is not None or (packet.wearer is not None and now.clock == "unix")
        if self.mark and now.heard is not None:
            why = "half an hour's silence" if packet.wearer == self.wearer else "a change of patient or sender"
            log.info("%s: a new session, %s, begins after %s", printable(self._stream), name, why)
        self.mark = SessionMark(name, packet.person, now.time, date, is_dated_by_us, is_another)
        self.wearer, self.last, self.seconds, self.is_resumed = packet.wearer, None, 0.0, False

    def set_our_clock(self, step_s: float, moves_the_stream: bool) -> bool:
        """It has leapt, as a Pi's does when it first hears the time. False if that may be time that really passed.

        It is, for a session that was dated before a restart: the Pi could not tell for how long it was off.
        """
        mark = self.mark
        if not mark or (self.is_resumed and (mark.date or 0) > EARLIEST_UNIX_S):
            return False
        date = mark.date + step_s if mark.is_dated_by_us and mark.date is not None else mark.date
        self.mark = mark._replace(zero=mark.zero + step_s * moves_the_stream, date=date)
        return True

    def save(self) -> Saved:
        return super().save() | {"mark": self.mark}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self.mark, self.last = saved["mark"] and SessionMark(*saved["mark"]), self.last and Moment(*self.last)
