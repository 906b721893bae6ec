"""Rhythms whose every interval is known: made up, or a real heart's."""

from typing import NamedTuple

import numpy as np

from beatgraph.analysis.labels import Rhythm
from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.timings import Timing
from beatgraph.stream.arrays import Array

#: Symbols: a normal beat that ends a pause, so that its interval is not a normal one; a P wave that is not conducted;
#: and a beat of which nothing is known.
AFTER_A_PAUSE, BLOCKED, UNSURE = "j", "x", "?"
_HIDDEN_EARLY = 0.76  # times both neighbours


class Tune(NamedTuple):
    """For each beat: the interval that it ends, its symbol, and the rhythm."""

    rr: Array
    symbols: Array
    rhythm: Array


def _tune(rr: Array, rhythm: Rhythm, symbols: Array | None = None) -> Tune:
    return Tune(rr, np.full(len(rr), "N") if symbols is None else symbols, np.full(len(rr), rhythm, np.int8))


def may_be_early(rr: Array) -> Array:
    """For labels that call every beat normal."""
    early: Array = rr < _HIDDEN_EARLY * np.minimum(np.r_[0, rr[:-1]], np.r_[rr[1:], 0])
    return early


def _leaps(dice: Dice, phase: Array) -> Array:
    """From -1 to 1 within a beat or three, as on a breath out or after an arousal, and then slowly back."""
    turn, rise = phase / (2 * np.pi) % 1, dice.scale(0.04, 0.3)
    wave: Array = np.where(
        turn < rise, (turn / rise) ** dice.between(1, 2.5), np.exp((rise - turn) * dice.between(2, 6))
    )
    return np.array(2 * wave - 1)


def _sinus(dice: Dice, n: int) -> Array:
    """Intervals that breathe, drift and sprint."""
    swing = dice.between(0.1, 0.32) if dice.chance(0.4) else dice.scale(0.004, 0.12)
    rr = dice.scale(0.68, 1.35) if swing > 0.1 else dice.scale(0.4, 1.5)
    period_s = dice.scale(3.2 + 15 * max(swing - 0.2, 0), 15) if dice.chance(0.85) else dice.scale(20, 70)  # apnoea
    phase = 2 * np.pi * (np.arange(n) * rr / period_s + dice.chance(0.7) * dice.between(0, 0.3) * dice.drift(n, 1, 0.1))
    phase += dice.between(0, 7)
    if period_s > 6 and dice.chance(0.4):
        breath = _leaps(dice, phase)
    else:
        breath = np.sin(phase + dice.chance(0.6) * dice.between(0, 0.7) * np.cos(phase))
    change = swing * breath * np.exp(dice.between(0, 0.25) * dice.drift(n, 1, 0.07)).clip(0, 1.1)
    change += dice.scale(0.003, 0.05) * dice.drift(n, 1, 0.08) + dice.scale(0.002, 0.03) * dice.white(n)
    if dice.chance(0.2) and rr > 0.6:
        start, length = dice.between(0, n), dice.scale(10, 60)
        sprint = np.clip((np.arange(n) - start) / length, 0, 1)[:: dice.sign()]
        return np.array(rr * (1 + change * (1 - 0.8 * sprint)) * (dice.between(0.33, 0.55) / rr) ** sprint)
    return np.array(rr * (1 + change))


def _upset(dice: Dice, sinus: Array) -> Tune:
    """With early beats, or blocked ones."""
    n, blocks, is_lively = len(sinus), dice.chance(0.4), np.abs(np.diff(np.log(sinus))).mean() > 0.05
    hit = dice.rng.random(n) < dice.scale(0.02, 0.25)
    if dice.chance(0.45):
        every = 2 + dice.index(6 if blocks else 2)
        since = 0 if dice.chance(0.6) else dice.index(n)
        hit = ((np.arange(n) + dice.index(every)) % every == 0) & (np.arange(n) >= since + 8 * (blocks and every < 3))
    coupling = dice.between(0.55, 0.68 if is_lively else 0.82)
    pause, owed, events = dice.between(0, 1) ** 2 if dice.chance(0.7) else 1, 0.0, []
    for i, rr in enumerate(sinus):
        if hit[i] and not blocks and rr > 0.5 and (not owed or dice.chance(0.3)):
            early = max(min(rr, sinus[i - 1]) * coupling * dice.scale(0.96, 1.04), 0.3)
            events.append((early, "A"))
            owed = (rr - early) * pause + 1e-9
        else:
            events.append((rr + owed, BLOCKED if hit[i] and blocks and not hit[i - 1] else "N"))
            owed = 0.0
    return _tune(np.array([rr for rr, _ in events]), Rhythm.SINUS, np.array([symbol for _, symbol in events]))


