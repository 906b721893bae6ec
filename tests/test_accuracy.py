"""Real recordings. Each patient is scored by the weights that never saw them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import resample_poly

from beatgraph.learn.databases import folds, patient_of, read_database
from beatgraph.learn.scoring import Score, score
from beatgraph.stream import Graph, find_beats

FOLDS = Path(__file__).absolute().parents[1] / "benchmarks" / "folds"


@pytest.fixture(scope="module")
def unseen(data):
    fold_of, kept = folds(data), {}

    def cases(database):
        if database not in kept:
            kept[database] = list(read_database(data, database))
        weights = [FOLDS / f"beats-without-{fold_of[case.patient]}.npz" for case in kept[database]]
        return [
            (case, replace(Graph.load("default"), costs=path))
            for case, path in zip(kept[database], weights, strict=True)
        ]

    return cases


def f1(pairs, lead=0, max_delay=0.25, window=0.15, fs=None):
    total = Score()
    for case, graph in pairs:
        signal = resample_poly(case.leads[lead], fs, 360) if fs else case.leads[lead]
        found = find_beats(signal, fs or case.fs, graph, max_delay) * (case.fs / (fs or case.fs))
        total += score(case.labels[lead].beats, found, case.fs, case.labels[lead].scored, window)
    return total.f1


def test_one_person_is_on_one_side_of_every_split(data):
    same = (
        [("mitdb", "201"), ("mitdb", "202")],
        [("mitdb", "118"), ("nstdb", "118e_6")],
        [("mitdb", "230"), ("qtdb", "sel230")],
    )
    assert all(patient_of(*one) == patient_of(*other) for one, other in same)
    assert sum(patient.startswith("mitdb") for patient in folds(data)) == 47


@pytest.mark.parametrize(
    ("database", "options", "least"),
    [
        ("mitdb", {}, 99.75),
        ("mitdb", {"lead": 1}, 98.8),
        ("mitdb", {"window": 0.04}, 98.5),
        ("mitdb", {"max_delay": 0.1}, 99.0),
        ("nstdb", {}, 93.5),
    ],
)
def test_the_default_keeps_its_accuracy(unseen, database, options, least):
    assert f1(unseen(database), **options) >= least


@pytest.mark.parametrize("fs", [100, 130])
def test_a_low_rate_costs_little(unseen, fs):
    assert f1(unseen("mitdb"), fs=fs) > f1(unseen("mitdb")) - 0.1


def test_intervals_at_130_hz_are_within_3_ms_of_those_at_the_full_rate(unseen):
    from signals import run

    from beatgraph.stream import Detector

    case, graph = unseen("mitdb")[0]
    full, low = (run(Detector(fs, graph), resample_poly(case.leads[0], fs, 360)[: 300 * fs]) for fs in (360, 130))
    assert np.median([abs(a.rr - b.rr) for a, b in zip(full[1:], low[1:], strict=False)]) < 0.003


def test_the_reconstructed_morph_graph_keeps_its_fit(unseen):
    assert f1([(case, "ecgmorphgraph") for case, _ in unseen("mitdb")]) >= 99.0
