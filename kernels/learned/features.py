"""What the networks are told about a candidate.

Every feature is free of the signal's unit, offset and sign: slopes are scaled by the candidate's steepest
one and turned so that it is a peak, and sizes and times appear only as a `contrast` of two. What lies
beyond the look ahead reads as zero, so one model serves every delay. `kernels/inputs.py` names them.
"""

import numpy as np

from beatgraph.kernels.dense import N_SHIFTS
from beatgraph.kernels.jit import Array, Real, Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import (
    BEND_TICKS,
    bend_at,
    envelope_at,
    on_tick,
    sample_of,
    swing_before,
    tone_at,
)
from beatgraph.kernels.learned.memory import slot_of
from beatgraph.kernels.learned.shapes import CHANGES, NO_SHIFT, SLOPES, compare_with_templates
from beatgraph.kernels.learned.state import (
    FINE_BEFORE,
    GLANCE,
    LONGEST_RR,
    N_FINE,
    N_GLANCE,
    N_KEPT,
    N_RECENT,
    N_SHAPE,
    N_SIFT,
    N_SWINGS,
    N_TEMPLATES,
)
from beatgraph.kernels.review.layout import NO_ECG

f32 = np.float32
_BIN = 8  # ticks in one value of the envelope
_FIRST_BIN = 10  # ticks from a candidate to the nearest bin, which leaves out its own QRS complex
_GLANCE_FROM, _GLANCE_TO = FINE_BEFORE - 14, FINE_BEFORE + GLANCE + 1  # the slopes that a glance reads


@inline
def contrast(a: Real, b: Real) -> np.float32:
    """From -1 when `a` is far below `b` to +1 when it is far above. Both are positive or zero."""
    return (f32(a) - f32(b)) / (f32(a) + f32(b) + f32(1e-30))


@inline
def squash(x: Real) -> np.float32:
    return f32(3) * f32(x) / (f32(1) + abs(f32(x)))


@inline
def versus(a: Real, b: Real) -> np.float32:
    """`squash(2 * contrast(a, b))`, which is keenest where the two are close, in one division."""
    return f32(6) * (f32(a) - f32(b)) / (f32(a) + f32(b) + f32(2) * abs(f32(a) - f32(b)) + f32(1e-30))


@inline
def near(keenness: int, a: Real, b: Real) -> np.float32:
    """Like `versus`, but keen enough for intervals that differ by a few percent."""
    return squash(f32(keenness) * contrast(a, b))


@inline
def append(features: Array, k: int, value: Real) -> int:
    """Write the k-th feature, and give the next one's number."""
    features[np.uint64(k)] = value
    return k + 1


@inline
def _largest_swings(review: Record) -> tuple[np.float32, np.float32]:
    """Of the last three seconds, and of the five before: whether they were beats or not."""
    earlier = f32(0)
    for second in range(3, N_SWINGS):
        earlier = max(earlier, review.swings[second])
    return max(review.swings[0], review.swings[1], review.swings[2]), earlier


@inline
def _freshness(s: Record) -> np.float32:
    """Of the last review: one at first, and half after four seconds."""
    age = f32(s.track.now - s.review.tick) / f32(500)
    return f32(s.review.tick > 0) / (f32(1) + age * age)


@inline
def measure_clutter(track: Record, c: Record, tick: int, size: np.float32) -> np.float32:
    """Set the clutter before a bend of this size. Returns the highest envelope of the time that it covers."""
    loudest, total = f32(0), f32(0)
    for b in range(24):
        level = envelope_at(track, tick - _FIRST_BIN - _BIN * b)
        loudest, total = max(loudest, level), total + level
    # Two bins' worth of doubt keep it from reading as zero at the start, when there is no past to look at.
    c.clutter = (total / size + f32(1.2)) / (f32(min(max(tick - _FIRST_BIN, 0), 24 * _BIN)) / f32(_BIN) + f32(2))
    return loudest


