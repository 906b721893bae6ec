"""Training signals with one shape of beat, real or drawn, set to a rhythm whose every interval is known."""

import numpy as np

from beatgraph.analysis.labels import Rhythm
from beatgraph.learn.costs.chance import Dice, resonator
from beatgraph.learn.costs.patients import Episode, RealPatients
from beatgraph.stream.arrays import Array

#: The symbol of a normal beat that ends a pause, so that its interval is not a normal one.
AFTER_A_PAUSE = "j"
_BEFORE_S, _AFTER_S, _QRS_S = 0.3, 0.5, 0.06  # around a peak
_SHAPE_HZ = 500
_TIMES = np.arange(-_BEFORE_S, _AFTER_S, 1 / _SHAPE_HZ)


def _drawn_beat(dice: Dice) -> Array:
    width = dice.scale(0.007, 0.016)
    waves = (
        (-dice.between(0.13, 0.21), dice.scale(0.016, 0.03), dice.scale(0.05, 0.25) * dice.chance(0.93)),
        (-2.6 * width, 0.8 * width, -dice.between(0, 0.2)),
        (0, width, 1),
        (2.8 * width, width, -dice.scale(0.08, 0.9)),
        (dice.between(0.22, 0.33), dice.scale(0.035, 0.065), dice.scale(0.08, 0.5) * (1 if dice.chance(0.85) else -1)),
    )
    return np.array(sum(height * np.exp(-0.5 * ((_TIMES - at) / wide) ** 2) for at, wide, height in waves))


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


def _sinus(dice: Dice, n: int) -> tuple[Array, float]:
    """Intervals that breathe, drift and sprint, and how far breathing swings them."""
    swing = dice.between(0.12, 0.28) if dice.chance(0.3) else dice.scale(0.004, 0.12)
    rr = dice.scale(0.7, 1.35) if swing > 0.1 else dice.scale(0.4, 1.5)
    phase = 2 * np.pi * (np.arange(n) * rr / dice.scale(3.2, 12) + dice.between(0, 0.3) * dice.drift(n, 1, 0.1))
    phase += dice.between(0, 7)
    breath = np.sin(phase + dice.chance(0.6) * dice.between(0, 0.7) * np.cos(phase))
    change = swing * breath * np.exp(dice.between(0, 0.25) * dice.drift(n, 1, 0.07)).clip(0, 1.2)
    change += dice.scale(0.003, 0.05) * dice.drift(n, 1, 0.08) + dice.scale(0.002, 0.03) * dice.white(n)
    if dice.chance(0.2) and rr > 0.6:
        start, length = dice.between(0, n), dice.scale(10, 60)
        sprint = np.clip((np.arange(n) - start) / length, 0, 1)[:: dice.sign()]
        return rr * (1 + change * (1 - 0.8 * sprint)) * (dice.between(0.33, 0.55) / rr) ** sprint, swing
    return rr * (1 + change), swing


def _upset(dice: Dice, sinus: Array, swing: float) -> list[tuple[float, str]]:
    """Each interval and the symbol that ends it: `A` is early, and `x` a P wave that is not conducted."""
    n, kind = len(sinus), dice.index(7)
    if kind in (0, 1):
        return [(rr, "N") for rr in sinus]
    hit = dice.rng.random(n) < dice.scale(0.02, 0.25)
    if dice.chance(0.45):
        every = 2 + dice.index(2 if kind < 5 else 6)
        since = 0 if dice.chance(0.6) else dice.index(n)
        hit = ((np.arange(n) + dice.index(every)) % every == 0) & (np.arange(n) >= since + 8 * (kind > 4 and every < 3))
    coupling = dice.between(0.55, 0.68 if swing > 0.1 else 0.8)
    pause, owed, events = dice.between(0, 1) ** 2 if dice.chance(0.7) else 1, 0.0, []
    for i, rr in enumerate(sinus):
        if hit[i] and kind < 5 and (rr > 0.5) and (not owed or dice.chance(0.3)):
            early = max(min(rr, sinus[i - 1]) * coupling * dice.scale(0.96, 1.04), 0.3)
            events.append((early, "A"))
            owed = (rr - early) * pause + 1e-9
        else:
            events.append((rr + owed, "x" if hit[i] and kind > 4 and not hit[i - 1] else "N"))
            owed = 0.0
    return events


