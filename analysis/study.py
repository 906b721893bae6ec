"""Every recording in a folder, on all cores. A bad file is named, and stops nothing."""

import logging
import multiprocessing
import os
import signal
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from pathlib import Path
from typing import Any

from beatgraph.analysis.detect import Progress, detect
from beatgraph.device.errors import UserError, printable
from beatgraph.device.files import main_file
from beatgraph.device.files.atomic import write_atomically
from beatgraph.device.files.logs import csv_row
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.device.threads import n_cores

log = logging.getLogger(__name__)
Outcome = tuple[list[Any], list[str]]  # a row of the summary without its name, and what was logged
_RECORDINGS = ".csv .tsv .txt .dat .gz .hea .edf .bdf .rec .xdf .npy .npz .mat .set .vhdr .acq .xlsx .xlsm .xls".split()  # noqa: SIM905
COLUMNS = ["file", "Hz", "seconds", "beats", "mean bpm", "gaps", "problem"]
_SUMMARY, _SUMMARY_VERSION = "summary.csv", 1


def _recordings(folder: Path, out: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(
            name for name in folders if name[0] != "." and Path(parent, name).resolve() != out.resolve()
        )
        for path in (Path(parent, name) for name in sorted(names) if name[0] not in ".~"):
            if path.suffix.lower() in _RECORDINGS and path.is_file() and main_file(str(path)) == path:
                yield path


def _stems(paths: list[Path], folder: Path) -> list[str]:
    """A file keeps its ending where another would have the same name without."""
    whole = [str(path.relative_to(folder)) for path in paths]
    short = [os.path.splitext(name.removesuffix(".gz"))[0] for name in whole]
    counts = Counter(name.casefold() for name in [*short, *whole, Path(_SUMMARY).stem])
    return [stem if counts[stem.casefold()] == 1 else name for stem, name in zip(short, whole, strict=True)]


class _Kept(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


def _one(settings: Settings, targets: list[str]) -> Outcome:
    logging.getLogger("beatgraph").handlers = [kept := _Kept()]
    try:
        Path(targets[0]).parent.mkdir(parents=True, exist_ok=True)
        fs, seconds, beats, gaps = detect(settings, targets)
    except Exception as problem:
        cause = str(problem) if isinstance(problem, UserError | OSError) else f"internal error: {problem!r}"
        return [*[None] * 5, cause.removeprefix(settings.source).lstrip(": ")], kept.lines
    return [
        round(fs, 3),
        round(seconds, 1),
        beats,
        round(60 * beats / seconds, 1) if seconds else None,
        gaps,
        "",
    ], kept.lines


def _outcomes(jobs: dict[int, tuple[Settings, list[str]]], n_workers: int) -> Iterator[tuple[int, Outcome]]:
    """A library that crashes takes the whole pool with it. Then each file that was left gets a process of its own."""
    pool = ProcessPoolExecutor(
        n_workers, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_DFL)
    )
    try:
        futures, left = {pool.submit(_one, *job): i for i, job in jobs.items()}, []
        for future in as_completed(futures):
            try:
                yield futures[future], future.result()
            except BrokenProcessPool:
                left.append(futures[future])
    finally:
        pool.shutdown(cancel_futures=True)
    for i in left:
        yield from (_outcomes({i: jobs[i]}, 1) if len(jobs) > 1 else [(i, ([*[None] * 5, "its reader crashed"], []))])


def detect_folder(
    settings: Settings, outputs: list[str] | None, endings: list[str], progress: Progress
) -> list[list[Any]]:
    """Returns the rows of its summary, whose COLUMNS end with the problem, if there was one."""
    if len(outputs or ()) != 1 or not outputs or Path(outputs[0]).is_file():
        raise UserError(f"{settings.source} is a folder, so name one folder for its beats with -o")
    folder, out, endings = Path(settings.source), Path(outputs[0]), [f".{each.lstrip('.')}" for each in endings]
    if out.resolve() in (folder.resolve(), *folder.resolve().parents):
        raise UserError(f"{out} holds the recordings, and their beats could replace them; choose another folder")
    if not (paths := list(_recordings(folder, out))):
        raise UserError(f"{folder} holds no recordings; they end in one of {' '.join(_RECORDINGS)}")
    ready_graph(settings)
    out.mkdir(parents=True, exist_ok=True)
    jobs = {
        i: (replace(settings, source=str(path)), [str(out.absolute() / f"{stem}{ending}") for ending in endings])
        for i, (path, stem) in enumerate(zip(paths, _stems(paths, folder), strict=True))
    }
    rows = {}
    with progress(f"{len(paths)} recordings") as show:
        for i, (row, warnings) in _outcomes(jobs, min(n_cores(), len(jobs))):
            rows[i] = [str(paths[i].relative_to(folder)), *row]
            for line in [*warnings, f"{paths[i]}: {row[-1]}"] if row[-1] else warnings:
                log.warning("%s", printable(line, 1000))
            show(len(rows) / len(jobs))
    table, n_failed = [rows[i] for i in sorted(rows)], sum(bool(row[-1]) for row in rows.values())
    lines = [csv_row([*COLUMNS, "version"]), *(csv_row([*row, _SUMMARY_VERSION]) for row in table)]
    write_atomically(out / _SUMMARY, "".join(lines).encode(errors="replace"))
    log.info("%d of %d done; this table is %s", len(table) - n_failed, len(table), out / _SUMMARY)
    return table
