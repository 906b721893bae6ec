"""What the network is told at a beat. Nothing depends on unit, offset or sign, and no tick after `now` is read."""

import numpy as np

from beatgraph.kernels.jit import Array, Real, Record, at, inline, subroutine
from beatgraph.kernels.kinds.state import BEFORE, INTERVAL
from beatgraph.kernels.learned.candidates import BEND_TICKS, on_tick, roughness_at, tone_at
from beatgraph.kernels.learned.features import append, contrast, near, squash, versus
from beatgraph.kernels.learned.looks import chance_of
from beatgraph.kernels.learned.memory import slot_of
from beatgraph.kernels.learned.spans import activity, largest
from beatgraph.kernels.learned.state import N_FINDINGS, N_RECENT, TONE_TICKS
from beatgraph.kernels.review.layout import CELL_TICKS, N_CELLS, WINDOW

f32 = np.float32
_KEENNESS = 5
# In ticks: from a peak to the edges of its complex, to the end of its T wave, and what counts as lately.
_QRS, _T_WAVE, _LATELY = 10, 50, 312
_STRETCH = 16  # ticks over which quiet is measured
_RATE_BEATS, _PATTERN_BEATS = 8, 24
_SAME_BEAT, _PEAK_CELLS = 3, 4  # cells either side
_TINY = f32(1e-30)
_NO_BEAT, _PLAIN_SIGN, _NO_DISPUTE = f32(-12), f32(-5), f32(-1.5)  # what a review of a plain ECG gives
_FORGOTTEN = 30_000  # ticks: the age of a review that has not been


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


@inline
def _describe_pattern(trust: Record, k: int) -> int:
    """Breath and sleep move a sinus rhythm in waves. In fibrillation an interval says nothing of the next."""
    f, n, mean = trust.evidence, min(max(trust.n - 2, 1), _PATTERN_BEATS), f32(0)
    for back in range(n):
        mean += rr_before(trust, back) / f32(n)
    spread = follows = steps = bends = turns = f32(1e-3)
    for back in range(n):
        own, last, before = rr_before(trust, back), rr_before(trust, back + 1), rr_before(trust, back + 2)
        spread, follows = spread + (own - mean) ** 2, follows + (own - mean) * (last - mean)
        steps, bends = steps + abs(own - last), bends + abs(own - 2 * last + before)
        turns += f32((own - last) * (last - before) < 0)
    k = append(f, k, 3 * min(max(follows / spread, f32(-1)), f32(1)))
    k = append(f, k, 3 * min(bends / steps, f32(2.5)) - 4)
    return append(f, k, 6 * turns / f32(n) - 3)


