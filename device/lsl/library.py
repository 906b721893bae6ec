"""Loading pylsl, whose wheel has no liblsl for ARM."""

import importlib
import math
import os
import sys
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from beatgraph.device.errors import UserError

#: Where `deploy/install-liblsl` puts the library.
OWN_LIBLSL = Path(sys.prefix) / "lib" / "liblsl.so"
#: How the source_id of `beatgraph replay`'s outlet starts.
REPLAY_ID = "beatgraph-replay-"
#: Of the outlets of this process, which it must not read itself.
OWN_SOURCE_IDS: set[str] = set()
#: LSL cannot slow a sender down: it drops what overflows the smaller of the outlet's buffer and the inlet's. The
#: usual six minutes are ample for an amplifier, but a replay may send that in a second. It gets this many samples.
REPLAY_BUFFER = 2**20


def replay_buffer_s(fs: float) -> int:
    return math.ceil(REPLAY_BUFFER / fs)


def pylsl() -> Any:
    if OWN_LIBLSL.exists():
        os.environ.setdefault("PYLSL_LIB", str(OWN_LIBLSL))
    try:
        return importlib.import_module("pylsl")
    except (ImportError, RuntimeError, OSError):
        if sys.platform != "linux":
            raise UserError(
                "LSL needs the library liblsl, which pylsl cannot load; set PYLSL_LIB to its file"
            ) from None
        raise UserError(
            "LSL needs the library liblsl, which pylsl does not bring for this machine. Set PYLSL_LIB to a liblsl.so, "
            "such as the one in the wheel from `pip download --no-deps mne-lsl`. In a clone of beatgraph, "
            f"`deploy/install-liblsl {sys.executable}` installs that one"
        ) from None


def stream_name(url: str) -> str:
    return unquote(url.split("://", 1)[1].partition("?")[0])
