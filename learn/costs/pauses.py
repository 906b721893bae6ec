"""Time in which nothing happens: slow hearts, long pauses, and streams that start between beats."""

import numpy as np

from beatgraph.analysis.labels import Rhythm
from beatgraph.learn.costs import noise
from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.costs.patients import Episode
from beatgraph.stream.arrays import Array

_SHORTEST_RR_S = 0.62  # a quicker heart never rests


def _rests(episode: Episode) -> Array:
    """The samples between a T wave and the next P wave."""
    rr = np.diff(episode.beats) * episode.speed / episode.fs
    rests = episode.beats[1:] - np.minimum(0.36 * rr, 0.3 + 0.1 * rr) * episode.fs / episode.speed
    return np.array(rests[(rr > _SHORTEST_RR_S) & (rests > 0) & (rests < len(episode.signal) - 1)], int)


def _hold(episode: Episode, at: Array, lengths: Array, first: int = 0) -> Array:
    """Hold the signal for so many samples `at` each place, and start at `first`. Returns which samples are new."""
    counts = np.ones(len(episode.signal), int)
    counts[at] += lengths
    counts[:first] = 0
    taken, moved = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - np.arange(len(counts)) - 1
    episode.keep_beats(episode.beats >= first)
    episode.beats, episode.scored = (
        places + moved[np.clip(places.astype(int), 0, len(counts) - 1)] for places in (episode.beats, episode.scored)
    )
    held: Array = np.diff(taken, prepend=-1) == 0
    episode.rhythm = np.where(held, Rhythm.UNKNOWN, episode.rhythms()[taken]).astype(np.int8)
    episode.signal = episode.signal[taken]
    return held


def add_pauses(dice: Dice, episode: Episode, recorded: noise.RecordedNoise) -> None:
    rests, fs, size = _rests(episode), episode.fs, noise.beat_sizes(episode)[1]
    if len(rests) < 3:
        return
    if dice.chance(0.3):  # a slow heart
        lengths = fs * dice.scale(0.2, 1.7) * np.exp(dice.scale(0.01, 0.15) * dice.white(len(rests)))
        first = rests[0] if dice.chance(0.6) else 0
        held = _hold(episode, rests, lengths.astype(int), first)
    elif dice.chance(0.5):  # a quiet start
        held = _hold(episode, rests[:1], np.array([fs * dice.scale(0.2, 10)], int), rests[0])
    else:
        held = _hold(episode, rests[[1 + dice.index(len(rests) - 1)]], np.array([fs * dice.scale(2, 30)], int))
    quiet = size * dice.scale(0.0015, 0.035) * noise.baseline(dice, len(held), fs, recorded)
    places = np.arange(len(held))
    fade = np.convolve(held, np.ones(round(0.06 * fs)) / round(0.06 * fs))[places + round(0.03 * fs)]
    episode.signal += quiet if dice.chance(0.6) else quiet * fade
