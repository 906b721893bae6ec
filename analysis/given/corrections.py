"""A person's own beats for a recording. What they have left as it was keeps the detector's verdict."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.analysis.beats import BEAT, RHYTHMS, Beats, follows_the_rule
from beatgraph.analysis.given import lists, logs, timing
from beatgraph.analysis.given.files import annotations_in, is_annotations, naming
from beatgraph.analysis.given.intervals import LIKELY_RR_S, kinds_from, rates
from beatgraph.device import files
from beatgraph.device.errors import UserError, need
from beatgraph.device.files.markers import Marker
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.text.cells import decimal_mark
from beatgraph.device.files.text.roles import Column, unit_of
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array
from beatgraph.stream.hrv import SETTLED_BEATS
from beatgraph.stream.quality import LONGEST_PAUSE_S
from beatgraph.stream.species import SPECIES

Columns = dict[str, Array]  # any of `time`, `sample` and `kind`
_SAME_BEAT_S, _UNMOVED_S = 0.05, 2e-6
_REGULAR, _IRREGULAR = RHYTHMS.index("regular"), RHYTHMS.index("irregular")
_NAMES = {
    "time": r"(time|onset|t|seconds)([\W_].*)?",
    "sample": r"(samples?|peaks?|r.?peaks?)",
    "kind": r"kind|symbol|label|description",
}


def _chosen(names: list[str]) -> dict[str, int]:
    places = {
        key: [i for i, x in enumerate(names) if re.fullmatch(form, x.strip().lower())] for key, form in _NAMES.items()
    }
    chosen = {key: own[0] for key, own in places.items() if own}
    if not {"time", "sample"} & set(chosen):
        raise UserError("a table of beats needs a column `time`, in seconds, or `sample`")
    return chosen


def _of_a_list(values: Array) -> Columns:
    """Whole numbers that are too far apart for seconds are samples."""
    is_samples = (
        len(values) > 1 and np.median(np.diff(np.sort(values))) > 3 * LIKELY_RR_S[1] and (values % 1 == 0).all()
    )
    return {"sample" if is_samples else "time": values}


def _of_markers(times: Array, texts: Array) -> Columns:
    """Beats are described as `beat/N`. One that a person has added may be just `beat`."""
    own = np.array([bool(re.fullmatch(r"(?i)beat(/.*)?", text)) for text in texts], bool)
    if not own.any():
        raise UserError("none of its annotations is a beat; describe each as beat/N, beat/V and so on")
    return {"time": times[own], "kind": texts[own]}


def _of_a_file(path: Path, recording: OpenRecording) -> Columns:
    if is_annotations(path):
        labels, kinds, _ = annotations_in(path, recording.fs, recording.frame)
        return {"sample": labels.beats} | ({} if kinds is None else {"kind": kinds})
    with path.open("rb") as file:
        start = file.read(256)
    if re.search(r"[-_]annot\.fif$", path.name) or start.startswith(b"# MNE-Annotations"):
        return _columns(need("mne", "mne", "reading MNE's annotations").read_annotations(path), recording)
    if start.startswith(b"{") and logs.is_a_log(start):
        log = logs.read_log(path, None)
        return {"time": log.time} | ({} if log.kind is None else {"kind": log.kind})
    if start.startswith(b"onset,duration,description"):
        raise UserError("MNE's CSV does not say when the recording began; save the annotations as -annot.fif or .txt")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        raise UserError("save this table of beats as CSV")
    if not files.is_plain_text(path, start):
        return _columns(files.open_recording(str(path), Settings(channel="0")).markers, recording)
    table = lists.table_in(path, None)

    def numbers(index: int) -> Array:
        return lists.values_of(table, Column(index, "signal", decimal_mark([row[index] for row in table.rows])))

    if table.names == [""]:
        return _of_a_list(numbers(0))
    chosen = _chosen(table.names)
    columns = {
        key: np.array([row[i] for row in table.rows]) if key == "kind" else numbers(i) for key, i in chosen.items()
    }
    return columns | (
        {"time": columns["time"] * (unit_of(table.names[chosen["time"]]) or 1)} if "time" in chosen else {}
    )


def _columns(given: Any, recording: OpenRecording) -> Columns:
    if isinstance(given, str | os.PathLike):
        with naming(Path(given)):
            return _of_a_file(Path(given), recording)
    if isinstance(given, list) and given and isinstance(given[0], Marker):
        return _of_markers(np.array([each.time for each in given]), np.array([each.text for each in given], str))
    if isinstance(given, Beats):
        return {"time": given.time, "kind": np.asarray(given.kind)}
    if hasattr(given, "onset") and hasattr(given, "orig_time"):
        return _of_markers(
            np.asarray(given.onset) - recording.origin * (given.orig_time is not None),
            np.array(list(given.description), str),
        )
    if names := list(getattr(getattr(given, "dtype", None), "names", None) or ()) or (
        list(given.keys()) if hasattr(given, "keys") and not hasattr(given, "dtype") else []
    ):
        chosen = _chosen(list(map(str, names)))
        return {key: np.asarray(given[names[i]], str if key == "kind" else float) for key, i in chosen.items()}
    if (values := np.asarray(given, float)).ndim != 1:
        raise UserError("beats must be a list of times, a table, MNE's annotations, or a path")
    return _of_a_list(values)


def _nearest(found: Array, times: Array) -> Array:
    after = np.clip(np.searchsorted(found, times), 1, max(len(found) - 1, 1))
    return np.asarray(
        np.minimum(after - (times - found[after - 1] < found[after % len(found)] - times), len(found) - 1)
    )


def _times(columns: Columns, found: Beats) -> Array:
    """Where a row's time and sample disagree, the one that has been edited counts."""
    nothing = np.full(len(next(iter(columns.values()))), np.nan)
    times, samples = columns.get("time", nothing), columns.get("sample", nothing)
    if not len(found):
        return np.where(np.isnan(times), samples / found.fs, times)
    # A peak lies between samples, which a list of samples cannot say.
    on_samples = found.sample / found.fs
    if "sample" not in columns and np.nanmax(np.abs(times - (times * found.fs).round() / found.fs), initial=0) < 2e-6:
        near = _nearest(on_samples, times)
        return np.where(np.abs(times - on_samples[near]) < 2e-6, found.time[near], times)
    near = _nearest(on_samples, samples / found.fs)
    of_samples = found.time[near] + samples / found.fs - on_samples[near]
    is_stale = np.isin(times.round(6), found.time) & np.isfinite(samples)
    return np.where(np.isnan(times) | is_stale, of_samples, times).round(9)


