"""WAV, as some shirts and boards save their ECG."""

import functools
from pathlib import Path

from beatgraph.device.errors import need
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array


def open_wav(path: Path, settings: Settings) -> OpenRecording:
    soundfile = need("soundfile", "files", "reading WAV")

    def read(channel: int, first: int, stop: int) -> Array:
        rows: Array = soundfile.read(path, start=first, stop=stop, always_2d=True)[0]
        return rows[:, channel]

    with reading(path, "WAV"):
        info = soundfile.info(path)
    signals = [Signal("", info.samplerate, info.frames, functools.partial(read, i)) for i in range(info.channels)]
    return recording_of(path, "WAV", signals, settings, or_first=True)
