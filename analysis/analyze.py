"""A recording through the pipeline, and its beats into arrays. Only they are kept, so a week fits in memory."""

import math
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from beatgraph.analysis.beats import BEAT, RHYTHMS, Beats
from beatgraph.analysis.detect import Progress, findings_of
from beatgraph.analysis.ecg import Ecg, EcgOnDisk
from beatgraph.analysis.given.corrections import corrected
from beatgraph.analysis.given.files import open_source
from beatgraph.analysis.given.intervals import beats_from
from beatgraph.device.errors import UserError
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.sessions import Session, packets_in_order
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.findings import Finding, FoundLabel, FoundSamples
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.stream import Graph
from beatgraph.stream.arrays import Array

_ROWS_AT_ONCE = 4096
_DECIMALS = {"time": 6, "rr": 6, "nn": 6, "confidence": 4, "heart_rate": 1}  # as in a log, so that the two agree


def beats_of(
    recording: OpenRecording,
    settings: Settings,
    show: Callable[[float], None] = lambda _: None,
    watch: Callable[[Finding], None] | None = None,
    graph: Graph | None = None,
    zero: datetime | None = None,
) -> Beats:
    """With no deadline it has hindsight. `watch` is given every finding, the signal's too."""
    graph = graph or ready_graph(settings, recording.fs, len(recording.chosen))
    hindsight = settings.max_delay == math.inf and bool(graph.costs)
    recipe = Recipe(graph, settings.max_delay, None, False, bool(watch), settings.species, True, hindsight)
    sessions, parts, rows = list[Session](), list[Array](), list[tuple[object, ...]]()
    packets = packets_in_order(recording, sessions)
    for findings in findings_of(recording, packets, Pipeline(recording.name, recipe), show):
        for found in findings:
            if watch:
                watch(found)
            if isinstance(found, FoundLabel):
                beat, label, is_good = found.of.beat, found.label, found.of.quality == "good"
                measures = found.time, beat.rr, label.nn, beat.confidence, beat.heart_rate
                rows.append((beat.sample, *measures, label.kind, RHYTHMS.index(beat.rhythm), is_good))
        if len(rows) > _ROWS_AT_ONCE:
            parts, rows = [*parts, np.array(rows, BEAT)], []
    if not sessions:
        raise UserError(f"{recording.name} holds no samples")
    table = np.concatenate([*parts, np.array(rows, BEAT)])
    for name, decimals in _DECIMALS.items():
        table[name] = table[name].round(decimals)
    beats = Beats(table, recording.fs, sessions, zero, settings.species)
    beats.markers, beats.origin = recording.markers, recording.origin
    return beats


def corrected_beats_of(recording: OpenRecording, settings: Settings, given: Any, **more: Any) -> Beats:
    """As `beats_of`, with a person's own beats in the place of the detector's, if there are any."""
    if given is None:
        return beats_of(recording, settings, **more)
    gaps, watch = list[float](), more.pop("watch", None)

    def note_gaps(found: Finding) -> None:
        if isinstance(found, FoundSamples):
            is_missing = np.isnan(found.samples.reshape(len(found.samples), -1)).all(axis=1)
            edges = np.flatnonzero(np.diff(is_missing, prepend=False, append=False))
            gaps.extend(found.time + (np.r_[[0] * bool(found.after), edges] - 0.5) / found.run.fs)
        if watch:
            watch(found)

    found = beats_of(recording, settings, watch=note_gaps, **more)
    return corrected(found, given, recording, np.sort(gaps))


def beats_in(settings: Settings, progress: Progress, store: BinaryIO | None = None) -> tuple[str, Beats, Ecg | None]:
    """Of a command's source, be it an ECG or a file of beats; with its name. The ECG waits in `store`."""
    recording = open_source(settings)
    if isinstance(recording, Given):
        if settings.beats:
            raise UserError(f"--beats corrects a recording, and {settings.source} holds beats and no ECG")
        return Path(settings.source).stem, beats_from(recording, settings.species), None
    graph = ready_graph(settings, recording.fs, len(recording.chosen))
    ecg = EcgOnDisk(store, recording.unit) if store else None
    if ecg and not graph.costs:
        raise UserError("this needs kinds of beat, which only the default graph tells")
    with progress(recording.name) as show:
        more = {"show": show, "watch": ecg and ecg.take, "graph": graph}
        return recording.name, corrected_beats_of(recording, settings, settings.beats, **more), ecg
