"""Where a beat could be: the ticks at which the smoothed signal bends more than at those around them."""

import numpy as np

from beatgraph.kernels.jit import Array, Record, inline
from beatgraph.kernels.learned.state import N_WAITING, RING

#: A tick's bend is known this many ticks later.
BEND_TICKS = 3
#: Ticks either side in which a candidate has no rival; fewer after it, if the look ahead is short.
APART = 8
# Smaller changes are the filter's own rounding: relative to the level, and absolute.
_ROUNDING, _TINY = 1e-11, 1e-25


@inline
def at(ring: Array, tick: int) -> np.float32:
    return ring[tick & (RING - 1)]


@inline
def sample_of(track: Record, tick: float) -> float:
    """The place in the raw signal that a tick shows."""
    return tick * track.samples_per_tick - track.lag


@inline
def known_at(track: Record, tick: int) -> int:
    """A tick is interpolated, so it is known at the first sample that is not before it."""
    return int(np.ceil(tick * track.samples_per_tick))


@inline
def nominate(track: Record, tick: int) -> None:
    track.waiting[track.n_found & (N_WAITING - 1)] = tick
    track.n_found += 1


@inline
def take_ticks(track: Record, smoothed: Array, first: int) -> None:
    """Extend the rings, and queue the candidates. `smoothed` starts with the sample before sample `first`."""
    tick, level, leader = track.n_ticks, track.last_level, track.leader
    per_tick, patience, last = track.samples_per_tick, track.patience, np.float64(first + len(smoothed) - 2)
    # The recent past stays in registers: reading it back from the rings would double the time.
    slope_1, slope_2 = at(track.slope, tick - 1), at(track.slope, tick - 2)
    newest = tick - 1 - BEND_TICKS
    bend_1, bend_2, bend_3 = at(track.bend, newest), at(track.bend, newest - 1), at(track.bend, newest - 2)
    envelope = at(track.envelope, newest)
    while tick * per_tick <= last:
        position = tick * per_tick
        sample = np.ceil(position)
        i = np.uint64(int(sample) - first)
        after = smoothed[i + np.uint64(1)]
        level, level_1 = after + (sample - position) * (smoothed[i] - after), level
        change = level - level_1
        slope = np.float32(change if abs(change) > _ROUNDING * abs(level) + _TINY else 0.0)
        rise = slope + slope_1 + slope_2
        newest = tick - BEND_TICKS
        bend = np.sqrt(abs(at(track.rise, newest) - rise))
        leader = newest if bend > envelope else leader
        half_envelope = max(max(bend_3, bend_2), max(bend_1, bend))
        envelope = max(half_envelope, track.half_envelope[tick & 3])
        track.half_envelope[tick & 3] = half_envelope
        track.slope[tick & (RING - 1)], track.rise[tick & (RING - 1)] = slope, rise
        track.bend[newest & (RING - 1)], track.envelope[newest & (RING - 1)] = bend, envelope
        if newest - leader == patience:
            nominate(track, leader)
        slope_1, slope_2, bend_1, bend_2, bend_3 = slope, slope_1, bend, bend_1, bend_2
        tick += 1
    track.n_ticks, track.last_level, track.leader = tick, level, leader


@inline
def bend_sign(track: Record, tick: int) -> np.float32:
    """+1 on a peak, -1 in a trough."""
    return np.float32(1 if at(track.rise, tick) >= at(track.rise, tick + BEND_TICKS) else -1)
