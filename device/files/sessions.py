"""A file may hold several sessions, as `--record`'s does after two nights. They are never pooled."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.packet import Packet

_BETWEEN_SESSIONS_S, _BACKWARDS_S = 1800.0, 1.0
_LONGEST_S = 3e9  # from the first sample: a date must be able to hold it


@dataclass
class Session:
    """Its times are seconds from the file's first sample."""

    start: float
    stop: float
    date: datetime | None = None  # of its start

    @property
    def midnight(self) -> float:
        """The last one before it starts; zero if it has no date."""
        if not self.date:
            return 0.0
        return self.start - (self.date - self.date.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()

    def date_at(self, seconds: float) -> datetime | None:
        return self.date and self.date + timedelta(seconds=seconds - self.start)


def packets_in_order(recording: OpenRecording, sessions: list[Session]) -> Iterator[Packet]:
    """Adds to `sessions` as it goes. Numbers and times only rise, even where those of the file start again."""
    last, end_n, n_shift, t_shift = None, 0, 0, 0.0
    for packet in recording.packets():
        chunk, fs = packet.chunk, packet.fs or recording.fs
        if not len(chunk.samples):
            continue
        own_t = (chunk.n or 0) / fs if chunk.t is None else chunk.t
        gap_s = own_t + t_shift - sessions[-1].stop if sessions else 0.0
        is_new_run = bool(recording.runs) and (last is None or chunk.key != last.key)
        is_marked = is_new_run and (gap_s < -_BACKWARDS_S or chunk.key in recording.session_runs)
        if gap_s < -_BACKWARDS_S or (is_new_run and gap_s < 0):
            t_shift, gap_s = t_shift - gap_s, 0.0
        if is_new_run:
            n_shift = end_n + max(round(gap_s * fs), bool(last)) - (chunk.n or 0)
        if not sessions or is_marked or gap_s > _BETWEEN_SESSIONS_S:
            date = recording.start + timedelta(seconds=own_t) if recording.start and abs(own_t) < _LONGEST_S else None
            sessions.append(Session(own_t + t_shift, own_t + t_shift, date))
        last, end_n = chunk, (chunk.n or 0) + n_shift + len(chunk.samples)
        sessions[-1].stop = own_t + t_shift + len(chunk.samples) / fs
        moved = replace(chunk, n=end_n - len(chunk.samples), t=None if chunk.t is None else chunk.t + t_shift)
        yield replace(packet, chunk=moved, session=f"{packet.session} {len(sessions)}")


def in_order(recording: OpenRecording) -> OpenRecording:
    """The same, for `signal()`, with the time between runs as a gap."""
    return replace(recording, chunks=(packet.chunk for packet in packets_in_order(recording, [])))
