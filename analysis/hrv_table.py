"""HRV as a table: a row for each session of each recording, or for each of their windows."""

import functools
import importlib.metadata
import json
import logging
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beatgraph.analysis.analyze import beats_in
from beatgraph.analysis.beats import Beats, stretches_of
from beatgraph.analysis.detect import Progress, quietly
from beatgraph.analysis.hrv.figures import FIGURES, MORE_FIGURES
from beatgraph.analysis.moments import Extent
from beatgraph.analysis.study import for_each, is_folder, recordings_in
from beatgraph.analysis.tally import Tally
from beatgraph.device.errors import UserError
from beatgraph.device.files import check_apart
from beatgraph.device.files.atomic import write_atomically
from beatgraph.device.files.logs import csv_row
from beatgraph.device.files.sessions import Session
from beatgraph.device.settings import Settings
from beatgraph.stream.episodes import Thresholds
from beatgraph.stream.summaries import BEAT_KINDS

log = logging.getLogger(__name__)
VERSION = 1
_FIRST_COLUMNS = ("file", "session", "date", "start", "stop", *FIGURES, "coverage", "reason", "version")
_COUNTS = tuple(f"beats_{kind.lower()}" for kind in BEAT_KINDS)
_OLDER_COLUMNS = (*_FIRST_COLUMNS, *MORE_FIGURES, "mean_rate", *_COUNTS, "left_out", "beatgraph")
_HOLTER_COLUMNS = (
    *("person", "usable", "lowest_rate", "highest_rate", "v_percent", "s_percent", "couplets", "ventricular_runs"),
    *("bigeminy_seconds", "trigeminy_seconds", "corrections"),
)
COLUMNS = (*_OLDER_COLUMNS, *_HOLTER_COLUMNS)
Row = dict[str, Any]
Parts = Sequence[tuple[int | str, Session]]  # each with its session's number or ID


class Rows(NamedTuple):
    """Which the table is to have."""

    extent: Extent
    window_s: float | None = None
    pattern: str | None = None  # of markers, for a row for each; empty for all of them


@functools.cache
def _own_version() -> str:
    return importlib.metadata.version("beatgraph")


def _columns(by_marker: bool) -> tuple[str, ...]:
    """`marker` keeps the place that it had before the last columns were added."""
    return (*_OLDER_COLUMNS, "marker", *_HOLTER_COLUMNS) if by_marker else COLUMNS


def _n_left_out(beats: Beats, part: slice) -> int:
    firsts = np.searchsorted(beats.time, [each.start for each in beats.sessions])  # which end no interval
    return max(int(np.isnan(beats.nn[part]).sum() - ((part.start <= firsts) & (firsts < part.stop)).sum()), 0)


def row_of(name: str, tally: Tally, number: int | str, session: Session, figures: Row) -> Row:
    """`figures` has its `start` and `stop`, and its `marker` if it has one."""
    start, stop = figures["start"], figures["stop"]
    date = session.date_at(start)
    person = next((each.person for each in tally.beats.sessions if each.start <= start < each.stop), None)
    row = {"file": name, "session": number, "date": date and date.isoformat(timespec="seconds"), "person": person}
    row |= figures | tally.figures(start, stop) | {"left_out": _n_left_out(tally.beats, tally.part(start, stop))}
    row |= {"version": VERSION, "beatgraph": _own_version()}
    plain = {key: (None if math.isnan(v) else round(v, 3)) if isinstance(v, float) else v for key, v in row.items()}
    return {column: plain[column] for column in _columns("marker" in figures)}


def tallied_rows(name: str, tally: Tally, parts: Parts, window_s: float | None, **more: str) -> list[Row]:
    """A row for each part, or for each of its windows. `more` may name their `marker`."""
    rows, beats = [], tally.beats
    for number, part in parts:
        windows = beats.hrv_windows(window_s, part.start, part.stop) if window_s else []
        spans = windows or [{"start": part.start, "stop": part.stop, **beats.hrv(part.start, part.stop)}]
        rows += [row_of(name, tally, number, part, each | more) for each in spans]
    return rows


def rows_of(
    name: str, beats: Beats, parts: Parts, window_s: float | None, thresholds: Thresholds | None = None
) -> list[Row]:
    return tallied_rows(name, Tally(beats, thresholds), parts, window_s)


def _rows_by_marker(name: str, beats: Beats, wanted: Rows) -> list[Row]:
    rows, parts, tally = list[Row](), wanted.extent.parts_of(beats), Tally(beats)
    for start, stop, text in stretches_of(beats, wanted.pattern):
        spans = ((number, part, max(start, part.start), min(stop, part.stop)) for number, part in parts)
        own = [(number, Session(a, b, part.date_at(a))) for number, part, a, b in spans if b > a]
        rows += tallied_rows(name, tally, own, wanted.window_s, marker=text)
    if not rows:
        fitting = f" that has {wanted.pattern!r} in it" * bool(wanted.pattern)
        raise UserError(f"{name} has no marker{fitting} with signal after it; `beatgraph inspect` lists its markers")
    return rows


def as_csv(rows: list[Row]) -> str:
    return "".join([csv_row(rows[0] if rows else COLUMNS), *(csv_row(row.values()) for row in rows)])


def _of_a_file(settings: Settings, name: str, wanted: Rows, progress: Progress = quietly) -> list[Row]:
    beats = beats_in(settings, progress)[1]
    if wanted.pattern is not None:
        return _rows_by_marker(name, beats, wanted)
    return rows_of(name, beats, wanted.extent.parts_of(beats), wanted.window_s)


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


def write_table(settings: Settings, output: str, wanted: Rows, progress: Progress) -> bool:
    """False if a file of a folder could not be read. Its row then says why."""
    if is_folder(settings.source):
        if settings.beats:
            raise UserError("--beats corrects one recording, not a folder of them")
        folder = Path(settings.source)
        paths = [path for path in recordings_in(folder, with_lists=True) if not _is_a_table(path)]
        for path in paths:
            check_apart(str(path), output, "table")
        names = [str(path.relative_to(folder)) for path in paths]
        outcomes = for_each(paths, settings, _of_a_file, [(name, wanted) for name in names], progress)
        failed = dict.fromkeys(_columns(wanted.pattern is not None)) | {"version": VERSION}
        rows = [
            row
            for name, (own, problem) in zip(names, outcomes, strict=True)
            for row in own or [failed | {"file": name, "reason": problem}]
        ]
    else:
        check_apart(settings.source, output, "table")
        rows, outcomes = _of_a_file(settings, Path(settings.source).name, wanted, progress), []
    write_rows(rows, output)
    return not any(problem for _, problem in outcomes)


def _is_a_table(path: Path) -> bool:
    """One that an earlier run left among the recordings."""
    header = csv_row(_FIRST_COLUMNS).strip().encode()
    try:
        with path.open("rb") as file:
            return file.read(len(header)) == header
    except OSError:
        return False
