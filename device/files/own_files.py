"""The files that belong to a recording: its samples, its header, its sidecars and its labels. None is written over."""

import os
import re
from pathlib import Path

from beatgraph.device.files.formats import bids

#: Of the files that have a recording's name: its parts, and WFDB's usual labels.
_OWN_ENDINGS = (".hea", ".dat", ".vhdr", ".vmrk", ".eeg", ".set", ".fdt", ".atr", ".ann")
#: Beside a WFDB record, a file with any other ending may be an annotator's.
_OUTPUT_ENDINGS = (".csv", ".jsonl", ".ndjson", ".json", ".txt", ".rr", ".nn", ".html", ".png", ".svg", ".pdf")
_MOST_HEADER_BYTES = 2**20


def is_same_file(one: Path, other: Path) -> bool:
    """Also through a link, or in another case where the file system ignores that."""
    return os.path.realpath(one) == os.path.realpath(other) or (one.exists() and other.exists() and one.samefile(other))


def _named_in(header: Path) -> list[Path]:
    """Give the files that a WFDB or BrainVision header names, since they need not have its own name."""
    with header.open("rb") as file:
        text = file.read(_MOST_HEADER_BYTES).decode(errors="replace")
    names = re.findall(r"(?m)^[\w.-]+" if header.suffix == ".hea" else r"(?im)^(?:data|marker)file=([^\r\n]+)", text)
    return [header.parent / f"{name}{ending}" for name in set(names) for ending in ("", ".hea", ".dat")]


def _is_a_detectors(path: Path) -> bool:
    """Whether annotations are like those that `detect` writes, which state their rate or are empty."""
    with path.open("rb") as file:
        start = file.read(64)
    return start == b"\0\0" or start[4:].startswith(b"## time resolution")


def belongs_to(recording: Path, output: Path) -> bool:
    """Whether `output` is a file that is there already, and is part of the recording with this main file."""
    if not output.is_file():
        return False
    parts = [recording.with_suffix(ending) for ending in _OWN_ENDINGS] if recording.name else []
    parts += bids.files_of(recording)
    if recording.suffix in (".hea", ".vhdr") and recording.is_file():
        parts += _named_in(recording)
    if recording.suffix == ".fif":  # a long one is split
        parts += [each for each in recording.parent.glob("*.fif") if each.stem.startswith(f"{recording.stem}-")]
    if any(is_same_file(part, output) for part in parts):
        return True
    target = output.resolve()
    if recording.suffix != ".hea" or target.suffix.lower() in _OUTPUT_ENDINGS:
        return False
    is_an_annotator = is_same_file(recording.with_suffix(target.suffix), output)
    return is_an_annotator and not (target.suffix == ".qrs" and _is_a_detectors(output))