@subroutine
def describe_briefly(s: Record, best: Record, tick: int) -> None:
    """The first N_SIFT features, from the candidate's size and time alone."""
    track, c, kept, f = s.track, s.candidate, s.kept, s.candidate.features
    size = bend_at(track, tick)
    loudest = measure_clutter(track, c, tick, size)
    fresher = best.place < kept.sure_place < tick - 12
    silence = f32(min(max(tick - (kept.sure_place if fresher else best.place), 0), 1e4))
    since = min(silence, f32(LONGEST_RR))
    k = append(f, 0, 2 * contrast(since, 50))
    k = append(f, k, versus(since, best.steady_rr))
    k = append(f, k, versus(since, best.rr[0]))
    k = append(f, k, 3 * contrast(best.steady_rr, 90))
    k = append(f, k, 6 * best.spread[0] - 1)
    k = append(f, k, 3 * best.weight - 2)
    k = append(f, k, versus(size, kept.sure_size if fresher else best.size))
    k = append(f, k, 2 * contrast(min(abs(tick - at(kept.tick, (kept.n - 1) & (N_KEPT - 1))), 400), 25))
    k = append(f, k, versus(size, at(s.templates.size, s.templates.main)))
    k = append(f, k, versus(size, s.templates.smallest))
    k = append(f, k, versus(size, loudest))
    k = append(f, k, 3 * contrast(1, c.clutter))
    k = append(f, k, versus(size, envelope_at(track, tick - _FIRST_BIN)))
    k = append(f, k, 2 * contrast(min(tick, 2000) + BEND_TICKS, 150) - 1)
    k = append(f, k, 4 * s.recent.certainty - 3)
    k = append(f, k, 2 * contrast(max(silence, f32(200)), 600) + 1)
    c.swing = swing_before(track, min(tick + GLANCE, track.now))
    lately, earlier = _largest_swings(s.review)
    k = append(f, k, versus(c.swing, size))
    k = append(f, k, versus(c.swing, lately))
    k = append(f, k, versus(c.swing, earlier))
    append(f, k, versus(c.swing, at(s.templates.swing, s.templates.main)))


