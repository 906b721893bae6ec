"""Beat and wave labels, from WFDB annotations."""

from pathlib import Path

import numpy as np

from beatgraph.device.files.annotations import BEAT_SYMBOLS, KIND_OF, Labels, Rhythm, read_annotations
from beatgraph.stream.arrays import Array

__all__ = ["BEAT_SYMBOLS", "KIND_OF", "Labels", "Rhythm", "read_annotations", "wave_triples"]
_WAVE_OF = {"p": "P", "t": "T"} | dict.fromkeys(BEAT_SYMBOLS, "QRS")


def wave_triples(record: Path, extension: str) -> dict[str, Array]:
    """Onset, peak and offset of each P, QRS and T wave; NaN for a boundary that is not marked."""
    import wfdb

    annotation = wfdb.rdann(str(record), extension)
    marks = [(np.nan, ""), *zip(annotation.sample, annotation.symbol, strict=True), (np.nan, "")]
    waves: dict[str, list[tuple[float, float, float]]] = {"P": [], "QRS": [], "T": []}
    for before, (peak, symbol), after in zip(marks, marks[1:], marks[2:], strict=False):
        if symbol in _WAVE_OF:
            onset, offset = before[0] if before[1] == "(" else np.nan, after[0] if after[1] == ")" else np.nan
            waves[_WAVE_OF[symbol]].append((onset, peak, offset))
    return {name: np.array(triples, float).reshape(-1, 3) for name, triples in waves.items()}
