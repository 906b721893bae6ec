"""Draws whatever a name stands for: a recording with its beats, a graph, or a learning curve."""

import os
from pathlib import Path
from typing import Any

from beatgraph.analysis import plots
from beatgraph.analysis.records import labels_path, read_record
from beatgraph.device.channels import first_lead
from beatgraph.device.errors import UserError
from beatgraph.device.files import open_recording
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.stream import Delineator, Graph, Segment, Segmenter, find_beats
from beatgraph.stream.graph_file import SHIPPED
from beatgraph.stream.species import slowdown

_CONTEXT_S = 120  # solved before the part that is drawn, so that it looks as it would live


def _is_curve(name: str) -> bool:
    if not os.path.isfile(name):
        return False
    with open(name, "rb") as file:
        return file.read(len(plots.CURVE_HEADER)) == plots.CURVE_HEADER.encode()


def _recording(settings: Settings, start_s: float, seconds: float, wanted: str | None) -> Any:
    labels = None
    if wanted or labels_path(settings.source, None).is_file():
        record = read_record(settings.source, wanted, settings)
        name, fs, signal, labels = record.name, record.fs, record.signal, record.labels
    else:
        recording = open_recording(settings.source, settings)
        name, fs, signal = recording.name, recording.fs, recording.signal()
    if start_s * fs >= len(signal) - 1:
        raise UserError(f"--start {start_s:g} is past the end: {name} lasts {len(signal) / fs:.6g} s")
    span = range(int(start_s * fs), int(min((start_s + seconds) * fs + 2, len(signal))))
    graph, first = ready_graph(settings, fs), max(span.start - int(_CONTEXT_S * fs), 0)
    solved = signal[first : span.stop + int(3 * fs)]
    every_lead, solved, signal = solved, first_lead(solved), first_lead(signal)
    slower = slowdown(settings.species, fs)
    if settings.waves:
        delineator = Delineator(fs / slower, graph)
        parts = [(wave.onset, wave.offset + 1, str(wave.kind)) for wave in delineator.push(solved) + delineator.flush()]
    else:
        segmenter = Segmenter(graph, fs / slower, settings.max_delay * slower)
        parts = [(segment.start, segment.end, segment.state) for segment in segmenter.push(solved) + segmenter.flush()]
    segments = [Segment(first + start, first + end, state, 0.0) for start, end, state in parts]
    beats = first + find_beats(every_lead, fs, graph, settings.max_delay, settings.species)
    return plots.plot_signal(f"{name}, {graph.name}", signal, fs, span, segments, beats, labels)


def draw(settings: Settings, output: Path, start_s: float, seconds: float, labels: str | None) -> None:
    if settings.source in SHIPPED or settings.source.lower().endswith(".toml"):
        figure = plots.plot_graph(Graph.load(settings.source))
    elif _is_curve(settings.source):
        figure = plots.plot_curve(Path(settings.source))
    else:
        figure = _recording(settings, start_s, seconds, labels)
    plots.save(figure, output)
