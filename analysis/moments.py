"""`--from` and `--until`: seconds from the first sample, a time of day, or a date and time."""

import re
from dataclasses import dataclass
from datetime import datetime

from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.sessions import Session

_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?")
_DAY_S, _SLACK_S = 86_400, 3 * 3600  # a time of day may be that long before a recording starts, or after it ends


def _parsed(text: str | None, flag: str) -> float | datetime | tuple[float] | None:
    """A tuple holds the seconds of a clock's time."""
    if text is None:
        return None
    if clock := _CLOCK.fullmatch(text):
        return (3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0),)
    try:
        return float(text) if re.fullmatch(r"\d+\.?\d*(e\d+)?|\.\d+", text) else datetime.fromisoformat(text)
    except ValueError:
        raise UserError(f"{flag} {printable(text)}: expected seconds, 23:30, or 2026-03-01T23:30") from None


def _seconds(moment: float | datetime | tuple[float], sessions: list[Session], after_s: float) -> float:
    if isinstance(moment, float):
        return moment
    dated = [(session, session.date) for session in sessions if session.date and session.stop > after_s]
    if isinstance(moment, datetime):
        if not (date := next((session.date for session in sessions if session.date), None)):
            raise UserError("the recording has no date; give --from and --until in seconds")
        own = moment.replace(tzinfo=moment.tzinfo or date.tzinfo) if date.tzinfo else moment.replace(tzinfo=None)
        session, date = next((each for each in reversed(dated) if each[1] <= own), (sessions[0], date))
        return session.start + (own - date).total_seconds()
    for slack_s in (0, _SLACK_S):
        for session, _ in dated:
            first = max(session.start - slack_s, after_s)
            if (at := first + (session.midnight + moment[0] - first) % _DAY_S) < session.stop + slack_s:
                return at
        if moment[0] <= sessions[-1].stop:  # no such time of day, but so long after the start
            break
    return moment[0]


@dataclass(frozen=True)
class Extent:
    start: str | None = None
    stop: str | None = None

    def __post_init__(self) -> None:
        _parsed(self.start, "--from")
        _parsed(self.stop, "--until")

    def parts_of(self, sessions: list[Session]) -> list[tuple[int, Session]]:
        """What lies within it of each session, with that one's number from 1."""
        first, last = _parsed(self.start, "--from"), _parsed(self.stop, "--until")
        start = -float("inf") if first is None else _seconds(first, sessions, -float("inf"))
        stop = float("inf") if last is None else _seconds(last, sessions, start)
        parts = [
            (number, Session(at := max(each.start, start), min(each.stop, stop), each.date_at(at)))
            for number, each in enumerate(sessions, 1)
            if min(each.stop, stop) > max(each.start, start)
        ]
        if not parts:
            held = ", ".join(f"{each.start:.0f} to {each.stop:.0f}" for each in sessions[:8])
            raise UserError(f"there is no signal between --from and --until; in seconds it is at {held}")
        return parts
