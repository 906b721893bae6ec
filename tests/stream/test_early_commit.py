"""A clear beat comes within 20 ms of its peak, on one point of its complex, and nothing else comes early."""

import numpy as np
import pytest
from conftest import CASES
from sets import all_leads, read_set
from signals import ecg, errors, run

from beatgraph.device.simulator import NORMAL, heartbeat
from beatgraph.stream import Detector, find_beats

FS = 250


def delays_ms(beats, fs=FS):
    return np.array([1000 * (beat.decided_at - beat.sample) / fs for beat in beats])


def with_s_wave(depth):
    return NORMAL | {"Q": (-0.026, 0.008, 0), "S": (0.035, 0.01, -1.1 * depth)}


@pytest.mark.parametrize(("fs", "most_ms"), [(128, 25), (250, 20), (500, 20), (2000, 20)])
@pytest.mark.parametrize("n_leads", [1, 2])
def test_a_clear_beat_comes_within_20_ms_with_its_interval_and_rate(fs, most_ms, n_leads):
    signal, truth = ecg(fs, 40)
    beats = run(Detector(fs), np.c_[signal, -0.5 * signal][:, :n_leads])
    assert errors(truth, [beat.sample for beat in beats], fs, window=0.008) == (0, 0)
    assert np.median(delays_ms(beats[10:], fs)) <= most_ms
    assert delays_ms(beats[10:], fs).max() <= 35
    assert [beat.rr for beat in beats[10:]] == pytest.approx(np.diff(truth[9:]) / fs, abs=1.01 / min(fs, 500))
    assert {(round(beat.heart_rate, -1), beat.rhythm) for beat in beats[10:]} == {(70, "regular")}


@pytest.mark.parametrize("n_leads", [1, 2])
def test_chunks_and_snapshots_change_no_early_beat_and_no_label(n_leads):
    signal = ecg(FS, 45, bpm=110, noise=0.03)[0]
    leads, whole, detector, beats = np.c_[signal, np.roll(signal, 4)][:, :n_leads], Detector(FS), Detector(FS), []
    expected = run(whole, leads)
    assert run(Detector(FS), leads, (1, 2, 5, 3)) == expected
    # Each cut falls after an early beat has been given out, and before the trust model has seen it.
    for piece in np.split(leads, [beat.decided_at + 2 for beat in expected[::7]]):
        beats += detector.push(piece)
        detector = Detector.restore(detector.save())
    assert (beats + detector.flush(), detector.labels()) == (expected, whole.labels())


def test_a_deadline_of_35_ms_holds_and_a_shorter_one_is_refused():
    signal, truth = ecg(FS, 30)
    beats = run(Detector(FS, max_delay=0.035), signal)
    assert errors(truth, [beat.sample for beat in beats], FS, since=10, window=0.06) == (0, 0)
    assert np.median(delays_ms(beats[10:])) <= 20
    assert delays_ms(beats).max() <= 35
    with pytest.raises(ValueError, match=r"0\.035 s or more"):
        Detector(FS, max_delay=0.025)


@pytest.mark.parametrize("max_delay", [0.035, 0.05])
def test_a_short_deadline_marks_the_peak_and_not_the_onset(mitdb, max_delay):
    signal, fs = mitdb("100", 120), 360
    beats = run(Detector(fs, max_delay=max_delay), signal)
    assert run(Detector(fs, max_delay=max_delay), signal, (1, 7, 40)) == beats
    assert delays_ms(beats, fs).max() <= 1000 * max_delay
    # The first beats come before the stream's shape is known.
    assert [beat.sample for beat in beats[4:]] == pytest.approx(find_beats(signal, fs)[4:], abs=0.015 * fs)


def test_a_premature_step_that_begins_as_a_beat_does_is_no_beat():
    signal, truth = ecg(FS, 60)
    upstroke = heartbeat(np.arange(-20, 2) / FS, 0.8, {"Q": NORMAL["Q"], "R": NORMAL["R"]})
    for peak in truth[15:-5:6]:
        signal[peak + 120 : peak + 142] += upstroke
        signal[peak + 142 :] += upstroke[-1]
    beats = run(Detector(FS), signal)
    early = np.array([beat.sample for beat in beats])[delays_ms(beats) <= 35]
    assert len(early) > 5
    assert np.abs(early[:, None] - truth).min(axis=1).max() <= 1


def test_a_pacing_spike_larger_than_the_complex_holds_its_beat_back():
    signal, truth = ecg(FS, 30)
    signal[truth - 50] -= 6
    beats = run(Detector(FS), signal)
    assert errors(truth, [beat.sample for beat in beats], FS) == (0, 0)
    assert delays_ms(beats).min() > 35


def test_a_beat_after_a_gap_or_a_pause_keeps_the_intervals_that_follow():
    signal, truth = ecg(FS, 70, skip=(45, 47))
    signal[20 * FS : 22 * FS] = np.nan
    beats = run(Detector(FS), signal)
    assert [beat.sample for beat in beats[1:] if beat.rr is None] == pytest.approx(truth[truth > 22 * FS][:1], abs=1)


@pytest.mark.parametrize("start_s", np.arange(0, 24, 1.7).round(1))
def test_a_strap_whose_s_is_as_deep_as_its_r_is_marked_on_r_whenever_it_starts(start_s):
    signal = np.loadtxt(CASES / "hearts" / "r-or-s.csv", skiprows=1)[round(130 * start_s) :]
    found = find_beats(signal, 130)
    assert len(found) > 80
    assert signal[found[found > 13]].min() > 300  # R stands at about 600, and S at -500


@pytest.mark.parametrize(("depth", "wave"), [(0.7, "R"), (1.0, "R"), (1.4, "R"), (3.0, "S")])
@pytest.mark.parametrize(("fs", "sign"), [(130, 1), (500, -1)])
def test_the_earlier_of_two_like_swings_is_marked_and_else_the_larger(depth, wave, fs, sign):
    for seed in range(4):
        signal, truth = ecg(fs, 30, waves=with_s_wave(depth), noise=0.02, seed=seed)
        assert (find_beats(sign * signal, fs) - truth) / fs == pytest.approx(with_s_wave(depth)[wave][0], abs=0.012)


def test_the_mark_stays_while_breathing_swings_the_depth_of_s():
    (shallow, truth), deep = (ecg(130, 300, waves=with_s_wave(0.8))), ecg(130, 300, waves=with_s_wave(2.0))[0]
    share = (1 - np.cos(np.arange(len(deep)) / 130 / 15)) / 2
    assert find_beats(shallow + share * (deep - shallow), 130) == pytest.approx(truth, abs=1)


@pytest.mark.slow
def test_unseen_patients_get_their_beats_within_20_ms(data):
    def percentiles(leads):
        return np.percentile(np.concatenate([delays_ms(lead.beats(), lead.case.fs) for lead in leads]), [50, 90])

    assert (percentiles(read_set(data, "sleep")) <= [20, 35]).all()
    assert percentiles(read_set(data, "qtdb, signal 0"))[0] <= 20
    assert percentiles(read_set(data, "svdb, signal 0"))[0] <= 25
    assert percentiles(all_leads(data, "svdb"))[0] <= 25
