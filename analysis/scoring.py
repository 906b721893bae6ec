"""Compares detected beats with labelled ones."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from beatgraph.analysis.labels import KIND_OF, Labels
from beatgraph.stream.arrays import Array

WINDOW_S = 0.15  # either side of a label, as in ANSI/AAMI EC57
#: Counts by labelled kind and told kind. A missed beat is told as NO_BEAT, and a false one labelled so.
Confusion: TypeAlias = Counter[tuple[str, str]]
NO_BEAT = "none"


def match(labels: Array, found: Array, tolerance: float) -> tuple[Array, Array]:
    """Indices of the pairs, one to one. Both inputs are sorted; the nearest pairs are made first."""
    if not len(labels) or not len(found):
        return np.zeros(0, int), np.zeros(0, int)
    free_labels, free_found = np.arange(len(labels)), np.arange(len(found))
    paired: list[tuple[Array, Array]] = []
    while len(free_labels) and len(free_found):
        a, b = labels[free_labels], found[free_found]
        partner = nearest(a, b)
        mutual = (nearest(b, a)[partner] == np.arange(len(a))) & (np.abs(b[partner] - a) <= tolerance)
        paired.append((free_labels[mutual], free_found[partner[mutual]]))
        if not mutual.any():
            break
        free_labels, free_found = free_labels[~mutual], np.delete(free_found, partner[mutual])
    i, j = (np.concatenate(side) for side in zip(*paired, strict=True))
    return np.sort(i), j[np.argsort(i)]


def nearest(values: Array, among: Array) -> Array:
    """For each value, the index of the closest of the sorted `among`."""
    return np.searchsorted((among[1:] + among[:-1]) / 2, values)


def within(samples: Array, spans: Array) -> Array:
    """Which samples lie in any of the sorted, disjoint [start, stop) spans."""
    inside: Array = np.searchsorted(spans.ravel(), samples, side="right") % 2 == 1
    return inside


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole else float("nan")


@dataclass(frozen=True)
class Score:
    hits: int = 0
    missed: int = 0
    false: int = 0
    errors_s: Array = field(default_factory=lambda: np.zeros(0), compare=False)  # detected less labelled, each hit

    def __add__(self, other: "Score") -> "Score":
        errors = np.concatenate([self.errors_s, other.errors_s])
        return Score(self.hits + other.hits, self.missed + other.missed, self.false + other.false, errors)

    @property
    def sensitivity(self) -> float:
        return _percent(self.hits, self.hits + self.missed)

    @property
    def ppv(self) -> float:
        return _percent(self.hits, self.hits + self.false)

    @property
    def f1(self) -> float:
        return _percent(2 * self.hits, 2 * self.hits + self.missed + self.false)

    @property
    def error_rate(self) -> float:
        return _percent(self.missed + self.false, self.hits + self.missed)


def judge(labels: Array, found: Array, scored: Array, tolerance: float) -> tuple[Array, Array, Array, Array]:
    """Indices of the hits in `labels` and in `found`, of the missed labels, and of the false beats.

    Only the `scored` spans count. Pairs are made first, so a beat just across a span's edge is no error.
    """
    i, j = match(labels, found, tolerance)
    label_counts, found_counts = within(labels, scored), within(found, scored)
    hit = label_counts[i]
    label_counts[i], found_counts[j] = False, False
    return i[hit], j[hit], np.flatnonzero(label_counts), np.flatnonzero(found_counts)


def score(labels: Array, found: Array, fs: float, scored: Array, window_s: float = WINDOW_S) -> Score:
    i, j, missed, false = judge(labels, found, scored, window_s * fs)
    return Score(len(i), len(missed), len(false), (found[j] - labels[i]) / fs)


def confusion(labels: Labels, found: Array, kinds: Sequence[str], tolerance: float) -> Confusion:
    i, j, missed, false = judge(labels.beats, found, labels.scored, tolerance)
    truths = [KIND_OF.get(symbol, "Q") for symbol in labels.symbols]
    pairs = [(truths[a], kinds[b]) for a, b in zip(i, j, strict=True)]
    return Counter([*pairs, *((truths[a], NO_BEAT) for a in missed), *((NO_BEAT, kinds[b]) for b in false)])


def score_of_kind(counts: Confusion, kind: str) -> Score:
    """As in ANSI/AAMI EC57, it is no error to give this kind to a fusion beat or to one that nobody could tell."""
    missed = sum(n for (truth, said), n in counts.items() if truth == kind != said)
    false = sum(n for (truth, said), n in counts.items() if said == kind and truth not in (kind, "F", "Q"))
    return Score(counts[kind, kind], missed, false)


def confusion_table(counts: Confusion) -> tuple[list[str], list[list[str]]]:
    """A header and rows."""
    columns = [*"NSVPQ", NO_BEAT]
    rows = [[truth, *(str(counts[truth, said]) for said in columns)] for truth in [*"NSVPFQ", NO_BEAT]]
    return ["labelled \\ told", *columns], [row for row in rows if set(row[1:]) != {"0"}]
