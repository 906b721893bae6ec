"""The detector follows the complexes, whatever other wave invites it. Real patients get weights that never saw them."""

import csv

import numpy as np
import pytest
from conftest import CASES
from hearts import baseline, block, with_large_beats
from scipy import signal as dsp
from sets import all_leads, read_set, total
from signals import ecg, errors, run
from wrong_waves import cold_starts, seconds_to_recover, share_of_blocks_lost, share_of_pauses_filled

from beatgraph.device.simulator import NORMAL
from beatgraph.stream import Detector, Graph, find_beats

FS = 250


@pytest.fixture
def detect_case(cli):
    def times(name):
        rows = csv.DictReader(cli("detect", CASES / "hearts" / name)[1].splitlines())
        return np.array([float(row["time"]) for row in rows])

    return times


@pytest.fixture
def many(data):
    return read_set(data, "many, 6 leads")


@pytest.mark.slow
def test_at_most_one_block_in_twenty_is_lost():
    assert share_of_blocks_lost(Graph.load("default"), 100) <= 5


def test_a_block_is_counted_by_its_complexes_and_not_its_p_waves(detect_case):
    times = detect_case("heart-block.csv")
    assert np.diff(times[times > 1]) == pytest.approx([2.4] * 24, abs=0.1)


@pytest.mark.slow
def test_a_wrong_lock_ends_within_ten_seconds():
    seconds = seconds_to_recover(Graph.load("default"), 100)
    assert len(seconds) > 20
    assert np.mean(seconds <= 10) >= 0.95


def test_chunks_and_snapshots_do_not_change_how_the_memory_is_mended():
    """The complexes come only after ten seconds of P waves."""
    signal = block(3, FS, 30, silent_s=10)[0]
    expected, detector, beats = run(Detector(FS), signal), Detector(FS), []
    assert run(Detector(FS), signal, (1, 7, 300, 2)) == expected
    for piece in np.array_split(signal, 23):
        beats += detector.push(piece)
        detector = Detector.restore(detector.save())
    assert beats + detector.flush() == expected


@pytest.mark.parametrize("fs", [130, 250, 500])
def test_a_slow_heart_that_starts_between_beats_is_not_lost_in_its_baseline(fs):
    signal, truth = ecg(fs, 15, bpm=30, noise=0)
    for seed in range(20):
        first = round((0.9 + 0.05 * seed) * fs)
        found = find_beats(signal[first:] + 0.01 * baseline(seed, len(signal) - first, fs), fs) + first
        assert errors(truth, found, fs, since=2.3) == (0, 0)
        assert np.sum(found < 2.3 * fs) <= 2


@pytest.mark.parametrize("fs", [130, 500])
def test_real_cold_starts_rarely_begin_with_a_false_beat(many, fs):
    f1, n_locked, false_firsts = cold_starts(many, fs)
    assert f1 >= 99.8
    assert n_locked <= len(many) / 1000
    assert false_firsts <= 1.5


def test_fused_leads_rarely_begin_with_a_false_beat(data):
    f1, n_locked, false_firsts = cold_starts(all_leads(data, "many"), 500)
    assert (f1 >= 99.85, n_locked, false_firsts <= 1.5) == (True, 0, True)


def test_a_straps_start_up_blip_is_no_beat(detect_case):
    times = detect_case("strap-start-up.csv")
    assert (len(times), times[0]) == (37, pytest.approx(0.5, abs=0.05))


@pytest.mark.parametrize("height", [0.6, 1.0])
def test_a_tall_t_wave_after_a_wide_complex_is_no_second_beat(height):
    wide = NORMAL | {"R": (0.0, 0.025, 1.1), "S": (0.07, 0.025, -0.5), "T": (0.42, 0.07, height)}
    signal, truth = ecg(FS, 40, bpm=40, waves=wide)
    assert errors(truth, find_beats(signal, FS), FS, window=0.1) == (0, 0)


def test_real_hearts_at_half_speed(data):
    assert total([lead.slowed(2) for lead in read_set(data, "qtdb, signal 0")]).f1 >= 99.5


def test_at_most_one_long_pause_in_twenty_gets_a_false_beat(many):
    assert share_of_pauses_filled(many[::13]) <= 5


@pytest.mark.parametrize(("every", "times"), [(2, 3), (2, 6), (25, 6), (25, 12)])
@pytest.mark.parametrize("sign", [1, -1])
def test_small_normal_beats_and_huge_ventricular_ones_are_both_found(every, times, sign):
    signal, truth = with_large_beats(every, sign * times, FS)
    assert errors(truth, find_beats(signal, FS), FS, since=3, window=0.1) == (0, 0)


@pytest.mark.parametrize(("fs", "band_hz"), [(130, None), (1000, None), (500, (0.67, 40)), (250, (0.05, 100))])
def test_the_same_heart_gives_the_same_beats_whatever_the_recorders_rate_and_filter(many, fs, band_hz):
    differing = 0
    for lead in many[::7]:
        signal = lead.signal - lead.signal[0]
        if band_hz:
            signal = dsp.sosfilt(dsp.butter(1, band_hz, "band", fs=500, output="sos"), signal)
        found, own = find_beats(dsp.resample_poly(signal, fs, 500), fs, lead.graph) * 500 / fs, lead.found()
        differing += sum(errors(own, found, 500, since=0.2, until=9.8, window=0.1))
    assert differing <= 0.004 * sum(len(lead.labels.beats) for lead in many[::7])


@pytest.mark.parametrize("n_leads", [1, 2])
def test_a_live_stream_leaves_the_p_waves_when_the_complexes_come(broker, start, n_leads):
    signal, truth = block(3, FS, 40, silent_s=10)
    gateway = start("run", broker.url, "--channel", "all").says("listening")
    broker.client().send("a", np.c_[signal, -0.5 * signal][:, :n_leads], FS, size=FS)
    found = [beat["sample"] for beat in gateway.has_read(len(signal)).interrupt().events()]
    assert errors(truth, found, FS, since=20, window=0.15) == (0, 0)
