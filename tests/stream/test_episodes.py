"""Episodes and summaries: what is planted is found, live as in hindsight, and nothing else is."""

import numpy as np
import pytest
from episodes import FRIGHTENING, counted, drawn_fibrillation, fibrillation_covered, pauses, ventricular_runs
from hearts import beating
from nights import FS, T0, are_those_of_the_night, events_of, fields_of, night, packets, steady
from sets import read_set

from beatgraph import analyze
from beatgraph.analysis.tally import Tally
from beatgraph.stream.episodes import Episodes, LabelledBeat, Thresholds

REST = np.round(1000 * beating(steady(66, 40), FS))


def test_planted_episodes_are_found_with_their_rates():
    episodes = analyze(night()[0], FS).episodes()
    are_those_of_the_night(episodes)
    assert [each["heart_rate"] for each in episodes] == [None, pytest.approx(170, abs=2), pytest.approx(32, abs=1)]
    assert [each["beats"] for each in episodes] == pytest.approx([0, 142, 32], abs=1)


@pytest.mark.parametrize("size", [7, 73, 10**5])
def test_a_live_episode_is_told_when_it_is_sure_and_when_it_ends_as_analyze_has_it(size):
    events = events_of(packets(night()[0], size=size))
    pause, fast, fast_ended, slow, slow_ended = fields_of(events, "episode")
    assert [(each["id"], each["stop"]) for each in (fast, slow)] == [(fast_ended["id"], None), (slow_ended["id"], None)]
    offline = analyze(night()[0], FS, max_delay=0.25).episodes()
    for live, later in zip((pause, fast_ended, slow_ended), offline, strict=True):
        assert (live["start"] - T0, live["stop"] - T0, live["beats"]) == pytest.approx(
            (later["start"], later["stop"], later["beats"]), abs=0.002
        )
    assert (fast["beats"], slow["beats"]) == pytest.approx((170 / 2, 32 / 2), abs=1)  # after half a minute


