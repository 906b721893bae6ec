"""Stretches of a stream that a person may want to look at. They are notes, never alarms or diagnoses.

Live events, `analyze` and the report all give their beats to one `Episodes`, so they agree.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from typing import Any, Literal, NamedTuple, get_args

from beatgraph.stream.quality import ABSENT_AFTER_S, LONGEST_PAUSE_S
from beatgraph.stream.species import SPECIES

EpisodeKind = Literal["pause", "slow", "fast", "irregular", "ventricular-run", "unusable"]
KINDS: tuple[EpisodeKind, ...] = get_args(EpisodeKind)
#: For how many seconds more the signal must speak against a spell than for it, before that has ended. Fibrillation has
#: even stretches, which must not cut it into pieces.
_PATIENCE_S, _PATIENCE_IN_FIBRILLATION_S = 10.0, 90.0
_UNKNOWN = 0.5  # how much a second speaks against a spell, if it cannot be told
#: A rhythm is established if so many of so many last beats were usable, and had an interval.
_ESTABLISHED_BEATS, _RECENT_BEATS = 4, 8
INTERVALS_AFTER_A_PAUSE = 3  # which must follow on, to show that the rhythm has resumed
_CLOCK_STEP_S = 10.0  # a time that is further than this from its interval is on another clock


@dataclass(frozen=True)
class Thresholds:
    pause: float = 3.0  #: seconds between two beats
    slow: float = 40.0  #: bpm
    fast: float = 150.0  #: bpm
    sustained: float = 30.0  #: seconds, of a slow or fast rate
    irregular: float = 30.0  #: seconds
    ventricular_run: float = 3  #: beats
    unusable: float = 30.0  #: seconds

    @classmethod
    def of(cls, given: Mapping[str, float], species: str = "human") -> "Thresholds":
        """Those that are not given are the usual ones, for a heart as quick as this species'."""
        usual, quicker, names = cls(), SPECIES.get(species, 1.0), [each.name for each in fields(cls)]
        values = {"pause": usual.pause / quicker, "slow": usual.slow * quicker, "fast": usual.fast * quicker}
        for name, value in given.items():
            if (key := name.replace("-", "_")) not in names:
                raise ValueError(f"there is no threshold {name!r}; they are {', '.join(names)}")
            if not (hasattr(value, "__float__") and value > (key == "ventricular_run")):
                raise ValueError(f"the threshold {name} must be above {int(key == 'ventricular_run')}, not {value!r}")
            values[key] = float(value)
        if (made := cls(**values)).slow >= made.fast:
            raise ValueError(f"the threshold slow ({made.slow:g} bpm) must be under fast ({made.fast:g} bpm)")
        return made


class LabelledBeat(NamedTuple):
    time: float
    rr: float | None
    nn: float | None
    kind: str
    has_rate: bool  # whether a heart rate was stated
    rhythm: str | None
    usable: bool  # whether the state was `good`


class Episode(NamedTuple):
    kind: EpisodeKind
    start: float
    stop: float | None  # None while it lasts
    beats: int  # after its start, up to its stop. A run's first beat counts too, and a pause has none
    heart_rate: float | None  # the mean of its trusted intervals


@dataclass(slots=True)
class _Spell:
    """The stretch over which the evidence for something adds up to the most. It is told once that is long enough."""

    kind: EpisodeKind
    start: float = 0.0
    evidence: float = 0.0  # seconds for it, less those against; zero if there is no spell
    most: float = 0.0
    #: Its end, beats, trusted intervals and their seconds: so far, and when the evidence was at its most.
    tally: tuple[float, int, int, float] = (0.0, 0, 0, 0.0)
    best: tuple[float, int, int, float] = (0.0, 0, 0, 0.0)
    is_told: bool = False

    def add(self, since: float, until: float, evidence: float, n_beats: int, rr: float) -> None:
        if not self.evidence:
            self.start, self.most, self.tally = since, 0.0, (since, 0, 0, 0.0)
        self.evidence += evidence
        self.tally = until, self.tally[1] + n_beats, self.tally[2] + (rr > 0), self.tally[3] + rr
        if self.evidence > self.most:
            self.most, self.best = self.evidence, self.tally

    def episode(self, has_ended: bool) -> Episode:
        stop, n_beats, n_intervals, seconds = self.best
        rate = 60 * n_intervals / seconds if seconds and self.kind != "unusable" else None
        return Episode(self.kind, self.start, stop if has_ended else None, n_beats, rate)


