"""A ventricular run is reported, with its rate, and a sliding strap is not taken for one."""

import numpy as np
import pytest
from conftest import CASES
from hearts import beating, wave
from nights import steady
from runs import alarms_with_a_run, false_runs

from beatgraph import analyze

FS = 250
#: Waves, each with its seconds from the peak, its width and its height.
SHAPES = {
    "wide": [(0, 0.03, -1.8), (0.17, 0.05, 0.8)],
    "notched": [(0, 0.025, 1.3), (0.055, 0.02, 0.8), (0.19, 0.05, -0.7)],
    "smooth": [(0, 0.05, 1.5), (0.08, 0.06, 0.6)],
}


def with_a_run(shape, bpm, n_beats):
    """The signal, and the times of the run's beats."""
    cycle = 60 / bpm
    rest = steady(70, 25)
    signal = beating([*rest, 0.5 + (n_beats - 1) * cycle + 1.1, *steady(70, 10)], FS)
    peaks, times = 0.5 + sum(rest) + 0.5 + cycle * np.arange(n_beats), np.arange(len(signal)) / FS
    return signal + sum(wave(times, peaks + at, width, height) for at, width, height in SHAPES[shape]), peaks


@pytest.mark.parametrize("n_leads", [1, 2])
@pytest.mark.parametrize(("bpm", "n_beats"), [(130, 5), (180, 13), (160, 70)])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_monomorphic_run_is_one_episode_with_its_true_rate(shape, bpm, n_beats, n_leads):
    signal, peaks = with_a_run(shape, bpm, n_beats)
    beats = analyze(np.c_[signal, -0.6 * signal][:, :n_leads], FS, max_delay=0.25)
    [run] = beats.episodes()
    assert (run["kind"], run["beats"]) == ("ventricular-run", pytest.approx(n_beats, abs=1))
    assert run["heart_rate"] == pytest.approx(bpm, rel=0.03)
    settled = (beats.time > peaks[0] + 10 * 60 / bpm) & (beats.time < peaks[-1] + 0.1)
    assert beats.heart_rate[settled] == pytest.approx(bpm, rel=0.03)


@pytest.mark.parametrize("max_delay", [0.25, np.inf])
def test_narrow_complexes_that_slide_through_swings_of_the_baseline_are_no_run(max_delay):
    beats = analyze(CASES / "hearts" / "strap-sways.csv", max_delay=max_delay)
    assert (len(beats), (beats.kind == "V").sum(), beats.episodes()) == (79, 0, [])


def test_a_clean_pause_after_another_is_a_pause_and_usable(data):
    from beatgraph.analysis.tally import Tally

    beats = analyze(data / "mitdb" / "232")
    assert [each["kind"] for each in beats.episodes() if 1404 < each["start"] < 1406] == ["pause"]
    assert Tally(beats).figures(1405, 1408)["usable"] == 1


@pytest.mark.slow
def test_true_alarms_have_a_run_and_false_ones_seldom_do(data):
    for leads in (0, slice(None)):
        true, false = alarms_with_a_run(data, leads)
        assert (true >= 85, false <= 5) == (True, True)


@pytest.mark.slow
def test_sport_has_no_run(data):
    assert [n for name, _, n in false_runs(data) if name in ("motion", "exercise")] == [0, 0]
