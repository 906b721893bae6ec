"""Fits the network that tells kinds of beat, on the detector's own beats, with the false ones as Q."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from beatgraph.analysis.labels import KIND_OF, Rhythm
from beatgraph.analysis.scoring import WINDOW_S, match, within
from beatgraph.kernels.kinds.state import KINDS, KINDS_MODEL, KINDS_WIDTHS
from beatgraph.learn.costs import noise, rhythms, simulated
from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.costs.episodes import some_rate
from beatgraph.learn.costs.examples import Examples, joined, thinned
from beatgraph.learn.costs.networks import Lesson, Tensors, first_layers, fit, run
from beatgraph.learn.costs.patients import Episode, RealPatients
from beatgraph.learn.databases import Case
from beatgraph.stream import Detector, Graph
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import weights
from beatgraph.stream.training import trace_labels

ROUNDS = 60
_BEATS_PER_ROUND = 20_000
#: Only the first two have kinds that can be trusted. Nearly every beat of the third is normal.
_SHARES = {"mitdb": 0.53, "svdb": 0.45, "exercise": 0.02}
_MISPLACED_S = 0.04  # an interval that is this far out is not true
_PAUSE = 1.65  # times the intervals around it: the labels do not say that a beat was dropped
_SURE, _EVEN = 0.98, 0.33  # of each beat in a strip that is taken to be all normal, and the log of each step
_BLUR = 0.15  # noise on the features: there are few patients, and none must be known by heart


def _breathe(dice: Dice, episode: Episode) -> None:
    """Stretch and shrink the quiet between beats, as deep breaths do, or the start of exercise."""
    beats, fs, n = episode.beats, episode.fs, len(episode.signal)
    rr, times = np.diff(beats), beats[1:] / fs
    if dice.chance(0.55):
        phase = 2 * np.pi * (times / dice.scale(3.5, 12) + 0.2 * dice.drift(len(rr), 1, 0.1))
        change = dice.between(0.04, 0.27) * np.sin(phase + dice.between(0, 0.6) * np.cos(phase))
    elif dice.chance(0.35):
        change = dice.between(0.1, 0.3) * np.tanh(dice.scale(1, 5) * dice.drift(len(rr), 1, 0.03))
    else:  # sprints and rests, in which the rate may double
        knots = np.cumsum([dice.scale(15, 50) for _ in range(len(rr) // 15 + 2)]) - 15
        levels = np.resize([dice.between(0, 0.5)] * 2 + [-dice.between(0.2, 0.38)] * 2, len(knots))
        change = np.interp(np.arange(len(rr)), knots, levels)
    after, before = np.minimum(0.2 * fs, 0.25 * rr), np.minimum(0.22 * fs, 0.35 * rr)
    moved = beats[0] + np.r_[0, np.cumsum(rr * (1 + change))]
    old, new = (np.r_[b[0] - n, np.c_[b[:-1] + after, b[1:] - before].ravel(), b[-1] + n] for b in (beats, moved))
    taken = np.interp(np.arange(int(np.interp(n - 1, old, new))), new, old)
    episode.signal, episode.beats = np.interp(taken, np.arange(n), episode.signal), moved
    episode.scored = np.interp(episode.scored, old, new)


def _mark_pauses(episode: Episode) -> None:
    rr = np.diff(episode.beats)
    if len(rr) > 4:
        usual = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(rr, 5, "reflect"), 11), axis=1)
        is_pause = np.r_[False, rr > _PAUSE * usual] & np.isin(episode.symbols, list("NLRB"))
        episode.symbols = np.where(is_pause, rhythms.AFTER_A_PAUSE, episode.symbols)


def _sinus_strip(dice: Dice, fs: float, strips: RealPatients, graph: Graph) -> Episode:
    """It has no beats of its own, so they are model-labelled: as normal, if all are sure and none is out of step."""
    while True:
        episode = strips.excerpt(dice, fs, dice.between(15, 30))
        beats = Detector(fs, graph).push(episode.signal)
        episode.beats = np.array([beat.position for beat in beats])
        steps = np.abs(np.diff(np.log(np.diff(episode.beats))))
        if len(beats) > 9 and min(beat.confidence for beat in beats[1:]) > _SURE and steps.max() < _EVEN:
            return replace(episode, symbols=np.full(len(beats), "N"), scored=episode.beats[None, [0, -1]])


def _episode(
    dice: Dice, real: RealPatients, strips: RealPatients | None, recorded: noise.RecordedNoise, graph: Graph
) -> Episode:
    fs, seconds = min(some_rate(dice), 256), dice.scale(40, 240)
    if dice.chance(0.08):
        episode = simulated.simulate(dice, fs, seconds / 3, real)
        episode.rhythms()[:] = Rhythm.UNKNOWN
    elif dice.chance(0.35):
        episode = rhythms.compose(dice, fs, round(dice.scale(12, 90)), real)
    elif strips and dice.chance(0.25):
        return _sinus_strip(dice, fs, strips, graph)
    else:
        _mark_pauses(episode := real.excerpt(dice, fs, seconds, plain=dice.chance(0.7)))
        if len(episode.beats) > 9 and Rhythm.AF not in episode.rhythm and dice.chance(0.15):
            _breathe(dice, episode)
    if dice.chance(0.2):
        noise.spoil(dice, episode, recorded)
    return episode


def _label(dice: Dice, episode: Episode, graph: Graph, model: Array) -> tuple[int, Examples]:
    beats, labels, features = trace_labels(episode.signal, episode.fs, graph, model)
    found = np.array([beat.position for beat in beats])
    i, j = match(episode.beats, found, WINDOW_S * episode.fs)
    truth, number, error = np.full(len(found), "Q"), np.full(len(found), -9), np.zeros(len(found))
    truth[j] = [KIND_OF[symbol] for symbol in episode.symbols[i]]
    number[j], error[j] = i, found[j] - episode.beats[i]
    follows = (np.diff(number, prepend=-9) == 1) & (np.abs(np.diff(error, prepend=0)) < _MISPLACED_S * episode.fs)
    follows[j[episode.symbols[i] == rhythms.AFTER_A_PAUSE]] = False
    rhythm = episode.rhythms()[np.clip(found.astype(int), 0, len(episode.signal) - 1)]
    is_nn = follows & (truth == "N") & (np.roll(truth, 1) == "N") & (rhythm != Rhythm.AF)
    kind = np.array([KINDS.index(each.replace("F", "Q")) for each in truth], int)
    wrongness = [
        1 - label.confidence * (label.kind == each and bool(label.nn) == nn)
        for label, each, nn in zip(labels, truth, is_nn, strict=True)
    ]
    keep, weight = thinned(dice, np.array(wrongness) / 4, np.where(is_nn, 0.1, 1.0))
    keep &= within(found, episode.scored)
    columns = {
        "features": features,
        "kind": kind,
        "is_nn": is_nn,
        "is_known": rhythm != Rhythm.UNKNOWN,
        "weight": weight,
    }
    return len(found), {name: column[keep] for name, column in columns.items()}


def _loss(layers: Tensors, batch: Tensors) -> torch.Tensor:
    scores = run(layers, "kinds", batch["features"] + _BLUR * torch.randn_like(batch["features"]))
    kind = functional.cross_entropy(scores[:, : len(KINDS)], batch["kind"].long(), reduction="none")
    interval = functional.binary_cross_entropy_with_logits(scores[:, len(KINDS)], batch["is_nn"], reduction="none")
    return (kind + batch["is_known"] * interval) @ batch["weight"]


def train(
    cases: list[Case], noises: list[Case], seed: int, rounds: int, on_round: Callable[[float], None], start: Path | None
) -> dict[str, Array]:
    real = RealPatients(cases, _SHARES, racing=0.01, slowed=0.01)
    sinus = [case for case in cases if case.labels[0].rhythms == ((0, Rhythm.SINUS),)]
    strips = RealPatients(sinus, {"handheld": 1}, racing=0) if sinus else None
    dice, recorded = Dice(seed), noise.RecordedNoise(noises)
    graph = replace(Graph.load("default"), costs=start or weights.shipped())

    def gather(layers: dict[str, Array], _done: int) -> dict[str, Examples]:
        model, parts, total = weights.pack(layers, KINDS_MODEL), list[Examples](), 0
        while total < _BEATS_PER_ROUND:
            n_beats, examples = _label(dice, _episode(dice, real, strips, recorded, graph), graph, model)
            parts, total = [*parts, examples], total + n_beats
        return {"kinds": joined(parts)}

    return fit(first_layers(KINDS_WIDTHS, seed), {"kinds": Lesson(20, 1024, 3e-3, _loss)}, gather, rounds, on_round)
