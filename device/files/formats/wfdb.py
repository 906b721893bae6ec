"""PhysioNet's WFDB records."""

import functools
from dataclasses import replace
from pathlib import Path

from beatgraph.device.errors import need
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array


def open_wfdb(path: Path, settings: Settings) -> OpenRecording:
    """A record's rate is that of its frames, and a signal may have several samples in each."""
    wfdb, record = need("wfdb", "files", "reading WFDB"), str(path.absolute().with_suffix(""))
    with reading(path, "WFDB"):
        header = wfdb.rdheader(record, rd_segments=True)
        layout = next(filter(None, getattr(header, "segments", [header])))
        frames = [count or 1 for count in layout.samps_per_frame or ()]
        n_frames = header.sig_len or wfdb.rdrecord(record, channels=[0]).sig_len

    def read(channel: int, first: int, stop: int) -> Array:
        frame = frames[channel]
        span = {"sampfrom": first // frame, "sampto": -(-stop // frame)} if header.sig_len else {}
        part = wfdb.rdrecord(record, channels=[channel], smooth_frames=frame == 1, **span)
        samples: Array = part.p_signal[:, 0] if frame == 1 else part.e_p_signal[0]
        return samples[first - frame * span.get("sampfrom", 0) :][: stop - first]

    signals = [
        Signal(
            name or "",
            header.fs * frame,
            n_frames * frame,
            functools.partial(read, i),
            layout.units[i] if layout.units else "",
        )
        for i, (name, frame) in enumerate(zip(layout.sig_name or (), frames, strict=False))
    ]
    recording = recording_of(path, "WFDB", signals, settings, or_first=True)
    return replace(recording, frame=frames[recording.chosen[0]], start=header.base_datetime)
