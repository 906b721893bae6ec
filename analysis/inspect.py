"""What is understood of a recording. Nothing from its header is shown but channels, rate, time and markers."""

from datetime import timedelta

import numpy as np

from beatgraph.analysis.beats import readable
from beatgraph.analysis.detect import Progress
from beatgraph.analysis.given.files import open_source
from beatgraph.analysis.given.intervals import beats_from
from beatgraph.device.channels import listed
from beatgraph.device.errors import printable
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.markers import Marker
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.sessions import Session, packets_in_order
from beatgraph.device.settings import Settings

_MOST_LISTED = 1000
Facts = dict[str, str | None]


def facts_of(settings: Settings, progress: Progress) -> Facts:
    """Describe an ECG or a file of beats. A fact that is None does not apply."""
    source = open_source(settings)
    if isinstance(source, Given):
        return _facts_of_beats(source, settings.species)
    return _facts_of_ecg(source, settings, progress)


def _facts_of_beats(given: Given, species: str) -> Facts:
    beats = beats_from(given, species)
    steps = np.diff(beats.time, prepend=beats.time[0])
    steps[np.searchsorted(beats.time, [each.start for each in beats.sessions])] = 0
    gaps = steps[np.isnan(given.rr) & (steps > 0)]
    is_readable = readable(beats)
    seconds = sum(each.stop - each.start for each in beats.sessions)
    trusted = beats.rr[is_readable & np.isfinite(beats.rr)]
    n_flagged = 0 if given.flagged is None else int(given.flagged.sum())
    date = beats.sessions[0].date
    return {
        "format": given.format,
        "chosen": None if given.column is None else f"column {given.column}",
        "ECG": "none",
        "beats": f"{len(beats)}, timed by {given.timed_by}",
        "heart rate": f"{60 / trusted.mean():.1f} bpm" if len(trusted) else None,
        "date": f"{date:%Y-%m-%d %H:%M:%S}" if date else None,
        "length": f"{seconds:.6g} s ({timedelta(seconds=int(min(seconds, 1e12)))})",
        "gaps": f"{len(gaps)}, of {gaps.sum():.4g} s in all" if len(gaps) else "0",
        "usable": f"{steps[is_readable].sum() / seconds:.1%}",
        "flagged": f"{n_flagged} intervals" if n_flagged else None,
        "repeats dropped": str(given.n_repeats) if given.n_repeats else None,
        "problem": given.distrust or ("it does not mark its holes" if given.has_lost_holes else None),
    } | _facts_of_sessions(beats.sessions)


def _facts_of_sessions(sessions: list[Session]) -> Facts:
    if len(sessions) < 2:
        return {}
    each_one: Facts = {f"session {i}": _described(each) for i, each in enumerate(sessions[:_MOST_LISTED], 1)}
    return {"sessions": str(len(sessions)), **each_one}


def _facts_of_ecg(recording: OpenRecording, settings: Settings, progress: Progress) -> Facts:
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
    } | _facts_of_sessions(sessions)


def _marked(marker: Marker) -> str:
    return f"{printable(marker.text)}, at {marker.time:.3f} s" + f", for {marker.duration:g} s" * bool(marker.duration)


def _described(session: Session) -> str:
    date = f"{session.date:%Y-%m-%d %H:%M:%S}, " if session.date else ""
    length = timedelta(seconds=round(min(session.stop - session.start, 1e12)))
    return f"{date}{length} long: --from {session.start:.3f} --until {session.stop:.3f}"
