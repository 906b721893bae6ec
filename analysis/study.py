"""Every recording in a folder, on all cores. A bad file is named, and stops nothing."""

import logging
import multiprocessing
import os
import signal
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from pathlib import Path
from typing import Any

from beatgraph.analysis.detect import Progress, detect
from beatgraph.device.errors import UserError, log_warnings, printable
from beatgraph.device.files import foreign, main_file
from beatgraph.device.files.atomic import write_atomically
from beatgraph.device.files.logs import csv_row
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.device.threads import n_cores

log = logging.getLogger(__name__)
Outcome = tuple[Any, str, list[str]]  # a result, or None and the problem; and what was logged
Job = tuple[Callable[..., Any], Settings, tuple[Any, ...]]
_RECORDINGS = (
    *(".csv", ".tsv", ".txt", ".dat", ".gz", ".hea", ".edf", ".bdf", ".rec", ".xdf", ".npy", ".npz", ".mat", ".set"),
    *(".vhdr", ".acq", ".xlsx", ".xlsm", ".xls", ".wav", ".parquet", ".h5", ".fif"),
)
COLUMNS = ["file", "Hz", "seconds", "beats", "mean bpm", "gaps", "problem"]
_MOST_WORKERS = 61  # Windows can wait for no more
_SUMMARY, _SUMMARY_VERSION = "summary.csv", 1


def is_folder(source: str) -> bool:
    return os.path.isdir(source) and main_file(source).is_dir()


def recordings_in(folder: Path, but: Path | None = None, with_lists: bool = False) -> list[Path]:
    """Also those in its subfolders, `but` for one; and those that cannot be read, so that their rows say why.

    A list of intervals that is named for a recording counts as that one's output.
    """
    found, skipped = list[Path](), but and but.resolve()
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(parent, name).resolve() != skipped)
        files = [path for name in sorted(names) if name[0] not in ".~" and (path := Path(parent, name)).is_file()]
        own = [path for path in files if main_file(str(path)) == path and not path.name.endswith("_events.tsv")]
        read = {path for path in own if path.suffix.lower() in _RECORDINGS}
        for ending in (".rr", ".nn", ".hrm", ".fit") * with_lists:
            named = {path.stem for path in read}
            read |= {path for path in own if path.suffix.lower() == ending and path.stem not in named}
        stems = tuple(path.stem for path in read)
        found += [path for path in own if path in read or foreign.is_a_recording(path, path.name.startswith(stems))]
    if not found:
        raise UserError(f"{folder} holds no recordings; they end in one of {' '.join(_RECORDINGS)}")
    return found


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


def _one(work: Callable[..., Any], settings: Settings, arguments: tuple[Any, ...]) -> Outcome:
    logging.getLogger("beatgraph").handlers = [kept := _Kept()]
    log_warnings()
    try:
        return work(settings, *arguments), "", kept.lines
    except Exception as problem:
        cause = str(problem) if isinstance(problem, UserError | OSError) else f"internal error: {problem!r}"
        return None, cause.removeprefix(settings.source).lstrip(": "), kept.lines


def _outcomes(jobs: dict[int, Job], n_workers: int) -> Iterator[tuple[int, Outcome]]:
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
        yield from (_outcomes({i: jobs[i]}, 1) if len(jobs) > 1 else [(i, (None, "its reader crashed", []))])


def for_each(
    paths: list[Path],
    settings: Settings,
    work: Callable[..., Any],
    arguments: Sequence[tuple[Any, ...]],
    progress: Progress,
) -> list[tuple[Any, str]]:
    """`work(settings, *arguments)` with each path as the source. Gives each one's result, or None and the problem."""
    ready_graph(settings)
    jobs = {i: (work, replace(settings, source=str(path)), arguments[i]) for i, path in enumerate(paths)}
    done = {}
    with progress(f"{len(paths)} recordings") as show:
        for i, (result, problem, warnings) in _outcomes(jobs, max(min(n_cores(), len(jobs), _MOST_WORKERS), 1)):
            done[i] = result, problem
            for line in [*warnings, f"{paths[i]}: {problem}"] if problem else warnings:
                log.warning("%s", printable(line, 1000))
            show(len(done) / len(jobs))
    return [done[i] for i in sorted(done)]


def _summary_of(settings: Settings, targets: list[str]) -> list[Any]:
    Path(targets[0]).parent.mkdir(parents=True, exist_ok=True)
    fs, seconds, beats, gaps, bpm = detect(settings, targets)
    return [round(fs, 3), round(seconds, 1), beats, bpm and round(bpm, 1), gaps]


def detect_folder(
    settings: Settings, outputs: list[str] | None, endings: list[str], progress: Progress
) -> list[list[Any]]:
    """Returns the rows of its summary, whose COLUMNS end with the problem, if there was one."""
    if len(outputs or ()) != 1 or not outputs or Path(outputs[0]).is_file():
        raise UserError(f"{settings.source} is a folder, so name one folder for its beats with -o")
    folder, out, endings = Path(settings.source), Path(outputs[0]), [f".{each.lstrip('.')}" for each in endings]
    if out.resolve() in (folder.resolve(), *folder.resolve().parents):
        raise UserError(f"{out} holds the recordings, and their beats could replace them; choose another folder")
    paths = recordings_in(folder, out)
    targets = [([str(out.absolute() / f"{stem}{ending}") for ending in endings],) for stem in _stems(paths, folder)]
    out.mkdir(parents=True, exist_ok=True)
    table = [
        [str(path.relative_to(folder)), *(row or [None] * 5), problem]
        for path, (row, problem) in zip(paths, for_each(paths, settings, _summary_of, targets, progress), strict=True)
    ]
    n_failed = sum(bool(row[-1]) for row in table)
    lines = [csv_row([*COLUMNS, "version"]), *(csv_row([*row, _SUMMARY_VERSION]) for row in table)]
    write_atomically(out / _SUMMARY, "".join(lines).encode(errors="replace"))
    log.info("%d of %d done; this table is %s", len(table) - n_failed, len(table), out / _SUMMARY)
    return table
