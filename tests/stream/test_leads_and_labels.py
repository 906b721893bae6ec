"""Several leads as one stream, and a label for each beat."""

import math

import numpy as np
import pytest
from signals import ecg, errors, run

from beatgraph.device.simulator import EARLY, NORMAL, heartbeat
from beatgraph.stream import Detector, find_beats, labeller

FS = 360
SIGNAL, TRUTH = ecg(seconds=60, noise=0.02)
OTHER = -0.6 * np.roll(ecg(seconds=60, noise=0.0)[0], 11) + 0.02 * np.random.default_rng(5).standard_normal(len(SIGNAL))
NOISE = np.random.default_rng(6).standard_normal(len(SIGNAL))


def heart(intervals, waves=()):
    peaks, rng = 0.5 + np.cumsum([0, *intervals]), np.random.default_rng(0)
    times = np.arange(int((peaks[-1] + 0.8) * FS)) / FS
    beats = (heartbeat(times - at, 0.8, dict(waves).get(i, NORMAL)) for i, at in enumerate(peaks))
    return sum(beats) + 0.01 * rng.standard_normal(len(times))


def told(signal, sizes=(10**9,), **options):
    detector = Detector(FS, **options)
    return run(detector, signal, sizes), detector.labels()


@pytest.mark.parametrize("max_delay", [0.08, 0.25, math.inf])
def test_chunks_and_snapshots_change_no_beat_and_no_label(max_delay):
    leads = np.c_[SIGNAL + 0.25 * NOISE, OTHER + 0.2 * NOISE[::-1], NOISE][: 20 * FS]
    beats, labels = told(leads, max_delay=max_delay)
    assert told(leads, (1, 7, 300, 2), max_delay=max_delay) == (beats, labels)
    assert find_beats(leads, FS, max_delay=max_delay).tolist() == [beat.sample for beat in beats]
    assert all(0 <= beat.decided_at - beat.sample <= max_delay * FS for beat in beats)
    detector, again = Detector(FS, max_delay=max_delay), []
    for piece in np.array_split(leads, 17):
        again += detector.push(piece)
        detector = Detector.restore(detector.save())
    assert (again + detector.flush(), detector.labels()) == (beats, labels)


@pytest.mark.parametrize("useless", [0 * NOISE, np.nan * NOISE, NOISE], ids=["flat", "missing", "noise"])
@pytest.mark.parametrize("n", [1, 11])
def test_a_useless_lead_costs_nothing_wherever_it_stands(useless, n):
    others = [np.roll(useless, 999 * i) for i in range(n)]
    for leads in ([SIGNAL, *others], [*others, SIGNAL]):
        beats, labels = told(np.column_stack(leads))
        assert errors(TRUTH, [beat.sample for beat in beats], window=0.006) == (0, 0)
        assert all(beat.rr for beat in beats[1:])
        assert sum(label.nn is None for label in labels) <= 3


def test_the_peak_does_not_jump_when_the_best_lead_changes():
    """The second lead's peaks are 30 ms later."""
    leads = np.c_[SIGNAL, OTHER]
    leads[15 * FS : 30 * FS, 0] = leads[40 * FS : 55 * FS, 1] = np.nan
    beats = told(leads)[0]
    assert [beat.rr for beat in beats[3:]] == pytest.approx(np.diff(TRUTH[2:]) / FS, abs=0.006)


def test_the_first_samples_fix_the_number_of_leads():
    detector = Detector(FS)
    assert detector.push([]) + detector.push(np.zeros((5, 2))) == []
    with pytest.raises(ValueError, match="2 lead"):
        detector.push(np.zeros(5))
    with pytest.raises(ValueError, match="one lead for this graph"):
        Detector(FS, "gccd").push(np.zeros((5, 2)))
    assert told(SIGNAL[:, None]) == told(SIGNAL)


def test_early_beats_are_told_and_their_intervals_left_out():
    intervals = 0.8 + 0.01 * np.sin(np.arange(50))
    intervals[[19, 20, 34, 35]] = 0.5, 1.1, 0.52, 0.95
    beats, labels = told(heart(intervals, {20: EARLY}))
    assert [label.sample for label in labels] == [beat.sample for beat in beats]
    assert {i: label.kind for i, label in enumerate(labels) if label.kind != "N"} == {20: "V", 35: "S"}
    assert [i for i, (a, b) in enumerate(zip(labels, beats, strict=True)) if a.nn != b.rr and i > 2] == [20, 21, 35, 36]
    assert all(0 <= label.decided_at - label.sample <= 0.6 * FS for label in labels)


def test_no_normal_interval_spans_a_gap_or_a_beat_that_was_missed():
    signal = SIGNAL.copy()
    signal[TRUTH[20] + 150], signal[TRUTH[40] - 90 : TRUTH[40] + 170] = np.nan, 0
    assert [label.sample for label in told(signal)[1][3:] if not label.nn][::-1][-1] == pytest.approx(TRUTH[21], abs=1)
    assert max(label.nn or 0 for label in told(signal)[1]) < 1


@pytest.mark.parametrize(
    "intervals",
    [0.9 + 0.18 * np.sin(np.arange(90) * 2 * np.pi / 11), np.interp(np.arange(120), [20, 50], [0.9, 0.42])],
    ids=["deep breathing", "exercise"],
)
def test_a_healthy_hearts_changes_of_rate_are_normal(intervals):
    peaks = 0.5 + np.cumsum([0, *intervals])
    times = np.arange(int((peaks[-1] + 0.8) * FS)) / FS
    labels = told(
        sum(heartbeat(times - at, rr) for at, rr in zip(peaks, [0.9, *intervals], strict=True))
        + 0.01 * np.resize(NOISE, len(times))
    )[1]
    assert [label.nn for label in labels[5:]] == pytest.approx(intervals[4:], abs=0.003)


def test_a_graph_without_a_model_of_beats_cannot_tell():
    beats, labels = told(SIGNAL, graph="ecgmorphgraph")
    assert [(label.sample, label.kind, label.nn) for label in labels] == [(beat.sample, "Q", None) for beat in beats]


def test_labels_that_nobody_reads_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(labeller, "_MOST_UNREAD_BYTES", 10 * labeller._PACKED.size)
    assert 10 <= len(told(SIGNAL, (FS,))[1]) <= 12
    assert len(told(SIGNAL)[1]) == len(TRUTH)
