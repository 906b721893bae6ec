"""What a stream has taught so far: its recent candidates, and a template for each kind of beat.

Templates learn from what the paths believe with hindsight, not from what was given out at a deadline.
"""

import numpy as np

from beatgraph.kernels.jit import Real, Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import swing_before
from beatgraph.kernels.learned.schedule import doubt_a_beat, doubt_a_candidate
from beatgraph.kernels.learned.shapes import CHANGES, EMPHASIS, NO_SHIFT, SLOPES, compare_with_templates, read_slopes
from beatgraph.kernels.learned.state import FULL_LOOK, GLANCE, N_FINE, N_RECENT, N_SHAPE, N_TEMPLATES, SHAPE_BEFORE
from beatgraph.kernels.learned.swings import choose_mark

f32 = np.float32
NEAR = 10.0  # ticks within which two candidates are one event, in one lead or in two
SAME_KIND = 0.78  # the correlation from which a beat joins a template
_SLOW = 0.05  # the weight of one beat in an old template
_FADE = 0.98  # of every template's weight, at each beat
_SETTLED, _HINDSIGHT = 0.9, 150  # a candidate is learned from at this chance, or else after this many ticks
_TALLER_HUMP, _TALLER_WAVE, _DISSENTS = 1.08, 1.25, 2  # to move a template's point along one wave, or to another


@inline
def slot_of(number: int) -> np.uint64:
    return np.uint64(number & (N_RECENT - 1))


@inline
def likeliest_near(recent: Record, place: float, n_back: int) -> tuple[int, float]:
    """The number of the likeliest examined candidate near this mark, or -1; and the chance that any is a beat."""
    best, total = -1, 0.0
    for number in range(max(recent.n - n_back, 0), recent.n):
        slot = slot_of(number)
        if abs(recent.mark[slot] - place) <= NEAR:
            total += recent.chance[slot]
            best = number if best < 0 or recent.chance[slot] > recent.chance[slot_of(best)] else best
    return best, min(total, 1.0)


@inline
def remember(recent: Record, c: Record, peak: float, odds: float) -> np.uint64:
    slot = slot_of(recent.n)
    for i in range(N_SHAPE):
        recent.shapes[i, slot] = c.shape[i]
    recent.tick[slot], recent.place[slot], recent.peak[slot], recent.sign[slot] = c.tick, c.place, peak, c.peak_sign
    recent.size[slot], recent.edge[slot], recent.clutter[slot], recent.odds[slot] = c.size, c.edge, c.clutter, odds
    recent.choice[slot], recent.fit[slot], recent.learned[slot] = np.nan, 1, False
    recent.mark[slot] = c.mark
    recent.n += 1
    return slot


@inline
def _blend(templates: Record, k: int, c: Record, shift: float, rate: float) -> None:
    """Move a template towards the candidate. Steps in size are bounded, so that one artefact cannot spoil it."""
    whole = min(int(shift + NO_SHIFT), N_FINE - N_SHAPE - 1)
    later, norm, window = f32(shift + NO_SHIFT - whole), f32(1e-12), c.windows[SLOPES]
    for i in range(N_SHAPE):
        c.squares[i] = at(window, whole + i) + later * (at(window, whole + i + 1) - at(window, whole + i))
        norm += EMPHASIS[i] * c.squares[i] * c.squares[i]
    norm, average = np.sqrt(norm), templates.average[k]
    for i in range(N_SHAPE):
        average[i] += f32(rate) * (c.squares[i] / norm - average[i])
    slopes, changes = f32(1e-6), f32(1e-6)
    for i in range(N_SHAPE):
        change = average[i] - average[max(i - 1, 0)]
        templates.filters[SLOPES, k, i], templates.filters[CHANGES, k, i] = (
            EMPHASIS[i] * average[i],
            EMPHASIS[i] * change,
        )
        slopes, changes = slopes + EMPHASIS[i] * average[i] * average[i], changes + EMPHASIS[i] * change * change
        templates.energy[SLOPES, k, i], templates.energy[CHANGES, k, i] = slopes, changes
    if rate == 1:
        templates.scale[k], templates.size[k], templates.swing[k] = norm / c.gain, c.size, c.swing
    else:
        step = min(3 * rate, 0.5)
        templates.scale[k] *= 1 + step * (min(max(c.fit[SLOPES, k], 0.4), 2.0) - 1)
        templates.size[k] *= 1 + step * (min(max(c.size / templates.size[k], 0.63), 1.41) - 1)
        templates.swing[k] += step * (min(c.swing, 1.41 * templates.swing[k] + 0.1 * c.size) - templates.swing[k])


