"""Training signals with one heart's beats, real or drawn, set to a rhythm."""

import numpy as np

from beatgraph.analysis.labels import Rhythm
from beatgraph.learn.costs.chance import Dice, resonator
from beatgraph.learn.costs.patients import Episode, RealPatients
from beatgraph.learn.costs.rhythms import AFTER_A_PAUSE, BLOCKED, Tune
from beatgraph.stream.arrays import Array

_BEFORE_S, _AFTER_S, _QRS_S = 0.3, 0.5, 0.06  # around a peak
_SHAPE_HZ = 500
_TIMES = np.arange(-_BEFORE_S, _AFTER_S, 1 / _SHAPE_HZ)
_ATRIAL = np.clip((-_TIMES - _QRS_S) / 0.02, 0, 1)
_ENDS = np.clip(np.minimum(_TIMES + _BEFORE_S, _AFTER_S - _TIMES) / 0.04, 0, 1)
_P_HIDDEN_UNDER_S = 0.62  # in a quicker heart it may lie in the last T wave


def _waves(*waves: tuple[float, float, float]) -> Array:
    return np.array(sum(height * np.exp(-0.5 * ((_TIMES - at) / wide) ** 2) for at, wide, height in waves))


def _drawn_beat(dice: Dice) -> Array:
    is_broad = dice.chance(0.2)  # as with a bundle branch block
    width = dice.scale(0.016, 0.032) if is_broad else dice.scale(0.007, 0.016)
    t_wave = -dice.scale(0.3, 1.1) if is_broad else dice.scale(0.08, 0.5) * (1 if dice.chance(0.85) else -1)
    return _waves(
        (-dice.between(0.13, 0.21), dice.scale(0.016, 0.03), dice.scale(0.05, 0.25) * dice.chance(0.93)),
        (-2.6 * width, 0.8 * width, -dice.between(0, 0.2)),
        (0, width, 1),
        (2.8 * width, width, -dice.scale(0.02, 0.3) if is_broad else -dice.scale(0.08, 0.9)),
        (dice.between(0.2, 0.33), dice.scale(0.035, 0.065), t_wave),
    )


def _ventricular_beat(dice: Dice) -> Array:
    width = dice.scale(0.022, 0.042)
    second, t_wave = (
        (2.2 * width, width, dice.between(-0.7, 0.3)),
        (dice.between(0.22, 0.3), 0.06, -dice.scale(0.2, 0.6)),
    )
    return dice.sign() * dice.scale(0.7, 2.5) * _waves((0, width, 1), second, t_wave)


def _beats_of(dice: Dice, real: RealPatients) -> Array:
    """Rows of _TIMES: some normal beats of one patient, or else one that is drawn."""
    if dice.chance(0.6):
        episode = real.excerpt(dice, _SHAPE_HZ, 14, plain=True)
        rr, at = np.diff(episode.beats, prepend=np.inf, append=-np.inf) / _SHAPE_HZ, episode.beats
        at = at[(episode.symbols == "N") & (np.minimum(rr[:-1], rr[1:]) > 0.66) & (episode.rhythm[0] != Rhythm.AF)]
        if len(at) > 4:
            rows = np.interp(at[:, None] + _TIMES * _SHAPE_HZ, np.arange(len(episode.signal)), episode.signal)
            rows -= np.linspace(rows[:, :15].mean(axis=1), rows[:, -15:].mean(axis=1), len(_TIMES)).T
            return np.array(rows / (np.ptp(rows, axis=1).mean() + 1e-9))
    return _drawn_beat(dice)[None]


def compose(dice: Dice, fs: float, tune: Tune, real: RealPatients) -> Episode:
    shapes, ventricular, symbols = _beats_of(dice, real), _ventricular_beat(dice), tune.symbols.copy()
    times = np.cumsum(tune.rr) - tune.rr[0] + dice.between(0.3, 0.9)
    signal, offsets = np.zeros(round((times[-1] + 0.75) * fs)), np.arange(-round(0.4 * fs), round(0.6 * fs))
    early_p = dice.between(-1.2, 1.2) if dice.chance(0.5) else 1
    p_of = {"A": early_p, "S": early_p, BLOCKED: dice.chance(0.7)}
    p_waves = np.where(
        tune.rhythm == Rhythm.AF, dice.chance(0.3), tune.rr.max() > _P_HIDDEN_UNDER_S or dice.chance(0.4)
    )
    follows, wobble = dice.chance(0.6), dice.scale(0.003, 0.06)
    breath = dice.chance(0.5) * dice.between(0, 0.2) * np.sin(2 * np.pi * times / dice.scale(3, 12))
    for i, (time, symbol) in enumerate(zip(times, symbols, strict=True)):
        parts = _ATRIAL * p_waves[i] * p_of.get(symbol, 1) + (1 - _ATRIAL) * (symbol != BLOCKED)
        shape = _ENDS * (ventricular if symbol == "V" else shapes[i % len(shapes)] * parts)
        squeeze = min((tune.rr[i] if follows else tune.rr[max(i - 6, 0) : i + 1].mean()) / 0.85, 1.15) ** 0.5
        samples = round(time * fs) + offsets
        samples = samples[(samples >= 0) & (samples < len(signal))]
        inner = np.minimum(np.maximum(since := samples / fs - time, -_QRS_S), _QRS_S)
        gain = 1 + wobble * dice.between(-1.5, 1.5) + breath[i]
        signal[samples] += gain * np.interp(inner + (since - inner) / squeeze, _TIMES, shape, 0, 0)
    signal += dice.scale(0.002, 0.04) * dice.white(len(signal)) * dice.chance(0.95)
    rhythm = tune.rhythm[np.minimum(np.searchsorted(times * fs, np.arange(len(signal))), len(times) - 1)]
    if Rhythm.AF in tune.rhythm and dice.chance(0.6):
        waves = resonator(dice.white(len(signal)), fs, dice.between(4, 8), 3, "band")
        signal += (rhythm == Rhythm.AF) * dice.scale(0.01, 0.06) * waves / waves.std()
    symbols[1:][(symbols[:-1] == BLOCKED) & (symbols[1:] == "N")] = AFTER_A_PAUSE
    beats, scored = fs * times[symbols != BLOCKED], np.array([[0, len(signal)]])
    return Episode(fs, dice.sign() * signal, beats, scored, 0.0, symbols=symbols[symbols != BLOCKED], rhythm=rhythm)
