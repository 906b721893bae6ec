"""Writing a file so that it is never seen half written, even after a power cut."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from beatgraph.device.errors import UserError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """`path` changes only if the block ends well."""
    target = path.resolve()
    direct = target.exists() and not target.is_file()  # a pipe or a device cannot be replaced
    draft = target if direct else target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        file = draft.open("wb")
    except OSError as problem:
        raise UserError(f"cannot write {path}: {problem.strerror}") from None
    try:
        with file:
            yield file
            file.flush()
            if not direct:
                os.fsync(file.fileno())
        if not direct:  # Windows renames no file that is open
            draft.replace(target)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)
