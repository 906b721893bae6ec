"""Real hearts' intervals, from the databases that have no signals. Training and benchmarks draw beats at them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from beatgraph.analysis.labels import Rhythm, read_annotations
from beatgraph.stream.arrays import Array

DATABASES = ("healthy", "surgery", "afdb")
_LIKELY_RR_S = (0.27, 2.2)  # afdb's beats were found by a program, and nobody corrected them
# A block, a sick sinus node and a wandering pacemaker may well be irregular, and their pauses have no mark.
_SURGERY_RHYTHMS = dict.fromkeys(("N", "SR-mPAC-BT", "SR-mPVC-BT", "SVTA", "VT"), Rhythm.NO_AF)
_SURGERY_RHYTHMS |= {"AFIB/AFL": Rhythm.AF}


@dataclass(frozen=True)
class Timing:
    """One record. Each array has a value for each beat."""

    database: str
    name: str
    person: str
    rr: Array  # seconds since the last beat
    symbols: Array  # `?` where the interval proves nothing
    rhythm: Array

    @property
    def patient(self) -> str:
        return f"{self.database}/{self.person}"


def _read_listed(root: Path, database: str) -> Iterator[Timing]:
    with np.load(root / database / "beats.npz") as stored:
        ends, symbols = stored["ends"], stored["kind"]
        rhythm = np.full(len(symbols), Rhythm.UNKNOWN if "rhythm" in stored else Rhythm.SINUS, np.int8)
        named = stored.get("rhythm", ())
        for name, known in _SURGERY_RHYTHMS.items() if len(named) else ():
            rhythm[named == name] = known
        symbols[(rhythm == Rhythm.AF) & (symbols == "S")] = "N"
        symbols[np.r_[0, ends[:-1]]] = "?"
        columns = (np.split(column, ends[:-1]) for column in (stored["ms"] / 1000, symbols, rhythm))
        for name, person, *own in zip(stored["name"], stored["person"], *columns, strict=True):
            yield Timing(database, str(name), str(person), *own)


def _read_afdb(root: Path) -> Iterator[Timing]:
    import wfdb

    for path in sorted(each.with_suffix("") for each in (root / "afdb").glob("*.hea")):
        found = wfdb.rdann(str(path), "qrs")
        rhythm = read_annotations(path, "atr", found.sample[-1], usual=Rhythm.NO_AF).rhythm_at(found.sample[1:])
        rr = np.diff(found.sample) / found.fs
        symbols = np.where((_LIKELY_RR_S[0] < rr) & (rr < _LIKELY_RR_S[1]), "N", "?")
        yield Timing("afdb", path.name, path.name, rr, symbols, rhythm)


def read_timings(root: Path, database: str) -> list[Timing]:
    """None if the database is not there. afdb's beats have no kinds, so all of them are `N`."""
    if not (root / database).is_dir():
        return []
    return list(_read_afdb(root) if database == "afdb" else _read_listed(root, database))
