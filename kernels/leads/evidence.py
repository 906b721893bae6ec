"""What one lead has to say of a place where another sees a beat, and how far it has earned agreement."""

import numpy as np

from beatgraph.kernels.jit import Array, Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import BEND_TICKS, envelope_at
from beatgraph.kernels.learned.features import append, contrast, squash, versus
from beatgraph.kernels.learned.looks import chance_of
from beatgraph.kernels.learned.memory import NEAR, likeliest_near, slot_of
from beatgraph.kernels.learned.state import N_KEPT, N_RECENT

f32 = np.float32
_LOOK_BACK = 8  # examined candidates
_ANCHORING = 0.002  # of the cleanest's offset, at each beat: too slow to show in an interval
_OUSTED_BELOW = 0.8  # of the cleanest's clutter


@inline
def _examinations(s: Record, place: float, f: Array, k: int) -> int:
    recent, earlier = s.recent, f32(0)
    number, chance = likeliest_near(recent, place, _LOOK_BACK)
    slot, there = slot_of(number), f32(number >= 0)
    for other in range(max(recent.n - _LOOK_BACK, 0), recent.n):
        earlier += recent.chance[slot_of(other)] * f32(NEAR < place - recent.mark[slot_of(other)] < 45)
    k = append(f, k, there)
    k = append(f, k, there * f32(0.3 * np.log((chance + 1e-4) / (1 - chance + 1e-4))))
    k = append(f, k, 2 * chance)
    k = append(f, k, there * squash(recent.odds[slot] * f32(0.2)))
    k = append(f, k, abs(recent.mark[slot] - place) / 4 if there else 0)
    k = append(f, k, there * versus(recent.size[slot], at(s.templates.size, s.templates.main)))
    k = append(f, k, there * 3 * contrast(1, 2 * recent.clutter[slot]))
    return append(f, k, 2 * min(earlier, f32(1)))


@inline
def _glances(kept: Record, place: float, f: Array, k: int) -> int:
    """At candidates whose examination is still to come."""
    odds, away, sure, later = f32(-99), 0.0, 0, 0.0
    for number in range(kept.n_examined, kept.n):
        slot = np.uint64(number & (N_KEPT - 1))
        if kept.tick[slot] > place + NEAR:
            later = max(later, chance_of(kept.odds[slot]))
        elif kept.tick[slot] >= place - NEAR and kept.odds[slot] > odds:
            odds, away, sure = kept.odds[slot], kept.tick[slot] - place, kept.sure[slot]
    k = append(f, k, f32(odds > -99))
    k = append(f, k, squash(odds * f32(0.2)) if odds > -99 else 0)
    k = append(f, k, abs(away) / 4)
    k = append(f, k, sure)
    return append(f, k, 2 * later)


@subroutine
def describe_lead(s: Record, best: Record, agreement: Record, place: float, now: int, proposes: bool, f: Array) -> bool:
    """False if the lead is flat or missing, and so has nothing to say."""
    track, templates, tick, newest = s.track, s.templates, int(place + 0.5), now - BEND_TICKS
    here = max(envelope_at(track, min(tick, newest)), envelope_at(track, min(tick + 7, newest)))
    loudest, total, lately = f32(0), f32(0), f32(0)
    for b in range(24):
        level = envelope_at(track, min(tick - 10 - 8 * b, newest))
        loudest, total, lately = max(loudest, level), total + level, total + level if b == 3 else lately
    if here + lately == 0:
        return False
    usual, mean = at(templates.size, templates.main), total / f32(min(max(tick - 10, 8), 192) / 8)
    k = _glances(s.kept, place, f, _examinations(s, place, f, 0))
    for level in (here, f32(2 * mean), f32(lately / 2)):
        k = append(f, k, versus(level, usual) if usual else 0)
    k = append(f, k, versus(here, 2 * mean))
    k = append(f, k, versus(here, loudest))
    k = append(f, k, versus(envelope_at(track, newest), here))
    k = append(f, k, 4 * s.recent.certainty - 3)
    k = append(f, k, 2 * contrast(templates.total, 10))
    k = append(f, k, 2 * at(templates.weight, templates.main) / (templates.total + f32(0.1)) - 1)
    k = append(f, k, 2 * contrast(min(abs(place - best.place), 1e4), 2 * best.steady_rr))
    k = append(f, k, 6 * best.spread[0] - 1)
    k = append(f, k, 3 * agreement.hits[0] - 2)
    k = append(f, k, 3 * agreement.hits[1] - 2)
    k = append(f, k, 4 * agreement.strays)
    k = append(f, k, 4 * agreement.clutter - 2)
    k = append(f, k, contrast(min(agreement.n_hits, 100), 3))
    k = append(f, k, f32(proposes))
    k = append(f, k, 2 * contrast(track.look, 14))
    append(f, k, 2 * contrast(min(now, 2000), 150) - 1)
    return True


@inline
def standing(panel: Record, lead: int) -> float:
    """Lower is better."""
    return float(panel.agreement[lead].clutter * (_OUSTED_BELOW if lead == panel.cleanest else 1.0))


@subroutine
def note_agreement(panel: Record, streams: Array, place: float) -> None:
    """Compare each lead with a beat of them all, which every lead has examined by now."""
    panel.n_beats += 1
    quick, slow, cleanest = max(0.3, 1 / panel.n_beats), max(0.05, 1 / panel.n_beats), panel.cleanest
    pull = _ANCHORING * panel.agreement[cleanest].offset
    for lead in range(len(streams)):
        agreement, recent = panel.agreement[lead], streams[lead].recent
        number, chance = likeliest_near(recent, place + agreement.offset, N_RECENT // 2)
        agreement.hits[0] += quick * (chance - agreement.hits[0])
        agreement.hits[1] += slow * (chance - agreement.hits[1])
        agreement.strays += slow * (min(agreement.n_given - chance, 2) - agreement.strays)
        agreement.clutter += max(0.15, slow) * (
            1 - chance * (1 - min(recent.clutter[slot_of(number)], 1)) - agreement.clutter
        )
        agreement.n_given = 0
        if chance > 0.8:
            agreement.n_hits += 1
            error, most = recent.mark[slot_of(number)] - place - agreement.offset, max(NEAR / agreement.n_hits, 1.0)
            agreement.offset += max(0.1, 1 / agreement.n_hits) * min(max(error, -most), most)
        agreement.offset = min(max(agreement.offset - pull, -NEAR), NEAR)
        cleanest = lead if lead == 0 or standing(panel, lead) < standing(panel, cleanest) else cleanest
    panel.cleanest = cleanest