def _fibrillation(dice: Dice, n: int) -> Array:
    scatter = dice.rng.uniform(-1.7, 1.7, n) if dice.chance(0.5) else dice.white(n)
    return np.array(np.maximum(dice.scale(0.42, 1.15) * np.exp(dice.between(0.13, 0.3) * scatter), 0.29))


def _render(dice: Dice, fs: float, shapes: Array, events: list[tuple[float, str]], p_wave: float) -> Episode:
    intervals, symbols = np.array([rr for rr, _ in events]), np.array([symbol for _, symbol in events])
    times = np.cumsum(intervals) - intervals[0] + dice.between(0.3, 0.9)
    signal, offsets = np.zeros(round((times[-1] + 0.75) * fs)), np.arange(-round(0.4 * fs), round(0.6 * fs))
    atrial, ends = (
        np.clip((-_TIMES - _QRS_S) / 0.02, 0, 1),
        np.clip(np.minimum(_TIMES + _BEFORE_S, _AFTER_S - _TIMES) / 0.04, 0, 1),
    )
    early_p, blocked_p = dice.between(-1.2, 1.2) if dice.chance(0.5) else 1, dice.chance(0.6)
    follows, wobble = dice.chance(0.6), dice.scale(0.003, 0.06)
    for i, (time, symbol) in enumerate(zip(times, symbols, strict=True)):
        of_atria = p_wave * {"A": early_p, "x": blocked_p}.get(symbol, 1)
        shape = shapes[i % len(shapes)] * ends * (atrial * of_atria + (1 - atrial) * (symbol != "x"))
        squeeze = min((intervals[i] if follows else np.mean(intervals[max(i - 6, 0) : i + 1])) / 0.85, 1.15) ** 0.5
        samples = round(time * fs) + offsets
        samples = samples[(samples >= 0) & (samples < len(signal))]
        inner = np.clip(since := samples / fs - time, -_QRS_S, _QRS_S)
        gain = 1 + wobble * dice.between(-1.5, 1.5)
        signal[samples] += gain * np.interp(inner + (since - inner) / squeeze, _TIMES, shape, 0, 0)
    signal += dice.scale(0.002, 0.04) * dice.white(len(signal)) * dice.chance(0.95)
    symbols[1:][(symbols[:-1] == "x") & (symbols[1:] == "N")] = AFTER_A_PAUSE
    beats, scored = fs * times[symbols != "x"], np.array([[0, len(signal)]])
    return Episode(fs, dice.sign() * signal, beats, scored, 0.0, symbols=symbols[symbols != "x"])


def compose(
    dice: Dice, fs: float, n_beats: int, real: RealPatients, recorded: tuple[Array, bool] | None = None
) -> Episode:
    """`recorded` are a real heart's intervals, and whether its atria were fibrillating."""
    is_af = recorded[1] if recorded else dice.chance(0.12)
    if recorded or is_af:
        events = [(rr, "N") for rr in (recorded[0] if recorded else _fibrillation(dice, n_beats))]
    else:
        events = _upset(dice, *_sinus(dice, n_beats))
    episode = _render(dice, fs, _beats_of(dice, real), events, float(not is_af or dice.chance(0.4)))
    if is_af and dice.chance(0.6):
        waves = resonator(dice.white(len(episode.signal)), fs, dice.between(4, 8), 3, "band")
        episode.signal += dice.scale(0.01, 0.06) * waves / waves.std()
    episode.rhythm = np.full(1, Rhythm.AF if is_af else Rhythm.SINUS, np.int8)
    return episode
