"""The places of which a review and the paths each have an opinion, and what the arbiter is told about one."""

import numpy as np

from beatgraph.kernels.jit import Array, Real, Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import bend_at, envelope_at, swing_before
from beatgraph.kernels.learned.features import append, contrast, squash, versus
from beatgraph.kernels.learned.looking_back import tick_of
from beatgraph.kernels.learned.looks import chance_of
from beatgraph.kernels.learned.memory import slot_of
from beatgraph.kernels.learned.shapes import SLOPES, compare_with_templates, read_slopes
from beatgraph.kernels.learned.state import FULL_LOOK, GLANCE, N_RECENT, N_SITES
from beatgraph.kernels.review.layout import CELL_TICKS, N_CELLS, NO_ECG, VF, WINDOW
from beatgraph.kernels.review.network import beat_odds, is_peak

f32 = np.float32
NEAR = 13  # ticks within which a candidate belongs to a site
#: What is newer than this is not weighed: the review has seen too little after it, and the paths have not settled.
YOUNG = 40
_OLD = WINDOW - 24
_LEAST_ODDS, _LEAST_CHANCE = -2.5, 0.08  # for the review, or the paths, to make a site


@inline
def _site_near(sites: Record, place: float) -> int:
    best = -1
    for i in range(sites.n):
        if abs(sites.tick[i] - place) <= NEAR and (best < 0 or sites.odds[i] > sites.odds[best]):
            best = i
    return best


@inline
def _add_site(sites: Record, tick: int, odds: Real) -> None:
    i = sites.n
    if i < N_SITES:
        while i and sites.tick[i - 1] > tick:
            sites.tick[i], sites.odds[i] = sites.tick[i - 1], sites.odds[i - 1]
            i -= 1
        sites.tick[i], sites.odds[i], sites.n = tick, odds, sites.n + 1


@inline
def _sharpest_near(track: Record, tick: int) -> int:
    best = tick
    for other in range(tick - 5, tick + 6):
        best = other if bend_at(track, other) > bend_at(track, best) else best
    return best


@subroutine
def find_sites(s: Record, maps: Array) -> None:
    track, recent, sites, c = s.track, s.recent, s.sites, s.candidate
    sites.n, first, last, oldest = 0, max(track.now - _OLD, 9), track.now - YOUNG, max(recent.n - N_RECENT, 0)
    if oldest:  # the paths no longer know what they made of anything earlier
        first = max(first, recent.tick[slot_of(oldest)])
    for cell in range(N_CELLS):
        tick = tick_of(track, cell)
        if first <= tick <= last and beat_odds(maps, cell) > _LEAST_ODDS and is_peak(maps, cell):
            _add_site(sites, _sharpest_near(track, tick), beat_odds(maps, cell))
    for number in range(oldest, recent.n):
        tick, chance = int(recent.place[slot_of(number)] + 0.5), recent.chance[slot_of(number)]
        if first <= tick <= last and chance > _LEAST_CHANCE and _site_near(sites, tick) < 0:
            cell = (tick - tick_of(track, 0)) // CELL_TICKS
            _add_site(sites, tick, max(beat_odds(maps, cell), beat_odds(maps, cell + 1)))
    for i in range(sites.n):
        sites.number[i], sites.live[i], sites.reviewed[i] = -1, 0, chance_of(sites.odds[i])
    for number in range(oldest, recent.n):
        slot, i = slot_of(number), _site_near(sites, recent.place[slot_of(number)])
        if i >= 0:
            sites.live[i] = min(sites.live[i] + recent.chance[slot], 1)
            if sites.number[i] < 0 or recent.chance[slot] > recent.chance[slot_of(sites.number[i])]:
                sites.number[i] = number
    for i in range(sites.n):
        if sites.live[i] > _LEAST_CHANCE:
            sites.tick[i] = recent.tick[slot_of(sites.number[i])]
        read_slopes(track, c, sites.tick[i], FULL_LOOK)
        compare_with_templates(s.templates, c, SLOPES)
        sites.size[i], sites.swing[i] = c.size, swing_before(track, c.tick + GLANCE)
        sites.kind[i], sites.match[i], sites.fit[i] = c.kind, c.match[SLOPES, c.kind], c.fit[SLOPES, c.kind]


@inline
def _mean(sites: Record, values: Array, chances: Array) -> tuple[np.float32, np.float32]:
    """The number of beats by these chances, and their mean value."""
    count, total = f32(1e-6), f32(0)
    for i in range(sites.n):
        count, total = count + chances[i], total + chances[i] * values[i]
    return count, total / count


