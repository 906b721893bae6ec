"""A candidate's shape, and how it compares with the recent candidates and the templates."""

import numpy as np

from beatgraph.kernels.dense import N_SHIFTS, multiply, slide
from beatgraph.kernels.jit import Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import BEND_TICKS, bend_at, bend_sign, on_tick
from beatgraph.kernels.learned.state import FINE_BEFORE, N_FINE, N_RECENT, N_SHAPE, N_TEMPLATES, SHAPE_BEFORE

f32 = np.float32
#: The first index of `windows`, `filters`, `match` and their like.
SLOPES, CHANGES = 0, 1
#: The lane of a sliding product in which a template's origin lies on the candidate.
NO_SHIFT = FINE_BEFORE - SHAPE_BEFORE
#: How much each tick of a shape counts.
EMPHASIS = (np.sin(np.pi * (np.arange(N_SHAPE) + 1) / (N_SHAPE + 1)) ** 1.5).astype(f32)
_TAPER = np.sqrt(EMPHASIS)
_HABIT = 0.1  # the correlation that a template gains by being the only kind so far, so that like beats stay together


@subroutine
def read_slopes(track: Record, c: Record, tick: int, look: int) -> None:
    """Make `c` the candidate at `tick`. Its slopes are centred between ticks, so that like beats look alike."""
    c.tick, c.look, c.size, c.sign = tick, look, bend_at(track, tick), bend_sign(track, tick)
    before, after = bend_at(track, tick - 1), bend_at(track, tick + 1)
    between = f32(0.5) * (after - before) / (f32(2) * c.size - before - after + f32(1e-30))
    c.between = min(max(between, f32(-0.5)), f32(0.5)) if look > BEND_TICKS else f32(0)
    window, changes = c.windows[SLOPES], c.windows[CHANGES]
    n_seen = min(FINE_BEFORE + look + 2, N_FINE + 2)
    for i in range(N_FINE + 8):
        changes[i] = 0
    for i in range(n_seen):
        changes[np.uint64(i)] = on_tick(track.slope, tick - FINE_BEFORE - 1 + i)
    steepest, sharpest = f32(1e-30), f32(0)
    for i in range(FINE_BEFORE - 4, FINE_BEFORE + 6):
        steepest, sharpest = max(steepest, abs(changes[i])), max(sharpest, abs(changes[i] - changes[i - 1]))
    c.gain, c.edge = f32(1) / steepest, np.sqrt(sharpest)
    early, late = max(-c.between, f32(0)) * c.gain, max(c.between, f32(0)) * c.gain
    middle = c.gain - early - late
    for i in range(N_FINE):
        slope = early * changes[i] + middle * changes[i + 1] + late * changes[i + 2]
        window[i] = min(max(slope, f32(-1e6)), f32(1e6))
    changes[0] = 0
    for i in range(1, N_FINE):
        changes[i] = window[i] - window[i - 1] if i < n_seen - 1 else f32(0)


@subroutine
def read_shape(c: Record) -> None:
    norm = f32(1e-12)
    for i in range(N_SHAPE):
        c.shape[i] = c.windows[SLOPES, NO_SHIFT + i] * _TAPER[i]
        norm += c.shape[i] * c.shape[i]
    scale = f32(1) / np.sqrt(norm)
    for i in range(N_SHAPE):
        c.shape[i] *= scale


@subroutine
def compare_with_recent(recent: Record, c: Record) -> None:
    multiply(c.shape, recent.shapes, c.likeness)
    twin, most = 0, f32(-1)
    for number in range(recent.n - 1, recent.n - 1 - N_RECENT, -1):
        # Old enough that what followed it is known, and young enough that the rings still hold that.
        slot = number & (N_RECENT - 1)
        age, likeness = c.tick - at(recent.tick, slot), at(c.likeness, slot)
        if age >= 500:
            break
        likeness = likeness if age > 45 else f32(-1)
        twin, most = slot if likeness > most else twin, max(most, likeness)
    c.twin = twin


@inline
def _match_one(templates: Record, c: Record, part: int | np.int64, k: int, n_taps: int) -> None:
    products, curve = c.products[part, k], c.curve
    slide(templates.filters[part, k, :n_taps], c.windows[part], products)
    for j in range(N_SHIFTS):
        curve[j] = products[j] * c.norms[j]
    lane, top = 0, curve[0]
    for j in range(1, N_SHIFTS):
        lane, top = j if curve[j] > top else lane, max(top, curve[j])
    between = f32(0)
    if 0 < lane < N_SHIFTS - 1:
        before, after = at(curve, lane - 1), at(curve, lane + 1)
        between = f32(0.5) * (after - before) / (f32(2) * top - before - after + f32(1e-12))
        top += f32(0.25) * (after - before) * between
    energy = templates.energy[part, k, n_taps - 1]
    c.match[part, k], c.shift[part, k] = top / np.sqrt(energy), f32(lane - NO_SHIFT) + between
    c.fit[part, k] = max(at(products, lane), f32(0)) / (energy * c.gain * templates.scale[k] + f32(1e-30))


@subroutine
def compare_with_templates(templates: Record, c: Record, part: int | np.int64) -> None:
    """Only as much of each template counts as has been seen of the candidate."""
    n_taps = min((SHAPE_BEFORE + c.look - 2) & -2, N_SHAPE)
    for i in range(N_FINE):
        c.squares[i] = c.windows[part, i] * c.windows[part, i]
    slide(EMPHASIS[:n_taps], c.squares, c.norms)
    for j in range(N_SHIFTS):
        c.norms[j] = f32(1) / np.sqrt(c.norms[j] + f32(0.02))
    kind, best = 0, f32(-1)
    for k in range(N_TEMPLATES):
        c.match[part, k] = c.shift[part, k] = c.fit[part, k] = 0
        if templates.weight[k]:
            _match_one(templates, c, part, k, n_taps)
            suits = c.match[part, k] + f32(_HABIT) * templates.weight[k] / templates.total
            kind, best = k if suits > best else kind, max(best, suits)
    if part == SLOPES:
        c.kind = kind
