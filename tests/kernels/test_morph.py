import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from signals import ecg, errors, run
from strategies import FS, morph_graphs, signals
from twins import morph_path_cost, morph_shortest_path

from beatgraph.device.simulator import NORMAL
from beatgraph.stream import Graph, Segmenter, find_beats
from beatgraph.stream.graph_parts import Edge, Vertex


@settings(max_examples=120)
@given(morph_graphs() | morph_graphs(adaptation=0.5), signals(longest=60, ties=False))
def test_it_finds_the_path_that_its_slow_twin_finds(graph, signal):
    segments = run(Segmenter(graph, FS, math.inf), signal)
    assert morph_path_cost(graph, signal, FS, segments) == pytest.approx(morph_shortest_path(graph, signal, FS)[0])


def test_the_shipped_graph_agrees_with_the_twin_on_ecg():
    shipped = Graph.load("ecgmorphgraph")
    graph = replace(shipped, conditioning=None, vertices=tuple(replace(v, state=v.name) for v in shipped.vertices))
    signal = ecg(120, seconds=3)[0]
    segments = run(Segmenter(graph, 120), signal)
    assert len(graph.states) == 16
    assert {"R", "R_inv"} & {segment.state for segment in segments}
    assert morph_path_cost(graph, signal, 120, segments) == pytest.approx(morph_shortest_path(graph, signal, 120)[0])


def test_the_papers_huge_unknown_bias_spoils_nothing_after_it():
    shipped = Graph.load("ecgmorphgraph")  # its ST takes any signal, and so needs no UNK
    vertices = tuple(replace(v, slope="flat", slope_per_s=30.0) if v.state == "ST" else v for v in shipped.vertices)
    graph = replace(shipped, vertices=vertices, unknown_bias=1e10)
    signal, truth = ecg(seconds=40)
    signal[3600:4000] += 30 * np.random.default_rng(0).standard_normal(400)
    assert "UNK" in [segment.state for segment in run(Segmenter(graph, 360, 0.25), signal)]
    assert errors(truth, find_beats(signal, 360, graph), since=20) == (0, 0)


def test_the_adaptive_threshold_refuses_a_slow_wave_after_steep_ones():
    vertices = (
        Vertex("Start", "Start", 0, 0.01, "flat", 1),
        Vertex("R", "R", 0.01, 0.1, "up", 4, "max_at_end"),
        Vertex("S", "S", 0.1, 0.1),
    )
    edges = Edge("UNK", "Start"), Edge("Start", "Start", "flat", 0.1), Edge("Start", "R", "up", 0.6), Edge("R", "S")
    graph = Graph("morph", ("R",), (*edges, Edge("S", "Start")), vertices, unknown_bias=1.0)
    signal = np.zeros(1200)
    for peak, half in ((200, 2), (400, 2), (600, 2), (800, 2), (1000, 9)):
        signal[peak - half : peak + half + 1] = (6 if half == 2 else 1.5) * np.bartlett(2 * half + 1)
    assert len(find_beats(signal, 120, replace(graph, adaptation=0.0))) == 5
    assert find_beats(signal, 120, replace(graph, adaptation=0.5)).tolist() == [200, 400, 600, 800]


@pytest.mark.parametrize("fs", [130, 256, 500])
@pytest.mark.parametrize("bpm", [160, 180, 200, 220])
@pytest.mark.parametrize("waves", [NORMAL, NORMAL | {"T": (0.28, 0.055, 0.7)}], ids=["usual", "tall T"])
def test_the_shipped_graph_follows_a_fast_heart(fs, bpm, waves):
    signal, truth = ecg(fs, 30, bpm, waves, noise=0.02, seed=100)
    assert sum(errors(truth, find_beats(signal, fs, "ecgmorphgraph"), fs)) <= 0.02 * len(truth)
