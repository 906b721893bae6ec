"""What the networks are told about a candidate.

Every feature is free of the signal's unit, offset and sign: slopes are scaled by the candidate's steepest
one and turned so that it is a peak, and sizes and times appear only as a `contrast` of two. What lies
beyond the look ahead reads as zero, so one model serves every delay. The quick network reads the first
N_QUICK features. Changing any of them means a new weights version, and training again.
"""

import numpy as np

from beatgraph.kernels.jit import Array, Real, Record, inline, subroutine
from beatgraph.kernels.learned.candidates import BEND_TICKS, at, bend_at, bend_sign, envelope_at, sample_of
from beatgraph.kernels.learned.dense import multiply
from beatgraph.kernels.learned.memory import beat_slot, other_slot
from beatgraph.kernels.learned.state import (
    FINE_BEFORE,
    N_BEATS,
    N_FINE,
    N_QUICK,
    N_SHAPE,
    SHAPE_FROM,
    TEMPLATE,
)

f32 = np.float32
_BIN = 8  # ticks in one value of the envelope
_FIRST_BIN = 10  # ticks from a candidate to the nearest bin, which leaves out its own QRS complex
_TAPER = np.sin(np.pi * (np.arange(N_SHAPE) + 0.5) / N_SHAPE).astype(f32) ** f32(0.75)


@inline
def contrast(a: Real, b: Real) -> np.float32:
    """From -1 when `a` is far below `b` to +1 when it is far above. Both are positive or zero."""
    return (f32(a) - f32(b)) / (f32(a) + f32(b) + f32(1e-30))


@inline
def _squash(x: Real) -> np.float32:
    return f32(3) * f32(x) / (f32(1) + abs(f32(x)))


@inline
def _put(features: Array, k: int, value: Real) -> int:
    features[k] = value
    return k + 1


@inline
def _envelope_near(track: Record, c: Record, tick: int) -> np.float32:
    """The envelope around `tick` beside the candidate's size; zero where that is out of sight."""
    last = tick + _BIN // 2
    if not c.tick - 400 < last <= c.tick + c.look - BEND_TICKS:
        return f32(0)
    return f32(1) + contrast(envelope_at(track, last), c.size)


@inline
def _read_slopes(track: Record, c: Record) -> None:
    """The slopes around the candidate, centred between ticks so that like beats look alike."""
    before, after = bend_at(track, c.tick - 1), bend_at(track, c.tick + 1)
    between = f32(0)
    if c.look > BEND_TICKS:
        between = f32(0.5) * (after - before) / (f32(2) * c.size - before - after + f32(1e-30))
        between = min(max(between, f32(-0.5)), f32(0.5))
    window, first = c.window, c.tick - FINE_BEFORE
    for i in range(N_FINE + 2):
        window[i] = at(track.slope, first + i) if i - FINE_BEFORE <= c.look else f32(0)
    steepest = f32(1e-30)
    for i in range(FINE_BEFORE - 5, FINE_BEFORE + 7):
        steepest = max(steepest, abs(window[i]))
    c.gain = f32(1) / steepest
    early, late = max(-between, f32(0)) * c.gain, max(between, f32(0)) * c.gain
    middle = c.gain - early - late
    for i in range(N_FINE):
        slope = early * window[i] + middle * window[i + 1] + late * window[i + 2]
        window[i] = min(max(slope, f32(-1e6)), f32(1e6))
    for i in range(N_FINE):
        c.features[i] = _squash(c.sign * window[i])


@inline
def _compare_shape(memory: Record, c: Record) -> None:
    norm = f32(1e-12)
    for i in range(N_SHAPE):
        c.shape[i] = c.window[SHAPE_FROM + i] * _TAPER[i]
        norm += c.shape[i] * c.shape[i]
    scale = f32(1) / np.sqrt(norm)
    for i in range(N_SHAPE):
        c.shape[i] *= scale
    multiply(c.shape, memory.shapes, c.likeness)


@inline
def _most_alike(c: Record, first: int, stop: int) -> int:
    best, most = first, c.likeness[first]
    for slot in range(first + 1, stop):
        best = slot if c.likeness[slot] > most else best
        most = max(most, c.likeness[slot])
    return best


@inline
def _raw_range(track: Record, raw: Array, c: Record) -> float:
    """Hum and pacing spikes are far larger in the raw signal than in the smoothed one."""
    centre, half = int(sample_of(track, c.tick)), int(2.5 * track.samples_per_tick)
    low = high = raw[centre & (len(raw) - 1)]
    for i in range(centre - half, centre + half + 1):
        low, high = min(low, raw[i & (len(raw) - 1)]), max(high, raw[i & (len(raw) - 1)])
    return high - low


@inline
def measure_clutter(track: Record, c: Record) -> np.float32:
    """Sets the candidate's `clutter`, and returns the largest envelope of that stretch."""
    loudest, total = f32(0), f32(0)
    for b in range(24):
        level = envelope_at(track, c.tick - _FIRST_BIN - _BIN * b)
        loudest, total = max(loudest, level), total + level
    # Two bins' worth of doubt keep it from reading as zero at the start, when there is no past to look at.
    c.clutter = (total / c.size + f32(1.2)) / f32(min(max(c.tick - _FIRST_BIN, 0) / _BIN, 24) + 2)
    return loudest