@inline
def _raw_corner(track: Record, raw: Array, first_tick: int, n_ticks: int) -> float:
    """The sharpest corner of the raw signal. Hum, muscle and pacing spikes are far larger there than once smoothed."""
    if not len(raw):
        return 0.0
    span, mask, corner = max(int(0.4 * track.samples_per_tick + 0.5), 1), len(raw) - 1, 0.0
    first, stop = int(sample_of(track, first_tick)), int(sample_of(track, first_tick + n_ticks))
    for i in range(first, max(stop, first + 1), (span + 1) // 2):
        corner = max(corner, abs(2 * at(raw, i & mask) - at(raw, (i - span) & mask) - at(raw, (i + span) & mask)))
    return corner


@inline
def _template_match(templates: Record, c: Record, k: int, part: int, kind: int) -> int:
    f, match = c.features, c.match[part, kind]
    k = append(f, k, 3 * match * match * abs(match) - 1)
    k = append(f, k, versus(c.fit[part, kind], 1))
    return append(f, k, squash(c.shift[part, kind] * f32(0.3)))


@subroutine
def describe_at_a_glance(s: Record, best: Record, raw: Array) -> int:
    """Add the features up to N_GLANCE, of a candidate that has been compared with the recent ones and the templates."""
    track, recent, templates, c, f = s.track, s.recent, s.templates, s.candidate, s.candidate.features
    for i in range(_GLANCE_TO - _GLANCE_FROM):
        f[N_SIFT + i] = squash(c.sign * c.windows[SLOPES, _GLANCE_FROM + i])
    k = N_SIFT + _GLANCE_TO - _GLANCE_FROM
    for kind in (c.kind, templates.main):
        k = _template_match(templates, c, k, SLOPES, kind)
        k = append(f, k, 2 * at(templates.weight, kind) / (templates.total + f32(0.1)) - 1)
        k = append(f, k, 2 * contrast(at(templates.weight, kind), 5))
    twin, followed_by = np.uint64(c.twin), f32(0)
    known = 45 < c.tick - recent.tick[twin] < 500
    for ticks in range(22, 46, _BIN):
        followed_by = max(followed_by, envelope_at(track, recent.tick[twin] + ticks))
    k = append(f, k, 2 * c.likeness[twin] * abs(c.likeness[twin]) - 1 if known else -1)
    k = append(f, k, versus(c.size, recent.size[twin]) if known else 0)
    k = append(f, k, 2 * recent.chance[twin] - 1 if known else 0)
    k = append(f, k, versus(followed_by, recent.size[twin]) if known else 0)
    k = append(f, k, c.likeness[slot_of(best.last)] if best.last >= 0 else 0)
    k = append(f, k, 3 * contrast(np.sqrt(_raw_corner(track, raw, c.tick - 3, 6) * c.gain), 1))
    k = append(f, k, 3 * contrast(np.sqrt(tone_at(track, c.tick) * c.gain), 2) + 3)
    k = append(f, k, 2 * contrast(c.look, 14))
    k = append(f, k, 3 * contrast(c.size * c.size * c.gain, 3))
    for b in range(7):
        k = append(f, k, versus(envelope_at(track, c.tick - _FIRST_BIN - _BIN * (b + 1)), c.size) + 1)
    lately, earlier = _largest_swings(s.review)
    k = append(f, k, at(templates.confirmed, c.kind))
    k = append(f, k, versus(at(templates.swing, c.kind), max(lately, earlier)))
    k = append(f, k, versus(c.swing, at(templates.swing, c.kind)))
    return append(f, k, _freshness(s) * (3 - 3 * s.review.agreement))


@inline
def _surroundings(track: Record, raw: Array, c: Record, k: int) -> int:
    """The rest of its slopes, the slow waves before it, four seconds of envelope, and the fine detail around it."""
    f, scale = c.features, c.sign * c.gain
    for i in range(_GLANCE_FROM):
        k = append(f, k, squash(c.sign * c.windows[SLOPES, i]))
    for i in range(_GLANCE_TO, N_FINE):
        k = append(f, k, squash(c.sign * c.windows[SLOPES, i]))
    for i in range(20):
        k = append(f, k, squash(scale * on_tick(track.rise, c.tick - FINE_BEFORE - 1 - 3 * i)))
    for b in range(8, 28):
        k = append(f, k, versus(envelope_at(track, c.tick - _FIRST_BIN - _BIN * b), c.size) + 1)
    for b in range(28, 60, 4):
        level = f32(0)
        for part in range(4):
            level = max(level, envelope_at(track, c.tick - _FIRST_BIN - _BIN * (b + part)))
        k = append(f, k, versus(level, c.size) + 1)
    for ticks in (12, 20):
        k = append(f, k, versus(envelope_at(track, c.tick + ticks), c.size) + 2 if ticks + BEND_TICKS <= c.look else 0)
    for first in range(-15, 21, 3):
        corner = _raw_corner(track, raw, c.tick + first, 3) if first + 3 < c.look else 0.0
        k = append(f, k, 3 * contrast(np.sqrt(corner * c.gain), 1) + 1)
    stop = c.tick - _FIRST_BIN
    for n_ticks in (16, 32, 80):
        slopes, changes = f32(0), f32(0)
        for tick in range(stop - n_ticks, stop):
            slopes += abs(on_tick(track.slope, tick))
            changes += abs(on_tick(track.slope, tick) - on_tick(track.slope, tick - 1))
        k = append(f, k, versus(np.sqrt(slopes * c.gain / n_ticks), 0.45))
        k = append(f, k, versus(np.sqrt(changes * c.gain / n_ticks), 0.35))
        stop -= n_ticks
    k = append(f, k, versus(c.edge, c.size) + 1)
    return append(f, k, 2 * contrast(min(track.samples_per_tick, 4), 2) if len(raw) else 0)


@inline
def _against_templates(templates: Record, c: Record, k: int) -> int:
    """What the likeliest template leaves unexplained, its own shape, and how well the main one fits at each shift."""
    f, kind, main = c.features, c.kind, templates.main
    k = _template_match(templates, c, k, CHANGES, kind)
    k = _template_match(templates, c, k, CHANGES, main)
    lane = int(c.shift[SLOPES, kind] + NO_SHIFT + 0.5)
    scale = min(templates.scale[kind] * c.gain, f32(1e6))
    for i in range(2, N_SHAPE - 2):
        left = c.windows[SLOPES, lane + i] - scale * templates.average[kind, i]
        k = append(f, k, squash(c.sign * left) if lane + i <= FINE_BEFORE + c.look else 0)
    for i in range(3, N_SHAPE - 5):
        k = append(f, k, 3 * c.sign * templates.average[kind, i])
    for part in (SLOPES, CHANGES):
        unit = templates.energy[part, main, N_SHAPE - 1] * c.gain * templates.scale[main] + f32(1e-30)
        for j in range(0, N_SHIFTS, 2):
            product = max(c.products[part, main, j], c.products[part, main, j + 1])
            k = append(f, k, squash(min(max(product / unit, f32(-9)), f32(9))) if templates.total else 0)
    usual, rare = f32(0), f32(0)
    for other in range(N_TEMPLATES):
        alike = max(c.match[SLOPES, other] + c.match[CHANGES, other], f32(0)) ** 4 / 16
        alike *= 1 - abs(contrast(c.fit[SLOPES, other], 1))
        usual, rare = usual + alike * templates.weight[other], max(rare, alike * min(templates.weight[other], 3))
    k = append(f, k, 2 * contrast(usual, 3))
    k = append(f, k, rare - 1)
    k = append(f, k, versus(templates.size[kind], templates.size[main]))
    k = append(f, k, versus(c.size, templates.size[kind]))
    uniformity = 6 * templates.energy[SLOPES, kind, N_SHAPE - 1] - 5  # how alike its beats are
    k = append(f, k, uniformity if templates.total else 0)
    return append(f, k, 2 * contrast(templates.total, 10))


@inline
def _against_recent(recent: Record, c: Record, k: int, fit: Real) -> int:
    """The last candidates one by one, then what the beats among them are like, and what the others are like."""
    f = c.features
    for back in range(6):
        last, there = slot_of(recent.n - 1 - back), f32(back < recent.n)
        k = append(f, k, c.likeness[last])
        k = append(f, k, there * versus(c.size, recent.size[last]))
        k = append(f, k, 2 * contrast(min(c.tick - recent.tick[last], 600), 25 * (back + 1)) if there else 2)
        k = append(f, k, 2 * recent.chance[last])
    for of_beats in (True, False):
        total = size = edge = usual_fit = votes = most = larger = sharper = fitter = f32(1e-6)
        for slot in range(min(recent.n, N_RECENT)):
            weight = recent.chance[slot] if of_beats else f32(1) - recent.chance[slot]
            weight *= f32(300) / f32(300 + min(c.tick - recent.tick[slot], 100_000))
            alike = max(c.likeness[slot], f32(0)) * (f32(1) - abs(contrast(c.size, recent.size[slot])))
            alike *= alike
            total, votes, most = total + weight, votes + weight * alike * alike * alike, max(most, weight * alike)
            size += weight * contrast(c.size, recent.size[slot])
            edge += weight * contrast(c.edge, recent.edge[slot])
            usual_fit += weight * min(recent.fit[slot], f32(3))
            larger += weight * f32(recent.size[slot] > f32(0.9) * c.size)
            sharper += weight * f32(recent.edge[slot] > f32(0.9) * c.edge)
            fitter += weight * f32(recent.fit[slot] > f32(0.8) * f32(fit))
        k = append(f, k, 2 * contrast(total, 4))
        k = append(f, k, squash(3 * size / total))
        k = append(f, k, squash(3 * edge / total))
        k = append(f, k, versus(usual_fit / total, 0.7))
        k = append(f, k, 2 * contrast(votes, 0.5))
        k = append(f, k, 3 * most - 1)
        for count in (larger, sharper, fitter):
            k = append(f, k, 2 * contrast(count, 1.5))
    return k


@inline
def _around_twin(track: Record, recent: Record, c: Record, k: int) -> int:
    """What came after the last thing like it stands in for a longer look ahead: a T wave, or the real complex."""
    f, tick, size = c.features, recent.tick[c.twin], recent.size[c.twin]
    known = f32(45 < c.tick - tick < 500)
    scale = known * c.sign * f32(3) / (size * size + f32(1e-30))
    for i in range(10):
        k = append(f, k, squash(min(max(scale * on_tick(track.rise, tick + 16 + 3 * i), f32(-99)), f32(99))))
    for ticks in (-26, -18, -10, 14, 22, 30, 38, 46):
        k = append(f, k, known * (versus(envelope_at(track, tick + ticks), size) + 1))
    k = append(f, k, known * 2 * contrast(min(c.tick - tick, 500), 120))
    return append(f, k, known * squash(recent.odds[c.twin] * f32(0.25)))


@inline
def _second_opinion(s: Record, k: int) -> int:
    """What does not rest on the beats so far: the swings around the candidate, and the last review."""
    track, review, c, f, fresh = s.track, s.review, s.candidate, s.candidate.features, _freshness(s)
    for ticks in (15, 22):
        k = append(f, k, versus(swing_before(track, c.tick + ticks), c.swing) + 2 if ticks <= c.look else 0)
    for b in range(10):
        k = append(f, k, versus(swing_before(track, c.tick - 10 - 10 * b), c.swing) + 1)
    for second in range(1, 5):
        k = append(f, k, versus(review.swings[second], c.swing) + 1)
    k = append(f, k, 2 * fresh)
    k = append(f, k, fresh * squash(f32(0.3) * review.signs[NO_ECG]))
    k = append(f, k, fresh * 2 * contrast(review.n_beats, 2))
    k = append(f, k, fresh * 2 * contrast(review.unsure, 0.5))
    k = append(f, k, fresh * versus(c.size, review.size))
    k = append(f, k, fresh * versus(c.swing, review.swing))
    k = append(f, k, at(s.templates.confirmed, s.templates.main))
    return append(f, k, fresh * versus(at(s.templates.size, s.templates.main), review.size))


@subroutine
def describe_fully(s: Record, raw: Array) -> int:
    """Add the careful network's features to those of a glance. Returns how many there are in all."""
    c = s.candidate
    compare_with_templates(s.templates, c, CHANGES)
    k = _surroundings(s.track, raw, c, N_GLANCE)
    k = _against_templates(s.templates, c, k)
    k = _against_recent(s.recent, c, k, c.fit[CHANGES, s.templates.main])
    return _second_opinion(s, _around_twin(s.track, s.recent, c, k))
