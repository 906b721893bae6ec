"""Which column of a table is the ECG, and which the time."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from beatgraph.device.channels import ecg_channels, listed, named_channel, only_ecg_channel
from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.text.cells import decimal_mark, is_number, is_time, to_number
from beatgraph.device.files.text.table import Table
from beatgraph.device.settings import SECONDS_PER, Settings

log = logging.getLogger(__name__)
_TIME_NAME = re.compile(
    r"time|zeit|temps|tiempo|tempo|elapsed|stamp|date|millis|micros|sec|^(t|ts|[mnuµ]?s)($|[\s_\[(])", re.IGNORECASE
)
_COUNT_NAME = re.compile(r"^(sample|index|idx|row|n|nr|no|id|count|counter|seq|#|unnamed)(?![a-z])", re.IGNORECASE)
_UNITS = {
    r"ns|nano\w*": "ns",
    r"[uµμ\ufffd]s|usec|micro\w*": "us",
    r"ms|msec\w*|milli\w*": "ms",
    r"s|secs?|seconds?|sekunden": "s",
}


@dataclass
class Column:
    index: int
    decimal: str
    is_dates: bool = False
    seconds_per: float | None = None  # if its name or a flag gives the unit
    is_count: bool = False


def _rises(cells: list[str], decimal: str) -> tuple[bool, bool]:
    """Whether the column keeps rising, and whether it does so by one."""
    try:
        values = np.array([to_number(cell, decimal) for cell in cells])
    except ValueError:
        return False, False
    steps = np.diff(values[np.isfinite(values)])
    rises = len(steps) > 1 and (steps > 0).sum() > 1 and (steps < 0).mean() < 0.002
    return bool(rises), bool(rises and (steps == 1).mean() > 0.9)


def unit_of(name: str) -> float | None:
    words = re.split(r"[^\w\ufffd]+|_", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())
    return next((SECONDS_PER[unit] for form, unit in _UNITS.items() if any(re.fullmatch(form, w) for w in words)), None)


def choose_columns(table: Table, settings: Settings, place: str) -> tuple[Column, Column | None]:
    """The ECG, and the time or else a count of samples, if there is one."""
    names, times, counts, signals, columns = table.names, [], [], [], []
    named_ecg = ecg_channels(names)
    for i, name in enumerate(names):
        cells = [row[i] for row in table.rows]
        column = Column(i, settings.decimal or decimal_mark(cells), sum(map(is_time, cells[:50])) > len(cells[:50]) / 2)
        column.seconds_per = 1.0 if column.is_dates else SECONDS_PER.get(settings.time_unit or "") or unit_of(name)
        columns.append(column)
        rises, by_one = _rises(cells, column.decimal) if len(names) > 1 else (False, False)
        if column.is_dates or (
            _TIME_NAME.search(name) and (rises or i not in named_ecg) and any(map(is_number, cells))
        ):
            times.append(column)
        elif by_one and not (settings.time_unit and not name):
            column.is_count = True
            counts.append(column)
        elif rises and i not in named_ecg and (not name or _COUNT_NAME.search(name)):
            column.is_count = bool(name)
            (counts if name else times).append(column)
        elif any(map(is_number, cells)) and not name.endswith("(#)"):
            signals.append(i)
    if not signals and settings.channel is None:
        raise UserError(f"it has no column of samples; its columns are {listed(names)}")
    ecg = columns[only_ecg_channel(names, settings.channel, signals)]
    if settings.channel is None and len(set(named_ecg) & set(signals)) > 1:
        log.info("%s: taking the lead %s; --channel chooses another", place, printable(names[ecg.index]))
    if settings.time_column is not None:
        if settings.time_column.lower() == "none":
            return ecg, None
        time = columns[named_channel(names, settings.time_column, "--time-column")]
        time.is_count = False
        return ecg, time
    # A sensor's own count of time is steadier than the date at which a phone received each packet.
    candidates = [
        column for column in (*sorted(times, key=lambda column: column.is_dates), *counts) if column is not ecg
    ]
    return ecg, candidates[0] if candidates else None
