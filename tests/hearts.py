"""Made-up hearts that invite a detector to follow the wrong wave. They share no code with the training signals."""

import numpy as np
from scipy import signal as dsp

from beatgraph.device.simulator import NORMAL, heartbeat


def wave(times, at, width, height):
    return height * np.exp(-0.5 * ((times - np.reshape(at, (-1, 1))) / width) ** 2).sum(axis=0)


def block(seed, fs=250, seconds=60, silent_s=0):
    """A 2:1 or 3:1 block with wide complexes, of some shape, and the samples of its beats: none before `silent_s`."""
    rng, times = np.random.default_rng(seed), np.arange(seconds * fs) / fs
    pick = rng.uniform
    atria = pick(0.2, 0.6) + np.cumsum(np.r_[0, pick(0.6, 1.15) * (1 + 0.015 * rng.standard_normal(2 * seconds))])
    ratio = rng.integers(2, 4)
    beats = atria[rng.integers(ratio) :: ratio] + pick(0.16, 0.3)
    beats = beats[(silent_s < beats) & (beats < seconds - 0.3)]
    height, width = rng.choice([-1, 1]) * pick(0.8, 2), pick(0.02, 0.055)
    p_height, p_width = pick(0.08, 0.3), pick(0.015, 0.03)
    signal = wave(times, atria, p_width, p_height) + wave(times, beats, width, height)
    signal -= wave(times, atria + 2.5 * p_width, p_width, p_height * max(pick(-1, 1), 0))
    signal -= wave(times, beats + 2.2 * width, width, height * max(pick(-0.5, 0.5), 0))
    signal -= wave(times, beats + pick(0.32, 0.5), pick(0.06, 0.12), height * pick(0.15, 0.6))
    return signal + pick(0.005, 0.03) * rng.standard_normal(len(times)), np.round(beats * fs).astype(int)


def baseline(seed, n, fs):
    """Noise under a recorder's filter, and some wander, with a standard deviation of about one."""
    rng = np.random.default_rng(seed)
    noise, wander = (
        dsp.sosfiltfilt(dsp.butter(2, hz, fs=fs, output="sos"), rng.standard_normal(3 * n))[n : 2 * n]
        for hz in (rng.choice([8, 15, 25, 40]), 0.5)
    )
    return noise / noise.std() + rng.uniform(0, 2) * wander / wander.std()


def with_a_pause(signal, beats, fs, seed, seconds=20):
    """The heart stops before its last three beats. Gives the signal, and the first and last samples of the pause."""
    first, n = round(0.35 * beats[-4] + 0.65 * beats[-3]), round(seconds * fs)
    paused = np.r_[signal[:first], np.full(n, signal[first]), signal[first:]]
    size = np.median([np.ptp(signal[max(beat - round(fs / 10), 0) : beat + round(fs / 10)]) for beat in beats])
    noise = size * np.random.default_rng(seed).uniform(0.003, 0.03) * baseline(seed, len(paused), fs)
    return paused + noise, (first, first + n)


def with_large_beats(every, times, fs, seconds=60):
    """One beat in `every` is early, wide, and `times` the size of the others. Gives the samples of all beats too."""
    at, beats = np.arange(seconds * fs) / fs, np.arange(0.5, seconds - 0.6, 0.85)
    is_large = np.arange(len(beats)) % every == every - 1
    beats -= 0.3 * is_large
    normal, large = beats[~is_large], beats[is_large]
    signal = wave(at, normal - 0.16, 0.022, 0.04) + wave(at, normal, 0.011, 0.35) - wave(at, normal + 0.03, 0.01, 0.1)
    signal += wave(at, normal + 0.26, 0.05, 0.08)
    signal += 0.35 * times * (wave(at, large, 0.028, 1) - wave(at, large + 0.27, 0.07, 0.35))
    return signal + 0.008 * np.random.default_rng(0).standard_normal(len(at)), np.round(beats * fs).astype(int)


def beating(intervals, fs, waves=NORMAL, blocked=()):
    """The simulator's beat at these intervals, from 0.5 s. Of a `blocked` beat there is only the P wave."""
    peaks = 0.5 + np.cumsum([0, *intervals])
    times = np.arange(int((peaks[-1] + 0.8) * fs)) / fs
    signal = 0.01 * np.random.default_rng(0).standard_normal(len(times))
    for i, (peak, rr) in enumerate(zip(peaks, [intervals[0], *intervals], strict=True)):
        near = slice(max(int((peak - 0.5) * fs), 0), int((peak + 0.8) * fs))
        signal[near] += heartbeat(times[near] - peak, rr, {"P": waves["P"]} if i in blocked else waves)
    return signal


def some_waves(seed):
    """The simulator's beat, with each wave's place, width and height drawn anew."""
    pick = np.random.default_rng(seed).uniform
    return {
        name: (at * pick(0.88, 1.12), width * pick(0.8, 1.3), height * (1 if name == "R" else pick(0.4, 1.8)))
        for name, (at, width, height) in NORMAL.items()
    }


def horse(seed, fs=130, seconds=60):
    """A complex that sinks slowly, a notched P wave, and a sharp T wave of two phases. Gives the beats' samples too."""
    rng, times = np.random.default_rng(seed), np.arange(seconds * fs) / fs
    pick, rr = rng.uniform, rng.uniform(0.55, 1.6)
    beats = 0.5 + np.cumsum(np.r_[0, rr * (1 + 0.03 * rng.standard_normal(2 * seconds))])
    beats = beats[beats < seconds - 0.5]
    since, rise, fall = times - beats[:, None], pick(0.008, 0.016), pick(0.015, 0.035)
    complexes = np.where(since < 0, np.exp(-0.5 * (since / rise) ** 2), np.exp(-np.abs(since) / fall))
    signal = np.exp(0.2 * rng.standard_normal(len(beats))) @ complexes
    t_at, t_width, t_height = pick(0.3, 0.38) * rr**0.5, pick(0.012, 0.028), rng.choice([-1, 1]) * pick(0.15, 0.5)
    signal += wave(times, beats + t_at, t_width, t_height)
    signal -= wave(times, beats + t_at + 2.4 * t_width, t_width, t_height * pick(0.4, 1.2))
    signal -= wave(times, beats - 0.24 * rr**0.5, 0.018, 0.05) + wave(times, beats - 0.18 * rr**0.5, 0.018, 0.08)
    return rng.choice([-1, 1]) * signal + 0.025 * baseline(seed, len(times), fs), np.round(beats * fs).astype(int)
