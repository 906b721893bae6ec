"""Real recordings. Each patient is scored by the weights that never saw them.

These guard against regressions, so they use every fold. Reported figures leave out the tuning fold.
"""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from common import released
from conftest import CASES
from sets import all_leads, by_confidence, failing_in_turn, read_set, rmssd_given_and_right, total, unpaced
from signals import run

from beatgraph.analysis.scoring import score_of_kind, within
from beatgraph.learn.databases import folds, patient_of, read_noise
from beatgraph.stream import Detector, Graph, find_beats

MITDB = "mitdb, signal 0"

pytestmark = pytest.mark.slow


@pytest.fixture
def unseen(data):
    return lambda name, *records: [x for x in read_set(data, name, True) if not records or x.case.name in records]


def test_one_person_is_on_one_side_of_every_split(data):
    same = (
        [("mitdb", "201"), ("mitdb", "202")],
        [("mitdb", "118"), ("nstdb", "118e_6")],
        [("mitdb", "230"), ("qtdb", "sel230")],
        [("svdb", "821"), ("qtdb", "sel821")],
        [("exercise", "s3_run"), ("exercise", "s3_walk")],
    )
    assert all(patient_of(*one) == patient_of(*other) for one, other in same)
    fold_of = folds(data)
    assert sum(patient.startswith("mitdb") for patient in fold_of) == 47
    for database in ("tele/", "cpsc/"):
        in_order = sorted((int(name[5:]), fold) for name, fold in fold_of.items() if name.startswith(database))
        assert [fold for fold, _ in itertools.groupby(fold for _, fold in in_order)] == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("tele", 96.3),
        ("exercise", 98.3),
        ("cpsc", 98.5),
        ("icu", 95),
        ("cudb", 97.5),
        ("nstdb", 97.5),
        ("mitdb, signal 1", 99.2),
        ("ludb, 12 leads", 99.55),
        (MITDB, 99.9),
    ],
)
def test_the_default_keeps_its_accuracy(unseen, name, least):
    assert total(unseen(name)).f1 >= least


@pytest.mark.parametrize("name", ["tele", "icu"])
def test_a_set_is_within_a_point_of_the_released_weights(data, name):
    leads = read_set(data, name)
    assert total(leads).f1 > total([replace(lead, graph=released(lead.graph)) for lead in leads]).f1 - 1


def test_peaks_are_placed_and_a_short_deadline_costs_little(unseen):
    assert total(unseen(MITDB), window_s=0.04).f1 >= 98.5
    assert total(unseen(MITDB), lambda lead: lead.found(0.1)).f1 >= 99


def test_at_most_five_dry_electrode_strips_lose_half_their_beats(unseen):
    """Five do, of 125: in them the artefacts rival the complexes from the start, with no clean beat to learn."""
    assert sum(lead.score(lead.found()).sensitivity <= 50 for lead in unseen("tele")) <= 5


@pytest.mark.parametrize("name", ["cpsc", "nstdb"])
def test_the_path_removes_a_fifth_of_a_dead_times_errors_and_gains_by_waiting(unseen, name):
    dead_time, at_once, later = (
        total(unseen(name), find).error_rate
        for find in (lambda lead: lead.without_the_path("likeliest"), lambda x: x.found(), lambda x: x.found(1.0))
    )
    assert later <= min(0.8 * dead_time, at_once)


def test_confidence_is_a_probability_on_wearables_or_else_too_modest(unseen):
    """Most of these beats are cpsc's, whose strips are cleaner than the spoiled ones like them in training."""
    bands = by_confidence(unseen("tele") + unseen("exercise") + unseen("cpsc"))
    assert [(said, real) for _, said, real in bands if not said - 0.03 <= real <= said + 0.155] == []


@pytest.mark.parametrize("bpm", [143, 250])
def test_narrow_fast_beats_as_in_a_newborn(unseen, bpm):
    assert min(lead.sped_up(bpm).f1 for lead in unseen(MITDB, "100", "103", "115", "122", "212", "230")) >= 99


