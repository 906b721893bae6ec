"""Fits the review's network: where the beats of a window are, and what other signs it shows."""

import numpy as np
import torch
from torch.nn import functional

from beatgraph.analysis.labels import Rhythm
from beatgraph.analysis.scoring import nearest, within
from beatgraph.kernels.learned.state import TICK_HZ
from beatgraph.kernels.review import layout
from beatgraph.learn.costs import episodes, noise
from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.costs.course import Course
from beatgraph.learn.costs.examples import Examples, joined
from beatgraph.learn.costs.networks import Lesson, Tensors, fit
from beatgraph.learn.costs.patients import Episode, RealPatients
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines.tracing import review_maps

ROUNDS = 900
_WINDOWS_PER_ROUND = 1000
#: Of the episodes that are there for their rhythm.
RHYTHM_SHARES = {"handheld": 0.55, "vfdb": 0.2, "cudb": 0.1, "many": 0.1, "mitdb": 0.05}
_ON_A_BEAT_S, _BESIDE_S, _BESIDE_WEIGHT = 0.036, 0.1, 0.25  # labellers differ on where in a complex its beat is
#: Most on the cells where a candidate stands while it is being decided.
_EMPHASIS = np.interp(np.arange(layout.N_CELLS)[::-1], [0, 3, 9, 16], [1, 3, 3, 1])
_SIGN_WEIGHT = 0.35
#: For each rhythm, whether it shows each of the signs; NaN if that is not known.
_SIGNS_OF = {
    Rhythm.UNKNOWN: (np.nan, np.nan, np.nan),
    Rhythm.BEATS: (np.nan, 0, 0),
    Rhythm.NO_AF: (0, 0, 0),
    Rhythm.AF: (1, 0, 0),
    Rhythm.VF: (np.nan, 1, np.nan),
    Rhythm.NO_ECG: (np.nan, np.nan, 1),
    Rhythm.SINUS: (0, 0, 0),
}


def run_review(layers: Tensors, window: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The log-odds of a beat in each cell, and of the signs in each half second."""
    maps = {"window": window[:, None].permute(0, 3, 1, 2)}  # as images of one row, for which PyTorch is quickest
    for i, layer in enumerate(layout.LAYERS):
        matrix = layers[f"review_{i}"]
        taps = matrix[:-1].view(1, layer.taps, -1, matrix.shape[1]).permute(3, 2, 0, 1)
        taps = taps.contiguous(memory_format=torch.channels_last)
        out = functional.conv2d(maps[layer.source], taps, matrix[-1], (1, layer.stride), (0, layer.padding))
        if layer.adds:
            out = out.permute(0, 2, 3, 1).reshape(-1, 1, *layout.MAPS[layer.target]).permute(0, 3, 1, 2)
            out = out + maps[layer.target]
        maps[layer.target] = out if layer.target in layout.OUTPUTS else out.relu_()
    return maps["beats"][:, :2, 0].mT.flatten(1), maps["signs"][:, : len(layout.SIGNS), 0].mT


def _loss(layers: Tensors, batch: Tensors) -> torch.Tensor:
    beats, signs = run_review(layers, batch["window"])
    loss = functional.binary_cross_entropy_with_logits
    of_beats = loss(beats, batch["is_beat"], batch["weight"], reduction="sum")
    return of_beats + _SIGN_WEIGHT * loss(signs, batch["signs"], batch["signs_known"], reduction="sum")


def _windows(dice: Dice, episode: Episode) -> Examples:
    n_ticks = int(len(episode.signal) / episode.fs * TICK_HZ) - 1
    n_windows = max(round(n_ticks / layout.WINDOW), 1)
    least = min(layout.WINDOW // 8 if dice.chance(0.25) else layout.WINDOW, n_ticks - 1)
    maps, samples = review_maps(episode.signal, episode.fs, np.sort(dice.rng.integers(least, n_ticks, n_windows)))
    cells = samples.reshape(n_windows, layout.N_CELLS, -1).mean(axis=2)
    beats = np.r_[-1e9, episode.beats, 1e9]
    away_s = np.abs(beats[nearest(cells, beats)] - cells) / episode.fs
    beside = (away_s > _ON_A_BEAT_S) & (away_s < _BESIDE_S / episode.speed)
    halves = samples[:, 32::64].astype(int)
    rhythms = np.where(halves < 0, Rhythm.UNKNOWN, episode.rhythms()[np.maximum(halves, 0)])
    signs = np.array(list(_SIGNS_OF.values()))[rhythms]
    return {
        "window": maps["window"].copy(),
        "is_beat": away_s <= _ON_A_BEAT_S,
        "weight": np.where(beside, _BESIDE_WEIGHT, 1) * (within(cells, episode.scored) & (cells >= 0)) * _EMPHASIS,
        "signs": np.nan_to_num(signs),
        "signs_known": np.isfinite(signs),
    }


def _episode(dice: Dice, real: RealPatients, rhythms: RealPatients, recorded: noise.RecordedNoise) -> Episode:
    fs, seconds = min(episodes.some_rate(dice), 360), dice.between(7, 20)
    if dice.chance(0.015):
        return episodes.other_vital_sign(dice, fs, seconds)
    if dice.chance(0.04):
        return noise.no_heart(dice, fs, seconds, recorded)
    if dice.chance(0.78):
        return episodes.with_a_heart(dice, real, recorded, fs, seconds)
    episode = rhythms.excerpt(dice, fs, dice.between(7, 13))
    if dice.chance(0.3):
        noise.spoil(dice, episode, recorded)
    return episode


def _first_layers(seed: int) -> dict[str, Array]:
    rng, layers = np.random.default_rng(seed), {}
    for i, layer in enumerate(layout.LAYERS):
        (n_in, n_out), scale = layer.shape, 0.4 if layer.adds or layer.target in layout.OUTPUTS else 1.3
        layers[f"review_{i}"] = np.r_[scale * rng.standard_normal((n_in, n_out)) / n_in**0.5, np.zeros((1, n_out))]
    return layers


def train(course: Course) -> dict[str, Array]:
    dice, recorded = Dice(course.seed), noise.RecordedNoise(course.noises)
    real, rhythms = RealPatients(course.cases), RealPatients(course.cases, RHYTHM_SHARES, racing=0, slowed=0)

    def gather(_layers: dict[str, Array], done: int) -> dict[str, Examples]:
        parts, total = [], 0
        while total < _WINDOWS_PER_ROUND * (1 if done else 10):
            if len((episode := _episode(dice, real, rhythms, recorded)).signal) > episode.fs:
                parts.append(_windows(dice, episode))
                total += len(parts[-1]["window"])
        return {"review": joined(parts)}

    torch.manual_seed(course.seed)
    first, lessons = course.first(_first_layers(course.seed)), {"review": Lesson(20, 128, 3e-3, _loss, 100_000)}
    return fit(first, lessons, gather, course, 0.5 if course.start else 0.2, gentle=True)
