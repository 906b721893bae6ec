"""A stored session in other forms: EDF+, whatever `detect` writes, the HRV table and the report."""

import logging
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.analysis import hrv_table
from beatgraph.analysis.beats import RHYTHMS, Beats, episodes_of
from beatgraph.analysis.moments import Extent
from beatgraph.analysis.report.write import check_output, page
from beatgraph.device.errors import UserError, need
from beatgraph.device.files.atomic import replacing
from beatgraph.device.files.outputs import check_distinct, extras_for, format_of, open_output, path_of
from beatgraph.device.pipeline.findings import (
    Finding,
    FoundBeat,
    FoundEpisode,
    FoundLabel,
    FoundSamples,
    FoundSession,
    Run,
)
from beatgraph.device.settings import Settings
from beatgraph.device.sink import SessionMark
from beatgraph.history.reading import Contents, chosen_rows, samples_of
from beatgraph.history.tables import Row
from beatgraph.stream import Beat, Label
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Thresholds

log = logging.getLogger(__name__)
_DIGITAL = (-(2**15), 2**15 - 1)


def _run_of(contents: Contents) -> Run:
    row, is_dated = contents.row, contents.span.date is not None
    mark = SessionMark(row["id"], row["person"], row["start"] or 0.0, None, False, False)
    return Run(row["stream"], row["fs"], "unix" if is_dated else "file", "json", (), mark, "", row["signal"])


def _beats(contents: Contents, run: Run) -> Iterator[Finding]:
    columns = contents.columns()
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        b: dict[str, Any] = {
            name: None if value != value else value for name, value in zip(columns, values, strict=True)
        }
        at, told = b["sample"], (b["path"], b["heart_rate"], RHYTHMS[b["rhythm"]])
        beat = Beat(at, at + b["delay"], b["rr"], b["confidence"], at, *told)
        yield (found := FoundBeat(run, run.session.zero + b["time"], beat, "good" if b["usable"] else "noisy"))
        yield FoundLabel(run, found.time, Label(at, b["kind"], b["nn"], b["kind_confidence"], beat.decided_at), found)


def _samples(contents: Contents, run: Run) -> Iterator[Finding]:
    contents.check_has_ecg()
    if losses := contents.losses():
        log.warning("the session %s: %s", contents.row["id"], losses)
    yield FoundSession(run, run.session.zero)
    shape, end = None, 0
    for piece in contents.pieces():
        after, skipped = "start" * (shape != (piece.fs, len(piece.leads))), max(end - piece.sample, 0)
        time, own = run.session.zero + piece.time + skipped / piece.fs, run._replace(fs=piece.fs)
        yield FoundSamples(own, time, piece.sample + skipped, samples_of(piece)[skipped:], after, 0)
        shape, end = (piece.fs, len(piece.leads)), piece.sample + piece.n_samples


def _findings(contents: Contents, extras: set[str], thresholds: Thresholds) -> Iterator[Finding]:
    run = _run_of(contents)
    yield from _samples(contents, run) if "trace" in extras else _beats(contents, run)
    for each in episodes_of(contents.beats(), contents.span, thresholds) if "episode" in extras else ():
        yield FoundEpisode(run, run.session.zero + (each.stop or each.start), each)


