"""An array or a DataFrame as a recording. Its columns are chosen as a file's are."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.device.channels import ecg_channels, names_a_signal, wants_all
from beatgraph.device.files.beats import beats_in_table
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, recording_of
from beatgraph.device.files.tables.ecg import recording_of_table
from beatgraph.device.files.tables.names import may_name_people, names_intervals
from beatgraph.device.files.tables.roles import Roles, give_roles
from beatgraph.device.files.tables.table import Table
from beatgraph.device.files.tables.typed import TypedTable, batches_of
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import as_samples

_MOST_COLUMNS = 64
_PLACE = "the table"


def _without_gaps(signal: Array, first: int) -> list[Chunk]:
    """Missing samples become jumps in the numbering, as they are in a file."""
    there = ~np.isnan(signal.reshape(len(signal), -1)).all(axis=1)
    edges = np.flatnonzero(np.diff(there, prepend=False, append=False)).reshape(-1, 2)
    if len(edges) > 1 and np.diff(edges[:, 0]).mean() < 1000:  # so many are quicker left in
        edges = np.array([[0, len(signal)]])
    return [Chunk(signal[start:stop], first + start, in_order=True) for start, stop in edges.tolist()]


def _signals(columns: Sequence[Array], names: Sequence[str], fs: float | None) -> list[Signal]:
    return [Signal(name, fs, len(x), lambda a, b, x=x: x[a:b]) for name, x in zip(names, columns, strict=False)]  # type: ignore[misc]


def of_leads(signal: Array, fs: float, names: Sequence[str], settings: Settings) -> OpenRecording:
    """Every column is a lead."""
    signal = as_samples(signal, True)
    columns = list(signal.reshape(len(signal), -1).T) if len(signal) else [signal]
    every, signals = ",".join(map(str, range(len(columns)))), _signals(columns, [*names, *[""] * len(columns)], fs)
    opened = recording_of(Path("signal"), "arrays", signals, replace(settings, channel=settings.channel or every))
    return replace(opened, chunks=(part for each in opened.chunks for part in _without_gaps(each.samples, each.n or 0)))


def _index_as_columns(index: Any) -> list[tuple[str, Any]]:
    """Give the levels of an index that may hold a time, or say whose each row is, as the keys of `concat` do."""
    parts = []
    for i, name in enumerate(index.names):
        values = index.get_level_values(i).to_series()
        if values.dtype.kind in "fmM":
            parts.append((str(name or "time"), values))
        elif values.dtype.kind not in "iu" or i < index.nlevels - 1 or may_name_people(str(name)):
            parts.append((str(name or "id"), values.astype(str)))
    return parts


def _table_of_a_frame(frame: Any) -> Table:
    """Dates stay dates, durations become seconds, and an index of times or subjects becomes a column."""
    parts = [("" if isinstance(name, int) else str(name), frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    parts += _index_as_columns(frame.index)
    names, columns, zones = list[str](), list[Array](), dict[int, tzinfo]()
    for i, (name, values) in enumerate(parts):
        if values.dtype.kind == "m":
            name = "time (s)" if not names_intervals(name) else "RR (s)"
            values = values.dt.total_seconds()
        elif values.dtype.kind == "M" and values.dt.tz:
            zones[i] = values.dt.tz
            values = values.dt.tz_convert(None)
        names.append(name)
        if values.dtype.kind in "iuf":
            columns.append(values.to_numpy(float, na_value=np.nan))
        else:
            columns.append(values.to_numpy() if values.dtype.kind == "M" else values.to_numpy(object, na_value=""))
    return TypedTable(_PLACE, "arrays", names, batches_of(columns), len(frame), zones)


def _roles_of(given: Any, settings: Settings) -> Roles | None:
    """None for an array that is too narrow or too wide to be a table."""
    if hasattr(given, "columns") and hasattr(given, "iloc"):
        return give_roles(_table_of_a_frame(given), settings) if given.size else None
    array = np.asarray(given)
    if not (array.ndim == 2 and array.dtype.kind in "iuf" and 1 < array.shape[1] <= min(len(array), _MOST_COLUMNS)):
        return None
    columns = list(array.T)
    return give_roles(TypedTable(_PLACE, "arrays", [""] * len(columns), batches_of(columns), len(array)), settings)


def _leads(roles: Roles) -> list[int]:
    """Columns that are all leads are fused. Among other columns, the first lead is taken, as in a file."""
    names, signals = roles.table.names, [column.index for column in roles.having("signal")]
    named = [i for i in ecg_channels(names) if i in signals]
    if named and (named == signals or wants_all(roles.settings.channel)):
        return named
    return named[:1] or [i for i in signals if not names_a_signal(names[i])] or signals


def _recording(given: Any, roles: Roles | None, settings: Settings) -> OpenRecording:
    if settings.fs is None and not (roles and any(each.role != "count" for each in roles.times(but=[]))):
        raise ValueError("an array does not say its sampling rate; give it with fs=")
    if roles is None:
        return of_leads(given, settings.fs or 0.0, (), settings)
    channel = roles.settings.channel
    if channel is None or wants_all(channel):
        channel = ",".join(map(str, _leads(roles))) or None
    opened = recording_of_table(replace(roles, settings=replace(roles.settings, channel=channel)), "signal")
    opened.chunks = (part for each in opened.chunks for part in _cut_at_gaps(each))
    return opened


def _cut_at_gaps(chunk: Chunk) -> list[Chunk]:
    return [chunk] if chunk.t is not None else _without_gaps(chunk.samples, chunk.n or 0)


def open_in_memory(table: Any, settings: Settings) -> Given | OpenRecording:
    """Read a DataFrame of beats or intervals, or open the ECG in an array or a DataFrame."""
    roles = _roles_of(table, settings)
    given = beats_in_table(roles) if roles and hasattr(table, "columns") else None
    return given or _recording(table, roles, settings)
