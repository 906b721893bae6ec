"""Every number is true, or it is withheld: the rate, the intervals, the rhythm and the signal's state."""

import numpy as np
import pytest
from conftest import CASES
from hearts import beating
from sets import read_set, rmssd_given_and_right
from signals import ecg, run
from trust import by_grade, calm_in_fibrillation, strips_ending, wrong_and_stated

from beatgraph.analysis.labels import Rhythm
from beatgraph.device.simulator import NORMAL
from beatgraph.stream import Detector, Graph, hrv
from beatgraph.stream.piped import PipedDetector

FS, RNG, K = 250, np.random.default_rng(1), np.arange(70)
STEADY = 0.8 + 0.01 * np.sin(K)
LOSSES = {
    "flat": np.zeros(25 * FS),
    "railed": np.full(25 * FS, 5.0),
    "missing": np.full(25 * FS, np.nan),
    "noise": 2 * RNG.standard_normal(25 * FS),
    "hum": 2 * np.sin(np.arange(25 * FS) * 2 * np.pi * 50 / FS) + 0.01 * RNG.standard_normal(25 * FS),
    "quiet for minutes": 0.01 * RNG.standard_normal(300 * FS),
}


def told(signal, fs=FS, **options):
    detector = Detector(fs, **options)
    return run(detector, signal), detector.labels()


def nn_of(signal, fs=FS):
    return np.array([label.nn for label in told(signal, fs)[1]], float)


@pytest.mark.parametrize("graph", ["default", "gccd"])
def test_the_rate_is_the_mean_of_the_last_eight_intervals_and_ends_with_the_beats(graph):
    detector = Detector(FS, graph, labels=False)
    assert (detector.heart_rate, detector.rhythm) == (None, None)
    beats = detector.push(ecg(FS)[0])
    assert detector.heart_rate == beats[-1].heart_rate == pytest.approx(60 / np.mean([b.rr for b in beats[-8:]]))
    assert detector.rhythm == ("regular" if Graph.load(graph).costs else None)
    detector.push(np.zeros(4 * FS))
    assert (detector.heart_rate, detector.rhythm, detector.state) == (None, None, "absent")


@pytest.mark.parametrize("loss", LOSSES)
def test_no_interval_and_no_rate_spans_a_loss_of_contact(loss):
    signal = ecg(FS, 20)[0]
    beats, labels = told(np.r_[signal, LOSSES[loss], signal])
    assert max(beat.rr or 0 for beat in beats) < 2
    assert [beat.heart_rate for beat in beats if beat.heart_rate and abs(beat.heart_rate - 72) > 5] == []
    assert not any(label.nn for label in labels if 21 * FS < label.sample < len(signal) + len(LOSSES[loss]))
    assert all(beat.heart_rate for beat in beats[-15:])


@pytest.mark.parametrize("seconds", [2, 4, 8, 20])
@pytest.mark.parametrize("noise", [0.003, 0.04])
def test_a_true_pause_keeps_its_interval_which_is_not_a_normal_one(seconds, noise):
    signal, truth = ecg(seconds=45, noise=noise, skip=(12, 12 + seconds))
    beats, labels = told(signal, 360)
    assert [beat.rr for beat in beats[1:]] == pytest.approx(np.diff(truth) / 360, abs=0.01)
    assert max(label.nn or 0 for label in labels) < 1


@pytest.mark.parametrize("waves", [NORMAL, {name: NORMAL[name] for name in "QRST"}], ids=["P waves", "none"])
def test_an_irregular_rhythm_has_a_rate_and_no_normal_interval(waves):
    beats, labels = told(beating(np.random.default_rng(2).uniform(0.5, 1.1, 70), FS, waves))
    assert {beat.rhythm for beat in beats[20:]} == {"irregular"}
    assert all(beat.heart_rate for beat in beats[1:])
    assert not any(label.nn for label in labels[20:])


@pytest.mark.parametrize(
    "intervals",
    [
        1 + 0.22 * np.sin(K * 2 * np.pi / 5.3),
        1.1 + 0.15 * np.sin(K * 2 * np.pi / 3.7) + 0.03 * np.random.default_rng(3).standard_normal(70),
        0.9 + 0.2 * np.sin(K * 2 * np.pi / 11),
        np.interp(np.arange(120), [20, 50], [0.9, 0.38]),
    ],
    ids=["a fit young heart", "quick breaths", "deep breaths", "a sprint"],
)
def test_after_ten_beats_a_healthy_heart_is_regular_and_keeps_every_interval(intervals):
    beats, labels = told(beating(intervals, FS))
    assert {beat.rhythm for beat in beats[10:]} == {"regular"}
    assert [label.nn for label in labels[10:]] == pytest.approx(intervals[9:], abs=0.004)


