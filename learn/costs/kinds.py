"""Fits the network that tells kinds of beat, on the detector's own beats, with the false ones as Q."""

from dataclasses import replace

import numpy as np
import torch
from torch.nn import functional

from beatgraph.analysis.labels import KIND_OF, Rhythm
from beatgraph.analysis.scoring import WINDOW_S, match, within
from beatgraph.kernels.kinds.state import KINDS, KINDS_MODEL, KINDS_WIDTHS
from beatgraph.learn.costs import noise, retiming, rhythms, simulated
from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.costs.course import Course
from beatgraph.learn.costs.drawing import compose
from beatgraph.learn.costs.episodes import some_rate
from beatgraph.learn.costs.examples import Examples, joined, thinned
from beatgraph.learn.costs.networks import Lesson, Tensors, first_layers, fit, run
from beatgraph.learn.costs.patients import Episode, RealPatients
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
_LONGEST_RUN, _MOST_TRIES = 20, 30
_BLUR = 0.15  # noise on the features: there are few patients, and none must be known by heart


def _mark_pauses(episode: Episode) -> None:
    rr = np.diff(episode.beats)
    if len(rr) > 4:
        usual = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(rr, 5, "reflect"), 11), axis=1)
        is_pause = np.r_[False, rr > _PAUSE * usual] & np.isin(episode.symbols, list("NLRB"))
        episode.symbols = np.where(is_pause, rhythms.AFTER_A_PAUSE, episode.symbols)


def _sinus_strip(dice: Dice, fs: float, strips: RealPatients, graph: Graph) -> Episode | None:
    """It has no beats of its own, so they are model-labelled: as normal, if all are sure and none is out of step."""
    for _ in range(_MOST_TRIES):
        episode = strips.excerpt(dice, fs, dice.between(15, 30))
        beats = Detector(fs, graph).push(episode.signal)
        episode.beats = np.array([beat.position for beat in beats])
        steps = np.abs(np.diff(np.log(np.diff(episode.beats))))
        if len(beats) > 9 and min(beat.confidence for beat in beats[1:]) > _SURE and steps.max() < _EVEN:
            return replace(episode, symbols=np.full(len(beats), "N"), scored=episode.beats[None, [0, -1]])
    return None


def _mark_unsure(episode: Episode, all_called_normal: bool) -> None:
    """`S` means early. Deep in a run, or in one whose start was not seen, nothing shows that a beat is."""
    numbers, is_early = (
        np.arange(len(episode.beats)),
        np.array([KIND_OF[each] == "S" for each in episode.symbols], bool),
    )
    is_unsure = numbers - np.maximum.accumulate(np.where(is_early, -_LONGEST_RUN - 1, numbers)) > _LONGEST_RUN
    if all_called_normal and len(numbers):
        is_unsure |= rhythms.may_be_early(np.diff(episode.beats, prepend=-np.inf))
    episode.symbols = np.where(is_unsure, rhythms.UNSURE, episode.symbols)


class _Episodes:
    def __init__(self, course: Course, dice: Dice) -> None:
        self._dice, self._graph, self._noise = dice, course.graph, noise.RecordedNoise(course.noises)
        self._real = RealPatients(course.cases, _SHARES, racing=0.01, slowed=0.01)
        sinus = [case for case in course.cases if case.labels[0].rhythms == ((0, Rhythm.SINUS),)]
        sleep = [case for case in course.cases if case.database == "sleep"]
        self._strips = RealPatients(sinus, {"handheld": 1}, racing=0) if sinus else None
        self._sleepers = RealPatients(sleep, {"sleep": 1}, racing=0, slowed=0) if sleep else self._real
        self._rhythms = rhythms.RealRhythms(course.timings)

    def _of_a_patient(self, fs: float, seconds: float) -> Episode:
        dice, is_asleep = self._dice, self._dice.chance(0.1)
        episode = (self._sleepers if is_asleep else self._real).excerpt(dice, fs, seconds, plain=dice.chance(0.7))
        _mark_pauses(episode)
        _mark_unsure(episode, is_asleep)
        if len(episode.beats) > 9 and Rhythm.AF not in episode.rhythm and dice.chance(0.12):
            retiming.breathe(dice, episode)
        elif dice.chance(0.35):
            retiming.add_runs(dice, episode, "V" if dice.chance(0.75) else "SA")
        return episode

    def draw(self) -> Episode:
        dice = self._dice
        fs, seconds = min(some_rate(dice), 256), dice.scale(40, 240)
        if dice.chance(0.06):
            episode = simulated.simulate(dice, fs, seconds / 3, self._real)
            episode.rhythms()[:] = Rhythm.UNKNOWN
        elif dice.chance(0.27):
            episode = compose(dice, fs, rhythms.made_up(dice, round(dice.scale(12, 100))), self._real)
        elif dice.chance(0.33):
            tune = self._rhythms.pick(dice, "healthy" if dice.chance(0.85) else "surgery", round(dice.scale(30, 220)))
            episode = compose(dice, fs, tune, self._sleepers if dice.chance(0.3) else self._real)
        elif self._strips and dice.chance(0.2) and (strip := _sinus_strip(dice, fs, self._strips, self._graph)):
            return strip
        else:
            episode = self._of_a_patient(fs, seconds)
        if dice.chance(0.2):
            noise.spoil(dice, episode, self._noise)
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
    weight = weight * (1 + (truth == "V") * ((np.roll(truth, 1) == "V") | (np.roll(truth, -1) == "V")))  # runs are few
    unsure = j[episode.symbols[i] == rhythms.UNSURE]
    keep &= within(found, episode.scored) & ~np.isin(np.arange(len(found)), np.r_[unsure, unsure + 1])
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


def train(course: Course) -> dict[str, Array]:
    dice, graph = Dice(course.seed), course.graph
    episodes = _Episodes(course, dice)
    course.check_detector()

    def gather(layers: dict[str, Array], _done: int) -> dict[str, Examples]:
        model, parts, total = weights.pack(layers, KINDS_MODEL), list[Examples](), 0
        while total < _BEATS_PER_ROUND:
            n_beats, examples = _label(dice, episodes.draw(), graph, model)
            parts, total = [*parts, examples], total + n_beats
        return {"kinds": joined(parts)}

    first = course.first(first_layers(KINDS_WIDTHS, course.seed))
    return fit(first, {"kinds": Lesson(25, 1024, 2.5e-3, _loss)}, gather, course, averaged=0.4)
