"""Signals that break other detectors, through the default graph."""

import numpy as np
import pytest
from signals import ecg, errors, run

from beatgraph.device.simulator import NORMAL
from beatgraph.stream import Detector, find_beats

FS = 360
TIMES = np.arange(30 * FS) / FS


@pytest.mark.parametrize(("gain", "offset"), [(1e-3, 0), (1e3, 0), (-1, 0), (200, 1024), (-1e-9, 3e-6), (1e12, -1e15)])
def test_unit_offset_and_sign_do_not_matter(gain, offset):
    signal, truth = ecg(noise=0.05)
    assert errors(truth, find_beats(signal, FS)) == (0, 0)
    assert np.array_equal(find_beats(gain * signal + offset, FS), find_beats(signal, FS))


@pytest.mark.parametrize("fs", [100, 110, 120, 125, 130, 199.7, 256, 512.844, 1000, 2000, 8000])
def test_any_rate_works(fs):
    signal, truth = ecg(fs)
    assert errors(truth, find_beats(signal, fs), fs, window=0.012) == (0, 0)


@pytest.mark.parametrize(
    ("fs", "reason"), [(50, "between samples"), (1e6, "so many"), (0, "above zero"), (np.nan, "above zero")]
)
def test_a_rate_that_cannot_work_is_refused_with_the_reason(fs, reason):
    with pytest.raises(ValueError, match=reason):
        Detector(fs)


@pytest.mark.parametrize("fs", [100, 130, 250, 360, 1000])
@pytest.mark.parametrize("kind", ["zero", "railed", "white", "uniform", "hum 50", "hum 60", "coarse hum"])
def test_no_heart_gives_no_beats(kind, fs):
    rng, times = np.random.default_rng(1), np.arange(300 * fs) / fs
    signal = {
        "zero": 0 * times,
        "railed": 0 * times + 32767,
        "white": rng.standard_normal(len(times)),
        "uniform": rng.random(len(times)),
        "hum 50": np.sin(2 * np.pi * 50 * times + 1),
        "hum 60": np.sin(2 * np.pi * 60 * times),
        "coarse hum": np.round(300 * np.sin(2 * np.pi * 50.05 * times)),
    }[kind]
    detector = Detector(fs)
    assert run(detector, signal) == []
    assert detector.state == "absent"


def test_white_noise_gives_no_beats_from_a_cold_start():
    assert sum(len(find_beats(np.random.default_rng(seed).standard_normal(3 * FS), FS)) for seed in range(300)) == 0


@pytest.mark.parametrize("fs", [130, 360, 1000])
@pytest.mark.parametrize("hz", [50, 60])
def test_hum_gives_no_beats_at_whatever_phase_it_starts(hz, fs):
    angles = 2 * np.pi * hz * np.arange(3 * fs) / fs
    assert sum(len(find_beats(np.sin(angles + phase), fs)) for phase in np.arange(0, 6.3, 0.3)) == 0


def _upset(signal, kind, rng):
    at = 12 * FS
    if kind == "noisy start":
        signal[:at] = 20 * rng.standard_normal(at)
    elif kind == "flat start":
        signal[:at] = -5
    elif kind == "railed":
        signal[at - 4 * FS : at] = 1000
    elif kind.startswith("spike"):
        signal[at] = float(kind.split()[1])
    elif kind == "gap":
        signal[at - 5 * FS : at] = np.nan
        signal[at:] += 40
    else:
        signal[at:] *= float(kind.split()[1])


@pytest.mark.parametrize(
    "kind", ["noisy start", "flat start", "railed", "spike 1e3", "spike -1e25", "gap", "gain 10", "gain 0.1"]
)
@pytest.mark.parametrize("bpm", [45, 80, 160, 200])
def test_detection_is_back_within_three_seconds(kind, bpm):
    signal, truth = ecg(bpm=bpm)
    _upset(signal, kind, np.random.default_rng(2))
    assert errors(truth, find_beats(signal, FS), since=15) == (0, 0)


@pytest.mark.parametrize("fs", [130, 250, 360])
@pytest.mark.parametrize("hz", [50, 60, 49.8])
def test_hum_three_times_the_size_of_a_beat(hz, fs):
    signal, truth = ecg(fs)
    assert errors(truth, find_beats(signal + 3 * np.sin(2 * np.pi * hz * np.arange(len(signal)) / fs), fs), fs) == (
        0,
        0,
    )


