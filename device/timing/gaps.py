"""How much time passed in a gap between two samples of a stream.

There are up to three witnesses: the sender's stamps, its count of samples, and the arrivals on our own clock. Any of
them can be wrong. A stamp may step, a count may start again, and a backlog arrives late.
"""

import math
from typing import NamedTuple

from beatgraph.device.packet import EARLIEST_UNIX_S
from beatgraph.device.timing.timeline import SILENCE_S

#: After a longer step back, a sender's times are on another clock.
LONGEST_STEP_BACK_S = 10.0
_AGREES_S = 2.0  # two witnesses that differ by less say the same
_AHEAD_S = 60.0  # a sender that kept our time, and is now this far ahead of it, has had its clock set
_UNEXPLAINED_S = 120.0
_WILD_S = 30 * 86400.0  # a stamp this far in the future is wrong, whatever came before it


class Moment(NamedTuple):
    """What is known of when one sample was taken."""

    time: float  # on its stream's clock
    clock: str
    heard: float | None  # when its packet arrived, on our own wall clock; None in a recording
    count_s: float | None = None  # the sender's own count of samples, over the rate
    is_stamped: bool = True  # otherwise `time` was worked out from the arrivals

    @property
    def ahead_s(self) -> float:
        """How far its date lies in our future. Zero if either clock has no date."""
        if self.clock != "unix" or self.heard is None or self.heard < EARLIEST_UNIX_S:
            return 0.0
        return self.time - self.heard


class Gap(NamedTuple):
    seconds: float  # infinite if no witness can tell
    lost_s: float  # of samples that the sender counted, and that never came
    is_clock_step: bool  # the stream's times do not show `seconds`
    is_by_our_clock: bool


def _by_arrival(last: Moment, now: Moment, packet_s: float, queued_s: float) -> float | None:
    if now.heard is None or last.heard is None:
        return None
    if now.heard < last.heard - LONGEST_STEP_BACK_S:  # our clock has been put back, by nobody knows how much
        return math.inf
    return max(now.heard - last.heard - packet_s, queued_s)


def _by_stamps(last: Moment, now: Moment, counted_s: float | None, silent_s: float | None, was_queued: bool) -> float:
    """Give the gap that the stamps show, unless the other witnesses show that the sender's clock has stepped."""
    stamped_s = now.time - last.time
    if silent_s is None:
        return stamped_s
    # We were listening, and heard nothing for much longer. A board's clock may have started again at the same date,
    # and LSL's stands still while a laptop sleeps.
    if stamped_s + _UNEXPLAINED_S < silent_s < math.inf and not was_queued:
        return silent_s
    if counted_s is not None:
        return min(stamped_s, silent_s if silent_s > counted_s + SILENCE_S else counted_s)
    kept_our_time = now.clock == "unix" and abs(last.ahead_s) < SILENCE_S
    if now.ahead_s > (_AHEAD_S if kept_our_time else _WILD_S):
        return min(stamped_s, silent_s)
    return stamped_s


def gap_between(
    last: Moment, now: Moment, packet_s: float, queued_s: float, has_sender_restarted: bool, is_our_clock_lost: bool
) -> Gap:
    """Measure the gap from just after the `last` sample to the first of a packet that lasts `packet_s`.

    That packet may have waited `queued_s` at a broker. Our clock is lost after a reboot of a machine that does not
    know for how long it was off.
    """
    silent_s = math.inf if is_our_clock_lost else _by_arrival(last, now, packet_s, queued_s)
    counted_s = None
    if now.count_s is not None and last.count_s is not None and now.count_s >= last.count_s:
        counted_s = now.count_s - last.count_s
    has_new_clock = (now.clock == "device" and has_sender_restarted) or (now.clock == "lsl" and is_our_clock_lost)
    is_same_clock = now.clock == last.clock and not has_new_clock and now.time > last.time - LONGEST_STEP_BACK_S
    has_stamps = is_same_clock and now.is_stamped and last.is_stamped
    if has_stamps:
        seconds = _by_stamps(last, now, counted_s, silent_s, queued_s > 0)
    elif counted_s is not None and silent_s == math.inf:
        seconds = counted_s
    elif is_same_clock and silent_s != math.inf:
        seconds = max(now.time - last.time, counted_s or -math.inf)
    else:
        seconds = max(silent_s or 0.0, counted_s or 0.0)
    is_clock_step = not is_same_clock or abs(now.time - last.time - seconds) > _AGREES_S
    seconds = max(seconds, 0.0)
    return Gap(seconds, min(counted_s or 0.0, seconds), is_clock_step, not has_stamps and counted_s is None)
