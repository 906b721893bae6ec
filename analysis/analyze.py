"""A recording through the pipeline, and its beats into arrays. Only they are kept, so a week fits in memory."""

import math
from collections.abc import Callable
from datetime import datetime

import numpy as np

from beatgraph.analysis.beats import BEAT, RHYTHMS, Beats
from beatgraph.analysis.detect import findings_of
from beatgraph.device.errors import UserError
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.sessions import Session, packets_in_order
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.findings import Finding, FoundLabel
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
    return Beats(table, recording.fs, sessions, zero, settings.species)