class Episodes:
    """Each is given when it is sure, with no `stop`, and again when it has ended.

    A pause is given once, when the rhythm has resumed: two artefacts with silence between them are no pause.
    """

    def __init__(self, thresholds: Thresholds, start: float) -> None:
        self._thresholds, self._told = thresholds, list[Episode]()
        self._slow_rr, self._fast_rr = 60 / thresholds.slow, 60 / thresholds.fast
        self._time, self._was_usable = start, True  # up to which all is counted, and the state there
        self._has_no_beats = False  # since longer than any pause
        self._spells = _Spell("slow"), _Spell("fast"), _Spell("irregular"), _Spell("unusable")
        self._run: list[float] = []  # of ventricular beats: its first time, its last, and how many
        self._recent = deque[bool](maxlen=_RECENT_BEATS)  # whether each beat was usable, and had an interval
        self._pauses: list[tuple[float, float, int]] = []  # not yet confirmed: start, stop, and the intervals since

    def take(self, beat: LabelledBeat) -> list[Episode]:
        time, rr, nn, kind, has_rate, rhythm, usable = beat
        if time < self._time or (rr and abs(time - self._time - rr) > _CLOCK_STEP_S):
            self._end_all()
            self._time = time - (rr or 0)
        seconds, (slow, fast, irregular, unusable) = time - self._time, self._spells
        is_readable = usable and self._was_usable and (bool(rr) or seconds < ABSENT_AFTER_S)
        trusted, unknown = rr if rr and (is_readable or has_rate) else 0.0, -_UNKNOWN * seconds
        if self._run or kind == "V":
            self._count_ventricular(time, kind == "V" and usable, bool(rr))
        if self._pauses:
            self._confirm_pauses(bool(rr))
        if rr and rr >= self._thresholds.pause and self._is_established():
            self._pauses.append((self._time, time, 0))
        if not rr and seconds >= ABSENT_AFTER_S:
            self._recent.clear()
        self._recent.append(usable and bool(rr))
        # Slow beats are counted, not timed, or the pauses after early beats would pass for a slow rate.
        if (is_slow := trusted > self._slow_rr) or slow.evidence:
            self._weigh(slow, time, (self._slow_rr if is_slow else -self._slow_rr) if trusted else unknown, trusted)
        if (is_fast := 0 < trusted < self._fast_rr) or fast.evidence:
            self._weigh(fast, time, (trusted if is_fast else -trusted) if trusted else unknown, trusted)
        if (is_irregular := rhythm == "irregular" and is_readable) or irregular.evidence:
            is_against = nn or (rhythm and not irregular.is_told)  # with many early beats, it often passes for regular
            self._weigh(irregular, time, seconds if is_irregular else -seconds if is_against else unknown, trusted)
        if not is_readable or unusable.evidence:
            self._weigh(unusable, time, -seconds if is_readable else seconds, trusted)
        self._time, self._was_usable, self._has_no_beats = time, usable, False
        return self._drain()

    def reach(self, time: float) -> list[Episode]:
        """No beat before this is still to come. That only has things told sooner."""
        if time - self._time > (0 if self._has_no_beats else LONGEST_PAUSE_S):
            self._pass_without_beats(time)
        return self._drain()

    def finish(self, time: float) -> list[Episode]:
        if time - self._time > (ABSENT_AFTER_S if self._was_usable else 0):
            self._pass_without_beats(time)
        self._end_all()
        return self._drain()

    def _is_established(self) -> bool:
        """Whether the rhythm up to the last beat was. That beat itself may be in doubt, as after an earlier pause."""
        return sum(self._recent) >= _ESTABLISHED_BEATS and (self._recent[-1] or self._recent[-2])

    def _confirm_pauses(self, follows_on: bool) -> None:
        """A pause may cost the state `good` for some beats, so those after it need only their intervals."""
        self._pauses = [(start, stop, n + 1) for start, stop, n in self._pauses if follows_on]
        if self._pauses and self._pauses[0][2] >= INTERVALS_AFTER_A_PAUSE:
            start, stop, _ = self._pauses.pop(0)
            self._told.append(Episode("pause", start, stop, 0, None))

    def _pass_without_beats(self, time: float) -> None:
        seconds = time - self._time
        self._recent.clear()
        self._pauses.clear()
        for spell in self._spells:
            if spell.evidence or spell.kind == "unusable":
                self._weigh(spell, time, seconds if spell.kind == "unusable" else -_UNKNOWN * seconds, 0.0, 0)
        self._count_ventricular(time, False, False)
        self._time, self._was_usable, self._has_no_beats = time, False, True

    def _weigh(self, spell: _Spell, time: float, evidence: float, rr: float, n_beats: int = 1) -> None:
        spell.add(self._time, time, evidence, n_beats, rr)
        patience = _PATIENCE_IN_FIBRILLATION_S if spell.kind == "irregular" and spell.is_told else _PATIENCE_S
        if spell.evidence <= 0 or spell.evidence < spell.most - patience:
            self._end(spell)
        elif not spell.is_told and self._is_sure(spell):
            spell.is_told = True
            self._told.append(spell.episode(has_ended=False))

    def _is_sure(self, spell: _Spell) -> bool:
        limits, seconds = self._thresholds, spell.best[0] - spell.start
        if spell.kind in ("slow", "fast"):
            rate = spell.episode(has_ended=False).heart_rate or math.nan
            return seconds >= limits.sustained and (rate < limits.slow if spell.kind == "slow" else rate > limits.fast)
        return seconds >= (limits.irregular if spell.kind == "irregular" else limits.unusable)

    def _end(self, spell: _Spell) -> None:
        if spell.is_told:
            self._told.append(spell.episode(has_ended=True))
        spell.evidence, spell.is_told = 0.0, False

    def _count_ventricular(self, time: float, is_one: bool, follows_on: bool) -> None:
        least = self._thresholds.ventricular_run
        if self._run and not (is_one and follows_on and time - self._run[1] < ABSENT_AFTER_S):
            self._told += [self._ventricular_run(has_ended=True)] if self._run[2] >= least else []
            self._run = []
        if is_one:
            self._run = [self._run[0], time, self._run[2] + 1] if self._run else [time, time, 1]
            self._told += [self._ventricular_run(has_ended=False)] if least <= self._run[2] < least + 1 else []

    def _ventricular_run(self, has_ended: bool) -> Episode:
        first, last, n = self._run
        return Episode("ventricular-run", first, last if has_ended else None, int(n), 60 * (n - 1) / (last - first))

    def _end_all(self) -> None:
        self._pauses.clear()
        self._count_ventricular(self._time, False, False)
        for spell in self._spells:
            self._end(spell)

    def _drain(self) -> list[Episode]:
        told, self._told = self._told, []
        return told

    def save(self) -> dict[str, Any]:
        spells = [astuple(spell) for spell in self._spells]
        last = [self._time, self._was_usable, self._has_no_beats]
        rhythm = {"recent": list(self._recent), "pauses": list(self._pauses)}
        return {"last": last, "run": list(self._run), "spells": spells, **rhythm}

    def restore(self, saved: dict[str, Any]) -> None:
        (self._time, self._was_usable, self._has_no_beats), self._run = saved["last"], list(saved["run"])
        # Journals up to version 3 have neither of these.
        self._recent.extend(saved.get("recent", [self._was_usable] * _RECENT_BEATS))
        self._pauses = [(start, stop, n) for start, stop, n in saved.get("pauses", ())]
        slow, fast, irregular, unusable = (_Spell(*each) for each in saved["spells"])
        self._spells = slow, fast, irregular, unusable
