"""Learning graphs from labels, and pictures."""

from collections import Counter
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from signals import ecg, errors, run

from beatgraph.learn.graphs.edits import paper_edits
from beatgraph.stream import Detector, Graph, find_beats, graph_file
from beatgraph.stream.graph_parts import Edge


@pytest.fixture(autouse=True)
def records(tmp_path, monkeypatch):
    """Every fourth beat of `mixed` points down."""
    monkeypatch.chdir(tmp_path)
    signal, truth = ecg(seconds=60, noise=0.03)
    for peak in truth[::4]:
        signal[peak - 30 : peak + 30] = -1.5 * np.bartlett(60) ** 2
    np.save("mixed.npy", signal)
    np.savetxt("mixed.csv", truth / 360, header="time (s)", comments="")
    return signal, truth


MIXED = "mixed.npy", "--fs", 360, "--labels", "mixed.csv"


def test_the_paper_has_eleven_edits_for_an_edge():
    ways = zip("ABCR", "BCRA", ("up", "down", "up", "down"), strict=True)
    graph = Graph("gfpop", ("R",), tuple(Edge(*way, 0.4, 1.0) for way in ways))
    edited = set(paper_edits(graph, graph.edges[1], 0.1)) - {graph}
    assert Counter(len(new.states) - 4 for new in edited) == {1: 3, 2: 1, -1: 2, 0: 5}


def test_a_learned_graph_runs_live_and_is_the_same_each_time(cli, records, tmp_path):
    code, report, _ = cli("learn", *MIXED, "-o", "a.toml", "--curve", "curve.csv")
    assert code == 0
    assert "held out: Se 100.00, PPV 100.00" in report
    cli("learn", *MIXED, "-o", "b.toml")
    assert (tmp_path / "a.toml").read_text() == (tmp_path / "b.toml").read_text()
    assert errors(
        records[1], [beat.sample for beat in run(Detector(360, "a.toml"), records[0], [25])], since=2, window=0.15
    ) == (0, 0)
    assert cli("plot", "curve.csv", "-o", "curve.png")[0] == 0


def test_a_parallel_path_takes_the_beats_of_another_shape(cli, records, tmp_path):
    (tmp_path / "start.toml").write_text(
        'version = 1\nengine = "gfpop"\npeak_states = ["R"]\nedges = [\n'
        '{ from = "A", to = "R", direction = "up", gap = 0.6, penalty = 2.0 },\n'
        '{ from = "R", to = "A", direction = "down", gap = 0.6, penalty = 2.0 }]\n'
    )
    signal, truth = records
    cli("learn", *MIXED, "--graph", "start.toml", "-o", "a.toml")
    beats = run(Detector(360, "a.toml"), signal)
    assert len(Graph.load("a.toml").peak_states) == 2
    assert len({(beat.path, signal[beat.sample] > 0) for beat in beats}) == 2
    assert errors(truth, [beat.sample for beat in beats], window=0.15) == (0, 0)


def test_a_morph_graphs_constants_are_fitted(cli, records, tmp_path):
    shipped = Graph.load("ecgmorphgraph")
    edges = tuple(
        replace(edge, gap=2.4 * edge.gap) if edge.target in shipped.peak_states else edge for edge in shipped.edges
    )
    (tmp_path / "deaf.toml").write_text(graph_file.dumps(replace(shipped, edges=edges)))
    assert cli("learn", *MIXED, "--graph", "deaf.toml", "-o", "fitted.toml")[0] == 0
    before, after = (
        sum(errors(records[1], find_beats(records[0], 360, g), window=0.15)) for g in ("deaf.toml", "fitted.toml")
    )
    assert after < before / 3
    assert Graph.load("fitted.toml").states == shipped.states


@pytest.mark.slow
def test_an_interrupted_search_keeps_its_best_graph(start, data):
    learner = start("learn", data / "mitdb" / "203", "-o", "best.toml").says("step 0:").interrupt(130)
    assert "best.toml holds the best graph so far" in learner.err
    assert "held out" in learner.out
    assert Graph.load("best.toml").peak_states


_ONE_WAY = 'version = 1\nengine = "gfpop"\npeak_states = {}\n'
_ONE_WAY += 'edges = [{{ from = "A", to = "R", direction = "up", gap = 1, penalty = 1 }}]'


@pytest.mark.parametrize(
    ("file", "text", "flags", "cause"),
    [
        ("mixed.csv", "time (s)\n1\n2\n900", [], "outside the signal"),
        ("mixed.csv", "time (s)\n1\n2\n3", [], "too few labels"),
        ("g.toml", _ONE_WAY.format('["R"]'), ["--graph", "g.toml"], "no cycle"),
        ("g.toml", _ONE_WAY.format("[]"), ["--graph", "g.toml"], "no peak state"),
    ],
)
def test_what_cannot_be_learned_from_says_why_and_leaves_the_old_graph(cli, tmp_path, file, text, flags, cause):
    (tmp_path / file).write_text(text)
    (tmp_path / "old.toml").write_text("mine")
    code, _, message = cli("learn", *MIXED, *flags, "-o", "old.toml")
    assert (code, (tmp_path / "old.toml").read_text()) == (1, "mine")
    assert cause in message


def test_records_of_mixed_rates_are_refused(cli, data):
    assert (
        "mixed rates (250, 360 Hz)" in cli("learn", data / "mitdb" / "100", data / "qtdb" / "sel100", "-o", "g.toml")[2]
    )


def words_of(picture):
    """Matplotlib draws text as outlines, each under a comment that holds it."""
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    return {node.text.strip() for node in ElementTree.parse(picture, parser).iter(ElementTree.Comment)}


def test_pictures_name_what_they_show(cli, records):
    np.savetxt("mixed.csv", [*np.delete(records[1], 3), records[1][5] + 150], header="sample", comments="")
    cli("plot", *MIXED, "--waves", "-o", "signal.svg")
    assert {"P", "QRS", "T", "beat", "missed", "false"} <= words_of("signal.svg")
    cli("plot", "gccd", "-o", "graph.svg")
    assert set(Graph.load("gccd").states) <= words_of("graph.svg")
