"""`beatgraph.read` and `beatgraph.analyze`."""

import errno
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from beatgraph.analysis.analyze import corrected_beats_of
from beatgraph.analysis.arrays import of_leads, open_in_memory
from beatgraph.analysis.beats import Beats
from beatgraph.analysis.given.files import open_source
from beatgraph.analysis.given.intervals import beats_from
from beatgraph.device import files
from beatgraph.device.errors import as_python_errors
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.formats.mne import CUT_UP, recording_of_raw
from beatgraph.device.files.markers import Marker, in_time_order
from beatgraph.device.files.sessions import in_order
from beatgraph.device.settings import Channel, settings_of
from beatgraph.stream.arrays import Array
from beatgraph.stream.detector import GraphLike, as_graph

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
    markers: Sequence[Marker] = ()  #: each is (time, duration, text), in seconds from the first sample
    origin: float = 0.0  #: the first sample's time on the file's own clock, such as LSL's in an XDF file


def _existing(path: PathLike) -> str:
    if (name := os.fspath(path)) != "-" and not files.main_file(name).exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    return name


def read(path: PathLike, channel: Channel = None, fs: float | None = None, **options: Any) -> Recording:
    """The ECG of a file in any format that beatgraph knows, whole and in memory.

    `channel` is a name or an index, several of them, or "all"; by default it takes the one that is the ECG. `fs`, in
    Hz, is for a file that does not say. The `options` for text are time_column, time_unit, decimal and blank_rows.
    Raises ValueError, with the cause, for a file that it cannot make sense of.
    """
    with as_python_errors():
        settings = settings_of(options, (*_FILE_OPTIONS, "species"), channel=channel, fs=fs)
        opened = in_order(files.open_recording(_existing(path), settings))
        signal, names = opened.signal(), [opened.channels[i] for i in opened.chosen]
        return Recording(signal, opened.fs, names, opened.start, opened.markers, opened.origin)


def analyze(
    recording: Recording | PathLike | ArrayLike | Any,
    fs: float | None = None,
    channel: Channel = None,
    *,
    graph: GraphLike = "default",
    max_delay: float = math.inf,
    species: str = "human",
    beats: Any = None,
    intervals: bool = False,
    **options: Any,
) -> Beats:
    """The beats of a whole recording, with their kinds and intervals.

    It takes what `read` gave; a path, which is read in pieces; an MNE Raw; a DataFrame; or an array of shape (n,) or
    (n, leads), with `fs` in Hz. `channel` and the `options` are as for `read`. By default it has hindsight, and so
    errs less than a live detector. With a `max_delay` in seconds it gives just the beats that a live one would.

    A path may also be a file of beats: a log, WFDB annotations, or a list of intervals, which needs `intervals=True` if
    nothing in it says so. `beats` are corrected ones for a recording: times, a table, MNE's annotations, or a path.
    """
    with as_python_errors():
        settings = settings_of(options, _FILE_OPTIONS, channel=channel, fs=fs, max_delay=max_delay, species=species)
        zero = None
        if isinstance(recording, str | os.PathLike):
            opened = open_source(replace(settings, source=_existing(recording), intervals=intervals))
        elif hasattr(raw := recording, "first_samp") and hasattr(raw, "info"):
            opened, zero = recording_of_raw(raw, Path("Raw"), "MNE", settings), raw.info["meas_date"]
            files.warn_of_other_signs(opened)
        elif isinstance(recording, Recording):
            opened = of_leads(recording.signal, recording.fs, recording.channels, settings)
            opened = replace(
                opened, start=recording.start, markers=in_time_order(recording.markers), origin=recording.origin
            )
        elif hasattr(recording, "info") and hasattr(recording, "tmin"):
            raise ValueError(f"this {type(recording).__name__} {CUT_UP}")
        else:
            opened = open_in_memory(recording, replace(settings, intervals=intervals))
        if isinstance(opened, Given):
            if beats is not None:
                raise ValueError("beats= corrects a recording, and this holds beats and no ECG")
            return beats_from(opened, species)
        if beats is not None and beats is getattr(recording, "annotations", None):  # which it has put on our clock
            beats = opened.markers
        return corrected_beats_of(opened, settings, beats, graph=as_graph(graph), zero=zero)
