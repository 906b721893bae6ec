"""Designs the smoothing filter for a sampling rate."""

import cmath
import math

from beatgraph.kernels.jit import Record

#: Below this a QRS complex is only a few samples wide. Just under 100, to allow for a slow clock.
LOWEST_FS = 95.0
HIGHEST_FS = 48_000.0  # a sound card's
_NOTCH_WIDTH_HZ = 18.0  # wide, so that it settles within a beat and mains may wander
_QRS_HZ = 14.0  # the middle of a QRS complex's band, where the delay is measured
_LONGEST_BRIDGE_S = 0.02

Section = tuple[float, float, float, float]


def _notch(hz: float, fs: float) -> Section:
    """Mains above half the rate is folded down by the sampling, and the cosine folds the notch with it."""
    cosine, radius = math.cos(2 * math.pi * hz / fs), math.exp(-math.pi * _NOTCH_WIDTH_HZ / fs)
    b1, a1, a2 = -2 * cosine, -2 * radius * cosine, radius**2
    return (1 + a1 + a2) / (2 + b1), b1, a1, a2


def _butterworth(hz: float, fs: float) -> Section:
    k = math.tan(math.pi * min(hz / fs, 0.42))
    scale = 1 + math.sqrt(2) * k + k * k
    return k * k / scale, 2.0, 2 * (k * k - 1) / scale, (1 - math.sqrt(2) * k + k * k) / scale


def set_up_smoother(smoother: Record, fs: float, lowpass_hz: float) -> float:
    """Fill in a SMOOTHER, and return the samples by which it delays a QRS complex."""
    if not LOWEST_FS <= fs <= HIGHEST_FS:
        reason = (
            "that is too slow, as a QRS complex would fall between samples"
            if fs < LOWEST_FS
            else "no ECG needs so many samples"
        )
        raise ValueError(f"cannot work at {fs:g} Hz: {reason}. The rate must be from 100 to {HIGHEST_FS:g} Hz")
    sections = {"notch_50": _notch(50, fs), "notch_60": _notch(60, fs), "lowpass": _butterworth(lowpass_hz, fs)}
    angle = 2 * math.pi * min(_QRS_HZ, lowpass_hz) / fs
    z, phase = cmath.exp(-1j * angle), 0.0
    for name, (gain, b1, a1, a2) in sections.items():
        smoother[name] = gain, b1, a1, a2
        phase += cmath.phase((1 + b1 * z + z * z) / (1 + a1 * z + a2 * z * z))
    smoother["longest_bridge"] = int(_LONGEST_BRIDGE_S * fs)
    smoother["n_missing"] = smoother["longest_bridge"] + 1  # the first sample then sets the offset
    return -phase / angle
