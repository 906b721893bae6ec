"""The mix of training signals."""

from dataclasses import replace

import numpy as np

from beatgraph.learn.costs import noise, pauses, simulated
from beatgraph.learn.costs.chance import Dice, resonator
from beatgraph.learn.costs.patients import Episode, RealPatients
from beatgraph.stream.arrays import Array

_RATES = (100, 125, 128, 130, 130, 200, 250, 250, 250, 256, 300, 360, 360, 500, 500, 500)
# Real records hold far fewer surprises than spoiled ones. Without this the first networks would never be sure.
_PLAIN_ECG_WEIGHT = 6.0


def some_rate(dice: Dice) -> float:
    return _RATES[dice.index(len(_RATES))] if dice.chance(0.95) else dice.scale(100, 1200)


def with_a_heart(dice: Dice, real: RealPatients, recorded: noise.RecordedNoise, fs: float, seconds: float) -> Episode:
    if dice.chance(0.07):
        episode, spoiled = simulated.simulate_block(dice, fs, seconds, real), 0.4
    elif dice.chance(0.05):
        episode, spoiled = simulated.simulate_sharp_t(dice, fs, min(seconds, 25)), 0.6
    elif dice.chance(0.17):
        episode, spoiled = simulated.simulate(dice, fs, seconds, real), 0.9
    else:
        episode, spoiled = real.excerpt(dice, fs, seconds), 0.85
    if episode.is_clean and dice.chance(0.16):
        pauses.add_pauses(dice, episode, recorded)
        spoiled = 0.25
    elif episode.is_clean and len(episode.signal) > 4 * episode.fs and dice.chance(0.04):
        simulated.with_tachycardia(dice, episode)
    elif episode.is_clean and len(episode.beats) > 4 and dice.chance(0.08):
        simulated.with_large_ectopics(dice, episode, real, noise.beat_sizes(episode)[1])
        spoiled = 0.5
    if dice.chance(0.015):
        simulated.with_stray_pacing(dice, episode, noise.beat_sizes(episode)[1])
    if dice.chance(0.05):
        noise.switch_on(dice, episode)
    if dice.chance(spoiled):
        noise.spoil(dice, episode, recorded)
    return episode


def _cold_start(dice: Dice, real: RealPatients, recorded: noise.RecordedNoise, fs: float) -> Episode:
    """A stream has only one start, so starts are too rare among the other episodes."""
    episode = real.excerpt(dice, fs, dice.between(1.8, 3.5))
    if dice.chance(0.18):
        noise.switch_on(dice, episode)
    if dice.chance(0.25):
        noise.spoil(dice, episode, recorded)
    episode.scored = np.minimum(episode.scored, len(episode.signal) - 0.25 * episode.fs)
    return episode


def some_episode(dice: Dice, real: RealPatients, recorded: noise.RecordedNoise) -> Episode:
    fs = some_rate(dice)
    seconds = dice.between(20, 60) if dice.chance(0.7) else dice.between(4, 12)
    if dice.chance(0.4):
        return _cold_start(dice, real, recorded, fs)
    if dice.chance(0.06):
        return noise.no_heart(dice, fs, seconds, recorded)
    if dice.chance(0.1):
        return noise.only_a_tone(dice, fs, 2.5 if dice.chance(0.6) else 7)
    if dice.chance(0.25):  # a cold start is when plain noise is likeliest to pass for a beat
        return noise.no_heart(dice, fs, 1.2 if dice.chance(0.8) else 6, recorded)
    if dice.chance(0.07):
        return replace(real.excerpt(dice, fs, dice.between(60, 180), plain=True), weight=_PLAIN_ECG_WEIGHT)
    if dice.chance(0.1):
        noise.shake(dice, episode := real.excerpt(dice, fs, dice.between(40, 90), plain=True), recorded)
        return episode
    return with_a_heart(dice, real, recorded, fs, seconds)


def with_a_wrong_start(dice: Dice, episode: Episode) -> int:
    """Put some of its first seconds before it, unscored, perhaps with the complexes cut out. Returns their length."""
    n = min(round(dice.between(3, 12) * episode.fs), len(episode.signal) - 1)
    start, places = np.nan_to_num(episode.signal[: n + 1]), np.arange(n + 1)
    if dice.chance(0.6):
        beats = np.r_[-1e9, episode.beats]
        since_s = (places - beats[np.searchsorted(beats, places + 0.09 * episode.fs) - 1]) / episode.fs
        left = (since_s > (0.1 if dice.chance(0.4) else 0.6)) | (places == 0)
        start = np.interp(places, places[left], start[left])
    episode.signal = np.r_[start[:n] - start[n] + start[0], episode.signal]
    episode.beats, episode.scored = episode.beats + n, np.maximum(episode.scored, 0) + n
    return n


def _bumps(phase: Array, *bumps: tuple[float, float, float]) -> Array:
    """One of each (place, width, height) in every cycle."""
    total: Array = np.sum([h * np.exp(-0.5 * (((phase - at + 0.5) % 1 - 0.5) / w) ** 2) for at, w, h in bumps], axis=0)
    return total


def other_vital_sign(dice: Dice, fs: float, seconds: float) -> Episode:
    """A pulse wave, breathing or heart sounds, as when the wrong channel is chosen. Its beats are not scored."""
    n, kind = round(seconds * fs), dice.index(5)
    hz = dice.scale(0.12, 0.7) if kind == 0 else dice.scale(0.75, 2.4)
    phase = np.cumsum(hz * np.exp(dice.scale(0.01, 0.15) * dice.drift(n, fs, hz / 3))) / fs
    if kind == 0:
        x = _bumps(phase, (0, dice.between(0.12, 0.25), 1), (0.2, 0.15, dice.between(0, 0.6)))
    elif kind == 1:
        sound = resonator(dice.white(n), fs, hz := dice.scale(25, 120), dice.scale(1, 5), "band")
        sound = sound / sound.std() if dice.chance(0.5) else np.sin(2 * np.pi * hz * np.arange(n) / fs)
        second = dice.between(0.28, 0.45), dice.scale(0.012, 0.03), dice.between(0.3, 1.2)
        x = sound * _bumps(phase, (0, dice.scale(0.015, 0.04), 1), second)
    else:
        width = dice.between(0.06, 0.13)
        late = dice.between(0.25, 0.45), dice.between(0.08, 0.2), dice.between(0.15, 0.65)
        x = _bumps(phase, (0, width, 1), (1.5 * width, 1.3 * width, dice.between(0.1, 0.7)), late)
    x = dice.sign() * x / x.std() * np.exp(dice.between(0, 0.25) * dice.drift(n, fs, 0.2))
    x += dice.scale(0.002, 0.25) * dice.white(n) + dice.scale(0.02, 1) * dice.drift(n, fs, 0.2)
    return replace(noise.without_beats(fs, x), scored=np.zeros((0, 2)))
