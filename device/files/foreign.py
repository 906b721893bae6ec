"""Files that beatgraph does not read: what each is, and what to do with it."""

import re
from pathlib import Path

_OR_PYTHON = "and pass its samples to beatgraph.analyze(samples, fs=...)"
_SAVE2GDF = "convert it to EDF with BioSig's `save2gdf -f=EDF`"
#: By a file's first bytes.
_BINARY = {
    rb"PK\x03\x04": "a zip file, or a spreadsheet that is not .xlsx; unpack it, or save it as CSV",
    rb"\xd0\xcf\x11\xe0": "an old spreadsheet; save it as CSV or .xlsx",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "compressed; unpack it first",
    rb"%PDF": "a PDF, not a recording",
    rb".{128}DICM": f"DICOM; read it with pydicom's `waveform_array`, {_OR_PYTHON}",
    rb".{16}SCPECG": f"SCP-ECG; {_SAVE2GDF}",
    rb"ISHNE1\.0": f"an ISHNE Holter file; {_SAVE2GDF}, or read it with ishneholterlib {_OR_PYTHON}",
    rb"GDF \d": f"GDF; {_SAVE2GDF}",
    rb"ALIVE\x00": f"a Kardia (AliveCor) ATC file; convert it with AliveCor's ATCpy, {_OR_PYTHON}",
}
_BY_ENDING = {".dcm": rb".{128}DICM", ".scp": rb".{16}SCPECG", ".atc": rb"ALIVE\x00"}
#: By its first characters. A table may have one line of markup or JSON as its title.
_TEXT = {
    r"<(\?xml|!doctype|html|!--)|<[a-z][^\n]*\s*(<|$)|<[a-z][^>]*xmlns": (
        f"XML or HTML, not a table; for HL7 aECG, {_SAVE2GDF}, or else parse it {_OR_PYTHON}"
    ),
    r'\[\s*(-?[\d.e-]+\s*,|[\[{"])|\{\s*"[^"\n]*"\s*:(\s*[\[{]|[^\n]*\s*([{}"]|$))': (
        f"JSON, not a table; save its samples as CSV, or load it with `json` {_OR_PYTHON}"
    ),
    r"Brain ?Vision.* (Marker|Header) File": "part of a BrainVision recording, not its samples",
}
_RECORDINGS = rb".{128}DICM|.{16}SCPECG|ISHNE1\.0|ALIVE\x00|GDF \d"
_RECORDING_ENDINGS = (*_BY_ENDING, ".ecg", ".ishne", ".gdf")


def is_a_recording(path: Path, may_be_a_sidecar: bool) -> bool:
    """Of a file in a folder. Labels and notes are often XML, and are then named for their recording."""
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError:
        start = b""
    if path.suffix.lower() == ".xml":
        return not may_be_a_sidecar or bool(re.search(rb"(?i)<\w*(ecg|ekg|cardio)", start.replace(b"\0", b"")))
    is_labels = path.with_suffix(".hea").exists()  # WFDB's annotations may have any ending
    return bool(re.match(_RECORDINGS, start, re.DOTALL)) or (
        path.suffix.lower() in _RECORDING_ENDINGS and not is_labels
    )


def as_binary(start: bytes, ending: str = "") -> str | None:
    known = next((what for mark, what in _BINARY.items() if re.match(mark, start, re.DOTALL)), None)
    return known or _BINARY.get(_BY_ENDING.get(ending.lower(), b""))


def as_text(start: str) -> str | None:
    return next((what for mark, what in _TEXT.items() if re.match(mark, start.lstrip("\ufeff \t\r\n"), re.I)), None)
