"""Gives a real patient's beats another rhythm."""

import numpy as np

from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.costs.patients import Episode


def breathe(dice: Dice, episode: Episode) -> None:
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
    episode.rhythm = episode.rhythms()[np.clip(taken.astype(int), 0, n - 1)]
    episode.signal, episode.beats = np.interp(taken, np.arange(n), episode.signal), moved
    episode.scored = np.interp(episode.scored, old, new)


def add_runs(dice: Dice, episode: Episode, symbols: str) -> None:
    """Make some beats of these kinds into runs, by putting copies of their like before them. Real runs are few."""
    fs, x, n = episode.fs, episode.signal, len(episode.signal)
    own = episode.beats[np.isin(episode.symbols, list(symbols)) & (episode.beats > fs) & (episode.beats < n - fs)]
    if not len(own):
        return
    before, rhythm, source = round(0.12 * fs), episode.rhythms(), x.copy()
    for beat in np.unique(dice.rng.choice(own, 1 + dice.index(4)))[::-1].astype(int):
        cycle_s, alike, pieces = dice.scale(0.32, 0.6), dice.chance(0.6), []
        for _ in range(round(dice.scale(1, 9))):
            first = (beat if alike else int(own[dice.index(len(own))])) - before
            piece = source[first : first + round(cycle_s * dice.scale(0.9, 1.1) * fs)]
            pieces.append(dice.scale(0.85, 1.15) * (piece - np.linspace(piece[0], piece[-1], len(piece))))
        at, lengths = beat - before, np.array([len(piece) for piece in pieces])
        i, total = np.searchsorted(episode.beats, at), lengths.sum()
        x, rhythm = np.insert(x, at, x[at] + np.concatenate(pieces)), np.insert(rhythm, at, [rhythm[at]] * total)
        episode.beats = np.r_[episode.beats[:i], beat + np.cumsum(lengths) - lengths, episode.beats[i:] + total]
        episode.symbols = np.insert(episode.symbols, i, [symbols[0]] * len(pieces))
        episode.scored = episode.scored + total * (episode.scored > at)
    episode.signal, episode.rhythm = x, rhythm
