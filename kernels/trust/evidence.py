"""What the network is told at a beat. Nothing depends on unit, offset or sign, and no tick after `now` is read."""

import numpy as np

from beatgraph.kernels.jit import Array, Real, Record, at, inline, subroutine
from beatgraph.kernels.kinds.state import BEFORE, INTERVAL
from beatgraph.kernels.learned.candidates import BEND_TICKS, on_tick, roughness_at, tone_at
from beatgraph.kernels.learned.features import contrast, put, squash, versus
from beatgraph.kernels.learned.judging import chance_of
from beatgraph.kernels.learned.memory import slot_of
from beatgraph.kernels.learned.state import N_RECENT, TONE_TICKS
from beatgraph.kernels.review.layout import CELL_TICKS, N_CELLS, WINDOW

f32 = np.float32
# In ticks: from a peak to the edges of its complex, to the end of its T wave, and what counts as lately.
_QRS, _T_WAVE, _LATELY = 10, 50, 312
_STRETCH = 16  # ticks over which quiet is measured
_RATE_BEATS = 8
_SAME_BEAT, _PEAK_CELLS = 3, 4  # cells either side
_TINY = f32(1e-30)


@inline
def _near(a: Real, b: Real) -> np.float32:
    return squash(f32(5) * contrast(a, b))


@inline
def _apart(a: Real, b: Real) -> np.float32:
    """Keenest where the two are within a few percent."""
    return f32(0.7) * np.log(abs(contrast(a, b)) + f32(0.004)) + f32(2.3)


@inline
def _log_ratio(a: Real, b: Real) -> np.float32:
    return squash(f32(0.5) * (np.log(f32(a) + _TINY) - np.log(f32(b) + _TINY)))


@inline
def rr_before(trust: Record, back: int) -> np.float32:
    """The interval that ends `back` beats before the newest; the oldest known one stands in for any before it."""
    return f32(trust.rr[slot_of(max(trust.n - 1 - back, min(trust.n - 1, 1)))])


@inline
def _median_rr(trust: Record) -> np.float32:
    median, least = f32(0), f32(np.inf)
    for i in range(1, _RATE_BEATS + 1):
        distance = f32(0)
        for j in range(1, _RATE_BEATS + 1):
            distance += abs(rr_before(trust, i) - rr_before(trust, j))
        median, least = rr_before(trust, i) if distance < least else median, min(distance, least)
    return median


@subroutine
def describe_intervals(trust: Record, k: int) -> int:
    f, rr, last, median = trust.evidence, rr_before(trust, 0), rr_before(trust, 1), _median_rr(trust)
    k = put(f, k, f32(trust.n == 1))
    k = put(f, k, 2 * contrast(trust.n, 6))
    for own, usual in ((rr, 90), (rr, 400), (median, 90)):
        k = put(f, k, 3 * contrast(own, usual))
    for own in (rr, rr + last):
        k = put(f, k, _near(own, median))
        k = put(f, k, _near(own, 2 * median))
    for back in range(1, 4):
        k = put(f, k, _near(rr, rr_before(trust, back)))
        k = put(f, k, _apart(rr, rr_before(trust, back)))
    closest, change, small, n = f32(2), f32(0), f32(0), max(min(trust.n - 2, 16), 1)
    for back in range(1, n + 1):
        step = _apart(rr_before(trust, back - 1), rr_before(trust, back))
        closest, change, small = min(closest, _apart(rr, rr_before(trust, back))), change + step, small + (step < -0.5)
    return put(f, put(f, put(f, k, closest), change / n), 3 * small / n - 1)


@subroutine
def largest(ring: Array, first: int, stop: int) -> np.float32:
    top = f32(0)
    for tick in range(first, stop):
        top = max(top, abs(on_tick(ring, tick)))
    return top


@subroutine
def activity(ring: Array, first: int, stop: int) -> tuple[np.float32, np.float32]:
    """The mean size of the values, and the share of them that are not zero."""
    total, moving, n = f32(0), f32(0), f32(max(stop - first, 1))
    for tick in range(first, stop):
        total, moving = total + abs(on_tick(ring, tick)), moving + f32(on_tick(ring, tick) != 0)
    return total / n, moving / n


