"""What `--record` keeps: CSV of each sample's number, time and leads, with a comment wherever the signal broke."""

import contextlib
import itertools
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from beatgraph.device.channels import columns_of, named_channels
from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.recording import OpenRecording, date_of, rate
from beatgraph.device.files.timed import rate_of
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Event
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
VERSION, MARK = 1, "# beatgraph recording, version "
HEADER = f"{MARK}{VERSION}\nsample,time,ecg\n"
_START, _CUT = re.compile(r"# start at (\d+\.?\d*) Hz", re.ASCII), "# cut\n"
#: Stands before the first run that a gateway adds to an older file.
SESSION = "# session\n"
_ROW = re.compile(r"-?\d{1,18},-?\d+\.\d+(,-?(\d+(\.\d+)?(e[-+]?\d+)?|nan|inf))+\s*", re.ASCII)
_ROWS_AT_ONCE = 4096


def lines(event: Event) -> str:
    if event.type != "trace":
        return ""
    first, time, fs, samples = (event.fields[name] for name in ("index", "time", "fs", "samples"))
    marks = {"start": f"# start at {fs!r} Hz of {printable(event.fields['stream'])}\n", "cut": _CUT}
    rows = enumerate(samples.reshape(len(samples), -1).tolist())
    return marks.get(event.fields["after"], "") + "".join(
        [f"{first + i},{time + i / fs:.4f},{','.join(map(repr, row))}\n" for i, row in rows]
    )


def owner_of(path: Path) -> str | None:
    """The stream that its first run was of."""
    with path.open("rb") as file:
        found = re.search(r"(?m)^# start at \S+ Hz of (.*)$", file.read(4096).decode(errors="replace"))
    return found[1] if found else None


def _rows(lines: list[str], path: Path) -> Array:
    """A power cut may have left a line unfinished, or a stretch of zeros."""
    with contextlib.suppress(ValueError):
        if all(line.endswith("\n") for line in lines[-1:]):
            return np.loadtxt(lines, delimiter=",", ndmin=2)
    whole = [line for line in lines if _ROW.fullmatch(line)]
    if n_spoiled := len(lines) - len(whole):
        log.warning("%s: passing over %d damaged line(s)", path, n_spoiled)
    return np.loadtxt(whole, delimiter=",", ndmin=2) if whole else np.zeros((0, 0))


def _blocks(path: Path) -> Iterator[tuple[str, Array, float]]:
    """Rows, with the comment before them and the share of the file that has been read."""
    comment, size = "", path.stat().st_size
    with path.open("rb") as file:
        every = (line.decode(errors="replace") for line in itertools.islice(file, 2, None))
        for width, same in itertools.groupby(every, lambda line: -1 if line[0] == "#" else line.count(",")):
            if width < 0:
                comment = "".join(same)
            while width > 1 and (block := list(itertools.islice(same, _ROWS_AT_ONCE))):
                if len(rows := _rows(block, path)):
                    yield comment, rows, file.tell() / size
                    comment = ""


def open_record(path: Path, settings: Settings) -> OpenRecording:
    with path.open("rb") as file:
        if (version := file.readline(100).decode(errors="replace").removeprefix(MARK).strip()) != str(VERSION):
            raise UserError(f"{path} is version {printable(version)}; this beatgraph reads version {VERSION}")
    blocks = _blocks(path)
    if not (head := next(blocks, None)):
        raise UserError(f"{path} holds no samples")
    stated, names = _START.findall(head[0]), [f"ECG {i + 1}" for i in range(head[1].shape[1] - 2)]
    runs, share = [rate(path, float(stated[-1]) if stated else rate_of(head[1][:, 1]), settings)], 0.0
    chosen, session_runs = named_channels(names, settings.channel or "all"), set[int]()

    def chunks() -> Iterator[Chunk]:
        nonlocal share
        end, width = None, len(names)
        for comment, block, share in itertools.chain([head], blocks):  # noqa: B007
            if (stated := _START.findall(comment)) and end is not None:
                session_runs.update([len(runs)] * (SESSION in comment))
                runs.append(settings.fs or float(stated[-1]))
            end, width = (None, block.shape[1] - 2) if stated else (end, width)
            # A gateway that was killed writes its last samples again.
            rows = block[block[:, 0] > np.maximum.accumulate(np.r_[-np.inf if end is None else end, block[:-1, 0]])]
            if block.shape[1] - 2 != width or not len(rows):
                continue
            end, leads = rows[-1, 0], [i + 2 for i in chosen if i < width] if settings.channel else range(2, width + 2)
            # The last sample goes alone, so that a cut after it shows in the times.
            for part in filter(len, np.split(rows, np.r_[np.flatnonzero(np.diff(rows[:, 0]) > 1) + 1, len(rows) - 1])):
                time = part[0, 1] - head[1][0, 1]
                yield Chunk(columns_of(part, leads or [2]), int(part[0, 0]), time, in_order=True, key=len(runs) - 1)

    recording = OpenRecording(path.stem, runs[0], chunks(), lambda: share, "beatgraph recording", names, chosen)
    return replace(recording, runs=runs, session_runs=session_runs, start=date_of(head[1][0, 1]))
