"""Straps whose bursts of 73 samples are stamped when they arrive, live and in a recording."""

import numpy as np
import pytest
from signals import burst_stamps, ecg

from beatgraph.device.files.timed import timed_chunks
from beatgraph.device.lsl.source import runs
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.timing.stamps import steady_times
from beatgraph.stream import Graph

FS, SIZE, N_BURSTS, SETTLED = 130, 73, 320, 25
SIGNAL, TRUTH = ecg(FS, SIZE * N_BURSTS / FS + 0.001, seed=1)
pytestmark = [
    pytest.mark.parametrize("style", ["shared", "counted back"]),
    pytest.mark.parametrize("jitter", ["uniform", "exponential"]),
]


def over_lsl(signal, stamps):
    for first in range(0, len(signal), SIZE):
        burst = stamps[first : first + SIZE]
        yield from (Chunk(signal[first:][run], None, t, burst[-1], True) for run, t in runs(burst, FS))


def over_mqtt(signal, stamps):
    for first in range(0, len(signal), SIZE):
        yield Chunk(signal[first : first + SIZE], None, stamps[first + SIZE - 1] - (SIZE - 1) / FS, stamps[first])


def from_xdf(signal, stamps):
    return timed_chunks([(signal, steady_times(stamps, FS))], FS, "file")


def beats_of(chunks):
    pipeline = Pipeline("s", Recipe(Graph.load("default")))
    events = [event for chunk in chunks for event in pipeline.push(Packet("s", chunk, FS))] + pipeline.close()
    beats = [event.fields for event in events if event.type == "beat"]
    return *(np.array([beat[name] for beat in beats], float) for name in ("time", "rr")), pipeline.counts


@pytest.mark.parametrize("way", [over_lsl, over_mqtt, from_xdf])
@pytest.mark.parametrize("true_fs", [130, 129.94])
def test_jitter_makes_no_gap_and_times_are_the_peaks(style, jitter, way, true_fs):
    for seed in range(5):
        times, rr, counts = beats_of(way(SIGNAL, burst_stamps(len(SIGNAL), style, jitter, seed, true_fs)))
        assert (counts.gaps, counts.late, np.isnan(rr).sum()) == (0, 0, 1)
        assert times[SETTLED:] == pytest.approx(TRUTH[SETTLED:] / true_fs, abs=0.03)
        assert np.diff(times[SETTLED:]) == pytest.approx(rr[SETTLED + 1 :], abs=0.003)


@pytest.mark.parametrize("way", [over_lsl, over_mqtt, from_xdf])
def test_a_lost_burst_is_still_a_gap(style, jitter, way):
    lost = np.s_[150 * SIZE : 151 * SIZE]
    truth = TRUTH[(lost.start > TRUTH) | (lost.stop <= TRUTH)]
    for seed in range(5):
        stamps = burst_stamps(len(SIGNAL), style, jitter, seed)
        times, rr, counts = beats_of(way(np.delete(SIGNAL, lost), np.delete(stamps, lost)))
        assert (counts.gaps, np.isnan(rr).sum()) == (1, 2)
        assert times[SETTLED:] == pytest.approx(truth[SETTLED:] / FS, abs=0.03)


@pytest.mark.parametrize("way", [over_lsl, from_xdf])
def test_bursts_that_were_only_held_up_are_no_gap(style, jitter, way):
    stamps = burst_stamps(len(SIGNAL), style, jitter).reshape(-1, SIZE)
    stamps[100:103] += (stamps[102, -1] + [0.1, 0.11, 0.12] - stamps[100:103, -1])[:, None]
    times, _, counts = beats_of(way(SIGNAL, stamps.ravel()))
    assert counts.gaps == 0
    assert times[SETTLED:] == pytest.approx(TRUTH[SETTLED:] / FS, abs=0.03)
