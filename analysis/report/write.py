"""Makes the report of a recording."""

import os
import tempfile
from pathlib import Path

from beatgraph.analysis.detect import Progress, events_of
from beatgraph.analysis.report.findings import Findings
from beatgraph.analysis.report.page import page
from beatgraph.device.errors import UserError
from beatgraph.device.files import open_recording
from beatgraph.device.files.atomic import replacing
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.pipeline.warmup import compiling, ready_graph
from beatgraph.device.settings import Settings


def write_report(settings: Settings, output: Path, progress: Progress) -> None:
    if os.path.realpath(output) == os.path.realpath(settings.source):
        raise UserError(f"{settings.source} is the recording; write the report somewhere else")
    with compiling():
        recording = open_recording(settings.source, settings)
    graph = ready_graph(settings, recording.fs)
    if not graph.costs:
        raise UserError("a report needs kinds of beat, which only the default graph tells")
    pipeline = Pipeline(recording.name, Recipe(graph, settings.max_delay, None, False, True, settings.species, True))
    with replacing(output) as file, tempfile.TemporaryFile() as store, progress(recording.name) as show:
        findings = Findings(store)
        for events in events_of(recording, pipeline, show):
            for event in events:
                findings.take(event)
        file.write(page(recording.name, findings).encode(errors="replace"))
