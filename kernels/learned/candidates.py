"""Where a beat could be: the ticks at which the smoothed signal bends more than at those around them."""

import numpy as np

from beatgraph.kernels.jit import Array, Record, inline
from beatgraph.kernels.learned.state import N_WAITING, RING

#: A tick's bend is known this many ticks later.
BEND_TICKS = 3
_APART = 8  # ticks either side in which a candidate has no rival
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
def _record(track: Record, tick: int, level: float) -> np.float32:
    change = level - track.last_level
    track.last_level = level
    slope = np.float32(change if abs(change) > _ROUNDING * abs(level) + _TINY else 0.0)
    rise = slope + at(track.slope, tick - 1) + at(track.slope, tick - 2)
    bend = np.sqrt(abs(at(track.rise, tick - BEND_TICKS) - rise))
    envelope = bend
    for back in range(1, _APART):
        envelope = max(envelope, at(track.bend, tick - BEND_TICKS - back))
    track.slope[tick & (RING - 1)] = slope
    track.rise[tick & (RING - 1)] = rise
    track.bend[(tick - BEND_TICKS) & (RING - 1)] = bend
    track.envelope[(tick - BEND_TICKS) & (RING - 1)] = envelope
    return bend


@inline
def nominate_leader(track: Record) -> None:
    if track.leader_bend > 0:
        track.waiting[track.n_found & (N_WAITING - 1)] = track.leader
        track.n_found += 1
        track.leader_bend = 0


@inline
def take_tick(track: Record, level: float) -> None:
    """Append the next tick's level, and queue a candidate if one has stood unrivalled for long enough."""
    bend = _record(track, track.tick, level)
    tick = track.tick - BEND_TICKS
    track.tick += 1
    leads = bend > at(track.envelope, tick - 1)
    track.leader = tick if leads else track.leader
    track.leader_bend = bend if leads else track.leader_bend
    if tick - track.leader == min(_APART, track.look - BEND_TICKS):
        nominate_leader(track)


@inline
def bend_sign(track: Record, tick: int) -> np.float32:
    """+1 on a peak, -1 in a trough."""
    return np.float32(1 if at(track.rise, tick) >= at(track.rise, tick + BEND_TICKS) else -1)
