"""Training examples: each candidate as the detector itself saw it, run with the weights so far.

A candidate's features depend on the decisions before it. Taking them from the running detector, mistakes and
all, teaches the networks to recover from their own errors.
"""

from typing import NamedTuple

import numpy as np

from beatgraph.learn.costs import noise, patients
from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.scoring import nearest, within
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines.learned import SURE, TICK_HZ, trace_candidates

_RATES = (100, 125, 130, 130, 200, 250, 250, 250, 256, 360, 360, 360, 500)
_SURELY_S, _AT_MOST_S = 0.07, 0.125  # a candidate this near a beat is that beat; the nearest may be this far
# Until a beat is found, a candidate this long after its label may still stand for it. Labellers put a paced beat on its
# spike or on the wide wave after it; without this the two would share the odds, and neither be taken.
_LAST_CHANCE_S = 0.145
_EASY_SHARE = 0.15  # of the candidates that the quick network is sure of and right about, the share kept


class Examples(NamedTuple):
    features: Array
    is_beat: Array
    offset: Array  # ticks from the candidate to the beat's peak
    place_weight: Array
    weight: Array
    hard: Array  # whether the careful network might be asked


def _episode(dice: Dice, real: patients.RealPatients) -> patients.Episode:
    fs = _RATES[dice.index(len(_RATES))] if dice.chance(0.95) else dice.scale(100, 1200)
    seconds = dice.between(30, 100) if dice.chance(0.7) else dice.between(4, 12)
    if dice.chance(0.08):
        return noise.no_heart(dice, fs, seconds / 4)
    episode = real.excerpt(dice, fs, seconds) if dice.chance(0.74) else patients.simulate(dice, fs, seconds * 0.7, real)
    noise.spoil(dice, episode)
    return episode


def _delay_s(dice: Dice) -> float:
    draw = dice.between(0, 1)
    return (
        0.25 if draw < 0.58 else 0.1 if draw < 0.7 else dice.scale(0.042, 0.3) if draw < 0.85 else dice.scale(0.3, 1.5)
    )


def _label(dice: Dice, episode: patients.Episode, trace: Array) -> Examples:
    at, beats = trace["at"], np.concatenate([[-1e9], episode.beats, [1e9]])
    which = nearest(at, beats)
    offset_s = (beats[which] - at) / episode.fs
    closest = np.zeros(len(at), bool)
    closest[nearest(episode.beats, at)] = True
    near = np.abs(offset_s) <= _AT_MOST_S
    on_the_beat = (np.abs(offset_s) <= _SURELY_S) | (closest & near)
    found_at, taken = np.full(len(beats), np.inf), (trace["logit"] > 0) & (np.abs(offset_s) <= _LAST_CHANCE_S)
    np.minimum.at(found_at, which[taken], at[taken])
    is_beat = on_the_beat | ((offset_s < 0) & (offset_s >= -_LAST_CHANCE_S) & (at <= found_at[which]))
    easy = np.where(is_beat, trace["quick"], -trace["quick"]) > SURE + 1
    keep = within(at, episode.scored) & (~easy | (dice.rng.random(len(at)) < _EASY_SHARE))
    return Examples(
        trace["features"][keep],
        is_beat[keep].astype(np.float32),
        (offset_s * TICK_HZ * is_beat)[keep].astype(np.float32),
        (episode.place_weight * on_the_beat)[keep].astype(np.float32),
        np.where(easy, 1 / _EASY_SHARE, 1)[keep].astype(np.float32),
        (np.abs(trace["quick"]) < SURE + 1)[keep],
    )


def gather(dice: Dice, real: patients.RealPatients, model: Array, count: int) -> Examples:
    parts, total = [], 0
    while total < count:
        episode = _episode(dice, real)
        trace = trace_candidates(episode.signal, episode.fs, _delay_s(dice), model)
        if len(trace):
            parts.append(_label(dice, episode, trace))
            total += len(parts[-1].weight)
    return Examples(*(np.concatenate(column) for column in zip(*parts, strict=True)))
