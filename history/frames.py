"""The files of a session: one for each ten minutes, of frames that are only ever added.

A frame holds a page's notes, or one piece of its ECG. Each has a checksum and stands alone, so damage costs only the
frames that it touches, and the notes can outlive the ECG.
"""

import logging
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import msgpack
import numpy as np

from beatgraph.analysis.beats import RHYTHMS
from beatgraph.device.packing import as_planes, from_planes
from beatgraph.device.page import KeptBeat, Page, Piece
from beatgraph.device.system import IS_WINDOWS, private
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Episode
from beatgraph.stream.summaries import BEAT_KINDS, Summary

log = logging.getLogger(__name__)
PART_S, NOTES, ECG = 600, b"N", b"E"
_MARK = b"\xb7BG1"  # its last byte is the version
_HEAD = struct.Struct("<4scII")  # the mark, the kind, the length, and the CRC-32 of the kind and what follows
#: A beat is these whole numbers. The first two are steps from the beat before, the second less its `rr`.
BEAT_COLUMNS = ("sample", "time", "rr", "confidence", "heart_rate", "kind_confidence", "delay", "codes")
SCALES = {"time": 1e6, "rr": 1e6, "confidence": 1e4, "heart_rate": 10, "kind_confidence": 1e4}


class About(NamedTuple):
    """Of a session. Every frame of notes repeats it."""

    stream: str
    person: str | None
    start: float  # a Unix time; of its import, if it has no date
    dated_by: str  # `sender`, `gateway`, or `import` for a recording that had no date
    fs: float
    species: str
    source: str  # `ble`, `mqtt`, `hl7` and so on, or `file`
    unit: str
    signal: str = "ecg"  # or, where it has none, `intervals` or `beats`


class Notes(NamedTuple):
    about: About
    stop: float
    end: int
    beats: bytes  # for `beats_in`
    paths: list[str]
    rates: list[float]
    minutes: list[Summary]
    episodes: list[Episode]


Item: TypeAlias = Piece | Notes


def part_path(folder: Path, seconds: float) -> Path:
    return folder / f"{max(int(seconds // PART_S), 0):06}.part"


def parts_in(folder: Path) -> list[Path]:
    return sorted((path for path in folder.glob("*.part") if path.stem.isdecimal()), key=lambda path: int(path.stem))


def framed(kind: bytes, content: bytes) -> bytes:
    return _HEAD.pack(_MARK, kind, len(content), zlib.crc32(content, zlib.crc32(kind))) + content


