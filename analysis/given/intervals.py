"""Beats with no ECG. Where nothing says their kinds, they are told from the timing."""

from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beatgraph.analysis.beats import BEAT, RHYTHMS, Beats, follows_the_rule
from beatgraph.analysis.given import timing
from beatgraph.device.files.sessions import Session, later
from beatgraph.device.packet import BETWEEN_SESSIONS_S
from beatgraph.stream.arrays import Array
from beatgraph.stream.hrv import SETTLED_BEATS
from beatgraph.stream.quality import ABSENT_AFTER_S, LONGEST_PAUSE_S
from beatgraph.stream.species import SPECIES

LIKELY_RR_S = (0.2, 3.0)  # the median, of a human heart
FS = 1000.0  # for `sample`, where there were none


class Given(NamedTuple):
    """What a file says of its beats. All but the first two are None where it does not say."""

    time: Array  # seconds, rising
    rr: Array
    kind: Array | None = None
    is_normal: Array | None = None
    rhythm: Array | None = None  # places in RHYTHMS
    usable: Array | None = None
    heart_rate: Array | None = None
    confidence: Array | None = None
    sample: Array | None = None
    fs: float = FS
    begins_a_session: Array | None = None
    zero: datetime | None = None  # the date at a time of zero


def _sessions(given: Given) -> list[Session]:
    time, begins = given.time, np.diff(given.time, prepend=-np.inf) > BETWEEN_SESSIONS_S
    firsts = np.flatnonzero(begins if given.begins_a_session is None else begins | given.begins_a_session).tolist()
    spans = [(float(time[a]), float(time[b - 1]) + 1e-3) for a, b in zip(firsts, [*firsts[1:], len(time)], strict=True)]
    spans[0] = 0.0 if 0 <= spans[0][0] < ABSENT_AFTER_S else spans[0][0], spans[0][1]
    return [Session(start, stop, given.zero and later(given.zero, start)) for start, stop in spans]


def rates(rr: Array) -> Array:
    """Over the last eight intervals, if most of them are known."""
    window = np.ones(SETTLED_BEATS)
    n_known, seconds = (np.convolve(each, window)[: len(rr)] for each in (np.isfinite(rr), np.nan_to_num(rr)))
    return np.where(n_known > SETTLED_BEATS / 2, (60 * n_known / np.maximum(seconds, 1e-9)).round(1), np.nan)


def kinds_from(verdicts: Array) -> Array:
    return np.select([verdicts == timing.EARLY, verdicts == timing.EXTRA], ["S", "Q"], "N")


def beats_from(given: Given, species: str = "human", weights: Path = timing.SHIPPED) -> Beats:
    table, rr = (
        np.zeros(len(given.time), BEAT),
        np.where((given.rr > 0) & (given.rr <= LONGEST_PAUSE_S), given.rr, np.nan),
    )
    judged = timing.judge(rr * SPECIES.get(species, 1.0), weights)
    is_false = np.isin(judged.verdict, [timing.MISSED, timing.EXTRA, timing.AFTER_EXTRA]) & (rr < ABSENT_AFTER_S)
    is_false &= given.kind is None
    told = {
        "time": given.time,
        "rr": rr,
        "kind": kinds_from(judged.verdict),
        "sample": np.round(given.time * given.fs),
        "rhythm": np.where(judged.is_irregular, RHYTHMS.index("irregular"), RHYTHMS.index("regular")),
        "usable": ~is_false,
        "heart_rate": rates(np.where(is_false | (rr >= ABSENT_AFTER_S), np.nan, rr)),
        "confidence": np.nan,
    }
    for name, own in told.items():
        table[name] = own if getattr(given, name) is None or name == "rr" else getattr(given, name)
    is_regular, is_normal = table["rhythm"] != RHYTHMS.index("irregular"), given.is_normal
    if is_normal is None:
        is_normal = judged.is_normal if given.kind is None else follows_the_rule(table["kind"], rr)
        is_normal &= is_regular & (True if given.usable is None else given.usable & np.roll(given.usable, 1))
    table["nn"] = np.where(is_normal, rr, np.nan)
    return Beats(table, given.fs, _sessions(given), None, species, has_shapes=given.kind is not None)


def from_list(rr: Array) -> Given:
    """A first beat at zero, and one at the end of each interval. One that is not known lasts as long as is usual."""
    steps = np.where(rr > 0, rr, np.median(rr[rr > 0]))
    return Given(np.r_[0, np.cumsum(steps)].round(6), np.r_[np.nan, rr])


def of_intervals(rr: Array, weights: Path) -> Beats:
    """For benchmarks, by other weights."""
    return beats_from(from_list(rr), weights=weights)


def from_intervals(rr: ArrayLike, species: str = "human") -> Beats:
    """Beats from the seconds between them, with NaN for an interval that is not known.

    Early beats are `S`, extra ones `Q`. Those, missed beats and an irregular rhythm are told from the timing alone,
    and give no `nn`. The first beat is at a time of zero, so there is one more beat than there are intervals.
    """
    values = np.atleast_1d(np.squeeze(np.asarray(rr, float)))
    if species not in SPECIES:
        raise ValueError(f"species must be one of {', '.join(SPECIES)}, not {species!r}")
    if values.ndim != 1 or not (values > 0).any() or (values <= 0).any() or np.isinf(values).any():
        raise ValueError("intervals must be a list of seconds, each above zero")
    if (usual := np.nanmedian(values)) > LIKELY_RR_S[1] * 3:
        raise ValueError(f"intervals must be in seconds, and these are about {usual:g}; divide milliseconds by 1000")
    return beats_from(from_list(values), species)
