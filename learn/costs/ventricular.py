"""Runs of ventricular beats, put into a real patient's signal. The databases hold too few, from too few hearts."""

import numpy as np

from beatgraph.analysis.labels import Rhythm
from beatgraph.learn.costs.chance import Dice, resonator
from beatgraph.learn.costs.patients import Episode, RealPatients
from beatgraph.learn.costs.rhythms import UNSURE
from beatgraph.learn.costs.simulated import drawn_complex, hump
from beatgraph.stream.arrays import Array

_SHAPE_HZ = 500
#: The seconds from its peak at which a beat's shape is given.
_TIMES = np.arange(-0.25, 0.6, 1 / _SHAPE_HZ)
_QRS_S = 0.08  # from a wide complex's peak to its end
_SHORTEST_CYCLE_S = 0.18
_BEAT_S = -0.13, 0.44  # from a recorded beat's peak to its start, and to the end of its T wave
#: This share of the runs keeps the heart's own complex, where they are early, or speed alone would pass for `V`.
_CONDUCTED, _EARLY = 0.4, 0.85
_NORMAL_BEATS_FIRST = 5  # before a run: `V` means unlike this heart's usual beats


def _t_wave(dice: Dice, cycle_s: float, qrs: Array) -> Array:
    """A T wave that points away from the complex's area, and in a quick run fills the time to the next complex."""
    peak_s = min(dice.between(0.42, 0.62) * cycle_s, dice.between(0.24, 0.34))
    rise, fall = peak_s * dice.between(0.2, 0.45), peak_s * dice.between(0.15, 0.32)
    height = -np.sign(qrs.sum()) * dice.between(0.15, 0.95) * np.abs(qrs).max()
    wave: Array = height * hump(_TIMES, peak_s, rise, fall) * np.clip(_TIMES / _QRS_S, 0, 1)
    return wave


