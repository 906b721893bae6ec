"""The ECG of a file, in pieces, and what was understood of that file."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from beatgraph.device.errors import UserError
from beatgraph.device.files.markers import Marker, heeding
from beatgraph.device.packet import EARLIEST_UNIX_S, Chunk, Packet
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_MOST_MISSING = 2**27  # samples of gaps, when a recording is made into one array


@dataclass
class OpenRecording:
    name: str
    fs: float
    #: Each has `n`, counted from 0 with gaps included, and may have `t`, in seconds from the first sample.
    chunks: Iterator[Chunk]
    share_read: Callable[[], float]
    format: str
    channels: list[str]
    chosen: list[int]
    rate_from: str = "its header"
    rows_passed_over: Callable[[], int] | None = None
    frame: int = 1  # samples for each step of its annotations
    #: The rate of each run, where a detector started afresh. A chunk's `key` is its run, and runs number anew.
    runs: list[float] | None = None
    session_runs: set[int] = field(default_factory=set)  # those that began a session, so far
    start: datetime | None = None
    unit: str = ""  # of the first lead, if the file says
    identity: str = ""  # the same for a copy, and for no other recording; it names the sessions
    markers: list[Marker] = field(default_factory=list)
    origin: float = 0.0  # the first sample's time on the file's own clock
    keeps: object = None  # what must last for as long as it is read

    def packets(self) -> Iterator[Packet]:
        for chunk in heeding(self.markers, self.fs, self.chunks):
            fs, epoch = self.runs[chunk.key or 0] if self.runs else self.fs, unix_time(self.start)
            wearer = f"{self.identity or self.name} {max(self.session_runs, default=0)}"
            yield Packet(self.name, chunk, fs, "file", run=str(chunk.key), wearer=wearer, epoch=epoch, unit=self.unit)

    def signal(self) -> Array:
        """All of it, with NaN in the gaps."""
        lead_shape = (len(self.chosen),) * (len(self.chosen) > 1)
        parts, end, n_missing = [np.zeros((0, *lead_shape))], 0, 0
        for chunk in self.chunks:
            assert chunk.n is not None
            if chunk.samples.shape[1:] != lead_shape or (self.runs and self.runs[chunk.key or 0] != self.fs):
                raise UserError(f"{self.name}: its rate or its leads change; split it, or use `detect`")
            end = chunk.n if len(parts) == 1 or chunk.n < end else end
            n_missing += chunk.n - end
            if n_missing > _MOST_MISSING:
                raise UserError(f"{self.name}: its gaps are too long to hold in memory; split it, or use `detect`")
            parts += [np.full((chunk.n - end, *lead_shape), np.nan), chunk.samples]
            end = chunk.n + len(chunk.samples)
        return np.concatenate(parts)


def rate(place: object, stated: float | None, settings: Settings) -> float:
    if settings.fs and stated and abs(stated / settings.fs - 1) > 0.02:
        log.warning("%s gives a rate of %g Hz; using --fs %g as told", place, stated, settings.fs)
    if not (fs := settings.fs or stated) or not 0 < fs < np.inf:
        raise UserError(f"{place} does not give its sampling rate; give it with --fs")
    return float(fs)


def date_of(unix_s: float) -> datetime | None:
    """In this machine's zone. None for a time on some other clock."""
    return datetime.fromtimestamp(unix_s).astimezone() if EARLIEST_UNIX_S < unix_s < 4 * EARLIEST_UNIX_S else None


def unix_time(date: datetime | None) -> float | None:
    """A date with no zone is in this machine's."""
    return date.timestamp() if date and 1971 < date.year < 2100 else None


def numbered(pieces: Iterable[Array]) -> Iterator[Chunk]:
    n = 0
    for piece in pieces:
        yield Chunk(np.array(piece, np.float64, order="C"), n, in_order=True)
        n += len(piece)
