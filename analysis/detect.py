"""A recording through the same pipeline as a live stream, and its events into files."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

from beatgraph.device.errors import BadInputError, UserError
from beatgraph.device.files import main_file, open_recording
from beatgraph.device.files.outputs import needs_labels, open_output, path_of
from beatgraph.device.files.recording import Recording
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.pipeline.warmup import compiling, ready_graph
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Event

log = logging.getLogger(__name__)
#: Given a title, it opens a display of progress, which is then told the share that is done.
Progress = Callable[[str], AbstractContextManager[Callable[[float], None]]]


def quietly(_title: str) -> AbstractContextManager[Callable[[float], None]]:
    return contextlib.nullcontext(lambda _: None)


class Summary(NamedTuple):
    fs: float
    seconds: float
    beats: int
    gaps: int


def events_of(recording: Recording, pipeline: Pipeline, show: Callable[[float], None]) -> Iterator[list[Event]]:
    try:
        for packet in recording.packets():
            yield pipeline.push(packet)
            show(recording.share_read())
    except BadInputError as problem:
        raise UserError(f"{recording.name}: {problem}") from None
    yield pipeline.close()


def detect(settings: Settings, targets: list[str], progress: Progress = quietly) -> Summary:
    paths = [path_of(target) for target in targets]
    inputs = os.path.realpath(settings.source), os.path.realpath(main_file(settings.source))
    if any(path != "-" and os.path.realpath(path) in inputs for path in paths):
        raise UserError(f"{settings.source} is the recording; write the beats somewhere else")
    with compiling():
        recording = open_recording(settings.source, settings)
    waves = settings.waves or any(target.startswith("waves:") or target.endswith(".waves.csv") for target in targets)
    labels = settings.labels or any(map(needs_labels, targets))
    graph = ready_graph(settings, recording.fs)
    pipeline = Pipeline(recording.name, Recipe(graph, settings.max_delay, None, waves, False, settings.species, labels))
    n_beats = 0
    with contextlib.ExitStack() as stack:
        writers = [
            stack.enter_context(open_output(each, recording.fs, settings, bool(graph.costs))) for each in targets
        ]
        show = stack.enter_context(progress(recording.name))
        for events in events_of(recording, pipeline, show):
            n_beats += sum(event.type == "beat" for event in events)
            for writer in writers:
                writer(events)
    if not n_beats:
        log.warning("%s: found no beats; are --channel and the rate (%g Hz) right?", settings.source, recording.fs)
    return Summary(recording.fs, pipeline.n_samples / recording.fs, n_beats, pipeline.counts.gaps)
