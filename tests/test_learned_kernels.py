"""The default graph's kernels against their slow twins."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal as dsp
from signals import ecg
from twins import best_spaced_beats, perceptron

from beatgraph.kernels import jit
from beatgraph.kernels.commit import NEVER, ROW
from beatgraph.kernels.condition import condition
from beatgraph.kernels.learned.paths import offer_beat, settle
from beatgraph.kernels.learned.state import GROUP, N_QUICK
from beatgraph.stream import Detector, Graph, find_beats
from beatgraph.stream.engines import weights
from beatgraph.stream.engines.learned import SURE, trace_candidates
from beatgraph.stream.graph_file import SHIPPED

WEIGHTS = Graph.load("default").costs


def smoothed(smoother, signal):
    sections = [smoother[name].item() for name in ("notch_50", "notch_60", "lowpass")]
    return dsp.sosfilt([[g, g * b1, g, 1, a1, a2] for g, b1, a1, a2 in sections], signal - signal[0])


@settings(max_examples=25)
@given(st.floats(100, 2000), st.integers(0, 99))
def test_candidates_are_the_largest_bends_of_the_smoothed_signal(fs, seed):
    signal, detector = ecg(fs, 4, noise=0.1, seed=seed)[0], Detector(fs)
    detector.push(signal)
    state = detector._engine.stream[0]
    track = state["track"]
    levels = np.interp(
        np.arange(track["n_ticks"]) * fs / 125, np.arange(len(signal)), smoothed(state["smoother"], signal)
    )
    bend = np.sqrt(np.abs(2 * levels[3:-3] - levels[:-6] - levels[6:]))
    assert track["bend"][GROUP + np.arange(6, len(levels))] ** 2 == pytest.approx(bend**2, abs=1e-5)
    expected = [i + 3 for i in range(8, len(bend) - 8) if bend[i] == bend[i - 8 : i + 9].max()]
    assert [tick for tick in track["waiting"][: track["n_found"]] if tick >= 11] == expected


def test_the_networks_give_what_numpy_gives():
    trace, layers = trace_candidates(ecg(noise=0.4)[0], 360, 0.25, weights.load(WEIGHTS)), np.load(WEIGHTS)
    unsure = np.abs(trace["quick"]) < SURE
    assert 10 < unsure.sum() < len(trace)
    assert trace["quick"] == pytest.approx(perceptron(layers, "quick", trace["features"][:, :N_QUICK])[:, 0], abs=1e-3)
    assert (trace["logit"] + trace["doubt"])[unsure] == pytest.approx(
        perceptron(layers, "careful", trace["features"][unsure])[:, 0], abs=1e-3
    )


@jit.kernel
def _solve(stream, nodes, rows, positions, log_odds):
    s = stream[0]
    for i in range(len(positions)):
        s.trail.now, s.candidate.scores[0], s.candidate.sign = int(positions[i]) + 30, log_odds[i], 1
        offer_beat(s.paths, s.trail, nodes, positions[i], s.candidate, log_odds[i])
        settle(s.paths, s.trail, nodes, rows, s.trail.now, positions[i])
    settle(s.paths, s.trail, nodes, rows, NEVER, np.inf)
    return s.trail.n_rows


@given(st.lists(st.tuples(st.integers(20, 120), st.floats(0.125, 9, width=32)), max_size=25))
def test_without_a_deadline_the_path_is_the_best_set_of_spaced_beats(candidates):
    positions, log_odds = (
        np.cumsum([gap for gap, _ in candidates], dtype=float),
        np.array([odds for _, odds in candidates]),
    )
    engine, rows = Detector(360, max_delay=math.inf)._engine, np.zeros(200, ROW)
    rows = rows[: _solve(engine.stream, engine.nodes, rows, positions, log_odds)]
    beats = rows[rows["sign"] != 0]
    assert (np.diff(beats["peak"]) >= 72).all()
    assert beats["confidence"].sum() == pytest.approx(best_spaced_beats(positions, log_odds, 72), rel=1e-5)


def test_conditioning_is_a_high_pass_scaled_by_the_median_of_recent_swings():
    signal, state = ecg(noise=0.05)[0], Detector(360, "gccd")._engine.conditioner
    pole, period, out = state["pole"][0], state["period_steps"][0], np.empty(len(signal))
    swing = dsp.lfilter([pole, -pole], [1, -pole], smoothed(state["smoother"][0], signal)[2::3])
    largest = np.abs(swing).reshape(-1, period).max(axis=1)
    medians = [np.quantile(largest[max(i - 6, 0) : i + 1], 0.5, method="higher") for i in range(len(largest))]
    first = np.abs(swing[: period - 1])
    guesses = np.maximum(np.maximum.accumulate(first), 12 * first.cumsum() / np.arange(1, period))
    scale = np.r_[guesses, np.repeat(medians, period)][: len(swing)]
    assert out[: condition(state, signal, out)] == pytest.approx(swing / scale, abs=1e-9)


def test_kernels_release_the_gil_and_cannot_allocate():
    for graph in SHIPPED:
        find_beats(np.zeros(10), 360, graph)
    assert all(kernel.targetoptions["nogil"] for kernel in jit.KERNELS)
    with pytest.raises(Exception, match="NRT"):
        jit.kernel(lambda n: np.empty(n)[0])(3)
