"""The files that `detect` writes. Each replaces an old one only when it is whole."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from beatgraph.device.errors import UserError, need
from beatgraph.device.files.atomic import replacing
from beatgraph.device.files.logs import FORMATS, extras_of, split_format, warn_of_misleading_ending
from beatgraph.device.settings import Settings
from beatgraph.device.sink import EXTRAS, Event

_ANNOTATION_ENDINGS = (".qrs", ".atr", ".ann")
Write = Callable[[list[Event]], object]


def path_of(target: str) -> str:
    return split_format(target.removeprefix("wfdb:"), "csv")[1]


def check_distinct(targets: list[str]) -> None:
    """Two formats in one file would spoil both."""
    paths = [os.path.realpath(path_of(target)) for target in dict.fromkeys(targets) if path_of(target) != "-"]
    if twice := next((path for path in paths if paths.count(path) > 1 and not Path(path).is_char_device()), None):
        raise UserError(f"{Path(twice).name} is named for two outputs; give each of --to, --record and -o its own file")


def _is_annotation(target: str) -> bool:
    return target.startswith("wfdb:") or target.lower().endswith(_ANNOTATION_ENDINGS)


def format_of(target: str, settings: Settings) -> tuple[str, str]:
    return split_format(target, "waves" if settings.waves else "csv", settings.labels)


def extras_for(target: str, settings: Settings) -> Sequence[str]:
    return ["label"] if _is_annotation(target) else extras_of(format_of(target, settings)[0], settings)


@contextlib.contextmanager
def _annotations(path: Path, fs: float, with_kinds: bool) -> Iterator[Write]:
    """Without kinds every beat is an `N`, as from WFDB's own detectors."""
    wfdb, beats = need("wfdb", "files", "writing WFDB annotations"), list[tuple[int, str]]()
    with replacing(path) as file, tempfile.TemporaryDirectory() as folder:
        yield lambda events: beats.extend((e.fields["sample"], e.fields["kind"]) for e in events if e.type == "label")
        if beats:
            symbols = [kind.replace("P", "/") if with_kinds else "N" for _, kind in beats]
            wfdb.wrann("beats", "qrs", np.array([sample for sample, _ in beats]), symbols, fs=fs, write_dir=folder)
        file.write(Path(folder, "beats.qrs").read_bytes() if beats else b"\0\0")  # the end mark alone


@contextlib.contextmanager
def open_output(target: str, fs: float, settings: Settings, with_kinds: bool) -> Iterator[Write]:
    if _is_annotation(target):
        with _annotations(Path(path_of(target)), fs, with_kinds) as write:
            yield write
        return
    name, path = format_of(target, settings)
    warn_of_misleading_ending(path, name)
    (header, line, _), unwanted = FORMATS[name], set(EXTRAS) - set(extras_of(name, settings))

    def text(events: list[Event]) -> str:
        return "".join([line(event) for event in events if event.type not in unwanted])

    with contextlib.nullcontext(sys.stdout.buffer) if path == "-" else replacing(Path(path)) as file:
        file.write(header.encode())
        yield lambda events: file.write(text(events).encode(errors="replace"))
        file.flush()
