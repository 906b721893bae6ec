"""Some files also hold the device's own heart rate. If ours differs, the sampling rate is probably wrong."""

import contextlib
import logging
import re

import numpy as np

from beatgraph.device.files.text.cells import to_number
from beatgraph.device.files.text.roles import Column
from beatgraph.device.files.text.table import Table
from beatgraph.stream import find_beats
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_HEART_RATE = re.compile(r"\W*(hr|bpm|heart.?rate|pulse.?rate)([ _]bpm|\s*[\[(].*)?\W*", re.IGNORECASE)
_FEWEST, _MOST_APART = 5, 0.15


def _stated(table: Table, kind: Column | None, signal: Column) -> list[float]:
    """From rows of that type, or a column of that name."""
    named = [i for i, name in enumerate(table.names) if _HEART_RATE.fullmatch(name)]
    rows = [row for row in table.rows if named or (kind and _HEART_RATE.fullmatch(row[kind.index]))]
    rates = []
    for row in rows:
        with contextlib.suppress(ValueError):
            rates.append(to_number(row[named[0] if named else signal.index], signal.decimal))
    return [rate for rate in rates if rate > 0]


def check_own_rate(
    table: Table, kind: Column | None, signal: Column, samples: Array, fs: float, species: str, place: str
) -> None:
    """`samples` are those of the table's first rows, or more."""
    if len(stated := _stated(table, kind, signal)) < _FEWEST:
        return
    try:
        intervals = np.diff(find_beats(np.ascontiguousarray(samples[: len(table.rows)]), fs, species=species))
    except ValueError:
        return
    if len(intervals) >= _FEWEST:
        theirs, ours = np.median(stated), 60 * fs / np.array([np.median(intervals), intervals.mean()])
        if (np.abs(ours / theirs - 1) > _MOST_APART).all():
            said = "%s: at %g Hz its beats come at %.0f bpm, but its own heart rate says %.0f; "
            log.warning(
                said + "if its times are wrong, give the true rate, about --fs %.0f",
                place,
                fs,
                ours[0],
                theirs,
                fs * theirs / ours[0],
            )
