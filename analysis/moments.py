"""`--from` and `--until`: seconds from the first sample, a date, a time of day in each session, or a marker."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple, TypeAlias

from beatgraph.analysis.beats import Beats
from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.markers import Marker
from beatgraph.device.files.sessions import Session

_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?")
_DAY_S = 86_400


class _Clock(NamedTuple):
    """A time of day; or, in a recording with no date, the time since its start."""

    seconds: float


_Moment: TypeAlias = float | datetime | _Clock | None


def _parsed(text: str | None, flag: str) -> _Moment:
    if text is None:
        return None
    if clock := _CLOCK.fullmatch(text):
        return _Clock(3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0))
    try:
        return float(text) if re.fullmatch(r"\d+\.?\d*(e\d+)?|\.\d+", text) else datetime.fromisoformat(text)
    except ValueError:
        raise UserError(f"{flag} {printable(text)}: expected seconds, 23:30, 2026-03-01T23:30, or a marker") from None


def _by_marker(text: str | None, flag: str, markers: Sequence[Marker], after: float) -> tuple[str | None, float]:
    """The same in seconds, if it is a marker's text; and those seconds. A number is one only after `marker:`."""
    try:
        _parsed(text, flag)
    except UserError as problem:
        wanted = (text or "").removeprefix("marker:").split()
        for marker in (each for each in markers if each.text.split() == wanted and each.time > after):
            return f"{max(marker.time, 0):f}", marker.time
        texts = ", ".join(printable(each, 30) for each in list(dict.fromkeys(each.text for each in markers))[:20])
        later = " that comes after --from" * (after > -math.inf)
        raise UserError(f"{problem}{later}; {f'its markers are {texts}' if texts else 'there are none'}") from None
    return text, after


def _times_of_day(clock: _Clock, session: Session) -> list[float]:
    """In each of the session's days, and in those either side."""
    assert session.date
    first = session.date.replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    days = range(-1, int((session.stop - session.start) / _DAY_S) + 3)
    return [session.seconds_at(first + timedelta(day, clock.seconds % _DAY_S)) for day in days]


def _seconds(moment: _Moment, session: Session, none: float, after: float = -math.inf) -> float:
    """Of a time of day: its first in the session that lies `after` that, or else the nearest."""
    if moment is None or isinstance(moment, float):
        return none if moment is None else moment
    if isinstance(moment, datetime):
        return session.seconds_at(moment) if session.date else -none
    if not session.date:
        return moment.seconds
    times = [time for time in _times_of_day(moment, session) if time > min(after, session.stop)]
    return min(times, key=lambda time: max(session.start - time, time - session.stop, 0))


@dataclass(frozen=True)
class Extent:
    start: str | None = None
    stop: str | None = None

    def within(self, session: Session) -> list[Session]:
        """One part, or none; between two times of day, one for each day."""
        first, last = _parsed(self.start, "--from"), _parsed(self.stop, "--until")
        if session.date and isinstance(first, _Clock) and isinstance(last, _Clock):
            stops = _times_of_day(last, session)
            spans = [(at, next((stop for stop in stops if stop > at), at)) for at in _times_of_day(first, session)]
        else:
            spans = [(at := _seconds(first, session, -math.inf), _seconds(last, session, math.inf, at))]
        spans = [(max(start, session.start), min(stop, session.stop)) for start, stop in spans]
        return [Session(start, stop, session.date_at(start)) for start, stop in spans if stop > start]

    def parts_of(self, beats: Beats) -> list[tuple[int, Session]]:
        """What lies within it of each session, with that one's number from 1."""
        start, after = _by_marker(self.start, "--from", beats.markers, -math.inf)
        return Extent(start, _by_marker(self.stop, "--until", beats.markers, after)[0])._parts_of(beats.sessions)

    def _parts_of(self, sessions: list[Session]) -> list[tuple[int, Session]]:
        moments = _parsed(self.start, "--from"), _parsed(self.stop, "--until")
        if any(isinstance(each, datetime) for each in moments) and not any(each.date for each in sessions):
            raise UserError("the recording has no date; give --from and --until in seconds")
        parts = [(number, part) for number, each in enumerate(sessions, 1) for part in self.within(each)]
        if not parts:
            held = ", ".join(f"{each.start:.0f} to {each.stop:.0f}" for each in sessions[:8])
            dated = f" The first sample is from {sessions[0].date:%Y-%m-%d %H:%M:%S}." if sessions[0].date else ""
            raise UserError(f"there is no signal between --from and --until; in seconds it is at {held}.{dated}")
        return parts
