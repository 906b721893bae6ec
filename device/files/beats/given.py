"""What a file of beats or intervals says, whatever its format."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from beatgraph.device.errors import UserError
from beatgraph.device.files.sessions import later
from beatgraph.device.files.tables.intervals import is_a_hearts
from beatgraph.device.timing.beat_clock import BeatClock, Placed
from beatgraph.stream.arrays import Array

FS = 1000.0  # for `sample`, where a file has none
_MOST_OUTRUNNING = 0.1  # of the intervals; with more, the rest cannot be trusted either


class Given(NamedTuple):
    """Each array has a value for each beat, and is None where the file does not say."""

    time: Array  # seconds, rising
    rr: Array  # seconds since the last beat; NaN for the first, and after a gap
    format: str = ""
    zero: datetime | None = None  # the date at a time of zero
    flagged: Array | None = None  # the sensor or the clock distrusts the interval
    had_ecg: bool = False  # the beats were found in an ECG, so a long interval can be a true pause
    column: int | None = None  # of a table, that the intervals are from
    timed_by: str = "its own times"
    n_repeats: int = 0  # intervals that were dropped
    distrust: str = ""  # why it can give no figures
    has_lost_holes: bool = False  # intervals were left out, and nothing shows where
    kind: Array | None = None
    is_normal: Array | None = None
    rhythm: Array | None = None  # `regular`, `irregular`, or empty
    usable: Array | None = None
    heart_rate: Array | None = None
    confidence: Array | None = None
    sample: Array | None = None
    fs: float = FS
    session: Array | None = None  # a number that changes where the gateway began a new session
    set_back: Array | None = None  # the seconds by which `time` is ahead of a clock that was set back


def check_rate(rr: Array, species: str, cause: str = "") -> None:
    """Refuse intervals, in seconds, whose rate no heart of this species has."""
    if not (rr > 0).any():
        raise UserError("it holds no intervals")
    usual_s = float(np.median(rr[rr > 0]))
    if not is_a_hearts(usual_s, species):
        cause = cause or "check their unit, or give --species for a small animal"
        raise UserError(f"its intervals give {60 / usual_s:.4g} bpm, which no {species} heart has; {cause}")


def _to_the_millisecond(date: datetime) -> datetime:
    return date + timedelta(microseconds=round(date.microsecond, -3) - date.microsecond)


def of_intervals(
    rr: Array, stamps: Array | None = None, flagged: Array | None = None, zero: datetime | None = None
) -> Given:
    """Place a list's intervals, with its first beat at a time of zero. `zero` is the date at a stamp of zero."""
    flagged = np.zeros(len(rr), bool) if flagged is None else flagged
    if stamps is None:
        time = np.r_[0, np.cumsum(np.where(np.isnan(rr), np.nanmedian(rr), rr))].round(6)
        flagged = np.r_[False, flagged]
        return Given(time, np.r_[np.nan, rr], zero=zero, flagged=flagged, timed_by="the sum of its intervals")
    clock = BeatClock()
    placed = Placed(*map(np.concatenate, zip(clock.push(rr, stamps, flagged), clock.flush(), strict=True)))
    first_s = float(placed.times[0])
    distrust = ""
    if clock.n_outrunning > _MOST_OUTRUNNING * len(placed.rr):
        distrust = "its intervals add up to more time than its stamps allow, so some are repeats or in another unit"
    return Given(
        (placed.times - first_s).round(6),
        placed.rr,
        zero=zero and _to_the_millisecond(later(zero, first_s)),
        flagged=placed.flagged,
        timed_by="its stamps",
        n_repeats=clock.n_repeats,
        distrust=distrust,
    )
