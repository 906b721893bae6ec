"""Our own logs and tables of beats, known by their columns, also after a spreadsheet or pandas has saved them."""

import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.annotations import KIND_OF
from beatgraph.device.files.beats.given import FS, Given
from beatgraph.device.files.recording import date_of
from beatgraph.device.files.tables.cells import is_true, to_text
from beatgraph.device.files.tables.roles import Roles
from beatgraph.device.files.tables.selection import Selection
from beatgraph.device.files.tables.table import Codes, Converter, Table
from beatgraph.device.files.tables.typed import TypedTable, batches_of
from beatgraph.device.files.text.decode import pieces_of, whole_lines
from beatgraph.device.packet import BETWEEN_SESSIONS_S, EARLIEST_UNIX_S
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_NUMBERS = ("time", "sample", "rr", "nn", "confidence", "heart_rate")
_TEXTS = ("kind", "rhythm", "quality", "usable", "session", "stream")
_MOST_WAITING = 10_000  # beats, for their labels
_MOST_STEPS_BACK = 0.05  # of the rows


def are_events(start: bytes) -> bool:
    """Whether a file's first bytes, in any encoding, are those of JSON lines of our events, or of a log's rows."""
    row = rb'(?=[^{}\n]*"rr"\s*:)[^{}\n]*"(nn|confidence)"\s*:'
    return bool(re.match(rb'[^\w{]*\{\s*"type"\s*:\s*"|[^\w{[]*\{' + row, start.replace(b"\0", b"")))


