"""Lively hearts keep their intervals, and odd shapes and rates keep their beats."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import CASES
from healthy import fibrillation_with_nn, healthy_windows, rmssd_right, sleepers
from hearts import beating
from sets import read_set
from signals import run
from wrong_waves import horses

import beatgraph
from beatgraph.kernels.kinds.state import EARLY, NORMAL
from beatgraph.stream import Detector, Graph, find_beats, hrv
from beatgraph.stream.normal import NormalIntervals

K = np.arange(240)


def case(name):
    return np.loadtxt(CASES / "lively" / f"{name}.csv", skiprows=1)


@pytest.mark.parametrize(
    ("name", "fs", "n_beats", "rmssd"),
    [("deep-breathing", 130, 210, 75.4), ("paced-breathing", 130, 219, 91.4), ("steady-tachycardia", 125, 305, None)],
)
def test_a_lively_or_fast_heart_keeps_every_interval_live_and_with_hindsight(name, fs, n_beats, rmssd):
    beats, detector = beatgraph.analyze(case(name), fs), Detector(fs)
    assert (len(beats), set(beats.kind), np.isfinite(beats.nn[2:]).all()) == (n_beats, {"N"}, True)
    assert {beat.rhythm for beat in run(detector, case(name))[10:]} == {"regular"} == set(beats.rhythm[10:])
    live = 1000 * hrv.rmssd(np.array([label.nn for label in detector.labels()], float))
    assert (live, beats.hrv()["rmssd"]) == pytest.approx([rmssd or live] * 2, rel=0.03)


def test_the_swings_of_sleep_apnoea_are_regular():
    intervals = np.interp(K % 48, [0, 30, 34, 44, 47], [0.95, 1.25, 0.72, 0.7, 1.0]) * (1 + 0.04 * np.sin(K * 1.5))
    detector = Detector(130)
    assert {beat.rhythm for beat in run(detector, beating(intervals, 130))[10:]} == {"regular"}
    assert [label.nn for label in detector.labels()[2:]] == pytest.approx(intervals[1:], abs=0.005)


def test_a_lively_hearts_blocked_beats_still_give_no_normal_interval():
    intervals, blocked = 0.9 + 0.17 * np.sin(K * 2 * np.pi / 9), range(20, 235, 13)
    run(detector := Detector(130), beating(intervals, 130, blocked=blocked))
    nn = np.array([label.nn for label in detector.labels()], float)
    assert np.nanmax(nn) < 1.1
    assert np.isfinite(nn).sum() > 0.85 * len(nn)


def test_what_makes_an_interval_normal():
    def last_is_normal(intervals, kind=NORMAL, chance=0.9, setting=(True, 0.0)):
        rule = NormalIntervals()
        for rr in intervals[:-1]:
            rule.is_normal(rr, NORMAL, 0.9, True, 0.0)
        return rule.is_normal(intervals[-1], kind, chance, *setting)

    steady, lively = [0.8] * 40, [0.7, 0.83, 0.7, 0.61] * 10 + [0.7]
    assert [last_is_normal([*steady, 0.8 * times]) for times in (1, 1.55, 1.7)] == [True, True, False]
    assert [last_is_normal([*lively, 0.7 * times]) for times in (1.7, 1.95)] == [True, False]
    assert not last_is_normal([*steady, *[1.6] * 20])  # a block of 2:1 is no slow heart
    doubts = {"kind": EARLY}, {"chance": 0.2}, {"setting": (False, 0.0)}, {"setting": (True, 0.6)}
    assert not any(last_is_normal(steady, **doubt) for doubt in doubts)


def test_a_horses_complexes_are_taken_and_not_its_sharp_t_waves():
    beats = find_beats(signal := case("sharp-t-wave"), 130)
    assert (len(beats), signal[beats].min() > 450) == (79, True)
    found = horses(Graph.load("default"))
    assert (found.sensitivity >= 97, found.ppv >= 90) == (True, True)


def test_a_racing_hearts_beats_are_not_placed_on_its_t_waves(data):
    leads = [lead for lead in read_set(data, "qtdb, signal 0", True) if lead.case.name in ("sel117", "sel16795")]
    assert [replace(lead, graph=Graph.load("default")).sped_up(240).f1 > 90 for lead in leads] == [True, True]


@pytest.mark.slow
def test_rmssd_of_people_that_the_weights_never_saw(data):
    assert rmssd_right(healthy_windows(data, 10))[1] >= 98
    assert rmssd_right(healthy_windows(data, 30, lively=True))[1] >= 93
    assert rmssd_right(sleepers(data))[1] >= 92
    assert fibrillation_with_nn(data) < 3
