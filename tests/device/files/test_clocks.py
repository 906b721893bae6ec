"""Loggers whose clocks are rough: the clean file's intervals, or a message that names the cause."""

import csv
import re

import numpy as np
import pytest
from conftest import CASES
from hypothesis import given, settings
from hypothesis import strategies as st

import beatgraph
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.simulator import heartbeat
from beatgraph.stream import Graph

PEAKS = np.cumsum(0.8 + 0.04 * np.sin(np.arange(24))) - 0.3


def heart_at(times):
    return sum(heartbeat(times - peak, 0.8) for peak in PEAKS) + 0.005 * np.sin(777 * times)


def taken_at(fs, stall_s=0.0, every=128):
    """When a logger that stalls now and then takes its samples."""
    times = np.cumsum(1 / fs + stall_s * (np.arange(round(20 * fs)) % every == every - 1))
    return times[times < 20]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    fs=st.sampled_from([130, 222.2, 250, 360, 500, 976.5625]),
    stall_s=st.sampled_from([0, 0, 0.003, 0.012, 0.02]),
    every=st.sampled_from([64, 128, 1000]),
    jitter=st.sampled_from(["none", "rows", "packets", "arrivals"]),
    step_s=st.sampled_from([1e-6, 1e-3]),
    sessions=st.sampled_from([1, 3]),
    seed=st.integers(0, 9),
)
def test_any_rough_clock_gives_the_clean_files_intervals(tmp_path, fs, stall_s, every, jitter, step_s, sessions, seed):
    """A stall under a packet's jitter cannot be seen, so a logger has one or the other."""
    rng, times = np.random.default_rng(seed), taken_at(fs, stall_s * (jitter in ("none", "rows")), every)
    size = round(fs / 4)
    late, last = (
        np.repeat(rng.exponential(0.015, len(times)), size)[: len(times)],
        np.arange(len(times)) // size * size + size - 1,
    )
    stamps = {
        "none": times,
        "rows": times + rng.uniform(0, 0.3 / fs, len(times)),
        "packets": times + late,
        "arrivals": times[0] + last / fs + late,
    }[jitter]
    rows = np.c_[np.floor(stamps / step_s) * step_s, heart_at(times)]
    rows = np.concatenate([rows + [1772352000 + 86400 * day, 0] for day in range(sessions)])
    np.savetxt(tmp_path / "a.csv", rows, "%.6f", ",", header="time,ecg", comments="")
    beats = beatgraph.analyze(tmp_path / "a.csv", max_delay=0.25)
    assert beats.rr == pytest.approx(
        np.tile(np.diff(PEAKS, prepend=np.nan), sessions), abs=0.005 + 1.2 * stall_s, nan_ok=True
    )


@pytest.mark.parametrize("marks", ["n", "t"])
def test_a_live_streams_short_losses_are_bridged_too(marks):
    pipeline, signal, events = Pipeline("s", Recipe(Graph.load("default"))), heart_at(np.arange(5000) / 250), []
    for first in range(0, 5000, 25):
        stop = first + 25 - 3 * (first > 500 and first % 125 == 0)
        chunk = Chunk(signal[first:stop], *((first, None) if marks == "n" else (None, 1000 + first / 250)), first / 250)
        events += pipeline.push(Packet("s", chunk, 250))
    rr = [event.fields["rr"] for event in events + pipeline.close() if event.type == "beat"]
    assert (rr[1:], pipeline.counts.gaps) == (pytest.approx(np.diff(PEAKS), abs=0.006), 0)


def test_when_most_intervals_are_lost_it_says_why(cli, tmp_path):
    times = taken_at(250, 0.06, 100)
    np.savetxt(tmp_path / "a.csv", np.c_[times, heart_at(times)], "%.4f", ",", header="time,ecg", comments="")
    assert re.search(r"intervals are lost: its times show \d+ gaps", cli("detect", tmp_path / "a.csv")[2])


@pytest.mark.parametrize(
    ("name", "n_beats", "n_runs", "said"),
    [
        *((f"clocks/{name}.csv", 14, 1, "") for name in ("millis-skips", "logger-stalls", "packet-jitter")),
        ("clocks/four-sessions.csv", 16, 4, "3 gaps"),
        ("clocks/paused.edf", 14, 2, ""),
        *((f"formats/{name}", 14, 1, "") for name in ("short-records.edf", "empty-annotations.edf", "shirt.wav")),
        *((f"formats/{name}", 14, 1, "") for name in ("eeglab-two-files.set", "one-row.csv", "watch-one-cell.csv")),
        ("formats/huge-then-zeros.csv", 14, 1, "saved as unsigned"),
    ],
)
def test_the_cases_that_are_read(cli, name, n_beats, n_runs, said):
    flags = ["--fs", 250] * ("one-row" in name or "huge" in name)
    _, out, err = cli("detect", CASES / name, *flags)
    beats = list(csv.DictReader(out.splitlines()))
    assert float(beats[0]["time"]) == pytest.approx(0.5, abs=0.01)
    assert [float(beat["rr"]) for beat in beats if beat["rr"]] == pytest.approx([0.8] * (n_beats - n_runs), abs=0.005)
    assert (len(beats), said in err, "unreadable" in err) == (n_beats, True, False)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("clocks/stamps-at-wrong-rate.csv", "58 bpm, but its own heart rate says 75"),
        ("clocks/slow-logger.csv", "50 Hz, which is too slow"),
        ("formats/annotated.xml", "it is XML"),
        ("formats/utf16.xml", "it is XML"),
    ],
)
def test_the_cases_that_get_a_message(cli, name, said):
    assert said in cli("detect", CASES / name)[2]
