"""Where a beat could be: the ticks at which the smoothed signal bends more than at those around them."""

import numpy as np

from beatgraph.kernels.jit import Array, Record, at, inline
from beatgraph.kernels.learned.state import GROUP, N_WAITING, RING, TONE_TICKS
from beatgraph.kernels.learned.tones import cancel_tones, search_for_tones

#: A tick's bend is known this many ticks later.
BEND_TICKS = 3
#: Ticks before a candidate in which it has no rival. After it there are as many as a glance can see.
APART = 8
# Smaller changes are the filter's own rounding: relative to the level, and absolute.
_ROUNDING, _TINY = 1e-11, 1e-25
_NOTCHED = 1e-6  # of the raw signal's swing: what the notches leave of a hum that was rounded to single precision


@inline
def on_tick(ring: Array, tick: int) -> np.float32:
    return at(ring, GROUP + (tick & (RING - 1)))


@inline
def bend_at(track: Record, tick: int) -> np.float32:
    return on_tick(track.bend, tick + BEND_TICKS)


@inline
def envelope_at(track: Record, tick: int) -> np.float32:
    return on_tick(track.envelope, tick + BEND_TICKS)


@inline
def swing_before(track: Record, tick: int) -> np.float32:
    """The root of the largest rise or fall over nine ticks, of those that end in the ten ticks up to this one."""
    newest, rise, largest = GROUP + (tick & (RING - 1)), track.rise, np.float32(0)
    for i in range(newest - 9, newest + 1):
        largest = _larger(largest, abs(at(rise, i) + at(rise, i - 3) + at(rise, i - 6)))
    return np.sqrt(largest)


@inline
def tone_at(track: Record, tick: int) -> np.float32:
    """The size of the steady tones that were being taken out of the slopes."""
    return at(track.tones.level, (tick & (RING - 1)) // TONE_TICKS)


@inline
def roughness_at(track: Record, tick: int) -> np.float32:
    return at(track.roughness, (tick & (RING - 1)) // TONE_TICKS)


@inline
def sample_of(track: Record, tick: float) -> float:
    """The place in the raw signal that a tick shows."""
    return tick * track.samples_per_tick - track.lag


@inline
def tick_at(track: Record, sample: float) -> float:
    """The inverse of `sample_of`."""
    return (sample + track.lag) / track.samples_per_tick


@inline
def known_at(track: Record, tick: int) -> int:
    """A tick is interpolated, so it is known at the first sample that is not before it."""
    return int(np.ceil(tick * track.samples_per_tick))


@inline
def nominate(track: Record, tick: int) -> None:
    track.waiting[track.n_found & (N_WAITING - 1)] = tick
    track.n_found += 1


@inline
def _interpolate(track: Record, smoothed: Array, first: int, n: int) -> None:
    levels, per_tick = track.levels, track.samples_per_tick
    tick, origin = np.float64(track.n_ticks), np.float64(first)
    for k in range(n):
        position = (tick + k) * per_tick
        sample = np.ceil(position)
        i = np.uint64(np.int64(sample - origin))
        after = smoothed[i + np.uint64(1)]
        levels[k + 1] = after + (sample - position) * (smoothed[i] - after)


@inline
def _extend_rings(track: Record, place: int, n: int) -> None:
    """Each pass is vector code, over whole GROUPs of ticks. What it writes past the n-th is never read."""
    levels, slope, rise, bend, envelope = track.levels, track.slope, track.rise, track.bend, track.envelope
    n_new, n, floor = n, (n + GROUP - 1) & -GROUP, track.floor
    for k in range(n):
        change = levels[k + 1] - levels[k]
        slope[np.uint64(place + k)] = change if abs(change) > _ROUNDING * abs(levels[k + 1]) + floor else 0.0
    if track.tones.level[(place - GROUP) // TONE_TICKS]:
        cancel_tones(track.tones, slope[place : place + n_new])
    for i in range(place, place + n):
        rise[np.uint64(i)] = at(slope, i) + at(slope, i - 1) + at(slope, i - 2)
    for i in range(place, place + n):
        bend[np.uint64(i)] = np.sqrt(abs(at(rise, i - BEND_TICKS) - at(rise, i)))
    for i in range(place, place + n):
        largest = at(bend, i)
        for ticks in range(1, APART):
            largest = _larger(largest, at(bend, i - ticks))
        envelope[np.uint64(i)] = largest


@inline
def _larger(a: np.float32, b: np.float32) -> np.float32:
    return a if a > b else b


@inline
def _queue_candidates(track: Record, place: int, n: int) -> None:
    leader, n_found, patience, first = track.leader, track.n_found, track.patience, track.n_ticks - BEND_TICKS
    for k in range(n):
        leader = first + k if at(track.bend, place + k) > at(track.envelope, place + k - 1) else leader
        track.waiting[n_found & (N_WAITING - 1)] = leader
        n_found += first + k - leader == patience
    track.leader, track.n_found = leader, n_found


@inline
def _steady_swing(raw: Array, newest: int) -> float:
    """How far the raw signal moves in every few samples, which no lone spike can raise."""
    least, mask = np.inf, len(raw) - 1
    for i in range(newest, newest - 12, -4):
        here = at(raw, i & mask)
        least = min(least, abs(here - at(raw, (i - 1) & mask)) + abs(here - at(raw, (i - 2) & mask)))
    return least


@inline
def take_ticks(track: Record, raw: Array, smoothed: Array, first: int) -> None:
    """Extend the rings, and queue the candidates. `smoothed` starts with the sample before sample `first`."""
    last = first + len(smoothed) - 2
    stop = int(last / track.samples_per_tick) + 2
    while (stop - 1) * track.samples_per_tick > last:
        stop -= 1
    while track.n_ticks < stop:
        start = track.n_ticks & (RING - 1)
        if start == 0:
            for ring in (track.slope, track.rise, track.bend, track.envelope):
                for i in range(GROUP):
                    ring[i] = ring[RING + i]
        if start % TONE_TICKS == 0:
            heard = slice(GROUP + (start or RING) - TONE_TICKS, GROUP + (start or RING))
            track.tones.level[start // TONE_TICKS] = search_for_tones(track.tones, track.slope[heard])
            swing = _steady_swing(raw, known_at(track, track.n_ticks))
            track.floor, track.roughness[start // TONE_TICKS] = _TINY + _NOTCHED * swing, swing
        n = min(stop - track.n_ticks, TONE_TICKS - start % TONE_TICKS, len(track.levels) - 1)
        _interpolate(track, smoothed, first, n)
        _extend_rings(track, GROUP + start, n)
        _queue_candidates(track, GROUP + start, n)
        track.n_ticks, track.levels[0] = track.n_ticks + n, track.levels[n]


@inline
def bend_sign(track: Record, tick: int) -> np.float32:
    """+1 on a peak, -1 in a trough."""
    return np.float32(1 if on_tick(track.rise, tick) >= on_tick(track.rise, tick + BEND_TICKS) else -1)
