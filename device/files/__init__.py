"""Recordings on disk. A format is known by its first bytes where it has any, and else is taken for text."""

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from beatgraph.device.channels import warn_unless_ecg
from beatgraph.device.errors import UserError
from beatgraph.device.files import foreign
from beatgraph.device.files.formats import (
    arrays,
    bids,
    biopac,
    brainvision,
    edf,
    excel,
    matlab,
    mne,
    opensignals,
    parquet,
    record,
    wav,
    wfdb,
    xdf,
)
from beatgraph.device.files.markers import is_an_event
from beatgraph.device.files.own_files import belongs_to, is_same_file
from beatgraph.device.files.packed import Unzipped
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.tables.ecg import recording_of_table
from beatgraph.device.files.tables.roles import Roles, give_roles
from beatgraph.device.files.tables.table import Table
from beatgraph.device.files.text.reader import TextTable, open_text
from beatgraph.device.files.unsigned import signed
from beatgraph.device.settings import Settings

Reader = Callable[[Path, Settings], OpenRecording]
#: The endings of the files that can hold nothing but intervals.
LIST_ENDINGS = (".rr", ".nn", ".hrm", ".fit")


def _recording_of(roles: Roles, path: Path) -> OpenRecording:
    return recording_of_table(roles, Path(path.name.removesuffix(".gz")).stem)


def _open_parquet(path: Path, settings: Settings) -> OpenRecording:
    return _recording_of(give_roles(parquet.parquet_table(path, settings), settings), path)


def _open_excel(path: Path, settings: Settings) -> OpenRecording:
    return _recording_of(give_roles(excel.SheetTable(path, settings), settings), path)


_TABLES: dict[Reader, Callable[[Path, Settings], Table]] = {
    _open_parquet: parquet.parquet_table,
    _open_excel: excel.SheetTable,
}
_BY_START: dict[bytes, Reader] = {
    b"\x93NUMPY": arrays.open_numpy,
    record.MARK.encode(): record.open_record,
    b"XDF:": xdf.open_xdf,
    b"\xffBIOSEMI": edf.open_edf,
    b"MATLAB 5.0": matlab.open_version_5,
    b"MATLAB 7.3": matlab.open_version_7_3,
    b"\x89HDF": opensignals.open_opensignals,
    b"PAR1": _open_parquet,
    b"RIFF": wav.open_wav,
    b"RF64": wav.open_wav,
    b"\0\0\0\x64\0\0\0\x1f": mne.open_fif,  # the tag of a file's id
}
_BY_ENDING: dict[str, Reader] = {
    ".npz": arrays.open_numpy,
    ".acq": biopac.open_biopac,
    ".xlsx": _open_excel,
    ".xlsm": _open_excel,
}
_GZIP = b"\x1f\x8b"


def _reader_for(start: bytes, ending: str) -> Reader | None:
    if start.startswith(b"0       ") and b"\n" not in start:  # or it is text that starts with 0 and spaces
        return edf.open_edf
    if brainvision.is_header(start):
        return brainvision.open_brainvision
    return next((read for mark, read in _BY_START.items() if start.startswith(mark)), _BY_ENDING.get(ending.lower()))


def main_file(name: str) -> Path:
    """Of a recording in several files, the one that is opened for any of them. A WFDB record needs no ending."""
    path = Path(name)
    if not path.is_file():
        beside = [Path(f"{name}.hea")]
    elif path.suffix == ".json":
        beside = [path.with_suffix(ending) for ending in (".tsv.gz", ".tsv") if bids.is_physio(path)]
    else:
        beside = [path.with_suffix(".hea")] * (path.suffix in (".dat", ".mat"))
        beside += [path.with_suffix(".vhdr")] * (path.suffix in (".dat", ".eeg", ".vmrk"))
        beside += [path.with_suffix(".set")] * (path.suffix == ".fdt")
    return next(filter(Path.is_file, beside), path)


def _open_unzipped(path: Path, read: Reader, settings: Settings) -> OpenRecording:
    """A library needs a whole file, so one is made that lasts as long as the recording."""
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)  # Windows removes no file that is still open
    with Unzipped(path) as packed, Path(folder.name, path.stem).open("wb") as copy:
        shutil.copyfileobj(packed, copy)
    try:
        return replace(read(Path(copy.name), settings), keeps=folder)
    except UserError as problem:
        raise UserError(str(problem).replace(copy.name, str(path))) from None


def open_recording(name: str, settings: Settings, roles: Roles | None = None) -> OpenRecording:
    """Open the ECG of a file. `roles` are those of its table, if that is open already."""
    recording = _recording_of(roles, Path(name)) if roles else _open(name, settings)
    warn_of_other_signs(recording)
    recording.chunks = signed(recording.chunks, recording.name)  # in place: its reader may learn its date later
    if events := bids.events_of(main_file(name)):  # they stand for the file's own
        texts = {each.text for each in events if is_an_event(each)}
        notes = [each for each in recording.markers if not is_an_event(each) and each.text not in texts]
        recording.markers = sorted([*events, *notes])
    return recording


def warn_of_other_signs(recording: OpenRecording) -> None:
    warn_unless_ecg(recording.name, [recording.channels[i] for i in recording.chosen])


def check_apart(source: str, output: str, what: str) -> None:
    """Refuse an output that is the recording, or one of its files."""
    if output == "-":
        return
    if any(is_same_file(each, Path(output)) for each in (Path(source), main_file(source))):
        raise UserError(f"{source} is the recording; write the {what} somewhere else")
    if belongs_to(main_file(source), Path(output)):
        raise UserError(f"{output} belongs to the recording {source}; write the {what} somewhere else")


def _start_of(path: Path) -> tuple[bytes, str, bool]:
    """Give a file's first bytes and its ending, those of its content if it is gzipped, and whether it is."""
    if not path.is_file():  # a pipe can be read only once
        return b"", path.suffix, False
    with path.open("rb") as file:
        start = file.read(256)
    if not start.startswith(_GZIP):
        return start, path.suffix, False
    with Unzipped(path) as packed:
        return packed.read(256), Path(path.stem).suffix, True


def open_table(path: Path, settings: Settings) -> Table | None:
    """Open a text file, a sheet or a Parquet file. None for a file of another format."""
    if main_file(str(path)) != path or path.suffix == ".hea":
        return None
    start, ending, is_packed = _start_of(path)
    if start and (read := _reader_for(start, ending)):
        return _TABLES[read](path, settings) if read in _TABLES and not is_packed else None
    if what := foreign.as_binary(start, ending):
        raise UserError(f"{path}: it is {what}")
    titles = bids.sidecar_of(path)
    return TextTable(Unzipped(path) if is_packed else path.open("rb", buffering=0), str(path), settings, titles)


def _open(name: str, settings: Settings) -> OpenRecording:
    if name == "-":
        return open_text(open(0, "rb", buffering=0, closefd=False), "standard input", "stdin", settings)
    path = main_file(name)
    if path.suffix.lower() in LIST_ENDINGS:
        raise UserError(f"{name} is a list of intervals, not an ECG; `hrv`, `report` and `view` read it")
    if path.suffix == ".hea" and path.is_file():
        return wfdb.open_wfdb(path, settings)
    try:
        if table := open_table(path, settings):
            return _recording_of(give_roles(table, settings), path)
        start, ending, is_packed = _start_of(path)
    except OSError as problem:
        raise UserError(f"{name}: {problem.strerror}") from None
    if not (read := _reader_for(start, ending)):
        raise UserError(f"{name}: No such file or directory")
    return _open_unzipped(path, read, settings) if is_packed else read(path, settings)
