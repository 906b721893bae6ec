"""Labels of beats and rhythms, from WFDB annotations."""

from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np

from beatgraph.stream.arrays import Array

BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
#: AAMI's classes, with paced beats apart. A fusion of a normal and a ventricular beat is neither.
KIND_OF = {
    symbol: kind for kind, symbols in {"N": "NLRBej", "S": "AaJSn", "V": "VrE", "P": "/f"}.items() for symbol in symbols
}
KIND_OF |= {"F": "F", "Q": "Q", "?": "Q"}


class Rhythm(IntEnum):
    """What the labels say of a stretch of signal, beyond its beats."""

    UNKNOWN = 0
    BEATS = 1  # there are beats, and nothing is known of the atria
    NO_AF = 2  # there are beats, and no atrial fibrillation
    AF = 3
    VF = 4  # ventricular flutter or fibrillation
    NO_ECG = 5
    SINUS = 6


_RHYTHM_OF = dict.fromkeys(("(AFIB", "(AF"), Rhythm.AF) | dict.fromkeys(("(VF", "(VFIB", "(VFL"), Rhythm.VF)
_RHYTHM_OF |= dict.fromkeys(("(VT", "(ASYS", "(NOISE"), Rhythm.UNKNOWN) | dict.fromkeys(("(AFL", "(P"), Rhythm.BEATS)


@dataclass(frozen=True)
class Labels:
    beats: Array  # samples, in order
    symbols: Array
    scored: Array  # [start, stop) spans in which every beat is labelled
    rhythms: tuple[tuple[int, Rhythm], ...] = ((0, Rhythm.BEATS),)  # each with its first sample

    def rhythm_at(self, samples: Array) -> Array:
        starts, rhythms = np.array(self.rhythms).T
        return np.array(rhythms[np.searchsorted(starts, samples, "right") - 1], np.int8)


def read_annotations(
    record: Path, extension: str, n_samples: int, frame: int = 1, usual: Rhythm = Rhythm.BEATS
) -> Labels:
    """Not scored are ventricular flutter, between `[` and `]`, and what the notes of `~` call unlabelled.

    The rhythm is the `usual` one wherever no note names a special one.
    """
    import wfdb

    annotation = wfdb.rdann(str(record), extension)
    if frame > 1:  # they count frames, unless their file states a rate of its own
        frame = frame if annotation.fs == wfdb.rdheader(str(record)).fs else 1
    samples, symbols = frame * annotation.sample, np.array(annotation.symbol, str)
    edges, flutter, unlabelled = [0], False, False
    rhythms, named = [(0, usual)], usual
    for sample, symbol, note in zip(samples, symbols, annotation.aux_note, strict=True):
        flutter = {"[": True, "]": False}.get(symbol, flutter)
        if symbol == "~":
            unlabelled = {"unlabelled": True, "labelled": False}.get(note.strip("\0 "), unlabelled)
        if (flutter or unlabelled) == len(edges) % 2:
            edges.append(sample)
        if note.startswith("("):
            named = _RHYTHM_OF.get(note.strip("\0 "), usual)
        elif symbol == "]" and named == Rhythm.VF:
            named = usual
        if (rhythm := Rhythm.VF if flutter else Rhythm.UNKNOWN if unlabelled else named) != rhythms[-1][1]:
            rhythms.append((int(sample), rhythm))
    scored = np.array(edges + [n_samples] * (len(edges) % 2)).reshape(-1, 2)
    is_beat = np.isin(symbols, BEAT_SYMBOLS)
    return Labels(samples[is_beat], symbols[is_beat], scored, tuple(rhythms))