@inline
def beat_size(ring: Array, peak: int, now: int) -> np.float32:
    return largest(ring, max(peak - _QRS + BEND_TICKS, 0), min(peak + _QRS + BEND_TICKS, now + 1))


@subroutine
def _unlikeness(slope: Array, peak: int, now: int, normal: Array) -> np.float32:
    """From the correlation of a complex with the normal one, at the best of five shifts."""
    best, gain = f32(-1), f32(1) / (beat_size(slope, peak, now) + _TINY)
    for shift in range(-2, 3):
        both = mine = theirs = f32(0)
        for i in range(max(-_QRS, -peak), min(_QRS, now + 1 - peak)):
            a, b = gain * on_tick(slope, peak + i), at(normal, BEFORE + shift + i)
            both, mine, theirs = both + a * b, mine + a * a, theirs + b * b
        best = max(best, both / (np.sqrt(mine * theirs) + _TINY))
    return squash(f32(4) * (f32(1) - best)) - f32(1)


@subroutine
def describe_signal(trust: Record, track: Record, lead: Record, now: int, k: int) -> int:
    """The beat against the normal one, and what lay between it and the last: could that have hidden a beat?"""
    f, oldest = trust.evidence, max(now + 1 - WINDOW, trust.began)
    peak = min(int(trust.place[slot_of(trust.n - 1)] + 0.5), now)
    last = max(int(peak - rr_before(trust, 0)) if trust.n > 1 else peak - _LATELY, oldest)
    bend, rise = beat_size(track.bend, peak, now), beat_size(track.rise, peak, now)
    steepest = beat_size(track.slope, peak, now)
    k = put(f, k, squash(np.log(steepest + _TINY) - lead.size) if lead.weight else 0)
    k = put(f, k, _log_ratio(bend, largest(track.bend, last, min(last + _QRS + BEND_TICKS, now))))
    k = put(f, k, _unlikeness(track.slope, peak, now, lead.normal))
    k = put(f, k, versus(bend * bend, rise))
    k = put(f, k, squash(f32(0.1) * f32(now - peak)) - 1)
    first, stop = last + _QRS + BEND_TICKS + 2, peak - _QRS
    for start in (first, last + _T_WAVE):
        k = put(f, k, 3 * contrast(largest(track.bend, start, stop), f32(0.6) * bend))
    k = put(f, k, 2 * contrast(largest(track.rise, first, stop), f32(0.5) * rise))
    k = put(f, k, 4 * contrast(activity(track.bend, first, stop)[0], f32(0.25) * bend))
    quiet = f32(1)
    for start in range(max(min(first, stop - _STRETCH), oldest), stop - _STRETCH + 1, _STRETCH):
        quiet = min(quiet, activity(track.bend, start, start + _STRETCH)[0] / (bend + _TINY))
    trust.quiet += max(f32(0.15), f32(1 / trust.n)) * (quiet - trust.quiet)
    k = put(f, k, 3 * contrast(quiet, 0.12))
    k = put(f, k, 3 * contrast(quiet, trust.quiet))
    k = put(f, k, 3 * (1 - activity(track.slope, last, peak)[1]))
    k = put(f, k, 2 * contrast(tone_at(track, now), f32(0.3) * steepest))
    # A loose electrode picks up mains hum, which the filters hide.
    midway = min((last + peak + TONE_TICKS) // 2, peak)
    rough = min(roughness_at(track, midway) / (steepest + _TINY), f32(1e3))
    k = put(f, k, _log_ratio(rough + f32(0.003), 0.1))
    k = put(f, k, _log_ratio(rough + f32(0.01), trust.roughness + f32(0.01)) * f32(trust.n > 1))
    trust.roughness += max(f32(0.15), f32(1 / trust.n)) * (rough - trust.roughness)
    # Fibrillation and a pulse wave are always on the move, and smoothly.
    since = max(now - _LATELY, trust.began)
    moving, bending = activity(track.rise, since, now)[0], activity(track.bend, since, now)[0]
    k = put(f, k, 3 * contrast(moving, f32(0.15) * largest(track.rise, since, now)))
    k = put(f, k, 4 * contrast(bending * bending, f32(0.6) * moving))
    return put(f, k, _log_ratio(largest(track.rise, since, now), rise))


@subroutine
def _top_odds(odds: Array, first: int, last: int) -> np.float32:
    top = f32(-12)
    for cell in range(max(first, 0), min(last + 1, N_CELLS)):
        top = max(top, at(odds, cell))
    return top


@inline
def _cell_of(trust: Record, back: int) -> int:
    return int(np.floor((trust.place[slot_of(trust.n - 1 - back)] - trust.reviewed_at + WINDOW - 1) / CELL_TICKS))


@subroutine
def describe_review(trust: Record, now: int, k: int) -> int:
    """How far the last review and the detector agree: over its window, lately, and on the newest interval."""
    f, odds, n = trust.evidence, trust.odds, min(trust.n, N_RECENT)
    k = put(f, k, squash(f32(0.01) * f32(now - trust.reviewed_at)))
    for first in (N_CELLS - _LATELY // CELL_TICKS, 2 * _SAME_BEAT):
        n_beats = denied = missed = unsure = 0.0
        for back in range(n):
            cell = _cell_of(trust, back)
            if cell >= first and cell < N_CELLS:
                n_beats, denied = (
                    n_beats + 1,
                    denied + chance_of(-_top_odds(odds, cell - _SAME_BEAT, cell + _SAME_BEAT)),
                )
        for cell in range(first, N_CELLS - 1):
            if odds[cell] > -4 and odds[cell] >= _top_odds(odds, cell - _PEAK_CELLS, cell + _PEAK_CELLS):
                chance, is_found = chance_of(odds[cell]), False
                for back in range(n):
                    is_found |= abs(_cell_of(trust, back) - cell) <= _PEAK_CELLS
                missed, unsure = missed + chance * (not is_found), unsure + chance * (1 - chance)
        for count in (denied, missed, unsure):
            k = put(f, k, _log_ratio(count + f32(0.01), f32(0.03) * (n_beats + 1)))
        trust.dispute = denied + missed
    own, last = _cell_of(trust, 0), _cell_of(trust, min(1, n - 1))
    for cell in (own, last):
        k = put(f, k, squash(f32(0.3) * _top_odds(odds, cell - _SAME_BEAT, cell + _SAME_BEAT)) * f32(cell < N_CELLS))
    k = put(f, k, squash(f32(0.3) * _top_odds(odds, last + _PEAK_CELLS + 1, own - _PEAK_CELLS - 1)))
    for span in range(2):
        for sign in range(trust.signs.shape[1]):
            k = put(f, k, squash(f32(0.3) * trust.signs[span, sign]))
    return k


@subroutine
def describe_kinds(trust: Record, history: Record, lead: Record, k: int) -> int:
    """The beat that was labelled last, and how steady the waves of the normal ones are: above all the P wave."""
    f = trust.evidence
    for kind in range(INTERVAL + 1):
        k = put(f, k, 2 * history.pooled[kind])
    k = put(f, k, f32(history.place < trust.place[slot_of(trust.n - 2)] - 1))
    for region in (0, 3, 4, 5):
        k = put(f, k, _log_ratio(lead.own_residuals[region] + f32(0.01), 0.3))
        k = put(f, k, _log_ratio(lead.residuals[region] + f32(0.01), 0.3))
    p_wave = f32(0)
    for i in range(BEFORE - 30, BEFORE - 9):
        p_wave += (lead.normal[i] + lead.normal[i - 1] + lead.normal[i - 2]) ** 2
    k = put(f, k, _log_ratio(np.sqrt(p_wave) + f32(0.01), lead.residuals[3] + f32(0.01)))
    k = put(f, k, _log_ratio(np.sqrt(p_wave) + f32(0.01), 0.3))
    return put(f, k, _log_ratio(lead.own_noise + f32(0.01), 0.7))
