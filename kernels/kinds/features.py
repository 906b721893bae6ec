"""What the network is told about a beat in one lead. As for the detector, nothing depends on unit, offset or sign."""

import numpy as np

from beatgraph.kernels.dense import N_SHIFTS, multiply, slide
from beatgraph.kernels.jit import Array, Record, at, inline, subroutine
from beatgraph.kernels.kinds.state import BEFORE, EARLY, INTERVAL, N_WINDOW, NORMAL, PACED, VENTRICULAR
from beatgraph.kernels.learned.candidates import on_tick
from beatgraph.kernels.learned.features import append, contrast, near, squash, versus
from beatgraph.kernels.learned.memory import slot_of
from beatgraph.kernels.learned.shapes import EMPHASIS
from beatgraph.kernels.learned.state import N_RECENT, N_SHAPE

f32 = np.float32
_KEENNESS = 6
_QRS = BEFORE - 11  # where the N_SHAPE ticks of the complex start
_ALIKE = 0.75  # the correlation from which a beat is aligned with the normal one
#: First tick, stop, and the ticks over which a rise is taken: the complex, its onset, the P wave, and the T wave.
_REGIONS = ((-9, 12, 1), (-9, 14, 3), (-10, 0, 2), (-30, -9, 3), (-22, -7, 2), (12, 44, 6))
_P_FROM, _P_TO = BEFORE - 32, BEFORE - 8
_T_WAVE_ENDS, _ROOM_FOR_A_P_WAVE = 56, 120  # ticks after a beat, and between two


@inline
def _read(track: Record, lead: Record, place: float, newest: int) -> None:
    first, beat, steepest = int(np.floor(place)) - BEFORE, lead.beat, f32(0)
    late = f32(place - np.floor(place))
    n_seen = min(N_WINDOW, newest - first)
    for i in range(N_WINDOW):
        early = on_tick(track.slope, first + i)
        beat[i] = early + late * (on_tick(track.slope, first + i + 1) - early) if i < n_seen else f32(0)
    for i in range(BEFORE - 8, BEFORE + 10):
        steepest = max(steepest, abs(beat[i]))
    lead.present, lead.own_size, gain = steepest > 0, np.log(steepest + f32(1e-30)), 1 / (steepest + f32(1e-30))
    for i in range(N_WINDOW):
        beat[i] = min(max(beat[i] * f32(gain), f32(-8)), f32(8))


