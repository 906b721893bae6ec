"""Our own logs of beats, as CSV or JSON lines. A repeat counts once, and two people are never pooled."""

import contextlib
import csv
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.analysis.beats import RHYTHMS
from beatgraph.device.channels import listed
from beatgraph.device.errors import UserError
from beatgraph.device.files.beats.given import FS, Given
from beatgraph.device.files.recording import date_of
from beatgraph.device.packet import EARLIEST_UNIX_S
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_NUMBERS = ("time", "sample", "rr", "nn", "confidence", "heart_rate")
_ROW = np.dtype(
    [*((name, float) for name in _NUMBERS), ("kind", "U1"), ("rhythm", "i1"), ("usable", "?"), ("session", "i8")]
)
_UNSAID = -1


def is_a_log(start: bytes) -> bool:
    return start.startswith((b"sample,time,rr,confidence,", b'{"type": "', b'{"type":"'))


def _beats_in(path: Path) -> Iterator[dict[str, Any] | None]:
    """With their labels; None for a line that is damaged."""
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        is_json = file.read(1) == "{"
        file.seek(0)
        if not is_json:
            rows = csv.DictReader(line.replace("\0", "") for line in file)
            yield from (row if row.get("version") and None not in row else None for row in rows)
            return
        waiting: dict[tuple[object, ...], dict[str, Any]] = {}
        for line in file:
            try:
                event = json.loads(line)
                key = event["stream"], event.get("sample"), event["time"]
                if event["type"] == "beat":
                    waiting[key] = event
                elif event["type"] == "label" and key in waiting:
                    waiting[key] |= {"kind": event["kind"], "nn": event["nn"]}
            except (ValueError, KeyError, TypeError, RecursionError):
                yield None
            if len(waiting) > 10_000:
                yield from (waiting.pop(key) for key in list(waiting)[:5_000])
        yield from waiting.values()


def _row(beat: dict[str, Any]) -> tuple[Any, ...]:
    numbers = [float(beat.get(name) or ("nan" if name not in _NUMBERS[:2] else 0)) for name in _NUMBERS]
    rhythm = RHYTHMS.index(beat["rhythm"]) if "rhythm" in beat else _UNSAID
    return *numbers, beat.get("kind") or "", rhythm, beat["quality"] == "good", hash(beat.get("session"))


def _rows(path: Path, wanted: str | None) -> Array:
    by_stream, n_damaged = dict[str, list[tuple[Any, ...]]](), 0
    for beat in _beats_in(path):
        n_damaged += 1
        with contextlib.suppress(ValueError, KeyError, TypeError):
            if beat:
                row, stream = _row(beat), str(beat["stream"])
                by_stream.setdefault(stream, []).extend([row] * (wanted in (None, stream, stream.lstrip("'"))))
                n_damaged -= 1
    if n_damaged:
        log.warning("%s: passing over %d damaged line(s)", path, n_damaged)
    if not by_stream:
        raise UserError("this log holds no beats")
    if len(chosen := list(filter(None, by_stream.values()))) != 1:
        raise UserError(f"choose one of this log's streams by its name, with --channel: {listed(list(by_stream))}")
    rows = np.array(chosen[0], _ROW)
    rows = rows[np.isfinite(rows["time"] + rows["sample"])]
    keys = np.column_stack([rows["time"], rows["sample"], rows["session"] % 2**40])
    return np.asarray(rows[np.sort(np.unique(keys, axis=0, return_index=True)[1])])


def read_log(path: Path, stream: str | None) -> Given:
    rows = _rows(path, stream)
    steps, first = np.diff(rows["time"], prepend=rows["time"][0]), rows["time"][0]
    goes_back = np.r_[False, steps[1:] <= 0]
    begins = goes_back | (rows["session"] != np.roll(rows["session"], 1))
    zero = first if first > EARLIEST_UNIX_S else 0.0
    time = (first - zero + np.cumsum(np.where(goes_back, 1.0, steps))).round(6)
    follows_on = ~begins & (np.abs(steps - rows["rr"]) < 0.1 + 0.1 * steps)  # or rows have been lost, or removed
    rates = np.diff(rows["sample"])[follows_on[1:]].sum() / max(rows["rr"][1:][follows_on[1:]].sum(), 1e-9)
    has_kinds = (rows["kind"] != "").mean() > 0.5
    given = Given(
        time, np.where(follows_on, rows["rr"], np.nan), session=np.cumsum(begins), had_ecg=True, zero=date_of(zero)
    )
    given = given._replace(usable=rows["usable"], heart_rate=rows["heart_rate"], confidence=rows["confidence"])
    given = given._replace(sample=rows["sample"], fs=float(round(rates, 1)) or FS)
    if (rows["rhythm"] != _UNSAID).all():
        given = given._replace(rhythm=np.array(["", *RHYTHMS[1:]])[rows["rhythm"]])
    if has_kinds:
        is_normal = np.isfinite(rows["nn"]) & (rows["kind"] == "N") & np.roll(rows["kind"] == "N", 1)
        given = given._replace(kind=np.where(rows["kind"] == "", "Q", rows["kind"]), is_normal=is_normal)
    return given
