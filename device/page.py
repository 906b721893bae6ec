"""Half a minute of a session, as a pipeline hands it to a history. Its times are seconds from the session's start."""

from typing import NamedTuple

from beatgraph.stream.episodes import Episode
from beatgraph.stream.summaries import Summary


class Piece(NamedTuple):
    """Samples that follow one another."""

    sample: int  # the first one's number in the session, in which gaps count too
    time: float
    fs: float
    n_samples: int
    leads: list[bytes]  # by `pack_lead`

    @property
    def stop(self) -> float:
        return self.time + self.n_samples / self.fs


class KeptBeat(NamedTuple):
    sample: int
    time: float
    rr: float | None
    is_normal: bool  # whether `rr` is an `nn` too
    confidence: float
    heart_rate: float | None
    kind: str
    kind_confidence: float
    rhythm: str | None
    usable: bool
    delay: int  # samples
    path: str


class Page(NamedTuple):
    """Its beats, minutes and episodes are those that were decided in its time, so they may lie before its samples."""

    start: float
    stop: float
    end: int  # the number after its last sample
    pieces: list[Piece]
    beats: list[KeptBeat]
    rates: list[float]  # the lowest and the highest, if it has any
    minutes: list[Summary]
    episodes: list[Episode]
    follows: int | None = None  # the `end` of the page before, by which a history knows that it has missed one
