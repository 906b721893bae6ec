"""HRV as a table: a row for each session of each recording, or for each of their windows."""

import json
import logging
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from beatgraph.analysis.analyze import beats_of
from beatgraph.analysis.beats import Beats
from beatgraph.analysis.detect import Progress, quietly
from beatgraph.analysis.hrv.figures import FIGURES
from beatgraph.analysis.moments import Extent
from beatgraph.analysis.study import for_each, is_folder, recordings_in
from beatgraph.device.errors import UserError
from beatgraph.device.files import check_apart, open_recording
from beatgraph.device.files.atomic import write_atomically
from beatgraph.device.files.logs import csv_row
from beatgraph.device.files.sessions import Session
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings

log = logging.getLogger(__name__)
VERSION = 1
COLUMNS = ("file", "session", "date", "start", "stop", *FIGURES, "coverage", "reason", "version")
Row = dict[str, Any]


def row_of(name: str, number: int | str, session: Session, figures: Row) -> Row:
    """`figures` has its `start` and `stop`."""
    date = session.date_at(figures["start"])
    row = {"file": name, "session": number, "date": date and date.isoformat(timespec="seconds"), **figures}
    values = ((row | {"version": VERSION}).get(column) for column in COLUMNS)
    plain = [(None if math.isnan(v) else round(v, 3)) if isinstance(v, float) else v for v in values]
    return dict(zip(COLUMNS, plain, strict=True))


def rows_of(name: str, beats: Beats, parts: Sequence[tuple[int | str, Session]], window_s: float | None) -> list[Row]:
    rows = []
    for number, part in parts:
        if window_s:
            spans = beats.hrv_windows(window_s, part.start, part.stop)
        else:
            spans = [{"start": part.start, "stop": part.stop, **beats.hrv(part.start, part.stop)}]
        rows += [row_of(name, number, part, each) for each in spans]
    return rows


def as_csv(rows: list[Row]) -> str:
    return "".join([csv_row(COLUMNS), *(csv_row(row.values()) for row in rows)])


def _of_a_file(
    settings: Settings, name: str, extent: Extent, window_s: float | None, progress: Progress = quietly
) -> list[Row]:
    recording = open_recording(settings.source, settings)
    graph = ready_graph(settings, recording.fs, len(recording.chosen))
    with progress(recording.name) as show:
        beats = beats_of(recording, settings, show, graph=graph)
    return rows_of(name, beats, extent.parts_of(beats.sessions), window_s)


def check_output(output: str) -> None:
    if output != "-" and Path(output).suffix.lower() not in (".csv", ".json"):
        raise UserError(f"{output}: the table is CSV or JSON, so name a .csv or a .json file")
    if output != "-" and not Path(output).absolute().parent.is_dir():
        raise UserError(f"cannot write {output}: its folder does not exist")


def write_rows(rows: list[Row], output: str) -> None:
    text = json.dumps(rows, indent=1) + "\n" if output.lower().endswith(".json") else as_csv(rows)
    if output == "-":
        sys.stdout.write(text)
    else:
        write_atomically(Path(output), text.encode(errors="replace"))


def write_table(settings: Settings, output: str, extent: Extent, window_s: float | None, progress: Progress) -> bool:
    """False if a file of a folder could not be read. Its row then says why."""
    if is_folder(settings.source):
        folder = Path(settings.source)
        paths = [path for path in recordings_in(folder) if not _is_a_table(path)]
        for path in paths:
            check_apart(str(path), output, "table")
        names = [str(path.relative_to(folder)) for path in paths]
        outcomes = for_each(paths, settings, _of_a_file, [(name, extent, window_s) for name in names], progress)
        failed = dict.fromkeys(COLUMNS) | {"version": VERSION}
        rows = [
            row
            for name, (own, problem) in zip(names, outcomes, strict=True)
            for row in own or [failed | {"file": name, "reason": problem}]
        ]
    else:
        check_apart(settings.source, output, "table")
        rows, outcomes = _of_a_file(settings, Path(settings.source).name, extent, window_s, progress), []
    write_rows(rows, output)
    return not any(problem for _, problem in outcomes)


def _is_a_table(path: Path) -> bool:
    """One that an earlier run left among the recordings."""
    header = csv_row(COLUMNS).encode()
    try:
        with path.open("rb") as file:
            return file.read(len(header)) == header
    except OSError:
        return False