@inline
def _align(history: Record, lead: Record) -> tuple[float, float]:
    """The shift at which the beat is most like the normal one, and their correlation there."""
    around, energy, products = lead.beat[_QRS - N_SHIFTS // 2 :], f32(1e-6), history.products
    for i in range(N_SHAPE):
        history.taps[i] = EMPHASIS[i] * lead.normal[_QRS + i]
        energy += history.taps[i] * lead.normal[_QRS + i]
    for i in range(N_SHAPE + N_SHIFTS):
        history.squares[i] = around[i] * around[i]
    slide(history.taps, around, products[0])
    slide(EMPHASIS, history.squares, products[1])
    curve, lane = products[0], N_SHIFTS // 2
    for j in range(N_SHIFTS):
        curve[j] /= np.sqrt(energy * (products[1, j] + f32(0.02)))
    for j in range(1, N_SHIFTS - 1):
        lane = j if curve[j] > at(curve, lane) else lane
    before, top, after = at(curve, lane - 1), at(curve, lane), at(curve, lane + 1)
    between = min(max(0.5 * (after - before) / (2 * top - before - after + 1e-9), -0.5), 0.5)
    return lane - N_SHIFTS // 2 + between, float(top)


@inline
def _breadth(slopes: Array, levels: Array) -> tuple[float, float, float, float]:
    """Four measures of how wide a complex is, in ticks."""
    travel = energy = moment = spread = area = height = f32(1e-6)
    base = (levels[BEFORE - 14] + levels[BEFORE - 11]) / 2
    for i in range(BEFORE - 12, BEFORE + 15):
        square = slopes[i] * slopes[i]
        travel, energy, moment = travel + abs(slopes[i]), energy + square, moment + square * f32(i - BEFORE)
        spread, area = spread + square * f32(i - BEFORE) ** 2, area + abs(levels[i] - base)
        height = max(height, abs(levels[i] - base))
    deviation = np.sqrt(max(float(spread / energy - (moment / energy) ** 2), 1e-3))
    return float(travel * travel / energy / 10), float(deviation / 3.2), float(area / height / 7), float(height / 2.5)


@inline
def _compare(history: Record, lead: Record, k: int) -> int:
    f, own, normal = history.features, history.levels[0], history.levels[1]
    for region in range(len(_REGIONS)):
        first, stop, span = _REGIONS[region]
        both = mine = usual = mine_sum = usual_sum = f32(0)
        for i in range(BEFORE + first, BEFORE + stop):
            a, b = at(own, i) - at(own, i - span), at(normal, i) - at(normal, i - span)
            both, mine, usual, mine_sum, usual_sum = (
                both + a * b,
                mine + a * a,
                usual + b * b,
                mine_sum + a,
                usual_sum + b,
            )
        n = f32(stop - first)  # the means are wander
        both -= mine_sum * usual_sum / n
        mine, usual = max(mine - mine_sum**2 / n, f32(1e-6)), max(usual - usual_sum**2 / n, f32(1e-6))
        residual = lead.own_residuals[region] = np.sqrt(max(mine + usual - 2 * both, f32(0)))
        k = append(f, k, squash(2 * (1 - both / np.sqrt(mine * usual))) - 1)
        k = append(f, k, versus(np.sqrt(mine), np.sqrt(usual)))
        k = append(f, k, 3 * contrast(residual, 2 * lead.residuals[region] + f32(0.01)))
        k = append(f, k, 2 * contrast(lead.residuals[region], f32(0.5) * np.sqrt(usual)))
    return k


@inline
def _shape(history: Record, lead: Record, k: int) -> int:
    f, beat, normal, own, usual = history.features, lead.beat, lead.normal, history.levels[0], history.levels[1]
    own[0] = usual[0] = farthest = f32(0)
    for i in range(1, N_WINDOW):
        own[i], usual[i] = own[i - 1] + beat[i], usual[i - 1] + normal[i]
    base = own[BEFORE - 11]
    for i in range(BEFORE - 8, BEFORE + 10):
        farthest = own[i] - base if abs(own[i] - base) > abs(farthest) else farthest
    sign, scale = f32(1 if farthest >= 0 else -1), f32(1) / (abs(farthest) + f32(0.3))
    for i in range(BEFORE - 10, BEFORE + 12):
        k = append(f, k, squash(sign * beat[i]))
    for i in range(BEFORE - 35, BEFORE + 46, 4):
        k = append(f, k, squash(sign * scale * (own[i] - base)))
    for i in range(BEFORE - 12, BEFORE + 14, 2):
        k = append(f, k, squash(abs(beat[i] - normal[i]) + abs(beat[i + 1] - normal[i + 1])) - f32(0.5))
    mine, theirs = _breadth(beat, own), _breadth(normal, usual)
    for i in range(len(mine)):
        k = append(f, k, versus(mine[i], 1))
        k = append(f, k, versus(mine[i], theirs[i]))
    lead.own_breadth, lead.own_noise = mine[0] + mine[1] + mine[2], 1e9
    for first in (2, 16, 64, 80):
        rough, steep = f32(0), f32(0)
        for i in range(first, first + 14):
            rough, steep = rough + abs(at(beat, i) - at(beat, i - 1)), steep + abs(at(beat, i) - at(normal, i))
        k = append(f, k, 2 * contrast(rough, 0.7))
        k = append(f, k, 2 * contrast(steep, 1))
        lead.own_noise = min(lead.own_noise, rough)
    k = append(f, k, squash(lead.own_size - lead.size))
    return _compare(history, lead, append(f, k, 2 * contrast(lead.weight, 4)))


@inline
def _among_recent(history: Record, lead: Record, k: int) -> int:
    """What the last beats that are like it were, and what the others were."""
    f, likeness, norm = history.features, history.likeness, f32(1e-9)
    for i in range(N_SHAPE):
        lead.shape[i] = lead.beat[_QRS + i] * EMPHASIS[i]
        norm += lead.shape[i] * lead.shape[i]
    for i in range(N_SHAPE):
        lead.shape[i] /= np.sqrt(norm)
    multiply(lead.shape, lead.shapes, likeness)
    for slot in range(N_RECENT):
        unlike = 1 - likeness[slot] + f32(0.3) * (lead.sizes[slot] - lead.own_size) ** 2
        likeness[slot] = f32(1) / (f32(1) + (f32(9) * unlike) ** 2)
    for back in range(1, 4):
        k = append(f, k, 2 * likeness[slot_of(history.n - back)] - 1 if back <= history.n else 0)
    for alike in (True, False):
        total = early = pause = breadth = ventricular = supra = paced = f32(0)
        for number in range(max(history.n - N_RECENT, 0), history.n):
            slot = int(slot_of(number))
            weight = likeness[slot] ** 2 if alike else (f32(1) - likeness[slot]) ** 2
            total, early = total + weight, early + weight * history.earliness[slot]
            pause += weight * (history.earliness[slot_of(number + 1)] if number + 1 < history.n else f32(0))
            breadth += weight * (lead.breadths[slot] - lead.own_breadth)
            ventricular += weight * history.chances[VENTRICULAR, slot]
            supra, paced = supra + weight * history.chances[EARLY, slot], paced + weight * history.chances[PACED, slot]
        k = append(f, k, 2 * contrast(total, 3))
        k = append(f, k, 3 * total / (min(history.n, N_RECENT) + 1) - 1)
        for value in (early, pause, breadth, ventricular, supra, paced):
            k = append(f, k, squash(2 * value / (total + f32(0.3))))
    return k


@inline
def _step(a: float, b: float) -> float:
    """Unlike `near`, it tells 1.6 times from twice."""
    return float(min(max(5 * np.log(a / b), -5), 5)) if a > 0 and b > 0 else 0.0


@inline
def _against_habits(history: Record, rr: float, k: int) -> int:
    f, n = history.features, history.n
    last, before, earlier = history.rr[slot_of(n - 1)], history.rr[slot_of(n - 2)], history.rr[slot_of(n - 3)]
    step = _step(rr, last) if n > 1 else 0.0
    k = append(f, k, step)
    k = append(f, k, _step(last, before) if n > 2 else 0)
    k = append(f, k, _step(before, earlier) if n > 3 else 0)
    k = append(f, k, _step(rr, 125.0))
    k = append(f, k, _step(rr, history.slowest))
    for habit in history.habits:
        k = append(f, k, 6 * habit - 1)
    return append(f, k, squash(0.5 * (abs(step) - 5 * history.habits[0 if step > 0 else 1])))


@inline
def _between(track: Record, lead: Record, place: float, rr: float, f: Array, k: int) -> int:
    """A beat that was blocked leaves its P wave midway, and one that was missed leaves its complex."""
    gain, usual, match, fit = f32(np.exp(-lead.own_size)), f32(1e-6), f32(0), f32(0)
    steepest = rise = p_rise = f32(0)
    if _ROOM_FOR_A_P_WAVE < rr < place and lead.present:
        for i in range(_P_FROM, _P_TO):
            slope = lead.normal[i] + lead.normal[i - 1] + lead.normal[i - 2]
            usual, p_rise = usual + slope * slope, max(p_rise, abs(slope))
        for shift in range(-12, 13, 2):
            first, both, mine = int(place - rr / 2) + shift - BEFORE, f32(0), f32(1e-6)
            for i in range(_P_FROM, _P_TO):
                own = min(max(gain * on_tick(track.rise, first + i), f32(-99)), f32(99))
                both, mine = both + own * (lead.normal[i] + lead.normal[i - 1] + lead.normal[i - 2]), mine + own * own
            if both / np.sqrt(mine * usual) > match:
                match, fit = both / np.sqrt(mine * usual), both / usual
        for tick in range(int(place - rr) + _T_WAVE_ENDS, int(place) - BEFORE + _P_FROM):
            steepest = max(steepest, min(gain * abs(on_tick(track.slope, tick)), f32(99)))
            rise = max(rise, min(gain * abs(on_tick(track.rise, tick)), f32(99)))
    k = append(f, k, 3 * match * match * match)
    k = append(f, k, 3 * contrast(fit, 0.5) + 3)
    k = append(f, k, 2 * contrast(steepest, 0.3) + 2)
    return append(f, k, 2 * contrast(rise, p_rise + f32(1e-3)) + 2)


@subroutine
def describe_timing(history: Record, rr: float, next_rr: float, chance: float, clutter: float) -> int:
    """The first features, which all leads share. `next_rr` is zero if no later beat is known."""
    f, pace, k = history.features, history.pace, 0
    last = history.rr[slot_of(history.n - 1)]
    for usual in (pace[0], pace[1], pace[2], history.last_nn):
        k = append(f, k, near(_KEENNESS, rr, usual))
    k = append(f, k, near(_KEENNESS, rr + last, 2 * pace[0]))
    k = append(f, k, near(_KEENNESS, rr, 2 * pace[0]))
    k = append(f, k, near(_KEENNESS, history.last_nn, pace[1]))
    k = append(f, k, 3 * contrast(rr, 90))
    k = append(f, k, 3 * contrast(pace[1], 90))
    k = append(f, k, f32(next_rr > 0))
    k = append(f, k, near(_KEENNESS, next_rr, rr) if next_rr else 0)
    k = append(f, k, near(_KEENNESS, next_rr if next_rr else 66.0, pace[0]))
    for unrest in history.unrest:
        k = append(f, k, 2 * contrast(unrest, 0.04))
        k = append(f, k, squash((rr / pace[0] - 1) / (4 * unrest + 0.02)))
    for back in range(1, 7):
        slot, known = slot_of(history.n - back), f32(back < history.n)
        k = append(f, k, known * near(_KEENNESS, history.rr[slot], pace[1] if back > 3 else rr))
        for kind in range(EARLY, INTERVAL if back < 3 else EARLY):
            k = append(f, k, 2 * history.chances[kind, slot])
    total = shorter = alike = normal = jumps = f32(1e-3)
    for number in range(max(history.n - N_RECENT + 1, 1), history.n):
        slot = slot_of(number)
        total, shorter = total + 1, shorter + f32(history.rr[slot] < 1.03 * rr)
        alike, normal = alike + f32(abs(history.rr[slot] - rr) < 0.05 * rr), normal + history.chances[NORMAL, slot]
        jumps += f32(abs(contrast(history.rr[slot], history.rr[slot_of(number - 1)])) > 0.03)
    for count in (shorter, alike, normal, jumps):
        k = append(f, k, squash(2 * count / total) - 1)
    k = append(f, k, 2 * contrast(history.n_nn, 3))
    k = append(f, k, f32(history.n == 0))
    k = append(f, k, -0.4 * np.log(1.001 - chance) - 2)
    return _against_habits(history, rr, append(f, k, 3 * contrast(clutter, 0.45)))


@subroutine
def describe_morphology(
    history: Record, lead: Record, track: Record, place: float, rr: float, newest: int, k: int
) -> int:
    """Add one lead's features after the first `k`. Returns how many there are in all."""
    _read(track, lead, place, newest)
    if not lead.weight:
        for i in range(N_WINDOW):
            lead.normal[i] = lead.beat[i]
        lead.size = lead.own_size
    shift, match = _align(history, lead)
    if match > _ALIKE and abs(shift) > 0.2:
        _read(track, lead, place + shift, newest)
    k = append(history.features, k, squash(4 * (1 - match)) - 1)
    k = append(history.features, k, squash(abs(shift) / 3))
    return _between(track, lead, place, rr, history.features, _among_recent(history, lead, _shape(history, lead, k)))