@subroutine
def describe_intervals(trust: Record, k: int) -> int:
    f, rr, last, median = trust.evidence, rr_before(trust, 0), rr_before(trust, 1), _median_rr(trust)
    k = append(f, k, f32(trust.n == 1))
    k = append(f, k, 2 * contrast(trust.n, 6))
    for own, usual in ((rr, 90), (rr, 400), (median, 90)):
        k = append(f, k, 3 * contrast(own, usual))
    for own in (rr, rr + last):
        k = append(f, k, near(_KEENNESS, own, median))
        k = append(f, k, near(_KEENNESS, own, 2 * median))
    for back in range(1, 4):
        k = append(f, k, near(_KEENNESS, rr, rr_before(trust, back)))
        k = append(f, k, _apart(rr, rr_before(trust, back)))
    closest, change, small, n = f32(2), f32(0), f32(0), max(min(trust.n - 2, 16), 1)
    for back in range(1, n + 1):
        step = _apart(rr_before(trust, back - 1), rr_before(trust, back))
        closest, change, small = min(closest, _apart(rr, rr_before(trust, back))), change + step, small + (step < -0.5)
    return _describe_pattern(trust, append(f, append(f, append(f, k, closest), change / n), 3 * small / n - 1))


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
    k = append(f, k, squash(np.log(steepest + _TINY) - lead.size) if lead.weight else 0)
    k = append(f, k, _log_ratio(bend, largest(track.bend, last, min(last + _QRS + BEND_TICKS, now))))
    k = append(f, k, _unlikeness(track.slope, peak, now, lead.normal))
    k = append(f, k, versus(bend * bend, rise))
    k = append(f, k, squash(f32(0.1) * f32(now - peak)) - 1)
    first, stop = last + _QRS + BEND_TICKS + 2, peak - _QRS
    for start in (first, last + _T_WAVE):
        k = append(f, k, 3 * contrast(largest(track.bend, start, stop), f32(0.6) * bend))
    k = append(f, k, 2 * contrast(largest(track.rise, first, stop), f32(0.5) * rise))
    k = append(f, k, 4 * contrast(activity(track.bend, first, stop)[0], f32(0.25) * bend))
    quiet = f32(1)
    for start in range(max(min(first, stop - _STRETCH), oldest), stop - _STRETCH + 1, _STRETCH):
        quiet = min(quiet, activity(track.bend, start, start + _STRETCH)[0] / (bend + _TINY))
    trust.quiet += max(f32(0.15), f32(1 / trust.n)) * (quiet - trust.quiet)
    k = append(f, k, 3 * contrast(quiet, 0.12))
    k = append(f, k, 3 * contrast(quiet, trust.quiet))
    k = append(f, k, 3 * (1 - activity(track.slope, last, peak)[1]))
    k = append(f, k, 2 * contrast(tone_at(track, now), f32(0.3) * steepest))
    # A loose electrode picks up mains hum, which the filters hide.
    midway = min((last + peak + TONE_TICKS) // 2, peak)
    rough = min(roughness_at(track, midway) / (steepest + _TINY), f32(1e3))
    k = append(f, k, _log_ratio(rough + f32(0.003), 0.1))
    k = append(f, k, _log_ratio(rough + f32(0.01), trust.roughness + f32(0.01)) * f32(trust.n > 1))
    trust.roughness += max(f32(0.15), f32(1 / trust.n)) * (rough - trust.roughness)
    # Fibrillation and a pulse wave are always on the move, and smoothly.
    since = max(now - _LATELY, trust.began)
    moving, bending = activity(track.rise, since, now)[0], activity(track.bend, since, now)[0]
    k = append(f, k, 3 * contrast(moving, f32(0.15) * largest(track.rise, since, now)))
    k = append(f, k, 4 * contrast(bending * bending, f32(0.6) * moving))
    return append(f, k, _log_ratio(largest(track.rise, since, now), rise))


@subroutine
def _top_odds(odds: Array, first: int, last: int) -> np.float32:
    top = _NO_BEAT
    for cell in range(max(first, 0), min(last + 1, N_CELLS)):
        top = max(top, at(odds, cell))
    return top


@inline
def _cell_of(trust: Record, reviewed_at: int, back: int) -> int:
    return int(np.floor((trust.place[slot_of(trust.n - 1 - back)] - reviewed_at + WINDOW - 1) / CELL_TICKS))


@inline
def _newest_by(review: Record, now: int) -> Record:
    """The detector may have run ahead of the judge, and reviewed again."""
    newest = (review.n_reviews + 1) % N_FINDINGS
    for back in range(N_FINDINGS - 2, -1, -1):
        slot = (review.n_reviews + N_FINDINGS - back) % N_FINDINGS
        newest = slot if review.findings[slot].tick <= now else newest
    return review.findings[newest]


@subroutine
def _dispute(trust: Record, findings: Record, first: int, k: int) -> int:
    """From this cell on: the beats that the review denies, those that only it sees, and how unsure it is."""
    odds, n, n_beats, denied, missed, unsure = findings.odds, min(trust.n, N_RECENT), 0.0, 0.0, 0.0, 0.0
    for back in range(n):
        cell = _cell_of(trust, findings.tick, back)
        if first <= cell < N_CELLS:
            n_beats, denied = n_beats + 1, denied + chance_of(-_top_odds(odds, cell - _SAME_BEAT, cell + _SAME_BEAT))
    for cell in range(first, N_CELLS - 1):
        if odds[cell] > -4 and odds[cell] >= _top_odds(odds, cell - _PEAK_CELLS, cell + _PEAK_CELLS):
            chance, is_found = chance_of(odds[cell]), False
            for back in range(n):
                is_found |= abs(_cell_of(trust, findings.tick, back) - cell) <= _PEAK_CELLS
            missed, unsure = missed + chance * (not is_found), unsure + chance * (1 - chance)
    for count in (denied, missed, unsure):
        k = append(trust.evidence, k, _log_ratio(count + f32(0.01), f32(0.03) * (n_beats + 1)))
    return k


@subroutine
def describe_review(trust: Record, review: Record, now: int, k: int) -> int:
    """How far the last review and the detector agree: lately, over its window, and on the newest interval.

    With age its findings fade into those of a plain ECG, since nothing has called for another review.
    """
    f, findings = trust.evidence, _newest_by(review, now)
    age = now - findings.tick if findings.tick > trust.began else _FORGOTTEN
    k = append(f, k, squash(f32(0.01) * f32(min(age, 400))))
    k = append(f, k, 3 * contrast(age, WINDOW))
    if age < WINDOW:
        oldest = _cell_of(trust, findings.tick, N_RECENT - 1) if trust.n > N_RECENT else 0
        k = _dispute(trust, findings, max(N_CELLS - _LATELY // CELL_TICKS, oldest), k)
        k = _dispute(trust, findings, max(2 * _SAME_BEAT, oldest), k)
        own, last = _cell_of(trust, findings.tick, 0), _cell_of(trust, findings.tick, min(1, trust.n - 1))
        for cell in (own, last):
            odds = _top_odds(findings.odds, cell - _SAME_BEAT, cell + _SAME_BEAT)
            k = append(f, k, squash(f32(0.3) * odds) * f32(cell < N_CELLS))
        k = append(f, k, squash(f32(0.3) * _top_odds(findings.odds, last + _PEAK_CELLS + 1, own - _PEAK_CELLS - 1)))
    else:
        for _ in range(6):
            k = append(f, k, _NO_DISPUTE)
        k = append(f, append(f, append(f, k, 0), 0), squash(f32(0.3) * _NO_BEAT))
    fresh = f32(1) / (f32(1) + (f32(age) / f32(WINDOW)) ** 4)
    for span in range(2):
        for sign in range(findings.signs.shape[1]):
            k = append(f, k, squash(f32(0.3) * (_PLAIN_SIGN + fresh * (findings.signs[span, sign] - _PLAIN_SIGN))))
    return k


@subroutine
def describe_kinds(trust: Record, history: Record, lead: Record, k: int) -> int:
    """The beat that was labelled last, and how steady the waves of the normal ones are: above all the P wave."""
    f = trust.evidence
    for kind in range(INTERVAL + 1):
        k = append(f, k, 2 * history.pooled[kind])
    k = append(f, k, f32(history.place < trust.place[slot_of(trust.n - 2)] - 1))
    for region in (0, 3, 4, 5):
        k = append(f, k, _log_ratio(lead.own_residuals[region] + f32(0.01), 0.3))
        k = append(f, k, _log_ratio(lead.residuals[region] + f32(0.01), 0.3))
    p_wave = f32(0)
    for i in range(BEFORE - 30, BEFORE - 9):
        p_wave += (lead.normal[i] + lead.normal[i - 1] + lead.normal[i - 2]) ** 2
    k = append(f, k, _log_ratio(np.sqrt(p_wave) + f32(0.01), lead.residuals[3] + f32(0.01)))
    k = append(f, k, _log_ratio(np.sqrt(p_wave) + f32(0.01), 0.3))
    return append(f, k, _log_ratio(lead.own_noise + f32(0.01), 0.7))
