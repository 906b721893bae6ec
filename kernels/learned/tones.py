"""Finds steady tones in the slopes, such as a railway's 16.7 Hz, and takes them out.

Once a second the spectrum is searched for a line that stands alone. A heart's harmonics never do: they are at most
5 Hz apart, and like their neighbours in size. Each line found gets a phasor, which turns at the line's frequency, is
subtracted from the slopes, and is nudged by what is left: a notch under 1 Hz wide that follows its tone.
"""

import numpy as np

from beatgraph.kernels.dense import LANES, multiply
from beatgraph.kernels.jit import Array, Record, inline, subroutine
from beatgraph.kernels.learned.state import N_TONES, TONE_TICKS

_N_BINS = TONE_TICKS // 2  # of just under 1 Hz
_LOWEST_BIN = 6  # below it, a tone could be a fast ventricular rhythm
_LOBE, _NEIGHBOURS = 2, 7  # bins either side: those that a tone itself fills, and those it must stand out from
_ALONE = 10.0  # times their power
_CLIP = 2.0  # times the mean slope: leaves a tone whole, and cuts QRS complexes down
_RESTLESS = 0.3  # no search unless the calmest eighth of the second has this share of the mean slope
_FIRST_RATE, _RATE = 0.12, 0.03  # of what is left, the share that corrects a phasor
_GONE = 0.1  # of its size when found


def _transform() -> Array:
    """Cosines, then sines, under a Hann window, laid out for `multiply`."""
    ticks = np.arange(TONE_TICKS)[:, None]
    angles = 2 * np.pi * ticks * np.arange(_N_BINS) / TONE_TICKS
    rows = np.hstack([np.cos(angles), np.sin(angles)]) * np.sin(np.pi * (ticks + 0.5) / TONE_TICKS) ** 2
    rows = np.vstack([rows, np.zeros(TONE_TICKS)]) * 4 / TONE_TICKS
    return np.ascontiguousarray(rows.reshape(TONE_TICKS + 1, -1, LANES).swapaxes(0, 1), np.float32)


_TRANSFORM = _transform()


@subroutine
def cancel_tones(tones: Record, slopes: Array) -> None:
    for t in range(N_TONES):
        if tones.found[t]:
            phasor, turn = tones.phasor[t], complex(np.cos(tones.turn[t]), np.sin(tones.turn[t]))
            limit = tones.found[t]
            for i in range(len(slopes)):
                slopes[i] -= phasor.real
                nudge = tones.rate[t] * min(max(slopes[i], -limit), limit)
                tones.slip[t] -= nudge * phasor.imag / (phasor.real**2 + phasor.imag**2 + (_GONE * limit) ** 2)
                phasor = (phasor + nudge) * turn
            tones.phasor[t] = phasor


@inline
def _restless_level(slopes: Array) -> np.float32:
    """The mean slope, or zero if the signal ever rests."""
    total, calmest = np.float32(0), np.float32(np.inf)
    for first in range(0, TONE_TICKS, TONE_TICKS // 8):
        part = np.float32(0)
        for i in range(first, first + TONE_TICKS // 8):
            part += abs(slopes[np.uint64(i)])
        total, calmest = total + part, min(calmest, part)
    return np.float32(total / TONE_TICKS if 8 * calmest > _RESTLESS * total else 0)


@inline
def _lone_line(power: Array) -> int:
    """The strongest bin that stands alone, or zero."""
    best = 0
    for b in range(_LOWEST_BIN, _N_BINS - 1):
        if power[b] >= max(power[b - 1], power[b + 1]) and (best == 0 or power[b] > power[best]):
            rival = np.float32(0)
            for other in range(max(b - _NEIGHBOURS, 2), min(b + _NEIGHBOURS + 1, _N_BINS)):
                rival = max(rival, power[other] if abs(other - b) > _LOBE else np.float32(0))
            best = b if power[b] > _ALONE * rival else best
    return best


@inline
def _adopt(tones: Record, turn: float, size: float) -> None:
    slot = 0
    for t in range(N_TONES):
        if tones.found[t] and abs(tones.turn[t] - turn) * TONE_TICKS < 2 * np.pi * _LOBE:
            if size > abs(tones.phasor[t]):  # the same tone, which has outrun its phasor
                tones.turn[t], tones.found[t], tones.rate[t] = turn, size, _FIRST_RATE
            return
        slot = t if tones.found[t] < tones.found[slot] else slot
    if size > tones.found[slot]:
        tones.phasor[slot], tones.turn[slot], tones.found[slot], tones.rate[slot] = 0, turn, size, _FIRST_RATE


@subroutine
def search_for_tones(tones: Record, slopes: Array) -> float:
    """Check the tones, given the last TONE_TICKS slopes that they left. Returns their size from here on."""
    for t in range(N_TONES):
        if tones.found[t]:
            tones.turn[t] += (0.8 if tones.rate[t] == _RATE else 0.0) * tones.slip[t] / TONE_TICKS
            size = abs(tones.phasor[t])
            gone = size < _GONE * tones.found[t] or tones.turn[t] * TONE_TICKS < 2 * np.pi * (_LOWEST_BIN - 1)
            tones.found[t], tones.slip[t], tones.rate[t] = 0 if gone else max(size, tones.found[t]), 0, _RATE
    level, power = _restless_level(slopes), tones.spectrum
    if level:
        for i in range(TONE_TICKS):
            tones.clipped[i] = min(max(slopes[i] / level, np.float32(-_CLIP)), np.float32(_CLIP))
        for block in range(len(_TRANSFORM)):
            multiply(tones.clipped, _TRANSFORM[block], power[block * LANES :])
        for b in range(_N_BINS):
            power[b] = power[b] * power[b] + power[_N_BINS + b] * power[_N_BINS + b]
        b = _lone_line(power)
        if b:
            below, top, above = np.sqrt(power[b - 1]), np.sqrt(power[b]), np.sqrt(power[b + 1])
            between = 2 * (above - below) / (below + 2 * top + above)  # exact for a Hann window
            _adopt(tones, 2 * np.pi * (b + between) / TONE_TICKS, level * top)
    total = 0.0
    for t in range(N_TONES):
        total += tones.found[t]
    return total
