"""Training examples: each candidate as the detector itself saw it, run with the weights so far.

A candidate's features, and the paths that reach it, depend on the decisions before it. Taking them from the running
detector, mistakes and all, teaches the networks to recover from their own errors.
"""

from typing import TypeAlias

import numpy as np

from beatgraph.analysis.scoring import nearest, within
from beatgraph.kernels.learned.state import (
    ARBITRATED,
    EXAMINED,
    GLANCED,
    LONGEST_RR,
    N_PATHS,
    N_TIMING,
    TAKEN,
    TICK_HZ,
    WIDTHS,
)
from beatgraph.learn.costs import episodes, noise, patients
from beatgraph.learn.costs.chance import Dice
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import tracing, weights

#: Columns by name, each with one row for each example.
Examples: TypeAlias = dict[str, Array]

_SURELY_S, _AT_MOST_S = 0.07, 0.125  # a candidate this near a beat is that beat; the nearest may be this far
# Until a beat is found, a candidate this long after its label may still stand for it. Labellers put a paced beat on its
# spike or on the wide wave after it; without this the two would share the odds, and neither be taken.
_LAST_CHANCE_S = 0.145
_PLAIN_NOISE_WEIGHT = 20.0  # a beat invented from nothing is worse than one misjudged
_FALSE_START_WEIGHT = 2.5  # a false first beat spoils the first interval and template; a missed one only comes late
_SWITCH_ON_S = 0.3  # in which it counts double, since amplifiers give a blip
_MISLED = 0.05  # of clean episodes: they begin with the memory already wrong
_NO_BEAT, _FALSE_BEAT = -1, -2


def some_delay_s(dice: Dice) -> float:
    return 0.25 if dice.chance(0.84) else 0.1 if dice.chance(0.4) else dice.scale(0.042, 0.25)


def beats_of(episode: patients.Episode, at: Array) -> tuple[Array, Array, Array]:
    """For candidates in order: the number of the beat each could stand for, whether it surely does, and how far off."""
    beats = np.concatenate([[-1e9], episode.beats, [1e9]])
    which = nearest(at, beats)
    offset_s = (beats[which] - at) / episode.fs
    closest = np.zeros(len(at), bool)
    closest[nearest(episode.beats, at)] = True
    off_s = offset_s * max(episode.speed, 1) ** 0.7  # or a quick heart's T wave would count as its beat
    surely = (np.abs(off_s) <= _SURELY_S) | (closest & (np.abs(offset_s) <= _AT_MOST_S))
    return np.where(surely | ((off_s < 0) & (off_s >= -_LAST_CHANCE_S)), which, _FALSE_BEAT), surely, offset_s


def thinned(dice: Dice, wrongness: Array, least_share: float | Array) -> tuple[Array, Array]:
    """Keep few of the examples that are already judged well, and weigh each for those left out."""
    share = np.clip(6 * np.sqrt(wrongness), least_share, 1)
    return dice.rng.random(len(share)) < share, 1 / share


def _wrongness(odds: Array, is_beat: Array) -> Array:
    chance_of_error: Array = 1 / (1 + np.exp(np.clip(np.where(is_beat, odds, -odds), -30, 30)))
    return chance_of_error


def _right_moves(episode: patients.Episode, rows: Array, beat: Array) -> Array:
    """[candidate, path, pass or take]: the ways on that agree best with the labels.

    What counts most is this candidate, then the path's last beat, then the one before.
    """
    held = np.r_[beat, _NO_BEAT][np.clip(rows["beats"], -1, len(beat) - 1)]
    last, before, this = held[..., 0], held[..., 1], beat[:, None]
    found = np.r_[_NO_BEAT, _NO_BEAT, np.unique(beat[beat >= 0])]
    newest = np.maximum(np.searchsorted(found, np.maximum.accumulate(beat), "right") - 1, 1)
    truths = found[newest][:, None], found[newest - 1][:, None]
    ages = (rows["at"][:, None] - np.r_[-1e9, episode.beats, -1e9][truth] for truth in truths)
    forgotten = [age > 0.9 * LONGEST_RR / TICK_HZ * episode.fs for age in ages]

    def agreement(*beats: Array) -> Array:
        right = [(b == t) | (old & (b == _NO_BEAT)) for b, t, old in zip(beats, truths, forgotten, strict=True)]
        points: Array = 2 * right[0] + right[1]
        return points

    due = (this >= 0) & (last != this)
    alive = np.arange(N_PATHS) < rows["n_paths"][:, None]
    passing = np.where(alive, 4 * ~due + agreement(last, before), -1)
    taking = np.where(alive & (rows["free"] > 0), 4 * due + agreement(this, last), -1)
    points = np.stack([passing, taking], axis=2)
    best: Array = points == points.max(axis=(1, 2), keepdims=True)
    return best


def _emphasis(episode: patients.Episode, at: Array) -> Array:
    if not len(episode.beats):
        return np.full(len(at), _PLAIN_NOISE_WEIGHT if episode.is_clean else 1.0)
    first = np.r_[episode.beats[episode.beats > 0], np.inf][0]
    return np.where(
        at < first - _AT_MOST_S * episode.fs, _FALSE_START_WEIGHT * (1 + (at < _SWITCH_ON_S * episode.fs)), 1.0
    )


