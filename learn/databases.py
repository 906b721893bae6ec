"""The public databases that beatgraph is trained and judged on, with each one's traps, and the folds by patient."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from beatgraph.analysis.labels import Labels, Rhythm, read_annotations, wave_triples
from beatgraph.learn import timings
from beatgraph.stream.arrays import Array

N_FOLDS = 4
#: Design choices are tried on this fold's patients, so no reported figure includes them.
TUNING_FOLD = 0
TRAINED_ON: tuple[str, ...] = (
    "mitdb",
    "qtdb",
    "ludb",
    "svdb",
    "cudb",
    "icu",
    "exercise",
    "tele",
    "cpsc",
    "many",
    "handheld",
    "vfdb",
)
TRAINED_ON += ("sleep",)
# These have lost their patient numbers, and neighbours may be one person.
_SPLIT_IN_RUNS = ("tele", "cpsc", "handheld")
_WITHOUT_AF = ("mitdb", "svdb", "exercise", "sleep")  # but for where their labels say so
CPSC_HZ, _CPSC_MARGIN_S, MANY_MARGIN_S = 250.0, 0.5, 0.2
_LONGEST_TELE_RR_S = 4.0  # four of its strips have a longer stretch with beats, but neither labels nor a mask
# Chapman's diagnoses are SNOMED codes, and PTB-XL's are SCP's.
_MANY_AF, _MANY_UNSURE = {"164889003", "AFIB"}, {"164890007", "AFLT", "PACE"}
_HANDHELD_RHYTHMS = {"N": Rhythm.SINUS, "O": Rhythm.NO_AF, "A": Rhythm.AF, "~": Rhythm.NO_ECG}


@dataclass(frozen=True)
class Case:
    """One record, with labels for each lead."""

    database: str
    name: str
    fs: float
    leads: Array  # [lead, sample], in mV but for cpsc and handheld
    labels: list[Labels]
    person: str = ""  # where the record's name does not tell

    @property
    def patient(self) -> str:
        return patient_of(self.database, self.person or self.name)


def patient_of(database: str, name: str) -> str:
    """nstdb and some of qtdb are made from mitdb, whose records 201 and 202 are one person, and from svdb."""
    if database == "nstdb" or (database == "qtdb" and re.fullmatch(r"sel[12]\d\d", name)):
        database, name = "mitdb", name.removeprefix("sel")[:3]
    elif database == "svdb":
        database, name = "qtdb", f"sel{name}"
    elif database in ("exercise", "sleep"):
        name = name.partition("_")[0]
    return f"{database}/{'201' if (database, name) == ('mitdb', '202') else name}"


def record_names(root: Path, database: str) -> list[str]:
    names = sorted(path.stem for path in (root / database).glob("*.hea"))
    if not names:
        raise FileNotFoundError(f"no WFDB records in {root / database}")
    return names


def _patients(root: Path, database: str) -> set[str]:
    if database in ("healthy", "surgery"):
        return {timing.patient for timing in timings.read_timings(root, database)}
    if database not in _STRIP_READERS:
        return {patient_of(database, name) for name in record_names(root, database)}
    return {case.patient for case in read_database(root, database)}


def present(root: Path) -> list[str]:
    """Those of the training databases that are in this folder."""
    if databases := [database for database in TRAINED_ON if (root / database).is_dir()]:
        return databases
    raise FileNotFoundError(f"none of {', '.join(TRAINED_ON)} is in {root}")


def folds(root: Path) -> dict[str, int]:
    """Each database's patients, in order of name, are dealt out in turn, or else cut into one run for each fold."""
    fold_of: dict[str, int] = {}
    for database in (*present(root), *(each for each in timings.DATABASES if (root / each).is_dir())):
        patients = sorted(_patients(root, database) - set(fold_of))
        if database in _SPLIT_IN_RUNS:
            patients.sort(key=lambda patient: int(re.sub(r"\D", "", patient)))
            fold_of |= {patient: i * N_FOLDS // len(patients) for i, patient in enumerate(patients)}
        else:
            fold_of |= {patient: i % N_FOLDS for i, patient in enumerate(patients)}
    return fold_of


def _ludb_labels(path: Path, lead: str) -> Labels:
    """The first and last beats have no labels, so only the stretch between the labels is scored."""
    waves = wave_triples(path, lead)
    beats, marks = waves["QRS"][:, 1], np.concatenate(list(waves.values()))
    scored = np.array([[np.nanmin(marks), np.nanmax(marks) + 1]] if len(beats) else []).reshape(-1, 2)
    return Labels(beats.astype(int), np.full(len(beats), "N"), scored.astype(int))


def _without_gaps(labels: Labels, longest: int, margin: int) -> Labels:
    """A longer stretch with no label is not scored, but for a margin beside the labelled beats."""
    spans = list[tuple[int, int]]()
    for first, stop in labels.scored:
        marks = np.r_[first - margin, labels.beats[(first <= labels.beats) & (labels.beats < stop)], stop + margin]
        gaps = np.flatnonzero(np.diff(np.clip(marks, first, stop)) > longest)
        spans += zip([first, *(marks[gaps + 1] - margin)], [*(marks[gaps] + margin), stop], strict=True)
    return replace(labels, scored=np.array([span for span in spans if span[0] < span[1]], np.int64).reshape(-1, 2))


def read_case(root: Path, database: str, name: str) -> Case:
    import wfdb

    path = root / database / name
    record = wfdb.rdrecord(str(path))
    if database == "ludb":
        labels = [_ludb_labels(path, lead) for lead in record.sig_name]
    elif path.with_suffix(".atr").exists():
        usual = Rhythm.NO_AF if database in _WITHOUT_AF else Rhythm.BEATS
        found = read_annotations(path, "atr", record.sig_len, usual=usual)
        if database == "tele":
            found = _without_gaps(found, round(_LONGEST_TELE_RR_S * record.fs), round(0.2 * record.fs))
        labels = [found if len(found.beats) else replace(found, scored=found.scored[:0])] * record.n_sig
    else:
        labels = []
    return Case(database, name, float(record.fs), np.ascontiguousarray(record.p_signal.T), labels)


def _strip_labels(peaks: Array, margin: float, rhythm: Rhythm) -> Labels:
    beats, scored = np.flatnonzero(peaks), np.array([[margin, len(peaks) - margin]], int)
    return Labels(beats, np.full(len(beats), "N"), scored[: len(peaks)], ((0, rhythm),))


def _read_cpsc(strips: dict[str, Array]) -> Iterator[Case]:
    for i, (signal, peaks) in enumerate(zip(strips["signal"], strips["peaks"], strict=True)):
        labels = _strip_labels(peaks, _CPSC_MARGIN_S * CPSC_HZ, Rhythm.BEATS)
        yield Case("cpsc", f"{i:04}", CPSC_HZ, signal[None].astype(float), [labels])


def _read_many(strips: dict[str, Array]) -> Iterator[Case]:
    fs, columns = float(strips["fs"]), (strips[key] for key in ("name", "person", "codes", "signal", "peaks"))
    for name, person, listed, leads, peaks in zip(*columns, strict=True):
        codes = set(listed.split(","))
        rhythm = Rhythm.BEATS if codes & _MANY_UNSURE else Rhythm.AF if codes & _MANY_AF else Rhythm.NO_AF
        labels = _strip_labels(peaks, MANY_MARGIN_S * fs, rhythm)
        yield Case("many", str(name), fs, leads / 1000, [labels] * len(leads), str(person))


def _read_handheld(strips: dict[str, Array]) -> Iterator[Case]:
    signals = np.split(strips["signal"].astype(float), strips["ends"][:-1])
    for name, rhythm, signal in zip(strips["name"], strips["rhythm"], signals, strict=True):
        labels = _strip_labels(np.zeros(0), 0, _HANDHELD_RHYTHMS[rhythm])
        yield Case("handheld", str(name), float(strips["fs"]), signal[None], [labels])


_STRIP_READERS = {"cpsc": _read_cpsc, "many": _read_many, "handheld": _read_handheld}


def read_database(root: Path, database: str) -> Iterator[Case]:
    """The records that have labels. Those of handheld and vfdb are of rhythm alone, and nothing in them is scored."""
    if database in _STRIP_READERS:
        with np.load(root / database / "strips.npz") as strips:
            yield from _STRIP_READERS[database](dict(strips))
        return
    for name in record_names(root, database):
        case = read_case(root, database, name)
        if case.labels:
            yield case


def read_noise(root: Path) -> list[Case]:
    """Electrodes on a moving body, placed so that they show no heart."""
    return [read_case(root, "noise", name) for name in record_names(root, "noise")]


def read_motion(root: Path) -> Iterator[tuple[Array, float, Array]]:
    """For testing only. Each recording's signal, its rate, and rows of first sample, stop and grade."""
    for path in sorted((root / "motion").glob("*.npz")):
        with np.load(path) as stored:
            yield stored["signal"].astype(float), float(stored["fs"]), stored["grades"]
