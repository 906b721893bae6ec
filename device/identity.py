"""The name by which receivers tell one gateway from another."""

import contextlib
import hashlib
import socket
import tempfile
from pathlib import Path

from beatgraph.device.system import lock_on

_MOST_UNNAMED = 100


class Identity:
    """Its `--name`, or else the host's. Further unnamed ones that send to the same `place` are HOST-2 and so on.

    A number is free again when its gateway ends, so that a restart leaves no dead names behind.
    """

    def __init__(self, name: str | None, place: str) -> None:
        self.name = name or socket.gethostname()
        mark = hashlib.sha256(place.encode(errors="replace")).hexdigest()[:16]
        for number in range(1, 1 + _MOST_UNNAMED * (not name)):
            with contextlib.suppress(OSError):
                self._lock = lock_on(Path(tempfile.gettempdir(), f"beatgraph-{mark}-{number}.lock"))
                self.name += f"-{number}" * (number > 1)
                break
