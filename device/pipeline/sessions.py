"""Where a session begins. This is the only place where that is decided.

A session is one person at one sender. Another patient, person, sender, rate or number of leads begins a new one. So
does a *break* that `goes_on` finds too long: the time between two usable beats, whether or not samples came in it.
A step of a clock is no break, so a session has a time of its own: seconds from its first sample.

Samples may go on coming after a break has ended a session, as from a board that lies on a table. They are nobody's, and
are kept as an *interlude* until a usable beat begins the next session. Events in an interlude already name that one.
"""

import base64
import hashlib
import logging

from beatgraph.device.errors import printable
from beatgraph.device.packet import BETWEEN_SESSIONS_S, EARLIEST_UNIX_S, Packet
from beatgraph.device.sink import SessionMark
from beatgraph.device.stage import Saved, Stage
from beatgraph.device.timing.gaps import LONGEST_STEP_BACK_S, Gap, Moment, gap_between
from beatgraph.device.timing.meter import is_same_rate
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
#: Nobody else has put a strap on in a shorter break.
SHORT_BREAK_S = 120.0
#: A date that lies further in the future is not believed.
FUTURE_S = 3600.0
_NEARLY_S = 0.5
_SET_RIGHT_S = 5.0  # a sender's clock that steps to within this of ours has just learned the time


def goes_on(break_s: float, is_known: bool, lost_s: float = 0.0) -> bool:
    """Tell whether a session survives a break.

    The person `is_known` if they are named or keep a patient ID, and in a recording. For `lost_s` of the break, packets
    were only lost, as the sender's count of samples shows.
    """
    return break_s <= BETWEEN_SESSIONS_S and (is_known or break_s - lost_s < SHORT_BREAK_S)


def name_for(*parts: object) -> str:
    """Make a session's ID. It starts with a letter, so no spreadsheet takes it for a number."""
    return "s" + base64.b32encode(hashlib.sha256(repr(parts).encode()).digest()).decode()[:9].lower()


