"""`beatgraph.read` and `beatgraph.analyze`."""

import errno
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from beatgraph.analysis.analyze import beats_of
from beatgraph.analysis.beats import Beats
from beatgraph.device import files
from beatgraph.device.errors import as_python_errors
from beatgraph.device.files.formats.mne import recording_of_raw
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.sessions import in_order
from beatgraph.device.files.signals import Signal, recording_of
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import Channel, Settings, settings_of
from beatgraph.stream.arrays import Array
from beatgraph.stream.detector import GraphLike, as_graph
from beatgraph.stream.engines import as_samples

PathLike: TypeAlias = str | os.PathLike[str]
_FILE_OPTIONS = ("time_column", "time_unit", "decimal", "blank_rows")


@dataclass(frozen=True, eq=False)
class Recording:
    """The ECG of a file, as `read` gives it."""

    signal: Array = field(
        repr=False
    )  #: of shape (n,), or (n, leads), in the file's unit; NaN where samples are missing
    fs: float  #: Hz
    channels: Sequence[str] = ()  #: the names of its leads
    start: datetime | None = None  #: of the first sample, if the file says


def _open(path: PathLike, settings: Settings) -> OpenRecording:
    if (name := os.fspath(path)) != "-" and not files.main_file(name).exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    return files.open_recording(name, settings)


def read(path: PathLike, channel: Channel = None, fs: float | None = None, **options: Any) -> Recording:
    """The ECG of a file in any format that beatgraph knows, whole and in memory.

    `channel` is a name or an index, several of them, or "all"; by default it takes the one that is the ECG. `fs`, in
    Hz, is for a file that does not say. The `options` for text are time_column, time_unit, decimal and blank_rows.
    Raises ValueError, with the cause, for a file that it cannot make sense of.
    """
    with as_python_errors():
        opened = in_order(_open(path, settings_of(options, (*_FILE_OPTIONS, "species"), channel=channel, fs=fs)))
        return Recording(opened.signal(), opened.fs, [opened.channels[i] for i in opened.chosen], opened.start)


def _without_gaps(signal: Array, first: int) -> list[Chunk]:
    """Missing samples become jumps in the numbering, as they are in a file."""
    there = ~np.isnan(signal.reshape(len(signal), -1)).all(axis=1)
    edges = np.flatnonzero(np.diff(there, prepend=False, append=False)).reshape(-1, 2)
    if len(edges) > 1 and np.diff(edges[:, 0]).mean() < 1000:  # so many are quicker left in
        edges = np.array([[0, len(signal)]])
    return [Chunk(signal[start:stop], first + start, in_order=True) for start, stop in edges.tolist()]


def _of_arrays(recording: Recording, settings: Settings) -> OpenRecording:
    signal = as_samples(recording.signal, True)
    columns = signal.reshape(len(signal), -1).T if len(signal) else [signal]
    names = [*recording.channels, *[""] * len(columns)]
    signals = [Signal(names[i], recording.fs, len(x), lambda a, b, x=x: x[a:b]) for i, x in enumerate(columns)]  # type: ignore[misc]
    every = ",".join(map(str, range(len(columns))))
    opened = recording_of(Path("signal"), "arrays", signals, replace(settings, channel=settings.channel or every))
    chunks = (part for chunk in opened.chunks for part in _without_gaps(chunk.samples, chunk.n or 0))
    return replace(opened, chunks=chunks, start=recording.start)


def analyze(
    recording: Recording | PathLike | ArrayLike | Any,
    fs: float | None = None,
    channel: Channel = None,
    *,
    graph: GraphLike = "default",
    max_delay: float = math.inf,
    species: str = "human",
    **options: Any,
) -> Beats:
    """The beats of a whole recording, with their kinds and intervals.

    It takes what `read` gave; a path, which is read in pieces; an MNE Raw; or an array of shape (n,) or (n, leads),
    with `fs` in Hz. `channel` and the `options` are as for `read`. By default it has hindsight, and so errs less than
    a live detector. With a `max_delay` in seconds it gives just the beats that a live one would.
    """
    with as_python_errors():
        settings = settings_of(options, _FILE_OPTIONS, channel=channel, fs=fs, max_delay=max_delay, species=species)
        zero = None
        if isinstance(recording, str | os.PathLike):
            opened = _open(recording, settings)
        elif hasattr(raw := recording, "first_samp") and hasattr(raw, "info"):
            opened, zero = recording_of_raw(raw, Path("Raw"), "MNE", settings), raw.info["meas_date"]
            files.warn_of_other_signs(opened)
        elif isinstance(recording, Recording):
            opened = _of_arrays(recording, settings)
        elif fs is None:
            raise ValueError("an array does not say its sampling rate; give it with fs=")
        else:
            opened = _of_arrays(Recording(as_samples(recording, True), fs), settings)
        return beats_of(opened, settings, graph=as_graph(graph), zero=zero)
