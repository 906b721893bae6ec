"""A review, and how it mends the memory. It gives no beats and takes none back.

The review is right where the paths have locked on to the wrong wave, and worse than they are in heavy noise. So neither
overrules the other: at each site a small network, the arbiter, weighs both, and the memory follows the arbiter.
"""

import numpy as np

from beatgraph.kernels.dense import hidden_layer, layer, odds_layer
from beatgraph.kernels.jit import Array, Record, inline, subroutine
from beatgraph.kernels.learned.candidates import bend_sign
from beatgraph.kernels.learned.looking_back import look_back
from beatgraph.kernels.learned.looks import chance_of, trace_look
from beatgraph.kernels.learned.memory import SAME_KIND, learn_beat, slot_of, take_stock
from beatgraph.kernels.learned.paths import add_beat
from beatgraph.kernels.learned.schedule import note_outcome
from beatgraph.kernels.learned.sites import NEAR, YOUNG, describe_site, find_sites, sum_up
from beatgraph.kernels.learned.state import ARBITRATED, LONGEST_RR, N_ARBITER, N_FINDINGS, N_RECENT, N_TEMPLATES, WIDTHS
from beatgraph.kernels.review.layout import N_CELLS, SIGNS, WINDOW
from beatgraph.kernels.review.network import beat_odds, new_maps, sign_odds

f32 = np.float32
_HIDDEN = WIDTHS["arbiter"][1]


@inline
def _arbitrate(s: Record, model: Record, best: Record, trace: Array) -> tuple[int, int, float]:
    """Returns how many sites are beats by either account, how many of those it overturned, and how unsure it is."""
    sites, c, n_beats, n_overturned, unsure = s.sites, s.candidate, 0, 0, 0.0
    for i in range(sites.n):
        describe_site(s, best, i)
        hidden_layer(c.features[:N_ARBITER], model.arbiter_0, c.hidden_0)
        layer(c.hidden_0[:_HIDDEN], model.arbiter_1, c.hidden_1)
        odds = odds_layer(c.hidden_1, model.arbiter_2)
        if s.n_traced < len(trace):
            trace_look(s, trace, ARBITRATED, sites.tick[i], odds, N_ARBITER)
        sites.revised[i] = chance = chance_of(odds)
        n_beats, unsure = n_beats + (max(chance, sites.live[i]) > 0.5), unsure + min(chance, 1 - chance)
        n_overturned += (chance > 0.5) != (sites.live[i] > 0.5)
    return n_beats, n_overturned, unsure


@inline
def _mend_templates(s: Record) -> None:
    """A template whose beats were no beats loses its weight, and beats that were missed are learned."""
    sites, templates = s.sites, s.templates
    for k in range(N_TEMPLATES):
        upheld = dismissed = seen = f32(0)
        for i in range(sites.n):
            if sites.kind[i] == k and sites.match[i] > SAME_KIND:
                upheld, seen = upheld + sites.revised[i], seen + min(sites.revised[i], sites.reviewed[i])
                dismissed += max(sites.live[i] - sites.revised[i], f32(0)) * f32(sites.revised[i] < 0.5)
        standing = (upheld + f32(0.1)) / (upheld + dismissed + f32(0.1))
        templates.weight[k] *= standing * standing
        templates.confirmed[k] = standing * (1 - (1 - templates.confirmed[k]) / (1 + seen))
    take_stock(templates, templates.main, 1.0)
    s.candidate.look = 0  # its comparison no longer holds
    for i in range(sites.n):
        if sites.revised[i] > 0.5 >= sites.live[i]:
            tick = sites.tick[i]
            learn_beat(s, tick, np.float64(tick), np.nan, bend_sign(s.track, tick), sites.revised[i])


@inline
def _mend_chances(s: Record, paths: Array) -> None:
    recent, sites = s.recent, s.sites
    for i in range(sites.n):
        for number in range(max(sites.number[i] - 3, recent.n - N_RECENT, 0), min(sites.number[i] + 4, recent.n)):
            slot = slot_of(number)
            if sites.number[i] >= 0 and abs(recent.tick[slot] - recent.tick[slot_of(sites.number[i])]) <= NEAR:
                recent.chance[slot] = sites.revised[i] if number == sites.number[i] else 0
                recent.learned[slot] |= sites.live[i] <= 0.5  # if it is a beat, it has just been learned
                for path in paths[: s.n_paths]:
                    path.holds[slot] = recent.chance[slot]


@inline
def _mend_rhythm(s: Record, best: Record) -> None:
    """One path goes on: through the sites that are beats, and then through the best path's newer beats."""
    recent, sites, settled = s.recent, s.sites, s.track.now - YOUNG
    s.n_paths, best.weight, best.last, best.place = 1, 1, -1, s.track.now - 4 * LONGEST_RR
    for i in range(sites.n):
        number = sites.number[i]
        place = recent.place[slot_of(number)] if number >= 0 else np.float64(sites.tick[i])
        if sites.revised[i] > 0.5 and place > best.place + NEAR:
            add_beat(best, number, place, sites.size[i])
    for number in range(max(recent.n - N_RECENT, 0), recent.n):
        slot = slot_of(number)
        if best.holds[slot] > 0.5 and recent.place[slot] > max(settled, best.place + NEAR):
            add_beat(best, number, recent.place[slot], recent.size[slot])
    if s.kept.sure_place <= settled:
        s.kept.sure_place = min(s.kept.sure_place, best.place)


@inline
def _keep_findings(review: Record, now: int, maps: Array) -> None:
    review.tick, review.n_reviews = now, review.n_reviews + 1
    findings = review.findings[review.n_reviews % N_FINDINGS]
    findings.tick = now
    for cell in range(N_CELLS):
        findings.odds[cell] = beat_odds(maps, cell)
    for sign in SIGNS:
        review.signs[sign] = findings.signs[0, sign] = sign_odds(maps, sign, min(now, WINDOW))
        findings.signs[1, sign] = sign_odds(maps, sign, min(now, WINDOW // 4))


@subroutine
def review(s: Record, model: Record, paths: Array, trace: Array) -> None:
    maps = new_maps()
    look_back(s.track, s.track.now, model.review, maps)
    _keep_findings(s.review, s.track.now, maps)
    if not model.heeds_review:  # it is for the judge alone
        note_outcome(s.review, 0.0, 0.0)
        return
    find_sites(s, maps)
    sum_up(s)
    n_beats, n_overturned, unsure = _arbitrate(s, model, paths[0], trace)
    _mend_templates(s)
    _mend_chances(s, paths)
    if n_overturned:
        _mend_rhythm(s, paths[0])
    if 3 * n_overturned > n_beats:
        s.recent.usual_rr = paths[0].steady_rr
    note_outcome(s.review, n_overturned / (n_beats + 1), unsure / (n_beats + 1))
