"""A file of beats as a gateway's source. They are labelled as for `hrv`, and go to the sinks like any others."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from beatgraph.analysis.given.intervals import beats_from
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.recording import unix_time
from beatgraph.device.packet import BEAT_COLUMNS, Chunk, Packet
from beatgraph.device.settings import Settings
from beatgraph.stream.summaries import BEAT_KINDS

_BEATS_AT_ONCE = 200
_RHYTHM_CODES = {"regular": 1, "irregular": 2}


def packets_of(given: Given, settings: Settings, identity: str) -> Iterator[Packet]:
    """The `identity` is the same for a copy of the file, and names its sessions."""
    beats = beats_from(given, settings.species)
    columns = {name: getattr(beats, name) for name in ("time", "rr", "nn", "heart_rate", "usable")}
    columns["kind"] = [BEAT_KINDS.index(kind) for kind in beats.kind]
    columns["rhythm"] = [_RHYTHM_CODES.get(rhythm, 0) for rhythm in beats.rhythm]
    if given.distrust or given.has_lost_holes:  # no two intervals are known to be neighbours
        columns["nn"] = np.full(len(beats), np.nan)
    rows = np.column_stack([columns[name] for name in BEAT_COLUMNS]).astype(float)
    for number, session in enumerate(beats.sessions):
        own = rows[(session.start <= beats.time) & (beats.time < session.stop)]
        date = unix_time(session.date)
        for first in range(0, len(own), _BEATS_AT_ONCE):
            packet = Packet(Path(settings.source).stem, Chunk(own[first : first + _BEATS_AT_ONCE]), clock="file")
            packet.wearer, packet.epoch = f"{identity} {number}", date and date - session.start
            packet.signal = "beats" if given.kind is not None else "intervals"
            yield packet