def fibrillation(dice: Dice, n: int) -> Tune:
    scatter = dice.rng.uniform(-1.7, 1.7, n) if dice.chance(0.5) else dice.white(n)
    return _tune(np.maximum(dice.scale(0.42, 1.15) * np.exp(dice.between(0.13, 0.3) * scatter), 0.29), Rhythm.AF)


def made_up(dice: Dice, n: int) -> Tune:
    if dice.chance(0.12):
        return fibrillation(dice, n)
    if dice.chance(0.1):  # steady and fast
        change = dice.scale(0.001, 0.015) * dice.white(n) + dice.scale(0.002, 0.03) * dice.drift(n, 1, 0.1)
        return _tune(dice.scale(0.3, 0.62) * (1 + change), Rhythm.SINUS)
    return _upset(dice, _sinus(dice, n)) if dice.chance(0.6) else _tune(_sinus(dice, n), Rhythm.SINUS)


def with_a_change(dice: Dice, n: int) -> Tune:
    """Fibrillation sets in, or ends."""
    first = round(n * dice.between(0.3, 0.7))
    parts = (_tune(_sinus(dice, first), Rhythm.SINUS), fibrillation(dice, n - first))[:: dice.sign()]
    return Tune(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


class RealRhythms:
    """Stretches of the databases that have only intervals. One that is not there is made up."""

    def __init__(self, timings: list[Timing]) -> None:
        self._records: dict[str, dict[str, list[Timing]]] = {}
        for timing in timings:
            self._records.setdefault(timing.database, {}).setdefault(timing.person, []).append(timing)

    def _stretch(self, dice: Dice, database: str, n: int) -> Tune:
        """Each person is as likely as another. It ends before the first interval that proves nothing."""
        people = list(self._records[database].values())
        for _ in range(200):
            own = people[dice.index(len(people))]
            timing = own[dice.index(len(own))]
            first = dice.index(max(len(timing.rr) - n, 1))
            whole = Tune(*(column[first : first + n] for column in (timing.rr, timing.symbols, timing.rhythm)))
            bad = (whole.symbols == UNSURE) | (whole.rhythm == Rhythm.UNKNOWN) | (whole.rr < 0.24) | (whole.rr > 2.5)
            bad |= may_be_early(whole.rr) & (whole.symbols == "N") & (whole.rhythm == Rhythm.SINUS)
            if (length := np.r_[bad, True].argmax()) >= max(n // 3, 10):
                return Tune(*(column[:length] for column in whole))
        return made_up(dice, n)

    def pick(self, dice: Dice, database: str, n: int) -> Tune:
        if database not in self._records:
            return made_up(dice, n)
        if database != "healthy":
            return self._stretch(dice, database, n)
        # The lively minutes are few, and carry most of a night's variability.
        tries = [self._stretch(dice, database, n) for _ in range(5 if dice.chance(0.7) else 1)]
        tune = max(tries, key=lambda each: np.mean(np.diff(np.log(each.rr[each.symbols == "N"])) ** 4))
        if (tune.symbols != "N").any():
            return tune
        level, steepest = np.log(tune.rr), np.abs(np.diff(np.log(tune.rr))).max()
        swing = min(dice.between(1, 1.5), max(0.55 / (steepest + 1e-9), 1)) if dice.chance(0.35) else 1
        rr = np.exp(level.mean() + swing * (level - level.mean())) * dice.scale(0.87, 1.2)
        return _upset(dice, rr) if dice.chance(0.22) else tune._replace(rr=rr)