def test_thresholds_can_be_set():
    beats = analyze(night()[0], FS)
    assert [each["kind"] for each in beats.episodes(pause=4.5, fast=175)] == ["slow"]
    assert [each["kind"] for each in beats.episodes(sustained=55)] == ["pause", "slow"]
    for wrong in ({"paws": 3}, {"pause": 0}, {"pause": "3"}, {"slow": 160}, {"ventricular_run": 1}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            beats.episodes(**wrong)


@pytest.mark.parametrize("seconds", [4, 12, 45])
@pytest.mark.parametrize("loss", ["missing", "held", "railed", "noise", "hum"])
def test_lost_contact_is_never_a_pause(loss, seconds):
    n = seconds * FS
    lost = {
        "missing": np.full(n, np.nan),
        "held": np.full(n, REST[-1]),
        "railed": np.full(n, 20_000.0),
        "noise": 600 * np.random.default_rng(0).standard_normal(n),
        "hum": 3000 * np.sin(2 * np.pi * 50 * np.arange(n) / FS),
    }[loss]
    episodes = analyze(np.r_[REST, lost, REST], FS).episodes()
    assert [each["kind"] for each in episodes] == ["unusable"] * (seconds > 30)
    assert all(each["stop"] - each["start"] == pytest.approx(seconds, abs=6) for each in episodes)


def test_packets_that_never_come_are_unusable_time():
    events = events_of(packets(REST), packets(REST, first=len(REST) + 100 * FS))
    [ended] = [each for each in fields_of(events, "episode") if each["stop"]]
    assert (ended["kind"], ended["stop"] - ended["start"]) == ("unusable", pytest.approx(100, abs=4))


@pytest.mark.parametrize(("kinds", "runs"), [("NVVNVVN", []), ("NVVVN", [3]), ("NVVVVVNVVV", [5, 3]), ("NVVQVVN", [])])
def test_a_ventricular_run_is_three_in_a_row(kinds, runs):
    finder = Episodes(Thresholds(), 0.0)
    told = [x for i, k in enumerate(kinds, 1) for x in finder.take(LabelledBeat(i / 2, 0.5, None, k, True, None, True))]
    told += finder.finish(len(kinds) / 2)
    assert [(each.beats, each.heart_rate) for each in told if each.stop] == [(n, 120) for n in runs]
    assert len(told) == 2 * len(runs)


@pytest.mark.parametrize(
    ("intervals", "n_pauses"),
    [
        ([None, 9, *[1] * 9], 0),
        ([*[1] * 9, 9], 0),
        ([*[1] * 9, 9, 1, None, 1, 1], 0),
        ([*[1] * 9, None, 9, *[1] * 9], 0),
        ([*[1] * 9, 9, 1, 1, 1], 1),
        ([*[1] * 9, 4, 4, 1, 4, 1, 1, 1], 3),
    ],
)
@pytest.mark.parametrize("restarts", [False, True])
def test_a_pause_needs_a_rhythm_on_both_sides(intervals, n_pauses, restarts):
    """An interval of None is 5 s of lost contact."""
    finder, told = Episodes(Thresholds(), 0.0), []
    for time, rr in zip(np.cumsum([rr or 5 for rr in intervals]).tolist(), intervals, strict=True):
        told += finder.take(LabelledBeat(time, rr, None, "N", True, None, True))
        if restarts:
            saved, finder = finder.save(), Episodes(Thresholds(), 0.0)
            finder.restore(saved)
    assert [each.kind for each in told + finder.finish(time)] == ["pause"] * n_pauses


def test_a_clean_pause_after_another_is_a_pause_and_usable(data):
    beats = analyze(data / "mitdb" / "232")
    assert [each["kind"] for each in beats.episodes() if 1404 < each["start"] < 1406] == ["pause"]
    assert Tally(beats).figures(1405, 1408)["usable"] == 1


@pytest.mark.slow
def test_sleep_and_exercise_frighten_nobody(data):
    hours, counts = counted([*read_set(data, "sleep"), *read_set(data, "exercise")])
    assert hours > 6
    assert sum(counts[kind] for kind in FRIGHTENING) <= 1


@pytest.mark.slow
def test_fibrillation_is_one_episode(data):
    n_spells, covered, pieces = fibrillation_covered(drawn_fibrillation(data, "afdb"))
    assert (n_spells >= 10, covered >= 95, pieces <= 1.5) == (True, True, True)


@pytest.mark.slow
def test_real_ventricular_runs_and_pauses_are_found(data):
    _, found, true = ventricular_runs(read_set(data, "svdb, signal 0"))
    assert (found >= 50, true >= 85) == (True, True)
    with_pauses = [lead for lead in read_set(data, "mitdb, signal 0", True) if lead.case.name == "232"]
    n_labelled, n_found, n_false = pauses(with_pauses)
    assert (n_labelled > 30, n_found >= n_labelled - 2, n_false) == (True, True, 0)


def test_a_summary_has_the_figures_that_hrv_gives_for_its_spans():
    signal = beating(steady(66, 200), FS)
    summaries = fields_of(events_of(packets(signal), extras=["summary"], summary_s=20), "summary")
    beats = analyze(signal, FS, max_delay=0.25)
    assert [each["stop"] - T0 for each in summaries] == pytest.approx(np.arange(20, 201, 20))
    for each in summaries[3:]:
        stop = each["stop"] - T0
        assert each["rmssd"] == pytest.approx(beats.hrv(stop - each["rmssd_seconds"], stop)["rmssd"], abs=0.01)
        assert each["dfa_a1"] == pytest.approx(beats.hrv(stop - each["dfa_seconds"], stop)["dfa_a1"], abs=0.001)
        assert (each["heart_rate"], each["usable"]) == (pytest.approx(66, abs=0.5), 1)
    assert sum(each["counts"]["N"] for each in summaries) == (beats.usable & (beats.time < 200)).sum()


def test_a_summary_withholds_what_it_cannot_trust_and_still_comes():
    fibrillation = 1000 * beating(np.random.default_rng(0).uniform(0.4, 1.0, 130), FS)[: 90 * FS]
    signal = np.r_[fibrillation, np.zeros(60 * FS)]
    summaries = fields_of(events_of(packets(signal, battery=80), extras=["summary"], summary_s=30), "summary")
    irregular, lost = summaries[2], summaries[4]
    assert (irregular["rmssd"], irregular["dfa_a1"], irregular["rhythm"]) == (None, None, "irregular")
    assert (irregular["heart_rate"], "irregular" in irregular["reason"]) == (pytest.approx(86, abs=8), True)
    assert [lost[key] for key in ("heart_rate", "rmssd", "usable", "state", "battery")] == [None, None, 0, "absent", 80]
