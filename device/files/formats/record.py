"""What `--record` keeps: CSV of each sample's number, time and leads, with a comment wherever the signal broke."""

import contextlib
import itertools
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beatgraph.device.channels import columns_of, named_channels
from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.recording import OpenRecording, date_of, rate
from beatgraph.device.files.timed import rate_of
from beatgraph.device.packet import EARLIEST_UNIX_S, Chunk
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Event
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
VERSION, MARK = 1, "# beatgraph recording, version "
HEADER = f"{MARK}{VERSION}\nsample,time,ecg\n"
_START, _CUT = re.compile(r"# start at (\d+\.?\d*) Hz", re.ASCII), "# cut\n"
#: The first stands before a session's first run. The second follows each run's start, but not in older files.
_SESSION, _OF_SESSION = "# session\n", re.compile(r"# of session (\w+)\n")
_ROW = re.compile(r"-?\d{1,18},-?\d+\.\d+(,-?(\d+(\.\d+)?(e[-+]?\d+)?|nan|inf))+\s*", re.ASCII)
_ROWS_AT_ONCE = 4096
_STEP_S = 1.0  # a time that is further than this from where it should be has jumped


def start_of_run(event: Event) -> str:
    fields = event.fields
    return f"# start at {fields['fs']!r} Hz of {printable(fields['stream'])}\n# of session {fields['session']}\n"


def lines(event: Event) -> str:
    if event.type != "trace":
        return _SESSION * (event.type == "session")
    first, time, fs, samples, after = (event.fields[name] for name in ("index", "time", "fs", "samples", "after"))
    if event.fields["clock"] == "file" and event.session and event.session.date:
        time += event.session.date - event.session.zero
    rows = enumerate(samples.reshape(len(samples), -1).tolist())
    return (start_of_run(event) if after == "start" else _CUT * (after == "cut")) + "".join(
        [f"{first + i},{time + i / fs:.4f},{','.join(map(repr, row))}\n" for i, row in rows]
    )


def owner_of(path: Path) -> str | None:
    """The stream that its first run was of."""
    with path.open("rb") as file:
        found = re.search(r"(?m)^# start at \S+ Hz of (.*)$", file.read(4096).decode(errors="replace"))
    return found[1] if found else None


class _Block(NamedTuple):
    """Rows whose numbers follow one another."""

    comment: str  # before them
    follows_zeros: bool  # as a power cut leaves
    rows: Array
    share: float  # of the file that has been read


def _parsed(lines: list[str], path: Path) -> Array:
    """A power cut may have left a line unfinished."""
    with contextlib.suppress(ValueError):
        if all(line.endswith("\n") for line in lines[-1:]):
            return np.loadtxt(lines, delimiter=",", ndmin=2)
    whole = [line for line in lines if _ROW.fullmatch(line)]
    if n_spoiled := len(lines) - len(whole):
        log.warning("%s: passing over %d damaged line(s)", path, n_spoiled)
    return np.loadtxt(whole, delimiter=",", ndmin=2) if whole else np.zeros((0, 0))


def _width(line: str) -> int:
    """Its commas; -1 for a comment, and -2 for zeros."""
    return -2 if "\0" in line else -1 if line[0] == "#" else line.count(",")


def _runs_of(lines: Iterator[str], path: Path) -> Iterator[Array]:
    """A row whose number or time fits neither neighbour has a flipped bit, unless it is all that there is."""
    waiting, n_runs = list[Array](), 0
    while block := list(itertools.islice(lines, _ROWS_AT_ONCE)):
        if len(rows := _parsed(block, path)):
            rows = np.concatenate([*waiting, rows])
            breaks = (np.diff(rows[:, 0]) != 1) | ~(np.abs(np.diff(rows[:, 1])) < _STEP_S)
            *runs, last = np.split(rows, np.flatnonzero(breaks) + 1)
            is_short = len(last) < _ROWS_AT_ONCE // 2
            runs, waiting = (runs, [last]) if is_short else ([*runs, last[:-2]], [last[-2:]])
            if n_spoiled := sum(len(run) == 1 for run in runs):
                log.warning("%s: passing over %d line(s) with a damaged number or time", path, n_spoiled)
            n_runs += len(runs)
            yield from (run for run in runs if len(run) > 1)
    if waiting and len(waiting[0]) == 1 and n_runs:
        log.warning("%s: passing over a line with a damaged number or time", path)
    else:
        yield from waiting


