"""Guesses about a sender's clock, and clocks that step."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import ecg

import beatgraph
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.stream import Graph

FS, T0 = 250, 1766300000
SIGNAL = ecg(FS, 30, 110)[0]


def beats_of(pipeline, chunks):
    """By the shortcut wherever it will go, as in a gateway."""
    events = []
    for chunk in chunks:
        made = pipeline.at_once(packet := Packet("s", chunk, FS))
        events += pipeline.push(packet) if made is None else made
    return [event.fields for event in events + pipeline.close() if event.type == "beat"]


def fresh():
    return Pipeline("s", Recipe(Graph.load("default")))


def by_the_second(seconds, numbered=True):
    return [Chunk(SIGNAL[i * FS :][:FS], s * FS if numbered else None, T0 + s, 5.0 + s) for i, s in enumerate(seconds)]


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("n_before", [1, 2, 10])
@pytest.mark.parametrize("gap", [280, 1000, 3600])
def test_one_gap_does_not_turn_seconds_into_milliseconds(numbered, n_before, gap):
    beats = beats_of(fresh(), by_the_second([s + gap * (s >= n_before) for s in range(30)], numbered))
    assert len(beats) > 50
    assert [beat["time"] - T0 for beat in beats] == pytest.approx([beat["sample"] / FS for beat in beats], abs=0.01)


def test_a_wrong_guess_that_was_saved_yields_to_the_next_packets():
    pipeline = fresh()
    pipeline.conventions.restore({"readings": {"n": "samples", "t": "milliseconds"}, "counted": None})
    late = beats_of(pipeline, by_the_second(range(30)))[-40:]
    assert [beat["time"] - T0 for beat in late] == pytest.approx([beat["sample"] / FS for beat in late], abs=0.01)
    assert {beat["clock"] for beat in late} == {"unix"}


@settings(max_examples=150)
@given(
    st.sampled_from([25, 73, 250, 500]),
    st.booleans(),
    st.dictionaries(st.integers(1, 14), st.floats(-3, 3) | st.just(-0.9), max_size=3),
)
def test_within_a_session_beat_times_only_rise(size, numbered, steps):
    chunks = []
    for n in range(0, 16 * FS, size):
        t = T0 + n / FS + sum(step for second, step in steps.items() if n >= second * FS)
        chunks.append(Chunk(SIGNAL[n : n + size], n if numbered else None, t, 5 + n / FS))
    pipeline = fresh()
    times = [beat["time"] for beat in beats_of(pipeline, chunks)]
    assert (np.diff(times) <= 0).sum() <= (0 if numbered else pipeline.counts.restarts)


def test_a_recording_whose_clock_stepped_back_has_an_hrv(tmp_path):
    signal = ecg(FS, 150, 110)[0]
    rows = [f"{n},{T0 + n / FS - 0.9 * (n >= 60 * FS):.4f},{x:.4f}\n" for n, x in enumerate(signal)]
    rows.insert(60 * FS, "# cut\n")
    head = "# beatgraph recording, version 1\nsample,time,ecg\n# start at 250.0 Hz of s\n"
    (tmp_path / "night.csv").write_text(head + "".join(rows))
    beats = beatgraph.analyze(tmp_path / "night.csv")
    assert np.diff(beats.time).min() > 0
    assert beats.hrv()["mean_nn"] == pytest.approx(60_000 / 110, rel=0.01)