@pytest.mark.parametrize("fs", [130, 360])
@pytest.mark.parametrize("hz", [9.3, 16.7, 25, 33.4, 43, 100])
def test_any_steady_tone_is_removed(hz, fs):
    signal, truth = ecg(fs)
    tone = np.sin(2 * np.pi * hz * np.arange(len(signal)) / fs)
    assert errors(truth, find_beats(signal + tone, fs), fs, since=3) == (0, 0)
    assert len(find_beats(tone, fs)) == 0


@pytest.mark.parametrize("depth", [0.95, 1.0, 1.05])
@pytest.mark.parametrize("fs", [130, 250])
def test_like_beats_keep_one_point_when_s_is_as_deep_as_r_is_tall(depth, fs):
    signal, truth = ecg(fs, 120, waves=NORMAL | {"Q": (-0.026, 0.008, 0), "S": (0.035, 0.01, -1.1 * depth)}, noise=0.03)
    offsets = find_beats(signal, fs) - truth
    assert np.ptp(offsets[2:]) <= 0.016 * fs


def test_an_hour_of_white_noise_gives_two_beats_at_most():
    assert len(find_beats(np.random.default_rng(4).standard_normal(3600 * 250), 250)) <= 2


def test_a_noisy_but_readable_start_is_not_silent():
    signal, truth = ecg(seconds=15, noise=0.22)
    assert sum(errors(truth, find_beats(signal, FS), since=2)) <= 1


def test_baseline_wander():
    signal, truth = ecg()
    assert errors(truth, find_beats(signal + 5 * np.sin(2 * TIMES) + np.sin(5 * TIMES), FS)) == (0, 0)


@pytest.mark.parametrize("limit", [0.7, 0.35])
def test_clipped_peaks(limit):
    signal, truth = ecg()
    assert errors(truth, find_beats(np.minimum(signal, limit), FS)) == (0, 0)


@pytest.mark.parametrize("before_s", [(0.05,), (0.21,), (0.05, 0.21), (0.13,)])
@pytest.mark.parametrize("height", [2, -8])
def test_pacing_spikes_are_not_beats(before_s, height):
    signal, truth = ecg()
    for seconds in before_s:
        signal[truth - round(seconds * FS)] += height
    # A huge spike at the very start of a complex may be taken for its peak, as labellers often take it.
    assert errors(truth, find_beats(signal, FS), window=0.06 if (height, before_s[0]) == (-8, 0.05) else 0.03) == (0, 0)


@pytest.mark.parametrize("height", [1.0, 1.8, -1.5])
def test_tall_t_waves(height):
    signal, truth = ecg(waves=NORMAL | {"T": (0.28, 0.04, height)})
    assert errors(truth, find_beats(signal, FS)) == (0, 0)


@pytest.mark.parametrize("bpm", [30, 40, 60, 120, 180, 210, 240])
def test_any_heart_rate(bpm):
    signal, truth = ecg(bpm=bpm)
    assert errors(truth, find_beats(signal, FS)) == (0, 0)


@pytest.mark.parametrize("seconds", [2, 5, 40])
@pytest.mark.parametrize("noise", [0, 0.01, 0.05])
def test_no_beat_is_invented_in_a_pause(seconds, noise):
    signal, truth = ecg(seconds=60, noise=noise, skip=(10, 10 + seconds))
    assert errors(truth, find_beats(signal, FS)) == (0, 0)


def test_the_signal_is_reported_good_then_noisy_then_good_then_absent():
    signal, _ = ecg(seconds=70)
    signal[15 * FS : 30 * FS] += 0.35 * np.random.default_rng(3).standard_normal(15 * FS)
    signal[60 * FS :] = 0
    detector = Detector(FS)
    run(detector, signal)
    changes = detector.state_changes()
    assert [change.state for change in changes] == ["good", "noisy", "good", "absent"]
    assert [change.sample / FS for change in changes] == pytest.approx([1, 18, 35, 62.5], abs=4)
    assert detector.state_changes() == []


def test_a_t_wave_whose_complex_fell_into_a_gap_is_seldom_a_beat_and_a_complex_after_a_gap_still_is(mitdb):
    n_false = n_missed = 0
    for name in ("101", "103", "113", "115", "123", "202", "212", "230"):
        signal = mitdb(name, 30)
        beats = find_beats(signal, 360)
        peak = beats[beats > 9000][0]
        for end in (peak - 50, peak + 30, peak + 45, peak + 60):
            found = find_beats(np.r_[signal[: end - 1080], np.full(1080, np.nan), signal[end:]], 360)
            missed, false = errors(beats[beats > end], found[found > end], since=0)
            n_missed, n_false = n_missed + missed, n_false + false
    assert n_missed == 0
    assert n_false <= 2  # of 24 T waves