def test_fast_ventricular_tachycardia_is_counted_at_its_full_rate(unseen):
    hits = n_beats = 0
    for lead in unseen("cudb"):
        beats = lead.labels.beats
        fast = beats[4:][(beats[4:] - beats[:-4] < 4 * 60 / 180 * lead.case.fs) & within(beats[4:], lead.labels.scored)]
        scored = replace(lead, case=replace(lead.case, labels=[replace(lead.labels, beats=fast)])).score(lead.found())
        hits, n_beats = hits + scored.hits, n_beats + len(fast)
    assert n_beats > 100
    assert hits > 0.85 * n_beats


@pytest.mark.parametrize("record", ["2277", "1354"])
def test_atrial_pacing_does_not_double_the_rate(unseen, record):
    assert total(unseen("icu", record)).ppv > 90


def test_railway_hum_hides_no_beat(unseen):
    [lead] = unseen(MITDB, "100")
    hum = np.sin(2 * np.pi * 16.7 * np.arange(len(lead.signal)) / 360)
    assert lead.score(find_beats(lead.signal + hum, 360, lead.graph)).f1 > 99.8


def test_a_chest_strap_with_equal_r_and_s_gives_steady_intervals():
    signal = np.loadtxt(CASES / "equal-r-and-s.csv", delimiter=",", skiprows=1, usecols=1)
    intervals = [beat.rr for beat in run(Detector(130), signal)[1:]]
    assert len(intervals) > 70
    assert np.sqrt(np.mean(np.diff(intervals) ** 2)) < 0.002


@pytest.mark.parametrize("fs", [100, 130])
def test_a_low_rate_costs_little(unseen, fs):
    assert total(unseen(MITDB), lambda lead: lead.found(fs=fs)).f1 > total(unseen(MITDB)).f1 - 0.1


def test_intervals_at_130_hz_are_within_3_ms_of_those_at_the_full_rate(unseen):
    full, low = (unseen(MITDB, "100")[0].beats(fs=fs)[1:300] for fs in (360, 130))
    assert np.median([abs(a.rr - b.rr) for a, b in zip(full, low, strict=True)]) < 0.003


def test_the_reconstructed_morph_graph_keeps_its_fit(unseen):
    assert total([replace(lead, graph=Graph.load("ecgmorphgraph")) for lead in unseen(MITDB)]).f1 >= 99.6


def test_the_morph_graph_takes_few_tall_p_waves_for_beats(unseen):
    assert total([replace(unseen(MITDB, "108")[0], graph=Graph.load("ecgmorphgraph"))]).ppv > 90


@pytest.mark.parametrize(("database", "least"), [("mitdb", 99.9), ("nstdb", 98.5), ("ludb", 99.9)])
def test_fused_leads_are_as_good_as_the_first_alone_or_better(data, database, least):
    fused = all_leads(data, database)
    assert total(fused).f1 >= max(least, total([replace(lead, index=0) for lead in fused]).f1 - 0.02)


def test_two_leads_that_fail_in_turn(data):
    motion = next(case.leads[0] for case in read_noise(data) if "em" in case.name)
    assert total([failing_in_turn(lead, motion) for lead in all_leads(data, "mitdb")]).f1 >= 98.7


@pytest.mark.parametrize(("name", "least_f1", "least_windows"), [(MITDB, 90, 70), ("svdb, signal 0", 80, 50)])
def test_ventricular_beats_are_told_and_rmssd_is_the_labels(unseen, name, least_f1, least_windows):
    leads = unpaced(unseen(name))
    assert score_of_kind(sum((lead.confusion() for lead in leads), Counter()), "V").f1 >= least_f1
    assert rmssd_given_and_right(leads)[1] >= least_windows


def test_movement_is_not_called_ventricular(unseen):
    kinds = [label.kind for lead in unseen("exercise") for label in lead.told[1]]
    assert kinds.count("V") < 0.01 * len(kinds)