def _blocks(path: Path) -> Iterator[_Block]:
    comment, follows_zeros, size = "", False, path.stat().st_size
    with path.open("rb") as file:
        every = (line.decode(errors="replace") for line in itertools.islice(file, 2, None))
        for width, same in itertools.groupby(every, _width):
            if width == -2:
                follows_zeros, n_bytes = True, sum(line.count("\0") for line in same)
                log.warning("%s: passing over %d damaged bytes, and the lines that they touch", path, n_bytes)
            elif width == -1:
                comment += "".join(same)
            for rows in _runs_of(same, path) if width > 1 else ():
                yield _Block(comment, follows_zeros, rows, file.tell() / size)
                comment, follows_zeros = "", False


class _Reader:
    def __init__(self, path: Path, settings: Settings) -> None:
        self._path, self._settings, blocks = path, settings, _blocks(path)
        if not (head := next(blocks, None)):
            raise UserError(f"{path} holds no samples")
        stated, self._width = _START.findall(head.comment), head.rows.shape[1] - 2
        self._fs = [rate(path, float(stated[-1]) if stated else rate_of(head.rows[:, 1]), settings)]  # of each run
        self._zero, self._share, self._session = float(head.rows[0, 1]), 0.0, _OF_SESSION.findall(head.comment)[-1:]
        self._last: Array | None = None  # row
        names, chunks = [f"ECG {i + 1}" for i in range(self._width)], self._chunks(itertools.chain([head], blocks))
        chosen = named_channels(names, settings.channel or "all")
        self.recording = OpenRecording(
            path.stem, self._fs[0], chunks, lambda: self._share, "beatgraph recording", names, chosen, runs=self._fs
        )
        self.recording.start, self.recording.identity = date_of(self._zero), f"recorded from {self._zero}"

    def _chunks(self, blocks: Iterator[_Block]) -> Iterator[Chunk]:
        for block in blocks:
            self._share, rows = block.share, block.rows
            if self._last is not None:
                self._follow(block, self._last)
            # A gateway that was killed writes its last samples again.
            rows = rows if self._last is None else rows[rows[:, 0] > self._last[0]]
            if block.rows.shape[1] - 2 != self._width or not len(rows):
                continue
            self._last, chosen = rows[-1], [i + 2 for i in self.recording.chosen if i < self._width]
            leads = chosen or [2] if self._settings.channel else range(2, self._width + 2)
            # The last sample goes alone, so that a cut after it shows in the times.
            for part in filter(len, (rows[:-1], rows[-1:])):
                time, run = part[0, 1] - self._zero, len(self._fs) - 1
                yield Chunk(columns_of(part, leads), int(part[0, 0]), time, in_order=True, key=run)

    def _follow(self, block: _Block, last: Array) -> None:
        """Whether a run or a session begins here, or the clock was set."""
        (number, time), stated = block.rows[0, :2], _START.findall(block.comment)
        step_s = time - last[1] - (number - last[0]) / self._fs[-1]
        has_lost_its_start = not stated and number <= last[0] and (block.follows_zeros or abs(step_s) > 5 * _STEP_S)
        if has_lost_its_start:
            log.warning("%s: the start of a run is lost, so what follows is taken for a new session", self._path)
        if stated or has_lost_its_start:
            earlier, self._session = self._session, _OF_SESSION.findall(block.comment)[-1:]
            is_other = self._session != earlier if self._session and earlier else time < last[1] - _STEP_S
            if is_other or has_lost_its_start or _SESSION in block.comment:
                self.recording.session_runs.add(len(self._fs))
            self._fs.append(self._settings.fs or float(stated[-1] if stated else self._fs[-1]))
            self._last, self._width = None, block.rows.shape[1] - 2
        elif last[1] < EARLIEST_UNIX_S < time and number == last[0] + 1 and not self.recording.start:
            self._zero += step_s  # a Pi has learned the time
            self.recording.start = date_of(self._zero)
        elif step_s < -_STEP_S and number == last[0] + 1 and not block.comment:
            self._zero += step_s  # the clock was put back, and the signal went on


def open_record(path: Path, settings: Settings) -> OpenRecording:
    with path.open("rb") as file:
        if (version := file.readline(100).decode(errors="replace").removeprefix(MARK).strip()) != str(VERSION):
            raise UserError(f"{path} is version {printable(version)}; this beatgraph reads version {VERSION}")
    return _Reader(path, settings).recording
