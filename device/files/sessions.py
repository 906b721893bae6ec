"""A file may hold several sessions, as `--record`'s does after two nights. They are never pooled."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.packet import BETWEEN_SESSIONS_S, Packet

_BACKWARDS_S = 1.0
_LONGEST_S = 3e9  # from the first sample: a date must be able to hold it


def _is_local(date: datetime) -> bool:
    """Whether the date has no zone, and lies in the years for which every system knows this machine's."""
    return not date.tzinfo and 1971 < date.year < 2100


def later(date: datetime, seconds: float) -> datetime:
    """Give the date so many true seconds later. One with no zone, or in this machine's, follows its summer time."""
    if _is_local(date) and abs(seconds) < 1e9 and date.timestamp() + seconds > 86400:
        return datetime.fromtimestamp(date.timestamp() + seconds)
    moved = date + timedelta(seconds=seconds)
    return moved.astimezone() if date.tzinfo and date.tzname() == date.astimezone().tzname() else moved


@dataclass
class Session:
    """Its times are seconds from the file's first sample."""

    start: float
    stop: float
    date: datetime | None = None  # of its start
    person: str | None = None  # whose it is, where a history says so

    @property
    def midnight(self) -> float:
        """The last one before it starts; zero if it has no date."""
        if not self.date:
            return 0.0
        return self.start - (self.date - self.date.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()

    def date_at(self, seconds: float) -> datetime | None:
        return self.date and later(self.date, seconds - self.start)

    def seconds_at(self, date: datetime) -> float:
        """A date with no zone is in the session's own."""
        assert self.date
        if not self.date.tzinfo:
            date = date.replace(tzinfo=None)
            if _is_local(date) and _is_local(self.date):
                return self.start + date.timestamp() - self.date.timestamp()
        elif not date.tzinfo:
            is_local = self.date.tzname() == self.date.astimezone().tzname()
            date = date.astimezone() if is_local else date.replace(tzinfo=self.date.tzinfo)
        return self.start + (date - self.date).total_seconds()


def packets_in_order(recording: OpenRecording, sessions: list[Session]) -> Iterator[Packet]:
    """Adds to `sessions` as it goes. Numbers and times only rise, even where those of the file start again."""
    last, end_n, n_shift, t_shift, own_start = None, 0, 0, 0.0, 0.0
    for packet in recording.packets():
        chunk, fs = packet.chunk, packet.fs or recording.fs
        if not len(chunk.samples):
            continue
        own_t = (chunk.n or 0) / fs if chunk.t is None else chunk.t
        gap_s = own_t + t_shift - sessions[-1].stop if sessions else 0.0
        is_new_run = bool(recording.runs) and (last is None or packet.run != last.run)
        if gap_s < -_BACKWARDS_S or (is_new_run and gap_s < 0):
            t_shift, gap_s = t_shift - gap_s, 0.0
        if is_new_run:
            n_shift = end_n + max(round(gap_s * fs), bool(last)) - (chunk.n or 0)
        if not last or packet.wearer != last.wearer or gap_s > BETWEEN_SESSIONS_S:
            sessions.append(Session(own_t + t_shift, own_t + t_shift))
            own_start = own_t
        if recording.start and not sessions[-1].date and abs(own_start) < _LONGEST_S:
            sessions[-1].date = later(recording.start, own_start)
        last, end_n = packet, (chunk.n or 0) + n_shift + len(chunk.samples)
        sessions[-1].stop = own_t + t_shift + len(chunk.samples) / fs
        moved = replace(chunk, n=end_n - len(chunk.samples), t=None if chunk.t is None else chunk.t + t_shift)
        yield replace(packet, chunk=moved, wearer=f"{packet.wearer} {len(sessions)}")


def in_order(recording: OpenRecording) -> OpenRecording:
    """The same, for `signal()`, with the time between runs as a gap. A bad span keeps its samples."""
    return replace(recording, chunks=(packet.chunk for packet in packets_in_order(replace(recording, markers=[]), [])))