def _labelled_beats(path: Path) -> Iterator[dict[str, Any]]:
    waiting: dict[tuple[object, ...], dict[str, Any]] = {}
    n_damaged = 0
    with path.open("rb") as file:
        for line in (line for block in whole_lines(pieces_of(file)[1]) for line in block.split("\n") if line.strip()):
            try:
                event = json.loads(line)
                key = event["time"], event.get("sample"), event.get("stream")
                if event.get("type", "beat") == "beat":
                    waiting[key] = event | {name: float(event[name]) for name in _NUMBERS if event.get(name)}
                elif event["type"] == "label" and key in waiting:
                    waiting[key] |= {"kind": event["kind"], "nn": event["nn"] and float(event["nn"])}
            except (ValueError, KeyError, TypeError, RecursionError):
                n_damaged += 1
            if len(waiting) > _MOST_WAITING:
                yield from (waiting.pop(key) for key in list(waiting)[: _MOST_WAITING // 2])
    yield from waiting.values()
    if n_damaged:
        log.warning("%s: passing over %d damaged line(s)", path, n_damaged)


def table_of_events(path: Path) -> Table:
    """Make a table of the beats in a log of JSON lines, each with its label."""
    cells: dict[str, list[Any]] = {name: [] for name in (*_NUMBERS, *_TEXTS)}
    known: dict[str, str] = {}  # so that a text is held once
    for beat in _labelled_beats(path):
        for name, column in cells.items():
            value = beat.get(name)
            if name in _NUMBERS:
                column.append(value if isinstance(value, int | float) else None)
            else:
                column.append(known.setdefault(text := to_text(value), text))
    if not cells["time"]:
        raise UserError("this log holds no beats")
    cells = {name: column for name, column in cells.items() if name not in ("quality", "usable") or any(column)}
    columns = [np.array(column, float if name in _NUMBERS else object) for name, column in cells.items()]
    return TypedTable(str(path), "JSON lines", list(cells), batches_of(columns), len(columns[0]))


def is_a_log(roles: Roles) -> bool:
    """Whether a table has the columns of our log of beats, or those of `Beats.to_pandas`."""
    forms = ("nn", "kind"), ("quality", "confidence"), ("sample", "stream")
    return any(all(map(roles.named, ("time", "rr", *more))) for more in forms)


def kinds_in(texts: Array) -> Array:
    """Read kinds of beat, which are ours or WFDB's symbols. They are empty where none is given."""
    known = {"": "", "nan": "", "None": "", "P": "P"}
    known |= {symbol: kind.replace("F", "Q") for symbol, kind in KIND_OF.items()}
    distinct, places = np.unique(texts, return_inverse=True)
    bare = [re.sub(r"(?i)^beat/?", "", text.strip(" \"'")) for text in distinct.tolist()]
    if unknown := [text for text in bare if text not in known and text.upper() not in known]:
        raise UserError(f"{printable(unknown[0])!r} is no kind of beat; they are N, S, V, P and Q")
    kinds = [known[text.upper() if text in tuple("nsvpq") or text not in known else text] for text in bare]
    return np.asarray(np.array(kinds, "U1")[places])


def _columns(roles: Roles) -> dict[str, Array]:
    """Read the columns that a log has, with each beat once. `session` is a number for each session."""
    there = {name: column for name in (*_NUMBERS, *_TEXTS[:-1]) if (column := roles.named(name))}
    codes = {name: Codes() for name in there if name in _TEXTS}
    converters: dict[int, Converter] = {x.index: codes.get(name) or roles.converter(x) for name, x in there.items()}
    selection = Selection(roles, converters)
    if version := roles.named("version"):
        selection.reading.fewest_cells = version.index + 1
    columns = dict(zip(there, selection.whole().T, strict=True))
    keys = np.column_stack([np.nan_to_num(columns[name]) for name in ("time", "sample", "session") if name in columns])
    once = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    once = once[np.isfinite(columns["time"][once])]
    if not len(once):
        raise UserError("this log holds no beats")
    return {
        name: codes[name].decoded(values[once]) if name in codes and name != "session" else values[once]
        for name, values in columns.items()
    }


def _set_back(time: Array, rr: Array, begins: Array) -> Array:
    """Give the seconds to add to each time, so that times rise although the clock was set back.

    Within a session the beats go on at their pace. A later session takes as much of its own time as there is room for.
    """
    steps, added = np.diff(time, prepend=-np.inf), np.zeros(len(time))
    added_s = 0.0
    for i in np.flatnonzero(begins | (steps <= 0)).tolist():
        least_step_s = 1.0 if begins[i] or np.isnan(rr[i]) else rr[i]
        now_s = max(added_s + least_step_s - steps[i], 0.0) if added_s or steps[i] <= 0 else 0.0
        added[i] = now_s - added_s
        added_s = now_s
    return np.cumsum(added)


def read_log(roles: Roles) -> Given:
    columns = _columns(roles)
    stamps, rr, sample = columns["time"], columns["rr"], columns.get("sample")
    steps = np.diff(stamps, prepend=-np.inf)
    if (steps <= 0).sum() > (max(_MOST_STEPS_BACK * len(steps), 2) if roles.named("stream") else 0):
        raise UserError("each of its beats needs a time, later than the one before; sort it by time")
    begins = steps > BETWEEN_SESSIONS_S
    # A new run numbers its samples anew. If they go on, only the clock was set back.
    begins |= (steps <= 0) & (True if sample is None else np.diff(sample, prepend=np.inf) <= 0)
    if "session" in columns:
        begins |= np.diff(columns["session"], prepend=-1) != 0
    set_back = _set_back(stamps, rr, begins)
    zero = stamps[0] if stamps[0] > EARLIEST_UNIX_S else 0.0
    time = (stamps - zero + set_back).round(6)
    steps = np.diff(time, prepend=time[0])
    follows_on = ~begins & (np.abs(steps - rr) < 0.1 + 0.1 * steps)  # or rows have been lost, or removed
    given = Given(
        time,
        np.where(follows_on, rr, np.nan),
        f"a log of beats ({roles.table.format})",
        date_of(zero),
        had_ecg=True,
        heart_rate=columns.get("heart_rate"),
        confidence=columns.get("confidence"),
        session=np.cumsum(begins),
        set_back=set_back,
    )
    if sample is not None and np.isfinite(sample).all():
        fs = np.diff(sample)[follows_on[1:]].sum() / max(rr[follows_on].sum(), 1e-9)
        given = given._replace(sample=sample, fs=float(round(fs, 1)) if fs > 1 else FS)
    return _with_verdicts(given, columns)


def _with_verdicts(given: Given, columns: dict[str, Array]) -> Given:
    """Add what the detector said of each beat, as far as the log has it."""
    if "quality" in columns:
        given = given._replace(usable=np.strings.lower(columns["quality"]) == "good")
    elif "usable" in columns:  # a beat that a person has added has an empty cell
        given = given._replace(usable=np.array([not text or is_true(text) for text in columns["usable"].tolist()]))
    if "rhythm" in columns and np.isin(rhythm := np.strings.lower(columns["rhythm"]), ["regular", "irregular"]).any():
        given = given._replace(rhythm=np.where(np.isin(rhythm, ["regular", "irregular"]), rhythm, ""))
    if "kind" in columns and "nn" in columns and ((kinds := kinds_in(columns["kind"])) != "").mean() > 0.5:
        is_normal = np.isfinite(columns["nn"]) & (kinds == "N") & np.roll(kinds == "N", 1)
        given = given._replace(kind=np.where(kinds == "", "Q", kinds), is_normal=is_normal)
    return given
