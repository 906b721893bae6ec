"""What compiled kernels depend on."""

import functools
import hashlib
import logging
import sys
from pathlib import Path

import numba
from llvmlite import binding

FOLDER = Path(__file__).absolute().parent


@functools.cache
def digest() -> str:
    """Numba notices a change only in a kernel's own file, and not in those that it inlines. This covers them all."""
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    whole = hashlib.sha256(f"{numba.__version__} {sys.version_info[:2]} {processor}".encode())
    for path in sorted(FOLDER.rglob("*.py")):
        whole.update(path.read_bytes())
    return whole.hexdigest()[:16]


@functools.cache
def announce_compiling() -> None:
    logging.getLogger("beatgraph.kernels").warning("compiling for this processor, once; later starts will be quick")
