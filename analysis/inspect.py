"""What is understood of a recording. Nothing from its header is shown but channels, rate, time and markers."""

from datetime import timedelta

import numpy as np

from beatgraph.analysis.detect import Progress
from beatgraph.device.channels import listed
from beatgraph.device.errors import printable
from beatgraph.device.files import open_recording
from beatgraph.device.files.markers import Marker
from beatgraph.device.files.sessions import Session, packets_in_order
from beatgraph.device.settings import Settings

_MOST_LISTED = 1000


def facts_of(settings: Settings, progress: Progress) -> dict[str, str | None]:
    recording = open_recording(settings.source, settings)
    end, n_samples, n_gaps, n_missing, in_gap = None, 0, 0, 0, False
    sessions, n_sessions = list[Session](), 0
    with progress(recording.name) as show:
        for packet in packets_in_order(recording, sessions):
            chunk, goes_on, n_sessions = packet.chunk, len(sessions) == n_sessions, len(sessions)
            skipped = 0 if end is None or (recording.runs and not goes_on) else max((chunk.n or 0) - end, 0)
            missing = np.r_[
                in_gap, [True] * bool(skipped), np.isnan(chunk.samples.reshape(len(chunk.samples), -1)).all(1)
            ]
            n_gaps, in_gap = n_gaps + int((np.diff(missing.astype(int)) > 0).sum()), bool(missing[-1])
            n_missing += skipped + int(missing[1 + bool(skipped) :].sum())
            end, n_samples = (chunk.n or 0) + len(chunk.samples), n_samples + skipped + len(chunk.samples)
            show(recording.share_read())
    fs, names, seconds = recording.fs, recording.channels, n_samples / recording.fs
    markers = [each for each in recording.markers if not each.text.startswith("beat/")]
    return {
        "format": recording.format,
        "channels": listed(names, len(names)),
        "chosen": ", ".join(f"{i} ({printable(names[i], 40)})" if names[i] else str(i) for i in recording.chosen),
        "rate": f"{fs:g} Hz, from {'--fs' if settings.fs else recording.rate_from}",
        "length": f"{seconds:.6g} s ({timedelta(seconds=int(min(seconds, 1e12)))}), {n_samples} samples",
        "gaps": f"{n_gaps}, of {n_missing / fs:.4g} s in all" if n_gaps else "0",
        "rows passed over": recording.rows_passed_over and str(recording.rows_passed_over()),
        "markers": str(len(markers)) if markers else None,
        **{f"marker {i}": _marked(each) for i, each in enumerate(markers[:_MOST_LISTED], 1)},
        "sessions": str(len(sessions)) if len(sessions) > 1 else None,
    } | {f"session {i}": _described(each) for i, each in enumerate(sessions[:_MOST_LISTED], 1) if len(sessions) > 1}


def _marked(marker: Marker) -> str:
    return f"{printable(marker.text)}, at {marker.time:.3f} s" + f", for {marker.duration:g} s" * bool(marker.duration)


def _described(session: Session) -> str:
    date = f"{session.date:%Y-%m-%d %H:%M:%S}, " if session.date else ""
    length = timedelta(seconds=round(min(session.stop - session.start, 1e12)))
    return f"{date}{length} long: --from {session.start:.3f} --until {session.stop:.3f}"