def examinations(
    dice: Dice, episode: patients.Episode, rows: Array, beat: Array, is_beat: Array, least_share: float | Array
) -> tuple[Array, Examples]:
    """Which of the candidates that the paths reached are kept, and what the rhythm network learns from those."""
    right = _right_moves(episode, rows, beat)
    wrongness = np.abs(rows["chance"] - right[..., 1].any(axis=1)) + 1 - rows["weight"][:, 0]
    keep, weight = thinned(dice, np.maximum(wrongness, 0) + _wrongness(rows["odds"], is_beat), least_share)
    keep &= within(rows["at"], episode.scored) & (rows["stage"] == EXAMINED)
    alive = np.arange(N_PATHS) < rows["n_paths"][keep, None]
    return keep, {
        "is_beat": is_beat[keep],
        "weight": _emphasis(episode, rows["at"][keep]) * episode.weight**0.5 * weight[keep],
        "rhythm": np.where(alive[..., None], rows["rhythm"][keep], 0),
        "path_weight": np.where(alive, rows["weight"][keep], 0),
        "free": rows["free"][keep] > 0,
        "right": right[keep],
    }


def joined(parts: list[Examples]) -> Examples:
    return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}


def _arbitrations(dice: Dice, episode: patients.Episode, sites: Array) -> Examples:
    """A site is a beat if no other site of the same review is nearer to one."""
    beats = np.r_[-1e9, episode.beats, 1e9]
    which = nearest(sites["at"], beats)
    away_s = np.abs(beats[which] - sites["at"]) / episode.fs
    rival = np.diff(which) == 0
    outdone = np.r_[rival & (away_s[1:] < away_s[:-1]), False] | np.r_[False, rival & (away_s[1:] > away_s[:-1])]
    is_beat = (away_s <= _LAST_CHANCE_S) & ~outdone[: len(sites)]
    keep, weight = thinned(dice, _wrongness(sites["odds"], is_beat), 0.1)
    keep &= within(sites["at"], episode.scored)
    features = sites["features"][keep, : WIDTHS["arbiter"][0]]
    return {
        "features": features,
        "is_beat": is_beat[keep],
        "weight": _emphasis(episode, sites["at"][keep]) * weight[keep],
    }


def _label(dice: Dice, episode: patients.Episode, trace: Array) -> dict[str, Examples]:
    sites, trace = trace[trace["stage"] == ARBITRATED], trace[trace["stage"] != ARBITRATED]
    stage, at, odds = trace["stage"], trace["at"], trace["odds"]
    first = np.flatnonzero(stage <= GLANCED)
    beat, surely, offset_s = beats_of(episode, at[first])
    found_at, taken = np.full(len(episode.beats) + 2, np.inf), (odds[first] > 0) & (beat >= 0)
    np.minimum.at(found_at, beat[taken], at[first][taken])
    is_beat = surely | ((beat >= 0) & (at[first] <= found_at[beat]))
    scored = within(at[first], episode.scored)

    examples = {"arbiter": _arbitrations(dice, episode, sites)}
    for name, said, asked in (("sift", trace["sift"], True), ("glance", odds, stage[first] == GLANCED)):
        keep, weight = thinned(dice, _wrongness(said[first], is_beat), 0.12)
        keep, weight = keep & scored & asked, _emphasis(episode, at[first]) * episode.weight * weight
        features = trace["features"][first[keep], : WIDTHS[name][0]]
        examples[name] = {"features": features, "is_beat": is_beat[keep], "weight": weight[keep]}

    rows = trace[stage >= TAKEN]
    own = np.searchsorted(at[first], rows["at"])
    place_weight = episode.place_weight * surely[own]
    keep, examples["careful"] = examinations(dice, episode, rows, beat[own], is_beat[own], 0.15 + 0.4 * place_weight)
    examples["careful"] |= {
        "features": rows["features"][keep, N_TIMING:],
        "offset": (offset_s[own] * TICK_HZ * surely[own])[keep],  # ticks from the candidate to the beat's peak
        "place_weight": place_weight[keep],
    }
    return examples


def _biased(layers: dict[str, Array], odds: float) -> Array:
    """The model with these log-odds added to every candidate's, and no review."""
    changed = {name: layers[name].copy() for name in ("sift_1", "glance_2", "careful_2")}
    for matrix in changed.values():
        matrix[-1, 0] += odds
    return weights.pack(layers | changed | {"arbiter_0": 0 * layers["arbiter_0"]})


def gather(
    dice: Dice, real: patients.RealPatients, recorded: noise.RecordedNoise, layers: dict[str, Array], count: int
) -> dict[str, Examples]:
    """Examples for the sift, the glance and the arbiter, and at least `count` for the careful and rhythm networks."""
    tracer, parts, total = tracing.Tracer(weights.pack(layers)), [], 0
    too_eager = _biased(layers, dice.between(4, 14))
    while total < count:
        episode, misled = episodes.some_episode(dice, real, recorded), None
        if episode.is_clean and len(episode.beats) > 6 and dice.chance(_MISLED):
            misled = episodes.with_a_wrong_start(dice, episode), too_eager
        trace = tracer.trace(episode.signal, episode.fs, some_delay_s(dice), misled)
        if len(trace):
            parts.append(_label(dice, episode, trace))
            total += len(parts[-1]["careful"]["weight"])
    return {name: joined([part[name] for part in parts]) for name in parts[0]}