@subroutine
def sum_up(s: Record) -> None:
    review, sites, both = s.review, s.sites, f32(0)
    review.n_beats, review.size = _mean(sites, sites.size, sites.reviewed)
    n_live, review.unsure = _mean(sites, sites.size, sites.live)[0], 0
    review.swing = _mean(sites, sites.swing, sites.reviewed)[1]
    for i in range(sites.n):
        both += min(sites.live[i], sites.reviewed[i])
        review.unsure += min(sites.reviewed[i], 1 - sites.reviewed[i])
    review.agreement = (2 * both + f32(0.1)) / (n_live + review.n_beats + f32(0.1))


@inline
def _opinion(sites: Record, i: int, chances: Array, f: Array, k: int) -> int:
    """One side's beats: what they are like, how evenly they fall, and where this site stands among them."""
    count, size = _mean(sites, sites.size, chances)
    k = append(f, k, 2 * contrast(count, 4))
    k = append(f, k, versus(sites.size[i], size))
    k = append(f, k, versus(sites.swing[i], _mean(sites, sites.swing, chances)[1]))
    alike = votes = unrest = n_steps = rr = f32(0)
    before, after, last = 400, 400, -1
    for j in range(sites.n):
        unlike = abs(contrast(sites.size[j], sites.size[i])) + abs(contrast(sites.swing[j], sites.swing[i]))
        weight = f32(j != i) / (f32(1) + (f32(9) * unlike) ** 4)
        alike, votes = alike + weight, votes + weight * chances[j]
        if chances[j] > 0.5:
            before = min(before, sites.tick[i] - sites.tick[j]) if j < i else before
            after = min(after, sites.tick[j] - sites.tick[i]) if j > i else after
            if last >= 0:
                interval = f32(max(sites.tick[j] - sites.tick[last], 1))
                unrest, n_steps, rr = (
                    unrest + abs(contrast(interval, rr)) * f32(rr > 0),
                    n_steps + f32(rr > 0),
                    interval,
                )
            last = j
    k = append(f, k, 4 * (votes + f32(0.25)) / (alike + f32(0.5)) - 2)
    k = append(f, k, 2 * contrast(alike, 2))
    k = append(f, k, 2 * contrast((unrest + f32(0.05)) / (n_steps + f32(0.5)), 0.08))
    k = append(f, k, 2 * contrast(max(before, 1), 60))
    k = append(f, k, 2 * contrast(max(after, 1), 60))
    return append(f, k, versus(max(before, 1), max(after, 1)))


@subroutine
def describe_site(s: Record, best: Record, i: int) -> int:
    """Returns the number of features."""
    track, templates, review, sites, f = s.track, s.templates, s.review, s.sites, s.candidate.features
    tick, live, kind, examined = sites.tick[i], sites.live[i], sites.kind[i], sites.number[i] >= 0
    k = append(f, 0, squash(f32(0.3) * sites.odds[i]))
    k = append(f, k, 2 * sites.reviewed[i] - 1)
    k = append(f, k, f32(0.25) * np.log((live + f32(1e-4)) / (f32(1.0001) - live)))
    k = append(f, k, 2 * live - 1)
    k = append(f, k, f32(examined))
    k = append(f, k, squash(f32(0.2) * s.recent.odds[slot_of(sites.number[i])]) if examined else 0)
    k = append(f, k, 3 * contrast(track.now - tick, 200))
    k = append(f, k, 2 * contrast(min(tick, 2000), 200))
    k = append(f, k, 2 * contrast(min(track.now, 4000), 600))
    k = append(f, k, versus(sites.size[i], at(templates.size, templates.main)))
    k = append(f, k, versus(sites.swing[i], at(templates.swing, templates.main)))
    k = append(f, k, 3 * sites.match[i] ** 3 - 1)
    k = append(f, k, versus(sites.fit[i], 1))
    k = append(f, k, 2 * contrast(at(templates.weight, kind), 4))
    k = append(f, k, at(templates.confirmed, kind))
    k = append(f, k, at(templates.confirmed, templates.main))
    k = append(f, k, 2 * contrast(templates.total, 10))
    k = append(f, k, 3 - 4 * review.agreement)
    k = append(f, k, 2 * contrast(review.unsure, 0.5))
    k = append(f, k, squash(f32(0.3) * review.signs[NO_ECG]))
    k = append(f, k, squash(f32(0.3) * review.signs[VF]))
    k = append(f, k, versus(sites.swing[i], review.largest_swing))
    k = append(f, k, 4 * s.recent.certainty - 3)
    k = append(f, k, 2 * contrast(best.spread[0], 0.1))
    k = append(f, k, versus(min(envelope_at(track, tick - 14), envelope_at(track, tick + 22)), sites.size[i]) + 1)
    k = append(f, k, 2 * contrast(track.look, 14))
    return _opinion(sites, i, sites.live, f, _opinion(sites, i, sites.reviewed, f, k))