def corrected(found: Beats, given: Any, recording: OpenRecording, gaps: Array) -> Beats:
    """`gaps` are the times at which the signal broke or was missing."""
    columns = _columns(given, recording)
    time = _times(columns, found)
    kinds = lists.kinds_in(columns.get("kind", np.full(len(time), "")))[np.isfinite(time)]
    time, once = np.unique(time[np.isfinite(time)], return_index=True)
    if not len(time) or time[0] < -_SAME_BEAT_S or time[-1] > found.sessions[-1].stop + _SAME_BEAT_S:
        span = f"are from {time[0]:g} to {time[-1]:g} s" if len(time) else "are none"
        raise UserError(f"the given beats {span}, where the recording lasts {found.sessions[-1].stop:g} s")
    # Each starts as the nearest of those found.
    old = found._table() if len(found) else np.array([(-found.fs, -1, *[np.nan] * 4, "N", 0, False)], BEAT)
    table, kinds = old[near := _nearest(old["time"], time)], kinds[once]
    is_found, is_moved = np.abs(table["time"] - time) < _SAME_BEAT_S, np.abs(table["time"] - time) > _UNMOVED_S
    is_same = is_found & np.roll(is_found, 1) & (np.diff(near, prepend=-2) == 1)  # of the interval up to each
    steps = np.diff(time, prepend=np.nan).round(6)
    is_whole = (np.diff(np.searchsorted(gaps, time), prepend=-1) == 0) & (steps <= LONGEST_PAUSE_S)
    rr = np.where(is_same & ~is_moved & ~np.roll(is_moved, 1), table["rr"], np.where(is_whole, steps, np.nan))
    judged = timing.judge(rr * SPECIES.get(found._species, 1.0))
    keeps_its_kind = is_found & (np.isin(table["kind"], ["V", "P"]) | (is_same | np.isnan(steps)))
    is_named = kinds != ""
    kinds = np.where(is_named, kinds, np.where(keeps_its_kind, table["kind"], kinds_from(judged.verdict)))
    is_relabelled = kinds != table["kind"]
    is_edited = ~is_found | is_moved | (is_relabelled & is_named)
    edits = np.sort(np.r_[time[is_edited], np.delete(found.time, near[is_found])])
    is_same &= ~(is_relabelled | np.roll(is_relabelled, 1))
    is_regular = np.where(is_found, table["rhythm"] != _IRREGULAR, ~judged.is_irregular)
    is_normal = np.where(is_same, np.isfinite(table["nn"]), follows_the_rule(kinds, rr) & is_regular)
    table["sample"] += np.round(found.fs * (time - table["time"])).astype(int)
    table["rhythm"] = np.where(is_found, table["rhythm"], np.where(is_regular, _REGULAR, _IRREGULAR))
    table["usable"] |= ~is_found | is_relabelled
    table["confidence"][~is_found] = 1
    is_near_an_edit = np.convolve(~is_same, np.ones(SETTLED_BEATS))[: len(time)] > 0
    table["heart_rate"] = np.where(is_near_an_edit, rates(rr), table["heart_rate"])
    table["time"], table["rr"], table["kind"], table["nn"] = time, rr, kinds, np.where(is_normal, rr, np.nan)
    beats = found._with(table)
    beats.corrections = edits
    return beats
