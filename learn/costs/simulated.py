"""Training signals from patients who do not exist, for the rhythms and shapes that the records have too few of."""

import numpy as np

from beatgraph.analysis.labels import Rhythm
from beatgraph.learn.costs.chance import Dice, resonator
from beatgraph.learn.costs.patients import Episode, RealPatients, scale_spans, sharp_wave
from beatgraph.stream.arrays import Array

_SPIKE_AREA_S = 0.025  # at most, for a beat whose height is one


def _hump(times: Array, centre: float, rise: float, fall: float) -> Array:
    hump: Array = np.exp(-0.5 * ((times - centre) / np.where(times < centre, rise, fall)) ** 2)
    return hump


def _drawn_complex(dice: Dice, fs: float, wide: bool, widest_s: float = 0.042, tail: float = 0.2) -> Array:
    times = np.arange(-round(0.25 * fs), round(0.25 * fs) + 1) / fs
    width = dice.scale(widest_s / 3, widest_s) if wide else dice.scale(0.005, 0.016)
    shape = _hump(times, 0, width * dice.scale(0.7, 1.4), width * dice.scale(0.7, 1.4))
    if not wide and dice.chance(tail):  # it sinks slowly, as a horse's does, or through a strap's filter
        shape = np.where(times > 0, np.exp(-np.abs(times) / dice.scale(0.012, 0.04)), shape)
    for side, likely, largest in ((-1, 0.6, 0.6), (1, 0.8, 0.9)):
        if dice.chance(likely):
            lobe = min(width * dice.scale(0.6, 1.6), 0.035)
            size = dice.between(0.3, 0.95) if dice.chance(0.3 if wide else 0.15) else -dice.scale(0.08, largest)
            shape += size * _hump(times, side * min((width + lobe) * dice.between(1.1, 1.8), 0.08), lobe, lobe)
    shape = np.roll(shape, len(shape) // 2 - int(np.abs(shape).argmax()))
    return shape / float(np.abs(shape).max())


def _pacing_spike(dice: Dice, fs: float) -> Array:
    """As a recorder leaves it, with ringing and a tail of either sign. A monitor's filter makes it as wide as a QRS."""
    times = np.arange(round(0.2 * fs)) / fs
    spike = (times < dice.scale(0.001, 0.009)) - dice.between(-0.25, 0.2) * np.exp(-times / dice.scale(0.004, 0.08))
    hz = dice.scale(26, 150) if dice.chance(0.7) else np.inf
    spike = resonator(spike, fs, hz, dice.scale(0.6, 2), "low") if hz < np.inf else spike
    spike = spike / float(np.abs(spike).max())
    # One that was both wide and taller than its beat would be a QRS complex with a small T wave. Its tail counts.
    width_s = max(float(np.abs(spike).sum()) / fs, 0.001)
    return dice.sign() * dice.scale(0.3, min(max(_SPIKE_AREA_S / width_s, 0.6), 10)) * spike


def _rhythm(dice: Dice, seconds: float) -> list[tuple[float, int, float, bool]]:
    """Time, kind, preceding interval and earliness of each event. Kind 0 is conducted, 1 and 2 ectopic, -1 blocked."""
    rr = 60 / (dice.scale(28, 270) if dice.chance(0.5) else dice.scale(45, 130))
    jitter = dice.between(0.12, 0.3) if dice.chance(0.2) else dice.scale(0.005, 0.07)
    ectopy = dice.scale(0.03, 0.4) if dice.chance(0.45) else 0.0
    every = 2 + dice.index(3) if dice.chance(0.12) else 0
    blocking = dice.scale(0.02, 0.3) if dice.chance(0.2) else 0.0
    pausing = 0.04 if dice.chance(0.2) else 0.0
    events: list[tuple[float, int, float, bool]] = []
    time, owed, run = -dice.between(0, 2.5), 0.0, 0
    while time < seconds + 1:
        rr = min(max(rr * dice.scale(0.985, 1.015) * (dice.scale(0.5, 2) if dice.chance(0.006) else 1), 0.215), 2.2)
        interval, kind = max(rr * (1 + jitter * dice.between(-1.7, 1.7)) + owed, 0.2), 0
        owed = 0.0
        if early := bool(run or dice.chance(ectopy) or (every and len(events) % every == 0)):
            run = run - 1 if run else (dice.index(8) if dice.chance(0.1) else 0)
            interval = min(max(rr * dice.between(0.42, 0.85), dice.between(0.27, 0.36)), rr)
            kind = 0 if dice.chance(0.2) else 1 + dice.chance(0.25)
            owed = (rr - interval) * dice.chance(0.7) * (run == 0)
        elif dice.chance(blocking):
            kind = -1
        elif dice.chance(pausing):
            interval += dice.scale(1, 10)
        time += interval
        events.append((time, kind, min(interval, 1.3 * rr), early))
    return events


def _add(signal: Array, shape: Array, first: int, gain: float) -> None:
    start, stop = max(first, 0), min(first + len(shape), len(signal))
    if start < stop:
        signal[start:stop] += gain * shape[start - first : stop - first]


def simulate(dice: Dice, fs: float, seconds: float, real: RealPatients) -> Episode:
    """Any rate and rhythm, tall P and T waves, wide or tiny complexes, a pacemaker."""
    n, events = round(seconds * fs), _rhythm(dice, seconds)
    pace = min(float(np.median([event[2] for event in events])), 1.2) ** 0.6  # waves shorten as the rate rises
    paced, ventricle_s = dice.chance(0.24), dice.scale(0.035, 0.16)
    drawn = dice.chance(0.55) or (paced and ventricle_s > 0.09)
    wide_chance = (min(8 * ventricle_s, 1) if paced else 0.25 * pace, 0.85, 0.85)
    complexes = [
        (dice.sign() * dice.scale(0.4, 4 if dice.chance(0.7) else 12) if kind else 1.0)
        * (_drawn_complex(dice, fs, dice.chance(wide_chance[kind])) if drawn else real.complex(dice, fs, kind > 0))
        for kind in range(3)
    ]
    times = np.arange(-round(0.3 * fs), round(0.3 * fs) + 1) / fs
    t_waves = []
    for qrs in complexes:
        width, size = max(dice.scale(0.03, 0.08) * pace, 0.022), dice.scale(0.08, 1.0)
        size = dice.scale(0.6, 2.4) if dice.chance(0.2) else size
        wave = _hump(times, 0, width * dice.between(1, 1.5), width)
        wave -= dice.chance(0.25) * dice.between(-0.3, 0.8) * _hump(times, dice.sign() * 0.09 * pace, width, width)
        t_waves.append(dice.sign() * size * np.abs(qrs).max() * wave)
    width = dice.scale(0.013, 0.032)
    p_wave = _hump(times, 0, width * dice.between(1, 1.5), width)
    p_wave -= dice.chance(0.3) * dice.between(-0.8, 1) * _hump(times, 2.2 * width, width, width)
    p_wave *= dice.sign() * dice.scale(0.04, 0.35 if dice.chance(0.6) else 0.9) * dice.chance(0.85)
    pr_s, qt_s = dice.scale(0.12, 0.3) * pace**0.5, dice.between(0.22, 0.37)
    spike = _pacing_spike(dice, fs)
    spikes_s = [s for s in (ventricle_s, ventricle_s + pr_s) if paced and dice.chance(0.65)]
    if pace > 0.7 and dice.chance(0.15):  # only the atria are paced, and the beat is conducted
        spikes_s = [dice.between(0.16, 0.33)]
    dissociated, wobble = dice.chance(0.08), dice.scale(0.02, 0.25)

    signal, beats, half = np.zeros(n), [], len(times) // 2
    for (time, kind, interval, _), gain in zip(events, np.exp(wobble * dice.white(len(events))), strict=True):
        if kind <= 0 and not dissociated:
            _add(signal, p_wave, round((time - pr_s) * fs) - half, 1)
        for before_s in spikes_s if kind <= 0 else ():
            _add(signal, spike, round((time - before_s) * fs), dice.between(0.5, 1))
        if kind >= 0:
            beats.append(round(time * fs))
            _add(signal, complexes[kind], beats[-1] - len(complexes[kind]) // 2, gain)
            t_delay = qt_s * (pace * min(interval, 1.2) ** 0.6) ** 0.5
            _add(signal, t_waves[kind], round((time + t_delay) * fs) - half, gain**0.5)
    for time in np.arange(0, seconds, dice.between(0.5, 1.0)) if dissociated else ():
        _add(signal, p_wave, round(time * fs), 1)
    if dice.chance(0.12):  # atrial flutter or fibrillation
        phase = dice.between(3.8, 7) * np.arange(n) / fs + dice.scale(0.02, 0.8) * dice.drift(n, fs, 1)
        signal += dice.sign() * dice.scale(0.05, 0.5) * resonator(phase % 1, fs, dice.between(6, 14), 0.7, "low")
    if dice.chance(0.85):
        signal += dice.scale(0.002, 0.04) * resonator(dice.white(n), fs, dice.scale(15, 100), 0.7, "low")
    driven = ventricle_s in spikes_s
    symbols = ["V" if kind else "/" if driven else "S" if early else "N" for _, kind, _, early in events if kind >= 0]
    return Episode(fs, signal, np.array(beats, float), np.array([[0, n]]), 0.6 * drawn, symbols=np.array(symbols, str))


def _block(dice: Dice, seconds: float) -> tuple[Array, Array, Array]:
    """The times of the P waves, of the beats conducted before the block set in, and of the beats after."""
    pp, pr_s = 60 / dice.between(48, 125), dice.between(0.14, 0.34)
    atria = np.cumsum(pp * (1 + dice.scale(0.003, 0.04) * dice.white(int(seconds / pp) + 12))) - dice.between(4, 5) * pp
    onset_s = dice.between(2, 0.6 * seconds) if dice.chance(0.35) else -np.inf
    if dice.chance(0.6):
        blocked = atria[:: (2, 2, 2, 3, 3, 4)[dice.index(6)]] + pr_s
    else:  # a complete block: the ventricles escape, at a pace of their own
        rr = 60 / dice.between(18, 52)
        blocked = (
            np.cumsum(rr * (1 + dice.scale(0.003, 0.05) * dice.white(int(seconds / rr) + 4))) - dice.between(1, 2) * rr
        )
    silent_s = dice.scale(2, 20) if dice.chance(0.2) and onset_s > 0 else 0.8
    return atria, atria[atria < onset_s] + pr_s, blocked[blocked > onset_s + pr_s + silent_s]


def _slow_beat(dice: Dice, fs: float, qrs: Array, qt_s: float) -> Array:
    """The complex with a T wave, which may be tall, or a plateau. The complex's centre is the array's."""
    times = np.arange(-round(1.1 * fs), round(1.1 * fs) + 1) / fs
    rise, fall = (qt_s * dice.between(0.14, 0.4) * slowness for slowness in (1, dice.between(0.55, 1)))
    power = 2 if dice.chance(0.6) else dice.between(2, 7)
    beat: Array = np.exp(-0.5 * np.abs((times - qt_s) / np.where(times < qt_s, rise, fall)) ** power)
    beat *= (dice.scale(0.1, 0.7) if dice.chance(0.75) else dice.between(0.6, 1.3)) * (-1 if dice.chance(0.8) else 1)
    beat *= np.sign(qrs[len(qrs) // 2]) * np.clip(times / 0.08, 0, 1)
    _add(beat, qrs, len(beat) // 2 - len(qrs) // 2, 1)
    return beat


def simulate_block(dice: Dice, fs: float, seconds: float, real: RealPatients) -> Episode:
    """A heart block: P waves that may be sharper than the slow, wide beats, and outnumber them."""
    n, (atria, conducted, blocked) = round(seconds * fs), _block(dice, seconds)
    narrow = _drawn_complex(dice, fs, False)
    qrs = narrow if dice.chance(0.15) else _drawn_complex(dice, fs, True, 0.068)
    if not (drawn := dice.chance(0.75)):
        qrs = real.complex(dice, fs * dice.scale(1, 2.2), dice.chance(0.7))
    elif dice.chance(0.3):
        qrs = _hump(np.arange(-round(0.25 * fs), round(0.25 * fs) + 1) / fs, 0, *[dice.between(0.02, 0.07)] * 2)
    times, width = np.arange(-round(0.2 * fs), round(0.2 * fs) + 1) / fs, dice.scale(0.011, 0.036)
    p_wave = _hump(times, 0, width * dice.between(1, 1.4), width)
    p_wave -= dice.chance(0.55) * dice.between(0.2, 1.1) * _hump(times, dice.between(1.8, 3) * width, width, width)
    p_size, sign = dice.scale(0.04, 0.45), dice.sign()
    signal, wobble = np.zeros(n), dice.scale(0.01, 0.15)
    for shape, at, size in (
        (p_wave, atria, dice.sign() * p_size),
        (_slow_beat(dice, fs, narrow, dice.between(0.2, 0.28)), conducted, max(dice.scale(0.4, 1.5), 3 * p_size)),
        (_slow_beat(dice, fs, qrs, dice.between(0.27, 0.55)), blocked, sign),
    ):
        for time in at:
            _add(signal, shape, round(time * fs) - len(shape) // 2, size * np.exp(wobble * dice.between(-1.5, 1.5)))
    noise = resonator(dice.white(n), fs, dice.scale(20, 300), 0.7, "low")
    signal += min(dice.scale(0.002, 0.035), p_size / 3) * noise / noise.std()
    return Episode(fs, signal, np.round(np.r_[conducted, blocked] * fs), np.array([[0, n]]), 0.3 * drawn)


def simulate_sharp_t(dice: Dice, fs: float, seconds: float) -> Episode:
    """As a horse on a strap: the T wave is late and sharp, so the complex could pass for a pacing spike."""
    n, rr = round(seconds * fs), dice.scale(0.42, 2)
    beats = np.cumsum(rr * (1 + dice.scale(0.005, 0.07) * dice.white(int(seconds / rr) + 6))) - dice.between(1, 2) * rr
    times, qrs = np.arange(-round(0.8 * fs), round(0.8 * fs) + 1) / fs, _drawn_complex(dice, fs, False, tail=0.6)
    rest = dice.sign() * dice.scale(0.12, 0.6) * sharp_wave(dice, times - dice.between(0.24, 0.44) * rr**0.5)
    pr_s, p_size = dice.between(0.14, 0.3) * rr**0.5, dice.sign() * dice.scale(0.02, 0.15)
    rest += p_size * (_hump(times, -pr_s, 0.02, 0.02) + dice.between(-0.5, 1) * _hump(times, -pr_s - 0.06, 0.02, 0.02))
    signal, wobble = (
        dice.scale(0.003, 0.04) * resonator(dice.white(n), fs, dice.scale(10, 60), 0.7, "low"),
        dice.between(0, 0.3),
    )
    for beat in np.round(beats * fs).astype(int):
        _add(signal, qrs, beat - len(qrs) // 2, np.exp(wobble * dice.between(-1.5, 1.5)))
        _add(signal, rest, beat - len(rest) // 2, dice.scale(0.85, 1.15))
    return Episode(fs, dice.sign() * signal, np.round(beats * fs), np.array([[0, n]]), 0.6)


def with_large_ectopics(dice: Dice, episode: Episode, real: RealPatients, beat_size: float) -> None:
    """Replace one beat, or every second or third, by an early ventricular one that may be many times its size."""
    beats, fs, n = episode.beats, episode.fs, len(episode.beats)
    rr = np.diff(beats, prepend=-np.inf, append=np.inf) / fs
    chosen = (np.arange(n) + dice.index(12)) % (2, 2, 2, 3, 3, 12)[dice.index(6)] == 0
    chosen &= (np.minimum(rr[:-1], rr[1:]) > 0.48) & (beats > 0.6 * fs) & (beats < len(episode.signal) - 0.45 * fs)
    scale_spans(episode, -0.12, 0.42, 0.0, chosen)
    qrs = real.complex(dice, fs, True) if dice.chance(0.5) else _drawn_complex(dice, fs, True, 0.05)
    shape, size = _slow_beat(dice, fs, qrs, dice.between(0.2, 0.34)), dice.sign() * beat_size * dice.scale(1, 14)
    beats[chosen] = np.round(beats[chosen] - fs * np.minimum(rr[:-1][chosen] - 0.36, 0.4) * dice.between(0.2, 1))
    for beat in beats[chosen]:
        _add(episode.signal, shape, int(beat) - len(shape) // 2, size * dice.scale(0.85, 1.15))
    episode.place_weight, episode.symbols = 0.0, episode.symbols[:0]


def with_atrial_pacing(dice: Dice, episode: Episode, beat_size: float) -> None:
    """A spike before each beat, which may be the taller of the two, and is no missed beat."""
    spike, before = _pacing_spike(dice, episode.fs), dice.between(0.16, 0.34) * episode.fs
    spike *= beat_size * dice.scale(0.7, 3) / np.abs(spike).max()
    for beat in episode.beats:
        _add(episode.signal, spike, round(beat - before), dice.between(0.8, 1))


def with_stray_pacing(dice: Dice, episode: Episode, beat_size: float) -> None:
    """A pacemaker that neither senses the heart nor captures it."""
    spike = beat_size * dice.scale(0.15, 0.7) * _pacing_spike(dice, episode.fs)
    for first in np.arange(dice.between(0, episode.fs), len(episode.signal), dice.between(0.55, 1.1) * episode.fs):
        _add(episode.signal, spike, int(first), dice.between(0.6, 1))


def with_tachycardia(dice: Dice, episode: Episode) -> None:
    """Replace a stretch by ventricular tachycardia: wide waves that run into one another, one beat to a cycle."""
    x, fs = episode.signal, episode.fs
    start = 0 if dice.chance(0.3) else dice.index(len(x) * 2 // 3)
    n = min(round(dice.scale(2, 30) * fs), len(x) - start)
    hz = dice.between(2.4, 4.7) * np.exp(dice.scale(0.005, 0.07) * dice.drift(n, fs, dice.scale(0.1, 2)))
    cycles = np.cumsum(hz) / fs
    turn, sharp = np.linspace(-0.5, 0.5, 201), dice.between(0.06, 0.2)
    shape = _hump(turn, 0, sharp * dice.scale(0.7, 1.3), sharp * dice.scale(0.7, 1.3))
    shape -= dice.between(0.1, 0.8) * _hump(turn, dice.between(0.2, 0.33), 0.1, 0.12)
    shape += dice.chance(0.3) * dice.between(-0.4, 0.4) * _hump(turn, dice.between(-0.2, 0.2), 0.04, 0.04)
    shape -= np.linspace(shape[0], shape[-1], len(turn))
    size = dice.sign() * dice.scale(0.5, 3) * np.exp(dice.between(0, 0.3) * dice.drift(n, fs, dice.scale(0.2, 2)))
    waves = size * np.interp(cycles % 1 - 0.5, turn, shape)
    x[start : start + n] = x[start] + np.ptp(x) / 2 * (waves + dice.scale(0.002, 0.03) * dice.white(n))
    peaks = start + np.flatnonzero(np.diff(np.floor(cycles + 0.5)))
    episode.beats = np.sort(np.r_[episode.beats[(episode.beats < start) | (episode.beats >= start + n)], peaks])
    episode.rhythms()[start : start + n] = Rhythm.UNKNOWN  # the fastest are flutter
    episode.place_weight, episode.symbols = 0.0, episode.symbols[:0]