def frames_in(path: Path) -> Iterator[tuple[bytes, bytes]]:
    """Each whole one's kind and content. It tells of what is damaged."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:  # dropped just now
        return
    at, n_damaged = 0, 0
    while at < len(data):
        mark, kind, length, checksum = _HEAD.unpack(data[at : at + _HEAD.size].ljust(_HEAD.size, b"\0"))
        content = data[at + _HEAD.size : at + _HEAD.size + length] if mark == _MARK else b""
        if mark == _MARK and zlib.crc32(content, zlib.crc32(kind)) == checksum:
            at += _HEAD.size + length
            yield kind, content
        else:
            later = data.find(_MARK, at + 1) % (len(data) + 1)
            at, n_damaged = later, n_damaged + later - at
    if n_damaged:
        log.warning("%s: %d bytes are damaged, and what they held is lost", path, n_damaged)


def _packed(content: Any) -> bytes:
    packed: bytes = msgpack.packb(content, unicode_errors="replace")
    return packed


def _packed_beats(beats: list[KeptBeat], paths: list[str]) -> bytes:
    def codes(beat: KeptBeat) -> int:
        told = beat.is_normal | beat.usable << 1 | RHYTHMS.index(beat.rhythm) << 2 | BEAT_KINDS.index(beat.kind) << 4
        return told | paths.index(beat.path) << 7

    rows = [
        (b.sample, b.time, b.rr or 0, b.confidence, b.heart_rate or 0, b.kind_confidence, b.delay, codes(b))
        for b in beats
    ]
    scaled = np.reshape(rows, (-1, len(BEAT_COLUMNS))) * [SCALES.get(name, 1) for name in BEAT_COLUMNS]
    return packed_table(scaled.round())


def packed_table(beats: Array) -> bytes:
    """Undo `beats_in`."""
    table = beats.astype(np.int64)
    table[1:, :2] -= table[:-1, :2].copy()
    table[:, 1] -= table[:, 2]
    return as_planes(table.T.ravel(), 8)


def beats_in(notes: Notes) -> Array:
    """A row for each, of BEAT_COLUMNS."""
    table = from_planes(notes.beats, 8).reshape(len(BEAT_COLUMNS), -1).T
    table[:, 1] += table[:, 2]
    table[:, :2] = table[:, :2].cumsum(axis=0)
    return table


def decoded(codes: Array) -> dict[str, Array]:
    flags = {"is_normal": codes & 1 > 0, "usable": codes & 2 > 0}
    return flags | {"rhythm": codes >> 2 & 3, "kind": np.array(list(BEAT_KINDS))[codes >> 4 & 7]}


def notes_of(about: About, page: Page) -> Notes:
    paths = list(dict.fromkeys(beat.path for beat in page.beats))
    beats = _packed_beats(page.beats, paths)
    return Notes(about, page.stop, page.end, beats, paths, page.rates, page.minutes, page.episodes)


def notes_frame(notes: Notes) -> bytes:
    return framed(NOTES, zlib.compress(_packed(notes), 6, -15))


def notes_in(content: bytes) -> Notes:
    about, *plain, minutes, episodes = msgpack.unpackb(zlib.decompress(content, -15))
    return Notes._make([About(*about), *plain, [Summary(*x) for x in minutes], [Episode(*x) for x in episodes]])


def ecg_frame(piece: Piece) -> bytes:
    return framed(ECG, _packed(piece))


def piece_in(content: bytes) -> Piece:
    return Piece(*msgpack.unpackb(content))


def all_notes(folder: Path) -> Iterator[Notes]:
    for path in parts_in(folder):
        yield from (notes_in(content) for kind, content in frames_in(path) if kind == NOTES)


def frame_of(item: Item) -> bytes:
    return ecg_frame(item) if isinstance(item, Piece) else notes_frame(item)


def items_of(path: Path) -> Iterator[Item]:
    return (notes_in(content) if kind == NOTES else piece_in(content) for kind, content in frames_in(path))


def items_in(folder: Path) -> Iterator[Item]:
    for path in parts_in(folder):
        yield from items_of(path)


def sync(path: Path) -> None:
    if not (IS_WINDOWS and path.is_dir()):
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _append(path: Path, content: bytes) -> None:
    """A full disk leaves no half frame."""
    path.parent.mkdir(0o700, exist_ok=True)
    with open(path, "ab", buffering=0, opener=private) as file:
        size, left = file.seek(0, os.SEEK_END), memoryview(content)
        try:
            while left:
                left = left[file.write(left) :]
        except OSError:
            file.truncate(size)
            raise


def append_all(folder: Path, items: Iterable[Item], syncs: bool = True) -> list[Path]:
    """Add frames to a session's files, and give those files. Notes go where the ECG just before them went."""
    paths, new_in = dict[Path, None](), set() if folder.exists() else {folder.parent}
    last: Item | None = None
    for item in items:
        follows_its_ecg = isinstance(last, Piece) and abs(item.stop - last.stop) < PART_S
        seconds = item.time if isinstance(item, Piece) else item.stop
        if isinstance(item, Notes) and isinstance(last, Piece) and follows_its_ecg:
            seconds = last.time
        if not (path := part_path(folder, seconds)).exists():
            new_in.add(folder)
        _append(path, frame_of(item))
        paths[path], last = None, item
    for path in (*paths, *new_in) if syncs and paths else ():
        sync(path)
    return list(paths)


def replace_part(path: Path, content: bytes) -> int:
    """Give a part other frames, such that a crash leaves it either as it was or as it should be. Return its size."""
    draft = path.with_suffix(".draft")
    try:
        with open(draft, "wb", opener=private) as file:
            file.write(content)
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return len(content)