@inline
def _height(templates: Record, k: int, point: float) -> float:
    """How far the template stands from the line between its ends."""
    stop, level, end = min(max(int(point + SHAPE_BEFORE + 1.5), 0), N_SHAPE), 0.0, 0.0
    for i in range(N_SHAPE):
        end += templates.average[k, i]
        level = end if i < stop else level
    return level - end * stop / N_SHAPE


@inline
def _follow_point(templates: Record, k: int, place: float, choice: float, rate: float) -> None:
    """The point drifts with its peak. It moves to another only for one that is chosen again.

    Within one complex that must be clearly taller too. Beyond it height proves nothing, since a T wave may be.
    """
    if abs(place - templates.point[k]) < 2:
        templates.point[k] += rate * (place - templates.point[k])
    if not np.isnan(choice):
        height = _height(templates, k, choice)
        held = _height(templates, k, templates.point[k])
        taller = abs(height) > (_TALLER_HUMP if height * held > 0 else _TALLER_WAVE) * abs(held)
        taller |= abs(choice - templates.point[k]) > templates.widest
        templates.dissent[k] = templates.dissent[k] + 1 if taller and abs(choice - templates.point[k]) > 1.5 else 0
        if templates.dissent[k] == _DISSENTS:
            templates.point[k], templates.sign[k], templates.dissent[k] = choice, np.sign(height), 0


@inline
def take_stock(templates: Record, newest: int, fade: float) -> None:
    templates.total, templates.smallest = 0, templates.size[newest]
    for k in range(N_TEMPLATES):
        # A kind that has not been seen for some hundred beats is forgotten, and costs no more time.
        templates.weight[k] = fade * templates.weight[k] if templates.weight[k] > 0.05 else 0
        templates.total += templates.weight[k]
        templates.main = k if templates.weight[k] > templates.weight[templates.main] else templates.main
        if templates.weight[k] > 1:
            templates.smallest = min(templates.smallest, templates.size[k])


@subroutine
def learn_beat(s: Record, tick: int, place: float, choice: float, sign: Real, chance: float) -> int:
    """Returns the template that it joined or began."""
    track, templates, c = s.track, s.templates, s.candidate
    if (c.tick, c.look) != (tick, FULL_LOOK):  # a sure beat has just been compared
        read_slopes(track, c, tick, FULL_LOOK)
        compare_with_templates(templates, c, SLOPES)
    k, c.swing = c.kind, swing_before(track, tick + GLANCE)
    if c.match[SLOPES, k] > SAME_KIND:
        rate = max(_SLOW, 1 / (1.1 + templates.weight[k])) * chance * min(c.match[SLOPES, k], 1) ** 4
        origin = c.tick + np.float64(c.between + c.shift[SLOPES, k])
        _follow_point(templates, k, place - origin, choice - origin, rate)
        _blend(templates, k, c, c.shift[SLOPES, k], rate)
        templates.weight[k] += chance
    else:
        for other in range(N_TEMPLATES):
            k = other if templates.weight[other] < templates.weight[k] else k
        _blend(templates, k, c, 0.0, 1.0)
        templates.point[k], templates.sign[k] = place - c.tick - c.between, sign
        templates.weight[k], templates.dissent[k], templates.confirmed[k] = chance * chance, 0, 0
    choose_mark(templates, k)
    take_stock(templates, k, _FADE)
    c.look = 0  # its comparison no longer holds
    return k


@inline
def learn(s: Record) -> None:
    """Let each recent beat into the templates, once all of it has been seen and its chance has settled."""
    recent = s.recent
    for number in range(recent.n_learned, recent.n):
        slot = slot_of(number)
        age, chance = s.track.now - recent.tick[slot], recent.chance[slot]
        overdue = age > _HINDSIGHT or recent.n - number >= N_RECENT - 1
        if not recent.learned[slot] and (overdue or (chance > _SETTLED and age >= FULL_LOOK)):
            recent.learned[slot] = True
            if chance > 0.5 and FULL_LOOK <= age < 4 * _HINDSIGHT:
                k = learn_beat(s, recent.tick[slot], recent.place[slot], recent.choice[slot], recent.sign[slot], chance)
                doubt_a_beat(s.review, s.templates, k)
            doubt_a_candidate(s.review, chance)
        recent.n_learned += recent.learned[slot] != 0 and number == recent.n_learned