def _edf_signal(edfio: Any, lead: Array, fs: float, label: str, unit: str) -> Any:
    """Whole numbers that fit are exact. Others are rounded to 16 bits."""
    known = lead[np.isfinite(lead)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    if (known == known.round()).all() and high - low < 2**16 and max(-low, high) < 9e6:
        low = _DIGITAL[0] if _DIGITAL[0] <= low and high <= _DIGITAL[1] else low
        high = low + 2**16 - 1
    filled = np.where(np.isfinite(lead), lead, np.median(known) if len(known) else 0.0)
    unit = re.sub("[^ -~]", "", re.sub("[µμ]", "u", unit))[:8]
    span = low, high if high > low else low + 1
    return edfio.EdfSignal(filled, fs, label=label, physical_dimension=unit, physical_range=span)


def _edf_code(person: str | None) -> str:
    """EDF's field for the patient is short, and takes ASCII with no spaces."""
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", person or "X"))
    return re.sub("[^!-~]", "_", unaccented)[:60]


def write_edf(contents: Contents, path: Path, thresholds: Thresholds) -> None:
    """EDF has no missing samples, so each such stretch is level and is annotated."""
    edfio, recording, beats = need("edfio", "files", "writing EDF"), contents.read(None, None), contents.beats()
    signal, per_record = recording.signal.reshape(len(recording.signal), -1), math.ceil(recording.fs - 1e-9)
    if np.isnan(signal).all():
        raise UserError("this session's ECG has been dropped to make room; its beats can still be written as .csv")
    record_s, n_padded = round(per_record / recording.fs, 6), -len(signal) % per_record
    signal, fs = np.pad(signal, ((0, n_padded), (0, 0)), constant_values=np.nan), per_record / record_s
    gaps = np.flatnonzero(np.diff(np.isnan(signal).all(axis=1), prepend=False, append=False)).reshape(-1, 2) / fs
    marks: list[tuple[float, float | None, str]] = [
        (sample / fs, None, f"beat/{kind}") for sample, kind in zip(beats.sample.tolist(), beats.kind, strict=True)
    ]
    marks += [(x["start"], x["stop"] - x["start"], f"dropped/{x['what']}") for x in contents.row["dropped"]]
    marks += [(start, stop - start, "BAD_no_signal") for start, stop in gaps.tolist()]
    for each in episodes_of(beats, contents.span, thresholds):
        start, stop = (
            x + np.interp(x, beats.time, beats.sample / fs - beats.time) if len(beats) else x
            for x in (each.start, each.stop or 0.0)
        )
        marks.append((float(start), float(stop - start), f"episode/{each.kind}"))
    date = contents.span.date if contents.span.date and 1985 <= contents.span.date.year <= 2084 else None
    edf = edfio.Edf(
        [_edf_signal(edfio, x, fs, name, contents.unit) for x, name in zip(signal.T, recording.channels, strict=True)],
        patient=edfio.Patient(code=_edf_code(contents.row["person"])),
        recording=edfio.Recording(startdate=date and date.date(), equipment_code="beatgraph"),
        starttime=date and date.time(),
        data_record_duration=record_s,
        annotations=[
            edfio.EdfAnnotation(round(at, 4), length and round(length, 4), text) for at, length, text in marks
        ],
    )
    with replacing(path) as file:
        file.write(edf.to_bytes())


def export(settings: Settings, wanted: str, targets: list[str]) -> None:
    check_distinct(targets)
    contents = Contents(folder := Path(settings.source), chosen_rows(folder, wanted)[0])
    thresholds = _thresholds(settings, contents)
    for target in targets:
        if target.lower().endswith(".edf"):
            write_edf(contents, Path(target), thresholds)
        elif format_of(target, settings)[0] in ("waves", "summaries"):
            raise UserError(
                f"{path_of(target)}: a history keeps no such thing; export the ECG, and use `detect` on that"
            )
        else:
            with open_output(target, contents.row["fs"], settings, True) as write:
                for found in _findings(contents, set(extras_for(target, settings)), thresholds):
                    write([found.event()])
            if format_of(target, settings)[0] == "record" and contents.losses() and os.path.isfile(path_of(target)):
                with open(path_of(target), "a") as file:
                    file.write(f"# {contents.losses()}\n")


def _thresholds(settings: Settings, contents: Contents) -> Thresholds:
    return replace(settings, species=contents.row["species"]).thresholds


def hrv_rows(folder: Path, wanted: str | None, extent: Extent, window_s: float | None) -> list[hrv_table.Row]:
    """A session goes by its ID, and its stream stands for the file."""
    rows = []
    for row in chosen_rows(folder, wanted):
        if parts := extent.within((contents := Contents(folder, row)).span):
            own = hrv_table.rows_of(row["stream"], contents.beats(), [(row["id"], each) for each in parts], window_s)
            for each in own:
                each["reason"] = contents.losses(each["start"], each["stop"], only_beats=True) or each["reason"]
            rows += own
    if not rows:
        raise UserError(f"{folder} has no signal between --from and --until")
    return rows


def write_report(settings: Settings, wanted: str, output: Path, extent: Extent) -> None:
    check_output(output)
    contents = Contents(folder := Path(settings.source), chosen_rows(folder, wanted)[0])
    with replacing(output) as file:
        file.write(report_of(contents, contents.beats(), extent, _thresholds(settings, contents)))


def title_of(row: Row) -> str:
    title = f"{row['person']}, at {row['stream']}" if row["person"] else str(row["stream"])
    return title if row["signal"] == "ecg" else f"{title}, with no ECG"


def report_of(contents: Contents, beats: Beats, extent: Extent, thresholds: Thresholds) -> bytes:
    """Make a session's report, which says first what has been dropped of it."""
    content = page(title_of(contents.row), beats, contents if contents.has_ecg else None, extent, thresholds)
    if losses := contents.losses():
        log.warning("the session %s: %s", contents.row["id"], losses)
        return content.replace(b"</h1>", f'</h1><p class="reason">{losses}.</p>'.encode(), 1)
    return content
