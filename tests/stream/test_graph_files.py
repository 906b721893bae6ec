from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from signals import ecg, errors
from strategies import gfpop_graphs, morph_graphs

from beatgraph.stream import Detector, Graph, GraphError, find_beats, graph_file
from beatgraph.stream.graph import from_text

GOOD = """
version = 1
engine = "gfpop"
peak_states = ["R"]
edges = [
  { from = "A", to = "R", direction = "up", gap = 0.5, penalty = 1.0 },
  { from = "R", to = "A", direction = "down", gap = 0.25, penalty = 2 },
]
"""
MORPH = graph_file.dumps(Graph.load("ecgmorphgraph"))
LEARNED = graph_file.dumps(Graph.load("default"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_documented_file_loads_however_an_editor_saved_it(tmp_path, encoding):
    (tmp_path / "g.toml").write_text(GOOD, encoding)
    graph = Graph.load(tmp_path / "g.toml")
    assert (graph.engine, graph.states, graph.peak_states) == ("gfpop", ("A", "R"), ("R",))


@given(gfpop_graphs() | morph_graphs())
def test_a_graph_that_is_written_reads_back_the_same(graph):
    assert from_text(graph_file.dumps(graph, "a\ncomment"), "here") == graph


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (GOOD, '"down"', '"sideways"', r"edge 2 \(R -> A\): `direction` must be one of up, down"),
        (GOOD, "0.25", "-1", r"edge 2 \(R -> A\): `gap` must be finite and zero or more"),
        (GOOD, "penalty = 2", "penalty = nan", r"edge 2 \(R -> A\): `penalty`"),
        (GOOD, "penalty = 2", 'penalty = "2"', "`penalty` must be a number"),
        (GOOD, "penalty = 2", "penalti = 2", "unknown key `penalti` .did you mean `penalty`"),
        (GOOD, 'to = "A", ', "", "edge 2: `to` is missing"),
        (GOOD, '["R"]', '["S"]', "peak state 'S' is not among"),
        (GOOD, "version = 1", "version = 2", "version 2"),
        (GOOD, "version = 1", "", "`version` is missing"),
        (GOOD, "},\n]", "", "not valid TOML"),
        (GOOD + "[conditioning]\nlowpass_hz = 500", "", "", "lowpass_hz < rate_hz / 2"),
        (MORPH, 'to = "S"', 'to = "Z"', r"\(R -> Z\): there is no vertex 'Z'"),
        (MORPH, 'slope = "up"', 'slope = "flat"', r"vertex 2 \(R\): a peak vertex needs"),
        (MORPH, 'from = "UNK"', 'from = "Start"', "no edge leaves UNK"),
        (LEARNED, '["R"]', '["Start"]', "the second the peak"),
    ],
)
def test_a_bad_file_names_the_place_and_the_problem(tmp_path, text, old, new, message):
    (tmp_path / "g.toml").write_text(text.replace(old, new))
    with pytest.raises(GraphError, match=message):
        Graph.load(tmp_path / "g.toml")


def test_an_unknown_name_lists_the_shipped_graphs():
    with pytest.raises(GraphError, match="default, ecgmorphgraph, gccd"):
        Graph.load("defualt")


def test_weights_that_are_a_pickle_are_refused(tmp_path):
    import pickle

    (tmp_path / "default.npz").write_bytes(pickle.dumps(Path()))
    (tmp_path / "g.toml").write_text(LEARNED)
    with pytest.raises(GraphError, match="cannot read these weights"):
        Detector(360, tmp_path / "g.toml")


def test_a_fixed_scale_is_kept_in_the_file_and_does_not_follow_the_signal():
    shipped = Graph.load("gccd")
    fixed = replace(shipped, conditioning=replace(shipped.conditioning, fixed_scale=0.06))
    assert graph_file.loads(graph_file.dumps(fixed), "it").conditioning == fixed.conditioning
    assert "fixed_scale" not in graph_file.dumps(shipped)  # earlier releases can still read it
    signal, truth = ecg(seconds=40)
    signal[len(signal) // 2 :] *= 0.05
    assert errors(truth, find_beats(signal, 360, fixed), until=19) == (0, 0)
    assert find_beats(signal, 360, fixed).max() < 21 * 360 < 39 * 360 < find_beats(signal, 360, shipped).max()
