"""An array or a DataFrame as a recording. Its columns are chosen as a file's are."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.device.channels import columns_of, ecg_channels, named_channel, names_a_signal, wants_all
from beatgraph.device.errors import UserError
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, recording_of
from beatgraph.device.files.text.roles import NO_SIGNAL, TIME_NAME, Column, unit_of
from beatgraph.device.files.text.timing import timing_of
from beatgraph.device.files.timed import timed_chunks
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import SECONDS_PER, Settings
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import as_samples

_JUDGED, _MOST_COLUMNS = 5000, 64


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


def _named_columns(table: Any) -> list[tuple[str, Array | None]]:
    """None for a column of text. Dates become seconds, and an index that is a time becomes a column."""
    if not (hasattr(table, "columns") and hasattr(table, "iloc")):
        array = np.asarray(table)
        is_a_table = (
            array.ndim == 2 and array.dtype.kind in "iuf" and 1 < array.shape[1] <= min(len(array), _MOST_COLUMNS)
        )
        return [("", each) for each in array.astype(float, copy=False).T] if is_a_table else []
    parts = [("" if isinstance(name, int) else str(name), table.iloc[:, i]) for i, name in enumerate(table.columns)]
    if table.index.dtype.kind in "fmM":
        parts.append((str(table.index.name or "time"), table.index.to_series()))
    columns = list[tuple[str, Array | None]]()
    for name, values in parts:
        if values.dtype.kind in "mM":
            name, values = "time (s)", (values - values.min()).dt.total_seconds()
        columns.append((name, values.to_numpy(float, na_value=np.nan) if values.dtype.kind in "iuf" else None))
    return columns


def _rises(values: Array) -> bool:
    steps = np.diff(values[:_JUDGED])
    return bool((steps > 0).sum() > 1 and (steps < 0).mean() < 0.002 and (steps != 0).mean() > 0.005)


def _time_among(columns: list[tuple[str, Array | None]], settings: Settings) -> list[int]:
    """The time first, then any other times and counts."""
    rising = [i for i, (name, x) in enumerate(columns) if x is not None and _rises(x) and not ecg_channels([name])]
    rising.sort(key=lambda i: (not TIME_NAME.search(columns[i][0]), bool((np.diff(columns[i][1][:9]) == 1).all())))  # type: ignore[index]
    if settings.time_column not in (None, "none"):
        return [named_channel([name for name, _ in columns], settings.time_column or "", "time_column"), *rising]
    return rising


def of_a_table(table: Any, settings: Settings) -> OpenRecording:
    columns = _named_columns(table)
    names, times = [name for name, _ in columns], _time_among(columns, settings)
    fs, stamps = settings.fs, None
    if times and settings.time_column != "none" and (values := columns[times[0]][1]) is not None:
        is_a_count = not TIME_NAME.search(names[times[0]]) and (np.diff(values[:_JUDGED]) == 1).mean() > 0.9
        unit = SECONDS_PER.get(settings.time_unit or "") or unit_of(names[times[0]])
        clock = [Column(0, "count" if is_a_count else "time", ".", unit)]
        timing = timing_of(values[: 2**16], clock, None, "the table", settings)
        fs, stamps = timing.fs, values * timing.seconds_per if timing.column else None
    if fs is None:
        raise ValueError("an array does not say its sampling rate; give it with fs=")
    if not columns:
        return of_leads(table, fs, (), settings)
    leads = [
        i
        for i, (name, x) in enumerate(columns)
        if x is not None and i not in times and not NO_SIGNAL.fullmatch(name.lower())
    ]
    named = [i for i in ecg_channels(names) if i in leads]
    if named != leads or not named:  # leads and nothing else are fused
        others = [i for i in leads if not names_a_signal(names[i])]
        leads = named[: None if wants_all(settings.channel) else 1] or others or leads
    if not leads:
        raise UserError("the table has no column of ECG samples")
    n_rows, wanted = len(table), settings.channel if not wants_all(settings.channel) else None
    values_of = [np.full(n_rows, np.nan) if x is None else x for _, x in columns]
    chosen = replace(settings, channel=wanted or ",".join(map(str, leads)), fs=None)
    opened = recording_of(Path("signal"), "arrays", _signals(values_of, names, fs), chosen)
    samples = columns_of(np.column_stack([values_of[i] for i in opened.chosen]), range(len(opened.chosen)))
    if stamps is None:
        return replace(opened, chunks=iter(_without_gaps(samples, 0)))
    return replace(opened, chunks=timed_chunks([(samples, stamps)], fs, "the table"), origin=float(stamps[0]))
