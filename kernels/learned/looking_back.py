"""Shows the review the newest ticks of a stream."""

import numpy as np

from beatgraph.kernels.jit import Array, Record, inline, put, subroutine
from beatgraph.kernels.learned.candidates import on_tick
from beatgraph.kernels.review.layout import CELL_TICKS, WINDOW
from beatgraph.kernels.review.network import WINDOW_AT, run_network, scale_window


@subroutine
def look_back(track: Record, now: int, weights: Array, maps: Array) -> None:
    """Fill the maps, for the ticks up to `now`; with no weights, only the window. Before tick 0 all is flat."""
    first = now + 1 - WINDOW
    for i in range(WINDOW):
        put(maps, WINDOW_AT + 2 * i, on_tick(track.slope, first + i) if first + i >= 0 else np.float32(0))
    scale_window(maps)
    if len(weights):
        run_network(weights, maps)


@inline
def tick_of(track: Record, cell: int) -> int:
    return int(track.now + 1 - WINDOW + cell * CELL_TICKS + CELL_TICKS // 2)