def _centred(qrs: Array) -> Array:
    times = (np.arange(len(qrs)) - len(qrs) // 2) / _SHAPE_HZ
    return np.asarray(np.interp(_TIMES, times, qrs, 0, 0))


def _hurried(dice: Dice, cycle_s: float, qrs_speed: float) -> Array:
    """The seconds at which to read a recorded beat, so that its T wave is brought forward to fit the cycle."""
    inner = np.clip(_TIMES, -_QRS_S, _QRS_S)
    squeeze = min(cycle_s / dice.between(0.4, 0.6), 1.1)
    return np.asarray(np.clip(inner * qrs_speed + (_TIMES - inner) / np.where(_TIMES > 0, squeeze, 1), *_BEAT_S))


def _without_baseline(beat: Array) -> Array:
    """With its ends at zero. Away from the complex it is smoothed, or each beat of a run would repeat its noise."""
    shape = beat - np.interp(_TIMES, (_BEAT_S[0], 0.3), (beat[0], beat[-1]))
    smooth = np.convolve(shape, np.hanning(41) / 20, "same")
    return np.asarray(smooth + (shape - smooth) * hump(_TIMES, 0, 0.07, 0.07))


def _smooth_beat(dice: Dice, cycle_s: float) -> Array:
    """A complex with no sharp corner, which runs into its T wave, or is one wave with it."""
    if dice.chance(0.4):
        rise, fall = dice.between(0.025, 0.06), min(cycle_s, 0.5) * dice.between(0.12, 0.28)
        shoulder = dice.chance(0.5) * dice.between(0, 0.35) * hump(_TIMES, dice.between(0.07, 0.14), 0.03, 0.04)
        return hump(_TIMES, 0, rise, fall) + shoulder
    width = min(cycle_s, 0.45) * dice.between(0.07, 0.19)
    qrs = hump(_TIMES, 0, width * dice.scale(0.6, 1.3), width * dice.scale(0.7, 1.5))
    qrs += dice.chance(0.3) * dice.between(-0.3, 0.3) * hump(_TIMES, dice.between(-0.07, 0.07), 0.015, 0.015)
    return qrs + dice.between(0.1, 0.9) * _t_wave(dice, cycle_s, qrs)


def _some_beat(dice: Dice, cycle_s: float, real: RealPatients) -> Array:
    """One ventricular beat at _TIMES, whose complex has a swing of one and either sign."""
    recorded = real.ventricular_beat(dice, _hurried(dice, cycle_s, dice.scale(0.75, 1.15)))
    if recorded is not None and dice.chance(0.4):
        shape = _without_baseline(recorded)
    elif dice.chance(0.33):
        shape = _smooth_beat(dice, cycle_s)
    else:
        if dice.chance(0.5):
            qrs = _centred(drawn_complex(dice, _SHAPE_HZ, True, 0.05))
        else:  # any patient's complex, conducted slowly
            qrs = _centred(real.complex(dice, _SHAPE_HZ * dice.scale(1.6, 2.6), False)) * (np.abs(_TIMES) < 0.25)
            qrs *= hump(_TIMES, 0, 0.08, 0.11)
        shape = qrs + _t_wave(dice, cycle_s, qrs)
    return np.asarray(dice.sign() * shape / (np.ptp(shape[np.abs(_TIMES) < 1.5 * _QRS_S]) + 1e-9))


def _cycles(dice: Dice, cycle_s: float, n_beats: int) -> Array:
    """The intervals within a run, which may warm up or slow down."""
    scatter = dice.scale(0.04, 0.16) if n_beats < 12 and dice.chance(0.5) else dice.scale(0.004, 0.04)
    settling = dice.between(-0.15, 0.3) * np.exp(-np.arange(n_beats - 1) / dice.scale(1, 4))
    return np.asarray(np.maximum(cycle_s * np.exp(scatter * dice.white(n_beats - 1) + settling), _SHORTEST_CYCLE_S))


def _ventricular_shapes(dice: Dice, n_beats: int, cycle_s: float, real: RealPatients) -> Array:
    """A row for each beat. The shape may turn into another, as in a polymorphic run."""
    own, other = (_some_beat(dice, cycle_s, real) for _ in range(2))
    turns = dice.scale(0.02, 0.2) * dice.white(n_beats)
    if n_beats < 15 and dice.chance(0.25):
        turns += np.cumsum(dice.between(0.15, 0.5) * dice.white(n_beats))
    if dice.chance(0.35):
        turns[0] += dice.between(-1.5, 1.5)
    return np.asarray(np.outer(np.cos(turns), own) + np.outer(np.sin(turns), other))


def _conducted_shapes(dice: Dice, episode: Episode, after: int, n_beats: int, cycle_s: float) -> Array:
    """A row for each beat of a supraventricular run: the last beat's own complex, over other T and P waves."""
    places = episode.beats[after] + episode.fs * _hurried(dice, cycle_s, dice.between(0.85, 1.1))
    own = _without_baseline(np.interp(places, np.arange(len(episode.signal)), episode.signal))
    size = np.ptp(own[np.abs(_TIMES) < _QRS_S])
    for _ in range(2):
        own = own + size * dice.between(-0.25, 0.25) * hump(_TIMES, dice.between(0.07, cycle_s - 0.08), 0.03, 0.04)
    return np.outer(np.full(n_beats, dice.scale(0.75, 1.25)), own)


def _draw_run(dice: Dice, fs: float, n: int, peaks: Array, shapes: Array) -> Array:
    """`n` samples with a beat at each peak."""
    gains = np.exp(dice.scale(0.02, 0.2) * dice.white(len(peaks)))
    waves, offsets = np.zeros(n), np.arange(round(_TIMES[0] * fs), round(_TIMES[-1] * fs))
    for peak, shape, gain in zip(peaks, shapes, gains, strict=True):
        samples = int(peak) + offsets
        samples = samples[(samples >= 0) & (samples < n)]
        waves[samples] += gain * np.interp((samples - peak) / fs, _TIMES, shape, 0, 0)
    return waves


def _atria_and_noise(dice: Dice, episode: Episode, n: int, beat_size: float) -> Array:
    """What goes on beneath a run: this recording's own level of noise, and perhaps P waves at their own pace."""
    fs = episode.fs
    hiss = resonator(dice.white(n), fs, dice.scale(20, 100), 0.7, "low")
    level = np.median(np.abs(np.diff(episode.signal, 2))) / (np.median(np.abs(np.diff(hiss, 2))) + 1e-12)
    beneath: Array = hiss * min(level, 0.05 * beat_size / (hiss.std() + 1e-12))
    beneath += beat_size * dice.scale(0.01, 0.2) * dice.drift(n, fs, dice.scale(0.2, 1))
    pp_s = dice.between(0.5, 1.1)
    p_waves = hump((np.arange(n) / fs + dice.between(0, pp_s)) % pp_s, 0.1, 0.022, 0.022)
    beneath += dice.chance(0.5) * beat_size * dice.between(-0.05, 0.15) * p_waves
    return np.asarray(beneath - np.linspace(beneath[0], beneath[-1], n))


def _time_run(dice: Dice, fs: float, rr: float, longest: int) -> tuple[float, Array, float]:
    """A run's usual cycle in seconds; and its peaks and the next normal beat, in samples from the last normal one."""
    cycle_s = dice.scale(0.25, 0.6) if dice.chance(0.9) else dice.between(0.6, 0.8)
    n_beats = round(dice.scale(3, 9) if dice.chance(0.75) else dice.scale(9, longest))
    n_beats = 1 + dice.index(2) if dice.chance(0.12) else n_beats
    coupling = max(min(rr, fs) * dice.between(0.5, 0.95), dice.between(0.28, 0.36) * fs)
    if n_beats < 10 and dice.chance(0.08):  # were it to last, it would be flutter, which has no beats
        cycle_s = dice.between(_SHORTEST_CYCLE_S, 0.26)
    peaks = coupling + fs * np.r_[0, np.cumsum(_cycles(dice, cycle_s, n_beats))]
    pause = max(rr * dice.between(0.8, 1.6), dice.between(0.45, 0.6) * fs)
    return cycle_s, peaks, peaks[-1] + pause


def _add_run(timing: Dice, dice: Dice, episode: Episode, real: RealPatients, after: int, longest: int) -> None:
    """Open a gap after the beat of this number, and put a run in it."""
    fs, last, rr = episode.fs, episode.beats[after], episode.beats[after + 1] - episode.beats[after]
    cycle_s, peaks, resumes = _time_run(timing, fs, rr, longest)
    peaks, n_beats = last + peaks, len(peaks)
    at, n = int(last + rr - min(0.36 * rr, 0.4 * fs)), max(round(resumes - rr), 8)
    around = episode.beats[after - 3 : after + 1, None] + np.arange(-round(0.06 * fs), round(0.06 * fs))
    beat_size = float(np.median(np.ptp(episode.signal[around.astype(int)], axis=1)))
    gap = episode.signal[at] + _atria_and_noise(dice, episode, n, beat_size)
    episode.rhythm = np.insert(episode.rhythms(), at, np.full(n, Rhythm.BEATS, np.int8))
    signal = np.insert(episode.signal, at, gap)
    size = beat_size * (dice.scale(0.8, 3.5) if dice.chance(0.8) else dice.scale(0.35, 1))
    is_conducted = timing.chance(_CONDUCTED) and cycle_s < _EARLY * rr / fs and peaks[0] - last < _EARLY * rr
    if is_conducted and episode.symbols[after] == "N" and rr > 0.6 * fs:
        symbol, shapes = "S", _conducted_shapes(dice, episode, after, n_beats, cycle_s)
    else:
        symbol, shapes = "V", size * _ventricular_shapes(dice, n_beats, cycle_s, real)
    waves = _draw_run(dice, fs, len(signal), peaks, shapes)
    if dice.chance(0.2) and symbol == "V" and size > beat_size:  # a bedside monitor's range is narrow
        waves = np.clip(waves, waves.min() * dice.between(0.55, 1.1), waves.max() * dice.between(0.55, 1.1))
    episode.signal = signal + waves
    episode.beats = np.r_[episode.beats[: after + 1], peaks, episode.beats[after + 1 :] + n]
    episode.symbols = np.insert(episode.symbols, after + 1, [symbol] * n_beats)
    episode.scored = episode.scored + n * (episode.scored > at)
    episode.place_weight = 0.0


def add_runs(dice: Dice, episode: Episode, real: RealPatients, longest: int = 60, timing: Dice | None = None) -> None:
    """Put in a run for about every 25 beats, of up to `longest` beats.

    With like dice for `timing`, several leads get the same runs, each in its own shape.
    """
    timing = timing or dice
    if not len(episode.symbols):
        episode.symbols = np.full(len(episode.beats), UNSURE)
    rr_s = np.diff(episode.beats) / episode.fs
    has_room = (rr_s > 0.36) & (rr_s < 2) & (episode.beats[1:] < len(episode.signal))
    places = np.flatnonzero(has_room & (np.arange(len(rr_s)) >= _NORMAL_BEATS_FIRST))
    if len(places):
        for after in np.unique(timing.rng.choice(places, 1 + len(places) // 25))[::-1]:
            _add_run(timing, dice, episode, real, after, longest)


def tachycardia(dice: Dice, fs: float, seconds: float, real: RealPatients) -> Episode:
    """A monomorphic tachycardia that began before the stream did."""
    n, cycle_s = round(seconds * fs), dice.scale(0.27, 0.55)
    peaks = fs * (np.cumsum(_cycles(dice, cycle_s, max(round(seconds / cycle_s), 12) + 8)) - dice.between(1, 2))
    signal = _draw_run(dice, fs, n, peaks, _ventricular_shapes(dice, len(peaks), cycle_s, real))
    signal += dice.scale(0.001, 0.03) * dice.white(n) + dice.scale(0.02, 0.3) * dice.drift(n, fs, 0.4)
    peaks = peaks[(peaks > -0.2 * fs) & (peaks < n + 0.2 * fs)]
    return Episode(fs, signal, peaks, np.array([[0, n]]), 0.0, symbols=np.full(len(peaks), "V"))
