"""Piecewise quadratic functions of a segment's mean m, and GFPOP's operators on them.

A function is an array of pieces in order of m. Each runs from the `upto` of the one before to its own,
and is `weight * (m - centre)^2 + floor` there. This form, unlike expanded coefficients, loses no
precision however long a segment grows. An infinite `floor` is a range that no path reaches.
"""

import numpy as np

from beatgraph.kernels.jit import Array, Record, inline

PIECE = np.dtype(
    [
        ("upto", np.float64),
        ("weight", np.float64),
        ("centre", np.float64),
        ("floor", np.float64),
        ("previous_mean", np.float64),  # for a change made this step; NaN where the gap is tight
        ("node", np.int32),  # where the segment began; for a change made this step, where the last one did
        ("edge", np.int32),  # the edge taken this step, or -1
    ],
    align=True,
)
#: The ends of every function's domain: finite, so that midpoints exist, and beyond any sample.
FAR = 1e40
_ROUNDING = 1e-12  # a relative step this small between two pieces is no step


@inline
def value(piece: Record, m: float) -> float:
    return piece.weight * (m - piece.centre) ** 2 + piece.floor


@inline
def lower_end(f: Array, i: int) -> float:
    return f[i - 1].upto if i else -FAR


@inline
def best_mean(f: Array, i: int) -> float:
    return min(max(f[i].centre, lower_end(f, i)), f[i].upto)


@inline
def _write(piece: Record, upto: float, source: Record, mean: float, floor: float, shift: float, edge: int) -> None:
    """A piece of the cost after a change: constant if `mean` is the mean before it, `source` moved if that is NaN."""
    tight = np.isnan(mean)
    piece.upto, piece.floor, piece.previous_mean = upto, floor, mean
    piece.weight, piece.centre = (source.weight, source.centre + shift) if tight else (0.0, 0.0)
    piece.node, piece.edge = source.node, edge


@inline
def change(f: Array, direction: int, gap: float, penalty: float, edge: int, out: Array) -> int:
    """Write the cost after an edge to `out`, and return its number of pieces.

    That is the penalty plus the least f(u) with u <= m - gap (direction +1) or u >= m + gap (-1).
    Walks along x = direction * m. The running minimum follows f while f falls below it, and is flat otherwise.
    """
    n, last = 0, len(f) - 1
    lowest, lowest_at, lowest_piece = np.inf, 0.0, 0
    near = written = -FAR
    for step in range(len(f)):
        i = step if direction > 0 else last - step
        piece = f[i]
        far = piece.upto if direction > 0 else -lower_end(f, i)
        centre = direction * piece.centre
        bottom = min(max(centre, near), far)
        least = piece.weight * (bottom - centre) ** 2 + piece.floor
        if least < lowest:
            crossing = near
            if piece.weight * (near - centre) ** 2 + piece.floor > lowest + _ROUNDING * abs(lowest):
                crossing = min(max(centre - np.sqrt((lowest - piece.floor) / piece.weight), near), bottom)
            if written < crossing:
                _write(out[n], crossing, f[lowest_piece], lowest_at, lowest + penalty, 0.0, edge)
                n += 1
            if crossing < bottom:
                _write(out[n], bottom, piece, np.nan, piece.floor + penalty, direction * gap, edge)
                n += 1
            lowest, lowest_at, lowest_piece, written = least, direction * bottom, i, bottom
        near = far
    if written < FAR:
        _write(out[n], FAR, f[lowest_piece], lowest_at, lowest + penalty, 0.0, edge)
        n += 1
    if direction > 0:
        for i in range(n - 1):
            out[i].upto += gap
    else:
        _mirror(out[:n], gap, out[n])
    return n


@inline
def _mirror(f: Array, gap: float, spare: Record) -> None:
    """Put pieces that were written along -m in order of m, and move them down by `gap`."""
    last = len(f) - 1
    for i in range(last, 0, -1):
        f[i].upto = -f[i - 1].upto - gap
    f[0].upto = FAR
    for i in range(len(f) // 2):
        _copy(spare, f[i])
        _copy(f[i], f[last - i])
        _copy(f[last - i], spare)


@inline
def _copy(to: Record, piece: Record) -> None:
    to.upto, to.weight, to.centre, to.floor = piece.upto, piece.weight, piece.centre, piece.floor
    to.previous_mean, to.node, to.edge = piece.previous_mean, piece.node, piece.edge


@inline
def _crossings(p: Record, q: Record, low: float, high: float) -> tuple[bool, float, float]:
    """Whether q is below p at `low`, and the next two means at which that flips, or `high` where it does not."""
    # Measured from p's centre, q - p = a x^2 - 2 b x + c.
    apart = q.centre - p.centre
    a, b = q.weight - p.weight, q.weight * apart
    c = b * apart + q.floor - p.floor
    left, right = low - p.centre, high - p.centre
    half_slope_left, half_slope_right = a * left - b, a * right - b
    below_left, below_right = (half_slope_left - b) * left + c < 0, (half_slope_right - b) * right + c < 0
    discriminant = b * b - a * c
    may_turn_back = (half_slope_left * half_slope_right < 0) & (below_left == (a < 0)) & (discriminant > 0)
    if not ((below_left != below_right) | may_turn_back):  # the usual case, and that of any infinite floor
        return below_left, high, high
    stable = b + np.copysign(np.sqrt(max(discriminant, 0.0)), b)
    near, far = c / stable if stable else 0.0, stable / a if a else np.inf
    first, second = p.centre + min(near, far), p.centre + max(near, far)
    if below_left == below_right:
        return below_left, min(first, high), min(second, high)
    return below_left, min(second if a != 0 and below_left == (a > 0) else first, high), high


@inline
def minimum(f: Array, g: Array, out: Array) -> int:
    """Write the pointwise minimum to `out`, with f winning ties, and return its number of pieces."""
    one = np.uint64(1)  # unsigned indices spare Numba its test for negative ones
    n, i, j, low, latest = np.uint64(0), np.uint64(0), np.uint64(0), -FAR, len(f)
    while low < FAR:
        p, q = f[i], g[j]
        high = min(p.upto, q.upto)
        from_g, upto, second = _crossings(p, q, low, high)
        while True:
            if upto > low:
                # A piece that goes on is written over itself: cheaper than a branch that cannot be foreseen.
                source = ~int(np.int64(j)) if from_g else int(np.int64(i))
                n, latest = n + np.uint64(source != latest), source
                _copy(out[n - one], q if from_g else p)
                out[n - one].upto = low = upto
            if upto >= high:
                break
            from_g, upto, second = not from_g, second, high
        i += np.uint64(p.upto <= high)
        j += np.uint64(q.upto <= high)
    return int(np.int64(n))


@inline
def add_sample(piece: Record, sample: float, baseline: float) -> None:
    """Add (sample - m)^2, and take off the `baseline` that keeps all costs near zero."""
    miss, weight = sample - piece.centre, piece.weight + 1
    share = miss / weight
    piece.floor += piece.weight * miss * share - baseline
    piece.centre += share
    piece.weight = weight
