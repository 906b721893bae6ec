"""`Beats` from what a file says. Where nothing gives their kinds, those are told from the timing."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from beatgraph.analysis.beats import BEAT, RHYTHMS, Beats, follows_the_rule
from beatgraph.device.errors import as_python_errors
from beatgraph.device.files.beats import given as lists
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.sessions import Session, later
from beatgraph.device.packet import BETWEEN_SESSIONS_S
from beatgraph.stream.arrays import Array
from beatgraph.stream.quality import ABSENT_AFTER_S, LONGEST_PAUSE_S
from beatgraph.stream.rr import timing
from beatgraph.stream.rr.stage import IntervalStage, heart_rates
from beatgraph.stream.species import SPECIES

_REGULAR, _IRREGULAR = RHYTHMS.index("regular"), RHYTHMS.index("irregular")
_MILLISECONDS_FROM = 9.0  # a larger interval is hardly in seconds


def _sessions(given: Given) -> list[Session]:
    """Give the sessions that a log names, or else the parts of the recording between its long gaps."""
    time = given.time
    if given.session is None:
        begins = np.diff(time, prepend=-np.inf) > BETWEEN_SESSIONS_S
    else:
        begins = np.diff(given.session, prepend=-1) != 0
    firsts = np.flatnonzero(begins).tolist()
    spans = [(float(time[a]), float(time[b - 1]) + 1e-3) for a, b in zip(firsts, [*firsts[1:], len(time)], strict=True)]
    if 0 <= spans[0][0] < ABSENT_AFTER_S:
        spans[0] = 0.0, spans[0][1]
    ahead = np.zeros(len(firsts)) if given.set_back is None else given.set_back[firsts]
    return [
        Session(start, stop, given.zero and later(given.zero, start - ahead_s))
        for (start, stop), ahead_s in zip(spans, ahead.tolist(), strict=True)
    ]


def _label_intervals(table: Array, given: Given, species: str, weights: Path) -> None:
    """Fill the table for beats that a strap found, with no ECG to bear out a long interval."""
    stage = IntervalStage(species, hindsight=True, weights=weights)
    labelled = np.concatenate([stage.push(given.rr, given.time, given.flagged).beats, stage.flush().beats])
    for name in ("rr", "nn", "kind", "heart_rate", "usable"):
        table[name] = labelled[name]
    table["rhythm"] = np.where(labelled["is_irregular"], _IRREGULAR, _REGULAR)


def _label_found_beats(table: Array, given: Given, species: str, weights: Path) -> None:
    """Fill the table for beats that were found in an ECG. The timing supplies what their file does not say."""
    rr = np.where((given.rr > 0) & (given.rr <= LONGEST_PAUSE_S), given.rr, np.nan)
    judged = timing.judge(rr * SPECIES[species], weights)
    is_false = (judged.is_too_long | judged.is_split) & (rr < ABSENT_AFTER_S)
    if given.kind is not None or given.is_normal is not None:
        is_false[:] = False
    is_irregular = judged.is_irregular if given.rhythm is None else given.rhythm == "irregular"
    rates = heart_rates(np.where(is_false | (rr >= ABSENT_AFTER_S), np.nan, rr))
    table["rr"] = rr
    table["kind"] = judged.kind if given.kind is None else given.kind
    table["usable"] = ~is_false if given.usable is None else given.usable
    table["heart_rate"] = rates if given.heart_rate is None else given.heart_rate
    table["rhythm"] = np.where(is_irregular, _IRREGULAR, _REGULAR)
    if given.rhythm is not None:
        table["rhythm"][given.rhythm == ""] = RHYTHMS.index(None)
    is_normal = given.is_normal
    if is_normal is None:
        is_normal = (judged.is_normal if given.kind is None else follows_the_rule(given.kind, rr)) & ~is_irregular
        if given.usable is not None:
            is_normal &= given.usable & np.roll(given.usable, 1)
    table["nn"] = np.where(is_normal, rr, np.nan)


def beats_from(given: Given, species: str = "human", weights: Path = timing.SHIPPED) -> Beats:
    table = np.zeros(len(given.time), BEAT)
    table["time"] = given.time
    table["sample"] = np.round(given.time * given.fs) if given.sample is None else given.sample
    table["confidence"] = np.nan if given.confidence is None else given.confidence
    label = _label_found_beats if given.had_ecg else _label_intervals
    label(table, given, species, weights)
    beats = Beats(table, given.fs, _sessions(given), None, species, has_shapes=given.kind is not None)
    beats._had_ecg = given.had_ecg
    beats._distrust = given.distrust
    beats._has_lost_holes = given.has_lost_holes
    return beats


def of_intervals(rr: Array, weights: Path) -> Beats:
    """Label a list by other weights than the shipped ones, for benchmarks."""
    return beats_from(lists.of_intervals(rr), weights=weights)


def from_intervals(rr: ArrayLike, species: str = "human") -> Beats:
    """Beats from the seconds between them, with NaN for an interval that is not known.

    Early beats are `S`, extra ones `Q`. Those, missed beats and an irregular rhythm are told from the timing alone,
    and give no `nn`. A long interval is taken for missed beats, and gives no `rr` either. The first beat is at a time
    of zero, so there is one more beat than there are intervals.
    """
    values = np.atleast_1d(np.squeeze(np.asarray(rr, float)))
    if species not in SPECIES:
        raise ValueError(f"species must be one of {', '.join(SPECIES)}, not {species!r}")
    if values.ndim != 1 or not (values > 0).any() or (values <= 0).any() or np.isinf(values).any():
        raise ValueError("intervals must be a list of seconds, each above zero")
    if (usual := np.nanmedian(values)) > _MILLISECONDS_FROM:
        raise ValueError(f"intervals must be in seconds, and these are about {usual:g}; divide milliseconds by 1000")
    with as_python_errors():
        lists.check_rate(values, species)
    return beats_from(lists.of_intervals(values), species)
