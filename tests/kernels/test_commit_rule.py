"""What holds for every engine: any chunking, never late, never taken back, always legal, bounded memory."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import ecg, errors, run
from strategies import FS, chunk_sizes, gfpop_graphs, morph_graphs, signals
from twins import morph_path_cost, path_cost

from beatgraph.kernels.commit import WINDOW_STEPS
from beatgraph.stream import Detector, Graph, Segmenter, find_beats
from beatgraph.stream.graph_file import SHIPPED
from beatgraph.stream.graph_parts import Edge

random_graphs = gfpop_graphs() | morph_graphs(adaptation=0.5)
delays = st.sampled_from([0.05, 0.07, 0.1, 0.25, 0.9, math.inf])


@st.composite
def rough_ecg(draw):
    fs, rng = (
        draw(st.sampled_from([100, 130, 250, 360, 512.844, 2000])),
        np.random.default_rng(draw(st.integers(0, 999))),
    )
    signal = ecg(fs, 8, draw(st.integers(40, 220)), noise=draw(st.sampled_from([0, 0.1, 0.5])), seed=rng.integers(999))[
        0
    ]
    for value in draw(st.lists(st.sampled_from([np.nan, np.inf, 0, 40]), max_size=3)):
        at = rng.integers(len(signal))
        signal[at : at + rng.choice([1, 5, 200])] = value
    return signal, fs


def check_beats(graph, signal, fs, max_delay, sizes):
    detector, beats, pushed = Detector(fs, graph, max_delay), [], 0
    for size in itertools.cycle(sizes):
        if pushed >= len(signal):
            break
        new = detector.push(signal[pushed : pushed + size])
        # A beat comes out of the very push that holds the sample it was decided at.
        assert all(pushed <= beat.decided_at < pushed + size for beat in new)
        beats, pushed = beats + new, pushed + size
    beats += detector.flush()
    whole = Detector(fs, graph, max_delay)
    assert beats == run(whole, signal)
    assert detector.state_changes() == whole.state_changes()
    assert [beat.sample for beat in beats] == find_beats(signal, fs, graph, max_delay).tolist()
    assert all(0 <= (beat.decided_at - beat.sample) / fs <= max_delay and 0 <= beat.confidence <= 1 for beat in beats)
    assert all(a.sample < b.sample and a.decided_at <= b.decided_at for a, b in itertools.pairwise(beats))


@settings(max_examples=250)
@given(random_graphs, signals(), delays, chunk_sizes)
def test_beats_of_any_graph_are_on_time_whatever_the_chunks(graph, signal, max_delay, sizes):
    check_beats(graph, signal, FS, max_delay, sizes)


@settings(max_examples=90)
@given(st.sampled_from(SHIPPED), rough_ecg(), delays, chunk_sizes)
def test_beats_of_shipped_graphs_are_on_time_whatever_the_chunks(name, signal_and_fs, max_delay, sizes):
    check_beats(
        name, *signal_and_fs, max_delay if name == "default" else max(max_delay, 0.07), [7 * size for size in sizes]
    )


@settings(max_examples=400)
@given(random_graphs, signals(), delays, chunk_sizes)
def test_the_committed_path_is_legal_whatever_the_chunks(graph, signal, max_delay, sizes):
    segments = run(Segmenter(graph, FS, max_delay), signal, sizes)
    assert segments == run(Segmenter(graph, FS, max_delay), signal)
    cost = (
        path_cost(graph, signal, segments) if graph.engine == "gfpop" else morph_path_cost(graph, signal, FS, segments)
    )
    assert math.isfinite(cost)
    peaks = [
        segment for segment in segments if segment.state in graph.peak_states and (segment.start or graph.vertices)
    ]
    beats = find_beats(signal, FS, graph, max_delay)
    assert all(segment.start <= beat < segment.end for segment, beat in zip(peaks, beats, strict=True))


@settings(max_examples=100)
@given(random_graphs, signals(shortest=50), signals(), delays)
def test_no_later_sample_changes_what_was_given(graph, past, future, max_delay):
    given_early = Segmenter(graph, FS, max_delay).push(past)
    assert run(Segmenter(graph, FS, max_delay), np.r_[past, future])[: len(given_early)] == given_early


@pytest.mark.parametrize("name", SHIPPED)
def test_waiting_for_certainty_still_gives_beats_as_it_goes(name):
    signal, truth = ecg()
    beats = Detector(360, name, math.inf).push(signal)
    assert errors(truth, [beat.sample for beat in beats], since=2, until=25, window=0.06) == (0, 0)


@pytest.mark.parametrize("name", SHIPPED)
def test_segments_of_shipped_graphs_cover_the_signal(name):
    signal, _ = ecg(seconds=10)
    segments = run(Segmenter(Graph.load(name), 360, 0.25), signal, [33])
    assert [s.start for s in segments] + [len(signal)] == [0] + [s.end for s in segments]
    assert segments == run(Segmenter(name, 360, 0.25), signal)
    if name == "default":
        assert [s.mean for s in segments] == pytest.approx([signal[s.start : s.end].mean() for s in segments])


def held_bytes(stream):
    return sum(array.nbytes for array in stream._engine.arrays().values())


FREE = Graph("gfpop", ("R",), (Edge("A", "R", "up", 0, 0), Edge("R", "A", "down", 0, 0)))


@pytest.mark.slow
@pytest.mark.parametrize("graph", [*SHIPPED, FREE])
@pytest.mark.parametrize("level", [0, 0.1, np.nan])
def test_memory_is_bounded_on_a_flat_line_without_a_deadline(graph, level):
    detector, flat = Detector(120, graph, math.inf), np.full(WINDOW_STEPS + 500, level)
    detector.push(flat)
    settled = held_bytes(detector)
    beats = detector.push(flat)
    assert not beats or graph is FREE  # where every change is free, any path is as good as another
    assert held_bytes(detector) == settled


def test_at_the_end_of_the_window_the_best_path_is_committed():
    # A path that never leaves its first state can never be ruled out, so paths never agree.
    graph = Graph("gfpop", (), (Edge("Never again", "A", "up", 1, 1), Edge("A", "B", "up", 1, 1)))
    signal = np.r_[np.zeros(10), np.full(10, 5.0), np.full(WINDOW_STEPS + 100, 9.0)]
    segmenter = Segmenter(graph, FS)
    assert segmenter.push(signal[: WINDOW_STEPS - 10]) == []
    assert [(s.end, s.state) for s in segmenter.push(signal[WINDOW_STEPS - 10 :])] == [(10, "Never again"), (20, "A")]
