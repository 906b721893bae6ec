"""Hearts that invite a detector to follow the wrong wave, with today's weights and the released ones.

`accuracy` prints this table too. Each real patient is scored by the weights that never saw them.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import FOLDS, parser, released, table
from hearts import block, horse, with_a_pause
from sets import Lead, read_set, total

from beatgraph.analysis.scoring import WINDOW_S, Score, judge, score
from beatgraph.stream import Detector, Graph, find_beats
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import weights

FS, N_BLOCKS, RATES_HZ = 250, 200, (500, 250, 130)
_LOCKED_S = 20
_WITHOUT_A_REVIEW = replace(Graph.load("default"), costs=FOLDS / "version-2" / "beats-without-1.npz")


def cold_starts(leads: list[Lead], fs: float) -> tuple[float, int, float]:
    """F1, the starts with three false beats or more, and the percentage whose first beat is false."""
    whole, n_locked, n_false_firsts = Score(), 0, 0
    for lead in leads:
        labels = lead.labels
        i, _, missed, false = judge(labels.beats, lead.found(fs=fs), labels.scored, WINDOW_S * lead.case.fs)
        whole += Score(len(i), len(missed), len(false))
        n_locked, n_false_firsts = n_locked + (len(false) >= 3), n_false_firsts + (0 in false)
    return whole.f1, n_locked, 100 * n_false_firsts / len(leads)


def share_of_blocks_lost(graph: Graph, n: int = N_BLOCKS) -> float:
    """The percentage of made-up blocks with an F1 under 90."""
    blocks = (block(seed, FS) for seed in range(n))
    scores = [score(beats, find_beats(x, FS, graph), FS, np.array([[0, len(x)]])) for x, beats in blocks]
    return 100 * float(np.mean([each.f1 < 90 for each in scores]))


def share_of_pauses_filled(leads: list[Lead]) -> float:
    """The percentage of 20 s pauses, each put into a real strip, that get a beat."""
    filled = []
    for seed, lead in enumerate(lead for lead in leads if len(lead.labels.beats) >= 7):
        signal, (first, last) = with_a_pause(lead.signal, lead.labels.beats, lead.case.fs, seed)
        found = find_beats(signal, lead.case.fs, lead.graph)
        filled.append(np.any((first < found) & (found < last)))
    return 100 * float(np.mean(filled))


def horses(graph: Graph, n: int = 40) -> Score:
    """Made up, at 130 Hz, and scored within 60 ms."""
    made = map(horse, range(n))
    return sum((score(t, find_beats(x, 130, graph), 130, np.array([[0, len(x)]]), 0.06) for x, t in made), Score())


def seconds_to_recover(graph: Graph, n: int = N_BLOCKS) -> Array:
    """For each block on whose P waves version 2 weights are locked: from the change of weights to the last error."""
    assert graph.costs
    seconds = []
    for signal, beats in (block(seed, FS) for seed in range(n)):
        detector, start = Detector(FS, _WITHOUT_A_REVIEW, labels=False), _LOCKED_S * FS
        before = np.array([beat.sample for beat in detector.push(signal[:start])])
        if score(beats, before, FS, np.array([[start / 2, start - FS]])).false >= 5:
            detector._engine.model = weights.load(graph.costs)
            found = np.r_[before, [beat.sample for beat in detector.push(signal[start:]) + detector.flush()]]
            _, _, missed, false = judge(beats, found, np.array([[start, len(signal) - FS]]), WINDOW_S * FS)
            seconds.append(max([start, *beats[missed], *found[false]]) / FS - _LOCKED_S)
    return np.array(seconds)


def _figures(data: Path, change: Callable[[Graph], Graph]) -> dict[str, object]:
    many, qtdb = (
        [replace(lead, graph=change(lead.graph)) for lead in read_set(data, name)]
        for name in ("many, 6 leads", "qtdb, signal 0")
    )
    graphs, figures = list({lead.graph.costs: lead.graph for lead in many}.values()), dict[str, object]()
    for fs in RATES_HZ:
        f1, n_locked, false_firsts = cold_starts(many, fs)
        figures[f"many at {fs} Hz: F1; starts with 3 false beats or more, of {len(many)}; false first beats"] = (
            f"{f1:.2f}; {n_locked}; {false_firsts:.1f}%"
        )
    both = [*qtdb, *(replace(lead, index=1) for lead in qtdb)]
    speeds = {"half speed": [total([lead.slowed(2)]) for lead in both]}
    for name, scores in (speeds | {f"{bpm} bpm": [lead.sped_up(bpm) for lead in both] for bpm in (180, 240)}).items():
        figures[f"qtdb at {name}: F1; leads under 90, of {len(both)}"] = (
            f"{sum(scores, Score()).f1:.2f}; {sum(each.f1 < 90 for each in scores)}"
        )
    found = sum(map(horses, graphs), Score())
    figures["made-up horses: complexes found; beats that are real"] = f"{found.sensitivity:.1f}%; {found.ppv:.1f}%"
    figures["made-up blocks with an F1 under 90"] = f"{np.mean([share_of_blocks_lost(graph) for graph in graphs]):.1f}%"
    figures["20 s pauses with a false beat"] = f"{share_of_pauses_filled(many[::5]):.1f}%"
    seconds = np.concatenate([seconds_to_recover(graph) for graph in graphs])
    figures[f"wrong locks that end within 10 s, of {len(seconds)}"] = f"{np.mean(seconds <= 10):.0%}"
    return figures


def report(data: Path) -> None:
    now, before = _figures(data, lambda graph: graph), _figures(data, released)
    table(["", "now", "released weights"], [[name, now[name], before[name]] for name in now])


if __name__ == "__main__":
    report(parser(__doc__).parse_args().data)
