"""Features that tell a ventricular run from a moving electrode.

In a run each wave repeats the one before, and the heart's normal complexes are gone. When an electrode moves, the
normal complexes go on, as small sharp notches in the swings of the baseline.
"""

import numpy as np

from beatgraph.kernels.dense import N_SHIFTS, slide
from beatgraph.kernels.jit import Array, Record, inline, subroutine
from beatgraph.kernels.kinds.state import BEFORE, N_WINDOW
from beatgraph.kernels.learned.candidates import on_tick
from beatgraph.kernels.learned.features import append, squash

f32 = np.float32
_N_TAPS = 16  # ticks of the normal complex that are looked for
_ONES = np.ones(_N_TAPS, f32)
#: The blocks of N_SHIFTS places in a beat's window that lie before its complex, on it, and after it.
_ZONES = ((0, 2), (2, 3), (3, 5))
_FIRST_PLACE = 4  # the bends start this late, which centres the middle block on the peak
_TINY = f32(1e-30)
#: How many ticks a peak may be placed from where it was in the other beat.
SLACK = 2


@subroutine
def describe_repetition(ring: Array, first: int, stop: int, lag: int, features: Array, k: int) -> int:
    """Append how like these ticks are to those about `lag` earlier, in shape and in size. Zeros if there are none."""
    best, ratio = f32(0), f32(0)
    for shift in range(lag - SLACK, lag + SLACK + 1 if stop > first else 0, SLACK):
        both, own, other = 0.0, 1e-100, 1e-100
        for tick in range(first, stop, 2):
            a, b = float(on_tick(ring, tick)), float(on_tick(ring, tick - shift))
            both, own, other = both + a * b, own + a * a, other + b * b
        if both > best * np.sqrt(own * other):
            best, ratio = f32(both / np.sqrt(own * other)), f32(abs(own - other) / (own + other))
    k = append(features, k, f32(-1) * np.log(f32(1.02) - min(best, f32(1))))
    return append(features, k, squash(f32(3) * ratio))


@inline
def describe_normal_complexes(history: Record, lead: Record, k: int) -> int:
    """Append how well the normal complex matches before the beat, on it and after it, and at what size.

    It compares bends, in which a narrow complex stands out from a far taller swing.
    """
    bends, squares, taps, products = history.levels[0], history.levels[1], history.taps[:_N_TAPS], history.products
    energy = f32(1e-6)
    for i in range(_N_TAPS):
        taps[i] = lead.normal[BEFORE - _N_TAPS // 2 + i + 1] - lead.normal[BEFORE - _N_TAPS // 2 + i]
        energy += taps[i] * taps[i]
    for i in range(_FIRST_PLACE):
        bends[i] = squares[i] = 0
    for i in range(_FIRST_PLACE, N_WINDOW):
        bends[i] = lead.beat[i - _FIRST_PLACE + 1] - lead.beat[i - _FIRST_PLACE]
        squares[i] = bends[i] * bends[i]
    for zone in range(len(_ZONES)):
        first, stop = _ZONES[zone]
        match, fit = f32(0), f32(0)
        for block in range(first, stop):
            slide(taps, bends[block * N_SHIFTS :], products[0])
            slide(_ONES, squares[block * N_SHIFTS :], products[1])
            for j in range(N_SHIFTS):
                squared = products[0, j] * abs(products[0, j]) / (energy * (products[1, j] + f32(1e-4)))
                if squared > match:
                    match, fit = squared, products[0, j] / energy
        k = append(history.features, k, 4 * match * match - 1)
        k = append(history.features, k, squash(np.log(fit + _TINY) + lead.own_size - lead.size))
    return k
