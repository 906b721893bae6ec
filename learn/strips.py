"""Makes the `strips.npz` of cpsc, many or handheld from its database, as that is published. See docs/training.md."""

import argparse
import ast
import csv
import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from scipy.io import loadmat
from scipy.signal import resample_poly

from beatgraph.analysis.library import analyze
from beatgraph.analysis.scoring import WINDOW_S, score
from beatgraph.device.errors import UserError, need
from beatgraph.device.files.atomic import write_atomically
from beatgraph.device.files.signals import reading
from beatgraph.learn.databases import CPSC_HZ, MANY_MARGIN_S
from beatgraph.stream.arrays import Array

Strips = dict[str, Any]
_CPSC_PUBLISHED_HZ, _CPSC_LARGEST = 500, 2047
_MANY_HZ, _MANY_SAMPLES = 500, 5000
_FUSED, _KEPT = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6"), ("I", "II", "V1", "V2", "V4", "V6")


def _found(folders: Sequence[Path], pattern: str) -> list[Path]:
    return sorted((path for folder in folders for path in folder.rglob(pattern)), key=lambda path: path.name)


def _counts(values: Array) -> Array:
    return np.array(np.clip(np.nan_to_num(values).round(), -(2**15), 2**15 - 1), np.int16)


def _mask(samples: Array, n: int) -> Array:
    return np.isin(np.arange(n), np.clip(samples, 0, n - 1))


def cpsc(folders: Sequence[Path], most: int | None) -> Strips:
    """`data/data_00001.mat` holds `ecg`, and `ref/R_00001.mat` its `R_peak`, counted from one."""
    signals, peaks = [], []
    for path in _found(folders, "data_*.mat")[:most]:
        with reading(path, "a strip of CPSC 2019"):
            signal = resample_poly(loadmat(path)["ecg"].ravel(), int(CPSC_HZ), _CPSC_PUBLISHED_HZ, padtype="line")
            with (path.parent.with_name("ref") / path.name.replace("data_", "R_")).open("rb") as file:
                samples = (loadmat(file)["R_peak"].ravel().astype(int) - 1) * CPSC_HZ / _CPSC_PUBLISHED_HZ
        signal -= np.median(signal)
        signals.append(_counts(_CPSC_LARGEST * signal / (np.abs(signal).max() + 1e-30)))
        peaks.append(_mask(samples.round(), len(signal)))
    return {"signal": signals, "peaks": peaks, "fs": int(CPSC_HZ)}


def handheld(folders: Sequence[Path], most: int | None) -> Strips:
    """WFDB records, and rows such as `A00001,N` in the newest `REFERENCE*.csv`."""
    rhythm_of = dict[str, str]()
    for path in sorted(_found(folders, "REFERENCE*.csv"), key=lambda path: path.stem):  # REFERENCE, then -v1 and on
        if "original" not in path.stem:
            rows = csv.reader(path.read_text("utf-8-sig").split())
            rhythm_of |= {Path(name).name: rhythm for name, rhythm in rows}
    paths = list({path.stem: path for path in _found(folders, "A*.hea") if path.stem in rhythm_of}.values())[:most]
    records = [_record(path) for path in paths]
    signals = [_counts(1000 * record.p_signal[:, 0]) for record in records]
    return {
        "signal": np.concatenate(signals) if signals else [],
        "ends": np.cumsum([len(signal) for signal in signals]),
        "name": [path.stem for path in paths],
        "rhythm": [rhythm_of[path.stem] for path in paths],
        "fs": int(records[0].fs) if records else 0,
    }


def _record(path: Path) -> Any:
    with reading(path, "WFDB"):
        return wfdb.rdrecord(str(path.with_suffix("")))


def _resting_records(folders: Sequence[Path], most: int | None) -> Iterator[tuple[Any, str, str]]:
    """Each with its person and diagnoses. Chapman's are in the header, and PTB-XL's in a table."""
    for path in _found(folders, "JS*.hea")[:most]:
        try:
            record = _record(path)
        except UserError as problem:  # a few are published with a broken header
            print(problem)
            continue
        codes = next((line.partition(":")[2].strip() for line in record.comments if line.startswith("Dx")), "")
        yield record, f"chapman/{int(path.stem[2:])}", codes
    for table in _found(folders, "ptbxl_database.csv"):
        for row in list(csv.DictReader(io.StringIO(table.read_text("utf-8-sig"))))[:most]:
            codes = ",".join(ast.literal_eval(row["scp_codes"]))
            yield _record(table.parent / row["filename_hr"]), f"ptbxl/{int(float(row['patient_id']))}", codes


def many(folders: Sequence[Path], most: int | None) -> Strips:
    """Its beats are model-labelled: ours, from eight fused leads with hindsight, where sleepecg finds just the same."""
    sleepecg, rows = need("sleepecg", "train", "labelling `many`"), []
    inner = np.array([[MANY_MARGIN_S * _MANY_HZ, _MANY_SAMPLES - MANY_MARGIN_S * _MANY_HZ]])
    for record, person, codes in _resting_records(folders, most):
        leads = dict(zip(map(str.upper, record.sig_name), np.nan_to_num(record.p_signal.T), strict=True))
        if (record.fs, record.sig_len) == (_MANY_HZ, _MANY_SAMPLES) and np.ptp(leads["II"]):
            beats = analyze(np.column_stack([leads[name] for name in _FUSED]), _MANY_HZ).sample
            agreed = score(beats, sleepecg.detect_heartbeats(leads["II"], _MANY_HZ), _MANY_HZ, inner, WINDOW_S)
            if agreed.hits and not (agreed.missed or agreed.false):
                signal = _counts(1000 * np.array([leads[name] for name in _KEPT]))
                rows.append((signal, _mask(beats, _MANY_SAMPLES), record.record_name, person, codes))
    columns = enumerate(("signal", "peaks", "name", "person", "codes"))
    return {name: [row[i] for row in rows] for i, name in columns} | {"fs": _MANY_HZ}


_MAKERS: dict[str, Callable[[Sequence[Path], int | None], Strips]] = {"cpsc": cpsc, "many": many, "handheld": handheld}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m beatgraph.learn.strips", description=__doc__)
    parser.add_argument("database", choices=_MAKERS)
    parser.add_argument("folders", type=Path, nargs="+", help="as unpacked; for many, Chapman's, PTB-XL's or both")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DATA", help="the folder of the databases")
    parser.add_argument("--most", type=int, metavar="N", help="take only the first N records of each")
    args = parser.parse_args(arguments)
    try:
        strips = _MAKERS[args.database](args.folders, args.most)
        if not len(strips["signal"]):
            raise UserError(f"no record of {args.database} was found, as it is published; see docs/training.md")
        np.savez_compressed(file := io.BytesIO(), allow_pickle=False, **strips)
        (args.output / args.database).mkdir(parents=True, exist_ok=True)
        write_atomically(args.output / args.database / "strips.npz", file.getvalue())
    except (UserError, OSError) as problem:
        parser.error(str(problem))


if __name__ == "__main__":
    main()
