"""The default graph's kernels against their slow twins."""

import contextlib

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import signal as dsp
from signals import ecg
from twins import chances_over_all_paths, perceptron, review_network, review_window

from beatgraph.kernels import jit
from beatgraph.kernels.condition import condition
from beatgraph.kernels.learned.memory import remember
from beatgraph.kernels.learned.paths import extend, is_free, start_path
from beatgraph.kernels.learned.spans import activity, largest
from beatgraph.kernels.learned.state import EXAMINED, GLANCED, GROUP, N_GLANCE, N_SIFT, N_TIMING, RING
from beatgraph.kernels.review import layout
from beatgraph.stream import Detector, Graph, find_beats
from beatgraph.stream.engines import weights
from beatgraph.stream.engines.tracing import Tracer, review_maps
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
    assume(not track["tones"]["level"].any())  # noise can pass for a tone for a second, and is then cancelled
    levels = np.interp(
        np.arange(track["n_ticks"]) * fs / 125, np.arange(len(signal)), smoothed(state["smoother"], signal)
    )
    bend = np.sqrt(np.abs(2 * levels[3:-3] - levels[:-6] - levels[6:]))
    assert track["bend"][GROUP + np.arange(6, len(levels))] ** 2 == pytest.approx(bend**2, abs=1e-5)
    expected = [i + 3 for i in range(8, len(bend) - 4) if bend[i] == bend[i - 8 : i + 5].max()]
    assert [tick for tick in track["waiting"][: track["n_found"]] if tick >= 11] == expected


def test_the_networks_give_what_numpy_gives():
    trace, layers = Tracer(weights.load(WEIGHTS)).trace(ecg(noise=0.3)[0], 360, 0.25), weights.read(WEIGHTS)
    glanced, examined = (trace[trace["stage"] == stage] for stage in (GLANCED, EXAMINED))
    assert min(len(glanced), len(examined)) > 10
    for name, said, features in (
        ("sift", glanced["sift"], glanced["features"][:, :N_SIFT]),
        ("glance", glanced["odds"], glanced["features"][:, :N_GLANCE]),
        ("careful", examined["odds"], examined["features"][:, N_TIMING:]),
    ):
        assert said == pytest.approx(perceptron(layers, name, features)[:, 0], abs=1e-3)


@settings(max_examples=15)
@given(st.floats(100, 1000), st.integers(20, 1000), st.floats(0.01, 0.5), st.sampled_from([1, -1e-3, 200]))
def test_the_review_gives_what_numpy_gives(fs, tick, noise, gain):
    signal, layers = gain * ecg(fs, 9, noise=noise)[0], weights.read(weights.beside(WEIGHTS, "review"))
    maps = review_maps(signal, fs, np.array([tick]), weights.pack_review(layers))[0]
    levels = smoothed(Detector(fs)._engine.stream[0]["smoother"], signal)
    slopes = np.diff(np.interp(np.arange(tick - layout.WINDOW, tick + 1) * fs / 125, np.arange(len(signal)), levels))
    assert maps["window"][0] == pytest.approx(review_window(slopes), abs=0.02)
    expected = review_network(layout, layers, maps["window"][0].astype(float))
    for name in layout.OUTPUTS:
        assert maps[name][0] == pytest.approx(expected[name], abs=2e-3)


@jit.kernel
def _solve(stream, paths, places, gains, rhythm):
    s = stream[0]
    start_path(s, paths[0])
    for i in range(len(places)):
        s.candidate.place = places[i]
        for path in paths[: s.n_paths]:
            path.passing = np.log(path.weight)
            gain = gains[i] - rhythm * (path.last == i - 1 and i > 0)
            path.taking = path.passing + gain if is_free(s, path, places[i]) else -np.inf
        remember(s.recent, s.candidate, 0.0, 0.0)
        s.n_paths = extend(s.recent, paths, s.n_paths)


@given(st.lists(st.tuples(st.integers(5, 40), st.floats(-2, 2)), min_size=1, max_size=4), st.floats(0, 1))
def test_a_candidates_chance_is_the_weight_of_the_paths_through_it(candidates, rhythm):
    places, gains = np.cumsum([gap for gap, _ in candidates], dtype=float), np.array([gain for _, gain in candidates])
    engine = Detector(125)._engine
    _solve(engine.stream, engine.paths, places, gains, rhythm)
    expected = chances_over_all_paths(places, gains, rhythm, 0.15 * 125)
    assert engine.stream[0]["recent"]["chance"][: len(places)] == pytest.approx(expected, abs=0.01)


@jit.kernel
def _reduce(ring, first, stop):
    return largest(ring, first, stop), activity(ring, first, stop)


@given(st.integers(-5, 3 * RING), st.integers(-3, 400))
def test_the_largest_and_the_mean_of_a_span_are_what_numpy_gives(first, n):
    values = np.random.default_rng(0).standard_normal(RING).round().astype(np.float32)
    sizes = np.abs(values[np.arange(first, first + n) % RING])
    top, (mean, moving) = _reduce(np.r_[values[-GROUP:], values, np.full(GROUP, np.nan, np.float32)], first, first + n)
    expected = sizes.max(initial=0), sizes.sum() / max(n, 1), np.count_nonzero(sizes) / max(n, 1)
    assert (top, mean, moving) == pytest.approx(expected)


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
    with pytest.raises(Exception, match="NRT") if jit.IS_QUICK else contextlib.nullcontext():  # plain Numba allows it
        jit.kernel(lambda n: np.empty(n)[0])(3)
