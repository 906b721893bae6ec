"""P, QRS and T waves."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from signals import ecg, run
from twins import wave_inputs, wave_log_probabilities

from beatgraph.analysis.scoring import Score
from beatgraph.device.simulator import NORMAL
from beatgraph.learn.databases import folds
from beatgraph.learn.waves.marked import KINDS, marked_leads, score_waves
from beatgraph.stream import Delineator
from beatgraph.stream.waves import network
from beatgraph.stream.waves.delineator import WAVE_DELAY_S


@pytest.mark.parametrize("fs", [130, 360, 1000])
def test_waves_come_in_order_on_time_and_whatever_the_chunks(fs):
    signal, truth = ecg(fs, 12)
    waves = run(Delineator(fs), signal, [1, 70, 333])
    assert waves == run(Delineator(fs), signal)
    assert [wave.kind for wave in waves[:39]] == ["P", "QRS", "T"] * 13
    assert [wave.peak for wave in waves if wave.kind == "QRS"] == pytest.approx(truth, abs=0.008 * fs)
    assert all(
        wave.onset <= wave.peak <= wave.offset <= wave.decided_at <= wave.onset + WAVE_DELAY_S * fs for wave in waves
    )
    assert all(one.offset < other.onset for one, other in itertools.pairwise(waves))


@pytest.mark.parametrize("noise", [0, 0.02, 0.3])
def test_the_networks_inputs_and_scores_are_what_numpy_gives(noise):
    signal, truth = ecg(250, 6, noise=noise)
    offsets, taps = network.resampler(250.0)
    windows = (signal[truth[1:-1, None, None] + offsets] * taps).sum(axis=2)
    neighbours_s = np.full(len(windows), -0.8), np.linspace(0.4, 3, len(windows))
    assert network.inputs(windows, *neighbours_s) == pytest.approx(wave_inputs(windows, *neighbours_s), abs=1e-4)
    run(delineator := Delineator(250), signal)  # the scratch is left with the last beat
    [work] = delineator._work
    expected = wave_log_probabilities(network.load(network.SHIPPED), work["inputs"].reshape(network.N_STEPS, -1))
    scores = work["scores"].reshape(network.N_STEPS, -1).T[: network.N_POINTS]
    assert scores == pytest.approx(expected[:, :-1] - expected[:, -1:], abs=1e-3)


def test_where_there_is_no_p_wave_none_is_reported():
    assert {wave.kind for wave in run(Delineator(360), ecg(waves={name: NORMAL[name] for name in "QRST"})[0])} == {
        "QRS",
        "T",
    }


def test_no_wave_spans_missing_samples_and_a_flat_line_has_none():
    signal, truth = ecg()
    signal[truth[5] + 80] = np.nan
    assert not any(wave.onset <= truth[5] + 80 <= wave.offset for wave in run(Delineator(360), signal))
    assert run(Delineator(360), np.ones(5000)) == []


@pytest.mark.slow
def test_unseen_patients_are_delineated_well(data):
    fold_of, scores, errors = folds(data), dict.fromkeys(KINDS, Score()), {kind: [] for kind in KINDS}
    layers = network.load(Path(__file__).parents[2] / "benchmarks" / "folds" / "waves-without-0.npz")
    for marked in marked_leads(data, {patient for patient, fold in fold_of.items() if fold == 0}):
        if marked.database == "ludb":
            delineator = Delineator(marked.fs)
            delineator._layers = layers
            waves = run(delineator, marked.signal)
            for kind in KINDS:
                found = np.array([[w.onset, w.peak, w.offset] for w in waves if w.kind == kind]).reshape(-1, 3)
                score, error = score_waves(marked, kind, found)
                scores[kind] += score
                errors[kind].append(error)
    assert min(score.f1 for score in scores.values()) > 92
    assert np.nanstd(np.concatenate(errors["QRS"]), axis=0)[::2].max() < 0.014
    assert np.nanstd(np.concatenate(errors["T"]), axis=0)[2] < 0.03
