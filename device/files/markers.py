"""A recording's markers. Two kinds speak of the signal itself: a boundary, and a span that is marked bad."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beatgraph.device.packet import Chunk
from beatgraph.stream.arrays import Array

# As MNE and EEGLAB name a join, and as MNE reads BrainVision's.
_BOUNDARY = re.compile(r"((bad|edge)[ _])?boundary|New Segment/.*", re.IGNORECASE)
_BAD = re.compile(r"BAD|[Bb]ad($|[\W_])")
_OF_BEATS = re.compile(r"beat/[NSVPQ]|episode/[a-z-]+")


class Condition(str):
    """A marker's text that names a condition of an experiment, such as `bad_news`, and says nothing of the signal."""

    __slots__ = ()


class Marker(NamedTuple):
    time: float  #: seconds from the first sample
    duration: float  #: seconds; zero if it has none
    text: str


def in_time_order(markers: Iterable[tuple[float, float, object]]) -> list[Marker]:
    made = (
        Marker(round(float(t), 9), float(np.fmax(length, 0)), text if type(text) is Condition else str(text).strip())
        for t, length, text in markers
    )
    return sorted((each for each in made if math.isfinite(each.time + each.duration)), key=lambda each: each.time)


def says_bad(text: str) -> bool:
    """Whether a marker with this text and a duration says that the signal is bad there."""
    return bool(_BAD.match(text)) and not (isinstance(text, Condition) or _BOUNDARY.fullmatch(text))


def is_an_event(marker: Marker) -> bool:
    """As against a note on the signal, or on its beats."""
    is_bad = says_bad(marker.text) and marker.duration
    return not (is_bad or _BOUNDARY.fullmatch(marker.text) or _OF_BEATS.fullmatch(marker.text))


def heeding(markers: Sequence[Marker], fs: float, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """A bad span is missing, and after a boundary the `key` is another, so the detector starts afresh.

    No sample changes its number.
    """

    def samples_at(times: Iterable[object]) -> Array:
        return np.asarray(np.ceil(fs * np.array(list(times), float) - 0.01))

    joins = np.unique(samples_at(each.time for each in markers if _BOUNDARY.fullmatch(each.text)))
    bad = [each for each in markers if says_bad(each.text) and each.duration]
    spans = samples_at((each.time, each.time + each.duration) for each in bad).reshape(-1, 2)
    if not len(joins) + len(spans):
        yield from chunks
    for chunk in chunks:
        first, samples = chunk.n or 0, chunk.samples.copy()
        for start, stop in np.clip(spans - first, 0, len(samples)).astype(int).tolist():
            samples[start:stop] = np.nan
        within = (joins - first)[(first < joins) & (joins < first + len(samples))].astype(int).tolist()
        for start, stop in itertools.pairwise([0, *within, len(samples)]):
            t, key = None if chunk.t is None else chunk.t + start / fs, int(joins.searchsorted(first + start, "right"))
            yield replace(chunk, samples=samples[start:stop], n=first + start, t=t, key=key)