class Sessions(Stage):
    SAVED = (
        *("wearer", "shape", "is_known", "is_live", "last", "seconds", "usable_at", "lost_s", "is_interlude"),
        *("is_resumed", "restart", "doubtful_break", "began_in_a_queue"),
    )

    def __init__(self, stream: str) -> None:
        self._stream = stream
        self.mark: SessionMark | None = None
        self.wearer: str | None = None
        self.shape: list[float] | None = None  # the rate and the number of leads
        self.is_known = self.is_live = self.is_interlude = False
        self.last: Moment | None = None  # just after its newest sample, as of the last gap
        self.seconds = 0.0  # at that moment
        self.usable_at: float | None = None  # the seconds of its newest usable beat
        self.lost_s = 0.0  # of packets, since that beat
        self.is_resumed = False  # it began before the gateway last started
        self.began_in_a_queue = False  # its first packet had waited at a broker, so its arrival is no date
        #: `restart` or `reboot`, if the gateway has been through one since the newest sample.
        self.restart: str | None = None
        #: The end and the length of a break that spanned a restart, and that only our own clock has measured.
        self.doubtful_break: list[float] | None = None

    @property
    def notes_mark(self) -> SessionMark:
        """The mark under which episodes, summaries and pages are kept. An interlude has an ID of its own for them."""
        assert self.mark
        return self.mark._replace(id=name_for(self.mark.id, "interlude")) if self.is_interlude else self.mark

    def note_restart(self, kind: str) -> None:
        self.is_resumed = True
        self.restart = "reboot" if "reboot" in (kind, self.restart) else kind

    def note_samples(self) -> None:
        self.restart = None

    def note_end(self, last: Moment, seconds: float) -> None:
        self.last, self.seconds = last, seconds

    def note_usable_beat(self, seconds: float) -> None:
        self.usable_at, self.lost_s = seconds, 0.0

    def has_lapsed(self, seconds: float) -> bool:
        """Tell whether the break that lasts up to this moment has ended the session."""
        if not self.is_live or self.usable_at is None:
            return False
        return not goes_on(seconds - self.usable_at, self.is_known, self.lost_s)

    def ends_before_beat(self, seconds: float) -> bool:
        """Tell whether a usable beat at this moment begins a new session."""
        if self.usable_at is None:
            return self.is_live and (self.is_interlude or seconds >= SHORT_BREAK_S)
        return self.has_lapsed(seconds)

    def cause_of_end(self, packet: Packet, fs: float, now: Moment, packet_s: float, has_restarted: bool) -> str:
        """Say why a new session begins with this first packet after a gap. If none does, move on to that packet."""
        if not (self.mark and self.last):
            return "" if self.mark else "its first samples"
        if (packet.wearer, packet.person) != (self.wearer, self.mark.person):
            return "a change of person or sender"
        if self.shape and not (is_same_rate(fs, self.shape[0]) and packet.n_leads == self.shape[1]):
            return "a change of rate or leads"
        gap = gap_between(self.last, now, packet_s, packet.queued_s, has_restarted, self.restart == "reboot")
        self.lost_s += gap.lost_s
        if not goes_on(gap.seconds, is_known=True) or self.has_lapsed(self.seconds + gap.seconds):
            return "a break of unknown length" if gap.seconds == float("inf") else "a break"
        self._pass(gap, now)
        return ""

    def _pass(self, gap: Gap, now: Moment) -> None:
        assert self.mark and self.last
        seconds = self.seconds + gap.seconds
        if self.restart and gap.is_by_our_clock:
            end = seconds if gap.is_clock_step else now.time - self.mark.zero
            self.doubtful_break = [end, seconds - (self.usable_at or 0.0)]
        if gap.is_clock_step:
            self.mark = self.mark._replace(zero=now.time - seconds)
            is_set_right = now.is_stamped and 0 < abs(now.ahead_s) < _SET_RIGHT_S < abs(self.last.ahead_s)
            if is_set_right and not self.mark.is_dated_by_us:
                self.mark = self.mark._replace(date=self.mark.zero)

    def begin(self, packet: Packet, fs: float, now: Moment, samples: Array, cause: str) -> None:
        """Begin a session with these samples, which came after a gap."""
        self.is_live = now.clock != "file"
        if self.is_live:
            name = self._next_name(now, samples[:16].tobytes())
        else:  # so that a history knows a recording that it has already
            name = name_for(packet.wearer or self._stream, round(now.time, 3), samples[:16].tobytes())
        date, is_dated_by_us = self._date_of(now) if self.is_live else (packet.epoch and packet.epoch + now.time, False)
        if self.mark and self.is_live:
            log.info("%s: a new session, %s, begins after %s", printable(self._stream), name, cause)
        is_another = self.mark is not None or (packet.wearer is not None and now.clock == "unix")
        self._start(SessionMark(name, packet.person, now.time, date, is_dated_by_us, is_another))
        self.began_in_a_queue = bool(packet.queued_s) and now.is_stamped and is_dated_by_us
        self.wearer, self.shape = packet.wearer, [fs, packet.n_leads]
        self.is_known = not self.is_live or packet.has_patient_id or packet.person is not None

    def begin_within(self, now: Moment, is_interlude: bool) -> None:
        """Begin an interlude or a session at this moment, while the samples go on."""
        assert self.mark
        name = self.mark.id if self.is_interlude else self._next_name(now)
        if not is_interlude:
            log.info("%s: a new session, %s, begins after a break", printable(self._stream), name)
        self.last = None
        self._start(SessionMark(name, self.mark.person, now.time, *self._date_of(now), True))
        self.is_interlude = is_interlude

    def _start(self, mark: SessionMark) -> None:
        self.mark = mark
        self.last = self.usable_at = self.doubtful_break = None
        self.seconds = self.lost_s = 0.0
        self.is_resumed = self.is_interlude = self.began_in_a_queue = False

    def _next_name(self, now: Moment, samples: bytes = b"") -> str:
        """Give an ID that is the same when a journal is played again.

        A board's clock may start at the same date at each boot, so the arrival counts too if the stamp differs.
        """
        date = now.heard if now.is_stamped and now.clock != "unix" and now.heard is not None else now.time
        seed = f"{self._stream} {date} {self.mark and self.mark.id}", round(now.time, 3), samples
        is_our_time = not now.is_stamped or now.clock != "unix" or 0 < abs(now.ahead_s) < _SET_RIGHT_S
        return name_for(*seed) if is_our_time else name_for(*seed, now.heard)

    def _date_of(self, now: Moment) -> tuple[float, bool]:
        """Give the date of a live session that begins now, and whether it is by our own clock."""
        if now.heard is None or not now.is_stamped:
            return now.time, now.heard is not None
        if now.clock != "unix":
            return now.heard, True
        last = self.last
        has_gone_back = last and last.clock == "unix" and now.time < last.time - LONGEST_STEP_BACK_S
        if now.ahead_s > FUTURE_S or (has_gone_back and now.ahead_s < -_SET_RIGHT_S):
            cause = "lies in the future" if now.ahead_s > 0 else "has started again"
            log.warning("%s: its clock %s, so this session is dated by ours", printable(self._stream), cause)
            return now.heard, True
        return now.time, False

    def set_our_clock(self, step_s: float, moves_the_stream: bool) -> float | None:
        """Follow a leap of our wall clock, as a Pi's makes when it first hears the time.

        The leap may show that a break across a restart was longer than it seemed. Then the session is split after that
        break, and this gives the seconds at which the new one begins.
        """
        mark, doubtful = self.mark, self.doubtful_break
        assert mark
        had_a_date = self.is_resumed and (mark.date or 0) > EARLIEST_UNIX_S
        if had_a_date and self.restart:  # no sample has come since, so the leap is time in which the machine was off
            return None
        date = mark.date
        if date is not None and mark.is_dated_by_us and not had_a_date:
            date += step_s
        self.mark = mark = mark._replace(zero=mark.zero + step_s * moves_the_stream, date=date)
        if not (had_a_date and doubtful and date) or goes_on(doubtful[1] + step_s, self.is_known):
            return None
        at, usable_at = doubtful[0], self.usable_at
        name = name_for(mark.id, at)
        log.info("%s: the machine was off for longer than it knew, so %s began then", printable(self._stream), name)
        self._start(SessionMark(name, mark.person, mark.zero + at, date + at + step_s, True, True, (mark.id, at)))
        self.usable_at = usable_at - at if usable_at and usable_at > at else None
        return at

    def note_arrival(self, seconds: float, heard: float) -> None:
        """Date a session that began in a backlog further back, if it would otherwise reach into the future."""
        mark = self.mark
        if self.began_in_a_queue and mark and mark.date and mark.date + seconds > heard + _NEARLY_S:
            self.mark = mark._replace(date=heard - seconds)

    def move_zero(self, zero: float) -> None:
        """Follow a step back of the stream's clock that came with no gap."""
        assert self.mark
        self.mark = self.mark._replace(zero=zero)

    def save(self) -> Saved:
        return super().save() | {"mark": self.mark}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self.mark = saved["mark"] and SessionMark(*saved["mark"])
        self.last = self.last and Moment(*self.last)