@subroutine
def describe_quickly(track: Record, memory: Record, raw: Array, c: Record, loudest: Real) -> None:
    c.sign = bend_sign(track, c.tick)
    _read_slopes(track, c)
    _compare_shape(memory, c)
    last = beat_slot(memory, 0)
    beat, other = _most_alike(c, 0, N_BEATS), _most_alike(c, N_BEATS, TEMPLATE)
    c.twin, ahead = beat, f32(0)
    for ticks in range(c.look - BEND_TICKS, _FIRST_BIN + 2, -_BIN):
        ahead = max(ahead, envelope_at(track, c.tick + ticks))
    c.sharpness = _raw_range(track, raw, c) * c.gain

    f, k = c.features, N_FINE
    k = _put(f, k, 2 * contrast(c.look, 20))
    k = _put(f, k, contrast(min(c.tick, 1000) + BEND_TICKS, 60))
    k = _put(f, k, contrast(min(memory.n_beats, 16), 3))
    k = _put(f, k, 2 * contrast(c.since_beat, 50))
    k = _put(f, k, 3 * contrast(c.since_beat, memory.median_rr))
    k = _put(f, k, 3 * contrast(c.since_beat, memory.since_beat[last]))
    k = _put(f, k, 3 * contrast(c.since_beat, memory.since_beat[other]))
    k = _put(f, k, 3 * contrast(memory.median_rr, 90))
    k = _put(f, k, 4 * memory.rr_spread)
    for slot in (last, beat, other, np.int64(TEMPLATE)):
        k = _put(f, k, c.likeness[slot] * abs(c.likeness[slot]))
        k = _put(f, k, _squash(2 * contrast(c.size, memory.size[slot])))
    k = _put(f, k, _squash(2 * contrast(c.size, loudest)))
    k = _put(f, k, 3 * contrast(1, c.clutter))
    k = _put(f, k, 2 * contrast(c.size, ahead))
    k = _put(f, k, 4 * memory.certainty - 3)
    k = _put(f, k, 4 * memory.chance[last] - 3)
    k = _put(f, k, 3 * contrast(c.size * c.size * c.gain, 3))
    _put(f, k, 3 * contrast(c.sharpness, 3))


@inline
def _surroundings(track: Record, c: Record, k: int) -> int:
    """Two seconds of envelope before the candidate, what can be seen after it, and the slow waves nearby."""
    f, in_sight = c.features, c.look - BEND_TICKS
    for b in range(30):
        k = _put(f, k, 2 * contrast(envelope_at(track, c.tick - _FIRST_BIN - _BIN * b), c.size) + f32(0.5))
    for b in range(9):
        first = _FIRST_BIN - 4 + _BIN * b
        level = envelope_at(track, c.tick + min(first + _BIN - 1, in_sight))
        k = _put(f, k, 2 * contrast(level, c.size) + 2 if first <= in_sight else 0)
    for i in range(16):
        k = _put(f, k, _squash(c.sign * c.gain * at(track.rise, c.tick - FINE_BEFORE - 3 * i)))
    for i in range(16):
        ticks = N_FINE - FINE_BEFORE + 3 * (i + 1)
        k = _put(f, k, _squash(c.sign * c.gain * at(track.rise, c.tick + ticks)) if ticks <= c.look else 0)
    return k


@inline
def _history(memory: Record, c: Record, k: int) -> int:
    f = c.features
    for back in range(N_BEATS):
        slot = beat_slot(memory, back)
        k = _put(f, k, c.likeness[slot] * abs(c.likeness[slot]))
        k = _put(f, k, _squash(2 * contrast(c.size, memory.size[slot])))
        k = _put(f, k, _squash(3 * contrast(c.since_beat, memory.since_beat[slot])))
        k = _put(f, k, 2 * memory.chance[slot] - f32(1.5))
    for back in range(4):
        slot = other_slot(memory, back)
        k = _put(f, k, c.likeness[slot])
        k = _put(f, k, _squash(2 * contrast(c.size, memory.size[slot])))
        k = _put(f, k, 2 * contrast(min(c.tick - memory.tick[slot], 400) + BEND_TICKS, 40))
        k = _put(f, k, 3 * np.sqrt(memory.chance[slot]))
    return k


@inline
def _rhythm(track: Record, memory: Record, c: Record, k: int) -> int:
    """Whether a beat is expected now, and whether there was or will be one where it is expected."""
    f, rr = c.features, memory.steady_rr
    for ticks in (-2 * memory.median_rr, -1 * memory.median_rr, 1 * memory.median_rr):
        k = _put(f, k, 2 * _envelope_near(track, c, c.tick + int(ticks)))
    k = _put(f, k, 2 * _envelope_near(track, c, c.tick + int(memory.median_rr - c.since_beat)))
    k = _put(f, k, _squash(4 * contrast(c.since_beat, rr)))
    k = _put(f, k, _squash(4 * contrast(memory.median_rr, rr)))
    for back in range(4):
        cycles = min(c.tick - memory.tick[beat_slot(memory, back)], 2000) / rr
        k = _put(f, k, 4 * abs(cycles - np.floor(cycles + 0.5)) - 1)
    return k


@inline
def _template_match(memory: Record, c: Record, k: int) -> int:
    """The average beat's core, and how well it fits at each place from 80 ms before to 140 ms after."""
    f, first, width = c.features, 6, 12
    for i in range(width):
        k = _put(f, k, 3 * c.sign * memory.shapes[first + i, TEMPLATE])
    for group in range(N_FINE - width + 1):
        fit, energy = f32(0), f32(0.05)
        for i in range(width):
            fit += c.window[group + i] * memory.shapes[first + i, TEMPLATE]
            energy += c.window[group + i] * c.window[group + i]
        k = _put(f, k - group % 2, max(fit * abs(fit) / energy, f[k - 1] if group % 2 else f32(-1)))
    return k


@subroutine
def describe_fully(track: Record, memory: Record, c: Record) -> int:
    """Add the careful network's features to the quick one's. Returns how many there are in all."""
    k = _surroundings(track, c, N_QUICK)
    k = _history(memory, c, k)
    k = _rhythm(track, memory, c, k)
    return _template_match(memory, c, k)
