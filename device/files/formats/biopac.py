"""AcqKnowledge's .acq, of which a channel is loaded whole."""

import functools
from pathlib import Path

from beatgraph.device.errors import need
from beatgraph.device.files.packed import check_loaded
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array


def open_biopac(path: Path, settings: Settings) -> OpenRecording:
    bioread = need("bioread", "files", "reading Biopac files")
    with reading(path, "Biopac"):
        headers = bioread.read_headers(str(path))
        channels, segments = headers.channels, [m for m in headers.event_markers or () if m.type_code == "apnd"]
        check_loaded(path, sum(channel.point_count * channel.dtype.itemsize for channel in channels))

    @functools.cache
    def whole(index: int) -> Array:
        samples: Array = bioread.read(str(path), [index]).channels[index].raw_data
        if len(samples) != channels[index].point_count:
            raise EOFError
        return samples

    def read(index: int, first: int, stop: int) -> Array:
        channel, raw = channels[index], whole(index)[first:stop]
        return raw if raw.dtype.kind == "f" else raw * channel.raw_scale_factor + channel.raw_offset

    def pauses(index: int) -> dict[int, float]:
        return {marker.sample_index // channels[index].frequency_divider: 0.0 for marker in segments}

    signals = [
        Signal(channel.name, channel.samples_per_second, channel.point_count, functools.partial(read, i))
        for i, channel in enumerate(channels)
    ]
    return recording_of(path, "Biopac", signals, settings, pauses=pauses)
