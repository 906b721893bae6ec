"""Piecewise quadratic functions of a segment's mean m, and GFPOP's operators on them.

A function is an array of pieces in order of m. Each runs from the `upto` of the one before to its own,
and is `weight * (m - centre)^2 + floor` there. This form, unlike expanded coefficients, loses no
precision however long a segment grows. An infinite `floor` is a range that no path reaches.
"""

import numpy as np

from beatgraph.kernels.jit import Array, Record, at, inline, multiply_add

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
_WIDE = FAR / 2  # a range that runs to an end of the domain, where values are too large to compare
_ROUNDING = 1e-12  # a relative step this small between two pieces is no step


@inline
def value(piece: Record, m: float) -> float:
    return multiply_add(piece.weight, (m - piece.centre) ** 2, piece.floor)


@inline
def lower_end(f: Array, i: int) -> float:
    return at(f, i - 1).upto if i else -FAR


@inline
def best_mean(f: Array, i: int) -> float:
    return min(max(at(f, i).centre, lower_end(f, i)), at(f, i).upto)


@inline
def _write(piece: Record, upto: float, source: Record, mean: float, floor: float, edge: int) -> None:
    """A constant piece of the cost after a change, from `source` at this `mean`."""
    piece.upto, piece.weight, piece.centre, piece.floor = upto, 0.0, 0.0, floor
    piece.previous_mean, piece.node, piece.edge = mean, source.node, edge


@inline
def change(f: Array, direction: int, gap: float, penalty: float, edge: int, out: Array) -> int:
    """Write the cost after an edge, and return its number of pieces: at the start of `out` going up, at its end down.

    That is the penalty plus the least f(u) with u <= m - gap (direction +1) or u >= m + gap (-1).
    Walks along x = direction * m. The running minimum follows f while f falls below it, and is flat otherwise.
    """
    up, last = direction > 0, len(f) - 1
    n = first = 0 if up else len(out) - 1
    lowest, lowest_at, lowest_piece, written = np.inf, 0.0, at(f, 0), -FAR
    for step in range(len(f)):
        i = step if up else last - step
        piece = at(f, i)
        if not piece.floor < lowest:
            continue
        near, far = (lower_end(f, i), piece.upto) if up else (-piece.upto, -lower_end(f, i))
        centre = direction * piece.centre
        bottom = min(max(centre, near), far)
        least = value(piece, direction * bottom)
        if least < lowest:
            crossing = near
            if value(piece, direction * near) > lowest + _ROUNDING * abs(lowest):
                crossing = min(max(centre - np.sqrt((lowest - piece.floor) / piece.weight), near), bottom)
            if written < crossing:
                upto = crossing + gap if up else -written - gap
                _write(at(out, n), upto, lowest_piece, lowest_at, lowest + penalty, edge)
                n += direction
            if crossing < bottom:  # the gap is tight: the piece itself, moved
                moved = at(out, n)
                _write(moved, bottom + gap if up else -crossing - gap, piece, np.nan, piece.floor + penalty, edge)
                moved.weight, moved.centre = piece.weight, piece.centre + direction * gap
                n += direction
            lowest, lowest_at, lowest_piece, written = least, direction * bottom, piece, bottom
    if written < FAR:
        _write(at(out, n), FAR if up else -written - gap, lowest_piece, lowest_at, lowest + penalty, edge)
        n += direction
    at(out, n - 1 if up else first).upto = FAR
    return abs(n - first)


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
def _clear_lead(p: Record, q: Record, low: float, high: float) -> float:
    """Below zero if q is clearly under p from `low` to `high`, above zero if clearly over it, else zero.

    A quadratic that has one sign at both ends keeps it in between, if its ends outweigh its curvature.
    """
    left, right = value(q, low) - value(p, low), value(q, high) - value(p, high)
    clear = (left * right > 0) & (abs(left + right) > abs(q.weight - p.weight) * (high - low) ** 2)
    return left if clear & (high - low < _WIDE) else 0.0


@inline
def minimum(f: Array, g: Array, out: Array) -> int:
    """Write the pointwise minimum to `out`, with f winning ties, and return its number of pieces."""
    n, i, j, low, latest = -1, 0, 0, -FAR, len(f)
    while low < FAR:
        p, q = at(f, i), at(g, j)
        next_p, next_q, high = p.upto <= q.upto, q.upto <= p.upto, min(p.upto, q.upto)
        lead = _clear_lead(p, q, low, high)
        from_g, upto, second = (lead < 0, high, high) if lead else _crossings(p, q, low, high)
        while True:
            if upto > low:
                # A piece that goes on is written over itself: cheaper than a branch that cannot be foreseen.
                source = ~j if from_g else i
                n, latest = n + (source != latest), source
                _copy(at(out, n), q if from_g else p)
                at(out, n).upto = low = upto
            if upto >= high:
                break
            from_g, upto, second = not from_g, second, high
        i, j = i + next_p, j + next_q
    return n + 1


@inline
def add_sample(piece: Record, sample: float, baseline: float) -> None:
    """Add (sample - m)^2, and take off the `baseline` that keeps all costs near zero."""
    miss, weight = sample - piece.centre, piece.weight + 1
    share = miss / weight
    piece.floor += piece.weight * miss * share - baseline
    piece.centre += share
    piece.weight = weight
