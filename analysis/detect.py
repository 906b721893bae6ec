"""A recording through the same pipeline as a live stream, and its events into files."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

from beatgraph.device.errors import BadInputError, UserError
from beatgraph.device.files import check_apart, open_recording
from beatgraph.device.files.outputs import check_distinct, extras_for, open_output, path_of
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.findings import Finding, FoundBeat
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings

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
    bpm: float | None  # the mean, over the usable time


def findings_of(
    recording: OpenRecording, packets: Iterator[Packet], pipeline: Pipeline, show: Callable[[float], None]
) -> Iterator[list[Finding]]:
    try:
        for packet in packets:
            yield pipeline.push(packet)
            show(recording.share_read())
    except BadInputError as problem:
        raise UserError(f"{recording.name}: {problem}") from None
    yield pipeline.close()


def detect(settings: Settings, targets: list[str], progress: Progress = quietly) -> Summary:
    for target in targets:
        check_apart(settings.source, path_of(target), "beats")
    check_distinct(targets)
    recording = open_recording(settings.source, settings)
    waves = settings.waves or any(target.startswith("waves:") or target.endswith(".waves.csv") for target in targets)
    extras = {kind for target in targets for kind in extras_for(target, settings)}
    graph = ready_graph(settings, recording.fs, len(recording.chosen))
    recipe = Recipe.of(replace(settings, fs=None, waves=waves), graph).giving(extras, settings.summary)
    pipeline = Pipeline(recording.name, recipe)
    qualities: Counter[str] = Counter()
    with contextlib.ExitStack() as stack:
        writers = [
            stack.enter_context(open_output(each, recording.fs, settings, bool(graph.costs))) for each in targets
        ]
        show = stack.enter_context(progress(recording.name))
        for findings in findings_of(recording, recording.packets(), pipeline, show):
            qualities.update(found.quality for found in findings if isinstance(found, FoundBeat))
            events = [found.event() for found in findings]
            for writer in writers:
                writer(events)
    if not qualities:
        log.warning("%s: found no beats; are --channel and the rate (%g Hz) right?", settings.source, recording.fs)
    seconds = pipeline.n_samples / recording.fs
    readability = pipeline.events.readability
    usable_s = seconds - max(readability.unreadable_s - readability.missing_s, 0)
    bpm = 60 * qualities["good"] / usable_s if qualities["good"] and usable_s > seconds / 2 else None
    return Summary(recording.fs, seconds, qualities.total(), pipeline.counts.gaps, bpm)
