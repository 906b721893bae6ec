"""What a power cut leaves of a file that we add to, and how it is made fit for that again."""

import itertools
import logging
import os
from collections.abc import Iterable
from pathlib import Path

from beatgraph.device.files.owner import Owner

log = logging.getLogger(__name__)
_BLOCK = 2**16
_LOST_AT_LEAST = 64  # zeros in a row; fewer may be how some other kind of file starts


def mend_start(path: Path, headers: Iterable[str]) -> None:
    """If it begins with part of one of these headers or none, and then zeros or nothing, it is made empty.

    Whatever follows the zeros is kept, in a file beside it.
    """
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(_BLOCK)
        written, zero, rest = start.partition(b"\0")
        is_torn = any(header.encode().startswith(written) and header.encode() != written for header in headers)
        if not start or not (is_torn or not written) or any(rest[:_LOST_AT_LEAST]):
            return
        holds_more = any(block.strip(b"\0") for block in itertools.chain([rest], iter(lambda: file.read(_BLOCK), b"")))
    if holds_more:
        names = (path.with_name(f"{path.name}.damaged{f'-{i}' * bool(i)}") for i in itertools.count())
        kept = path.rename(next(name for name in names if not name.exists()))
        log.warning("the start of %s is lost, as after a power cut; it is kept as %s, and begun again", path, kept.name)
    else:
        os.truncate(path, 0)
        what = "zeros" if zero else "part of its header"
        log.warning("%s holds only %s, as after a power cut, so it is begun again", path, what)


def finish_line(path: Path, is_list: bool) -> None:
    """The last may be unfinished. In a list of ours, 80 could be all that is left of 803.25."""
    with path.open("a+b") as file:
        size = file.tell()
        file.seek(max(size - 4096, 0))
        if rest := file.read().rpartition(b"\n")[2]:
            if is_list and Owner(path).stream is not None:
                file.truncate(size - len(rest))
            else:
                file.write(b"\n")