@pytest.mark.parametrize("every", [3, 4, 6])
def test_frequent_blocked_beats_leave_rmssd_as_it_is(every):
    nn = nn_of(beating(STEADY, FS, blocked=range(10, 68, every)))
    assert np.nanmax(nn) < 0.9
    assert np.isfinite(nn).sum() >= 70 - 2 * len(range(10, 68, every)) - 2


@pytest.mark.parametrize("pair", [(0.52, 1.08), (1.08, 0.52), (0.6, 0.9)])
def test_atrial_bigeminy_from_the_first_beat_has_no_normal_interval(pair):
    assert np.isnan(nn_of(beating(pair * 30, FS))).all()


@pytest.mark.parametrize("after", [1.0, 1.15, 1.33])
def test_a_lone_beat_of_normal_shape_a_third_early_is_told_and_costs_two_intervals(after):
    intervals = STEADY * np.where(K == 30, 2 / 3, np.where(K == 31, after, 1))
    beats, labels = told(beating(intervals, FS))
    assert [(i, label.kind) for i, label in enumerate(labels) if not label.nn and i > 1] == [(31, "S"), (32, "N")]
    assert {beat.rhythm for beat in beats[10:]} == {"regular"}


def test_the_cases_of_hearts():
    def case(name):
        times, signal = np.loadtxt(CASES / "hearts" / f"{name}.csv", delimiter=",", skiprows=1).T
        return signal, round(1 / times[1])

    assert 1000 * hrv.rmssd(nn_of(*case("dropped-beats"))) == pytest.approx(14, abs=1.5)
    assert np.isnan(nn_of(*case("atrial-bigeminy"))).all()
    assert {round(beat.heart_rate or 75) for beat in told(*case("lost-contact"))[0]} == {75}
    assert not any(beat.heart_rate for beat in told(*case("pulse-wave"))[0])


def test_real_fibrillation_and_blocked_pauses_give_no_normal_interval(data):
    records = {lead.case.name: lead for lead in read_set(data, "mitdb, signal 0", True)}
    assert np.mean([bool(label.nn) for label in records["221"].told[1]]) < 0.03
    assert sum(label.nn > 1.5 for label in records["219"].told[1] if label.nn) < 7


@pytest.mark.parametrize(
    ("name", "most_wrong", "least_stated"), [("exercise", 1, 95), ("tele", 2, 80), ("cudb", 1, 78), ("nstdb", 1, 85)]
)
def test_few_stated_rates_are_wrong_and_few_are_withheld(data, name, most_wrong, least_stated):
    wrong, stated = wrong_and_stated(read_set(data, name))
    assert wrong <= most_wrong
    assert stated >= least_stated


@pytest.mark.parametrize("name", ["cudb", "vfdb"])
def test_ventricular_fibrillation_has_no_calm_rate(data, name):
    assert calm_in_fibrillation(read_set(data, name, True)) <= 2


def test_the_state_follows_what_a_person_can_read(data):
    (clear, _), (readable, _), (unreadable, with_nn) = by_grade(data)
    assert (clear >= 97, readable >= 80, unreadable <= 30, with_nn <= 25) == (True,) * 4


def test_handheld_strips_have_normal_intervals_in_sinus_rhythm_and_seldom_in_fibrillation(data):
    strips = read_set(data, "handheld", True)[::3]
    assert strips_ending(strips, Rhythm.SINUS)[0] >= 93
    assert strips_ending(strips, Rhythm.AF)[0] <= 20


def test_rmssd_is_mostly_given_and_more_often_right_than_not(data):
    given, right = rmssd_given_and_right(read_set(data, "svdb, signal 0"))
    assert given >= 78
    assert right >= 60


def test_a_beat_that_waits_for_certainty_is_no_absence(data):
    changes = []
    for lead in read_set(data, "mitdb, signal 0")[:12]:
        signal = lead.signal[: 30 * 360]
        detector = PipedDetector(360, lead.graph, np.inf)
        detector.rehearse(signal)
        last = detector.push(np.r_[signal, np.full(7 * 360, np.nan)])[-1]
        changes.append([each.sample - last.sample for each in detector.state_changes() if each.state == "absent"])
    assert changes == [[pytest.approx(3.15 * 360, abs=0.15 * 360)]] * 12
