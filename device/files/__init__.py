"""Recordings on disk. A format is known by its first bytes where it has any, and else is taken for text."""

import os
from pathlib import Path

from beatgraph.device.errors import UserError
from beatgraph.device.files import binary
from beatgraph.device.files.recording import Recording
from beatgraph.device.files.text.reader import open_text
from beatgraph.device.settings import Settings

_BY_START = {
    b"\x93NUMPY": binary.open_numpy,
    b"XDF:": binary.open_xdf,
    b"\xffBIOSEMI": binary.open_edf,
    b"0       ": binary.open_edf,
}


def wfdb_header(name: str) -> Path | None:
    """A WFDB record is named without an ending, or by its header or signal file."""
    stem, ending = os.path.splitext(name)
    header = f"{stem}.hea" if ending in (".hea", ".dat", ".mat") else None if os.path.isfile(name) else f"{name}.hea"
    return Path(header) if header and os.path.isfile(header) else None


def open_recording(name: str, settings: Settings) -> Recording:
    if name == "-":
        return open_text(open(0, "rb", buffering=0, closefd=False), "standard input", "stdin", settings)
    if header := wfdb_header(name):
        return binary.open_wfdb(header, settings)
    path = Path(name)
    try:
        file = path.open("rb", buffering=0)
    except OSError as problem:
        raise UserError(f"{name}: {problem.strerror}") from None
    if file.seekable():
        start = file.read(256)
        file.seek(0)
        reader = next((read for mark, read in _BY_START.items() if start.startswith(mark)), None)
        if reader is binary.open_edf and b"\n" in start:  # a text file that starts with 0 and spaces
            reader = None
        if reader := binary.open_numpy if path.suffix.lower() == ".npz" else reader:
            file.close()
            return reader(path, settings)
    return open_text(file, name, path.stem, settings)
