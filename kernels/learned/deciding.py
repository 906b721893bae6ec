"""Which beats are given out, and when: as soon as the paths agree on one, or else by their weight at its deadline.

What is given out is one legal path, and is never taken back. The paths that disagree with it live on, so that one
wrong beat cannot lock the rhythm to a wrong phase.
"""

import numpy as np

from beatgraph.kernels.commit import NEVER
from beatgraph.kernels.jit import Array, Real, Record, at, inline, subroutine
from beatgraph.kernels.learned.candidates import known_at, on_tick, sample_of, tick_at
from beatgraph.kernels.learned.memory import slot_of
from beatgraph.kernels.learned.state import GLANCE, LONGEST_WAIT, N_RECENT, REACH

START, R = 0, 1
_AGREED, _RULED_OUT = 0.998, 0.002
_RISING = 0.1  # of the main template's bend
_ONSET = 0.6  # of the main template's size, which is a root: a smaller bend may be the start of a complex
_ONSET_TICKS = 9  # the upstroke is in sight within this many
_SUREST = 1 - 1e-6
_SAME_BEAT = 18.0  # ticks within which candidates are rivals for one beat: under the shortest refractory period


@inline
def passes(rules: Record, chance: Real) -> bool:
    return bool(chance > 0.5 and (rules.bias == 0 or np.log(chance / (1 - min(chance, _SUREST))) > rules.bias))


@subroutine
def give_beat(
    s: Record, rows: Array, peak: float, place: float, sign: Real, chance: Real, clutter: Real, early: bool
) -> None:
    """Give out a beat at the sample `peak`. The refractory period runs from the tick `place`, if that is later."""
    peak = max(peak, s.newest - s.rules.delay)  # it may have waited behind a candidate whose peak was placed later
    rules, sample = s.rules, int(peak + 0.5)
    to_main = sample_of(s.track, place) - peak
    start, beat = rows[rules.n_rows], rows[rules.n_rows + 1]
    for row in (start, beat):
        row.mean, row.peak, row.confidence, row.clutter = 0, peak, min(chance, 1), clutter
        row.decided_at, row.closed, row.early = s.newest, True, early
        row.to_main = to_main if to_main > s.track.samples_per_tick else 0
    start.state, start.sign, start.end = START, 0, max(sample - rules.r_half_width, 0)
    beat.state, beat.sign, beat.end = R, int(sign), min(sample + rules.r_half_width, s.newest) + 1
    rules.n_rows += 2
    rules.free_at = max(peak, sample_of(s.track, place)) + rules.refractory


@inline
def _due(s: Record, slot: np.uint64) -> int:
    """The last tick that is known by the candidate's deadline."""
    track, latest = s.track, s.recent.tick[slot] + LONGEST_WAIT
    deadline = int(s.recent.peak[slot] + 0.5) + s.rules.delay
    tick = int(min(deadline / track.samples_per_tick - 1, latest))
    while tick < latest and known_at(track, tick + 1) <= deadline:
        tick += 1
    return tick


@inline
def _with_rivals(recent: Record, number: int) -> tuple[float, bool]:
    """The chance of a beat at about this candidate's place, and whether a later one is likelier to be that beat.

    No path holds two candidates of one short span, so their chances add up. The span may end, centre or start here.
    """
    slot, ending, centred, starting, outdone = slot_of(number), 0.0, 0.0, 0.0, False
    for other in range(max(number - 4, recent.n - N_RECENT, 0), min(number + 5, recent.n)):
        later, chance = recent.place[slot_of(other)] - recent.place[slot], recent.chance[slot_of(other)]
        ending += chance * (-_SAME_BEAT <= later <= 0)
        centred += chance * (abs(later) <= _SAME_BEAT / 2)
        starting += chance * (0 <= later <= _SAME_BEAT)
        outdone |= other > number and abs(later) <= _SAME_BEAT and chance > recent.chance[slot]
    return max(ending, centred, starting), outdone


@inline
def _is_hurried(s: Record) -> bool:
    """Whether the deadline is so short that the paths take a beat before its peak, in a stream whose shape is known."""
    return bool(s.track.look < GLANCE and s.early.mark > 0)


@inline
def _is_before_its_peak(s: Record, slot: np.uint64) -> bool:
    """Whether the complex has barely begun, or is on its way up to the main template's mark, or has just reached it.

    The beat then waits for that peak, from which its deadline runs, and the early commit may give it out.
    """
    track, templates = s.track, s.templates
    waited = track.now - max(s.recent.place[slot], s.recent.tick[slot])
    sign, size = at(templates.mark_sign, templates.main), at(templates.size, templates.main)
    is_onset = waited < _ONSET_TICKS and on_tick(track.envelope, track.now) < _ONSET * size
    rise = max(sign * on_tick(track.rise, track.now), sign * on_tick(track.rise, track.now - 1))
    return bool(is_onset or (waited < REACH and rise > _RISING * size * size))


@inline
def _move_to_the_peak(s: Record, peak: float, sign: Real) -> tuple[float, Real]:
    """The sample and sign of the steepest peak like the main template's that is still in time; else those given."""
    track, templates = s.track, s.templates
    upward, size = at(templates.mark_sign, templates.main), at(templates.size, templates.main)
    steepest = _RISING * size * size
    for tick in range(int(tick_at(track, s.newest - s.rules.delay)), track.now):
        before, after = upward * on_tick(track.slope, tick), upward * on_tick(track.slope, tick + 1)
        rise = upward * on_tick(track.rise, tick)
        if before > 0 >= after and rise > steepest:
            steepest = rise
            peak = max(sample_of(track, tick - 0.5 + float(before / (before - after))), s.rules.free_at)
            sign = upward
    return peak, sign


@subroutine
def decide(s: Record, rows: Array, final: bool) -> None:
    """Settle the examined candidates in order, as far as they are sure or due."""
    recent, rules = s.recent, s.rules
    while recent.n_decided < recent.n:
        slot = slot_of(recent.n_decided)
        chance, outdone = _with_rivals(recent, recent.n_decided)
        if recent.peak[slot] >= rules.free_at and recent.chance[slot] > _RULED_OUT:
            rules.due = _due(s, slot)
            agreed = chance > _AGREED and passes(rules, chance)
            if not (agreed or final or rules.due <= s.track.now or recent.n - recent.n_decided >= N_RECENT):
                return
            if not final and _is_hurried(s) and _is_before_its_peak(s, slot):
                rules.due = s.track.now + 1
                return
            if passes(rules, chance) and not outdone:
                peak, sign = recent.peak[slot], recent.sign[slot]
                if _is_hurried(s):
                    peak, sign = _move_to_the_peak(s, peak, sign)
                give_beat(s, rows, peak, recent.place[slot], sign, chance, recent.clutter[slot], False)
        recent.n_decided += 1
    rules.due = NEVER
