"""A column of dates or times of day as seconds that run on evenly, through midnight and changes of summer time."""

import logging
import math
import re
from datetime import UTC, datetime, time, timedelta, tzinfo
from typing import Any

import numpy as np

from beatgraph.device.files.tables.cells import CLOCK, IDLE_WORDS, is_missing, to_text, with_separators
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_HOUR_S, _DAY_S = 3600, 86_400
_EPOCH, _NO_DATE = datetime(1970, 1, 1), datetime(1, 1, 1)
_SERIAL_DAYS = (25_569, 73_051)  # from 1970 to 2100
_JUMP_S = 60  # a smaller step is neither midnight nor a change of summer time
_EITHER_ORDER = re.compile(r"(?<![\d/-])\d\d?[/-]\d\d?[/-]\d\d")
_DAY_FIRST = re.compile(r"(?<![\d.])\d\d?\. ?\d\d?\.")
_SPELLINGS = {"mär": "mar", "mai": "may", "okt": "oct", "dez": "dec", "年": "-", "月": "-"}
_UNKNOWN_TO_DATEUTIL = re.compile(
    rf"{'|'.join(_SPELLINGS)}|{IDLE_WORDS}|[\"'\[\]()_日]|(GMT|UTC)(?=[+-])", re.IGNORECASE
)
#: Wherever clocks are changed, it is in one of these months, at a whole hour of the night.
_CHANGING_MONTHS, _LATEST_CHANGE_S = (3, 4, 9, 10, 11), 5 * _HOUR_S


def day_in(text: str) -> datetime | None:
    """Parse a date, with its zone if it states an offset. 01/02 is read with the month first."""
    from dateutil import parser

    plain = _UNKNOWN_TO_DATEUTIL.sub(lambda found: _SPELLINGS.get(found[0].lower(), " "), text)
    try:
        day = parser.parse(plain, default=_NO_DATE, dayfirst=bool(_DAY_FIRST.search(text)), tzinfos=_stated_offset)
    except (ValueError, OverflowError):
        return None
    return day if day.year > _NO_DATE.year else None


def of_serial_days(days: Array) -> Array | None:
    """Give a spreadsheet's count of days as `datetime64`. None if it is no date, and so counts from a start."""
    if not (_SERIAL_DAYS[0] < np.nanmin(days) and np.nanmax(days) < _SERIAL_DAYS[1]):
        return None
    return np.asarray(np.datetime64("1899-12-30") + np.round(days * _DAY_S * 1000).astype("m8[ms]"))


def _stated_offset(_name: str | None, offset: int | None) -> int | None:
    """A zone's abbreviation is taken for local time, since many stand for several zones."""
    return offset


def _day_first(wall_s: float) -> float:
    """Give the other reading of a date such as 01/02."""
    date = _EPOCH + timedelta(seconds=wall_s)
    if date.day > 12:
        return wall_s
    return wall_s + (date.replace(month=date.day, day=date.month) - date).total_seconds()


def _local_offset(wall_s: float, is_repeated_hour: bool) -> float:
    """Give the offset from UTC that this machine's zone has when its clocks show this."""
    date = (_EPOCH + timedelta(seconds=wall_s)).replace(fold=is_repeated_hour)
    return round(wall_s - date.timestamp()) if 1971 < date.year < 2100 else 0


class Dates:
    """Reads one column. Each cell becomes *wall seconds*, which is what the clock showed; `elapsed` evens those out."""

    def __init__(self, zone: tzinfo | None = None, day: str = "") -> None:
        """`zone` is that of an array of UTC times. `day` is the first date, where another column holds that."""
        self._zone = zone
        self._offset_s = 0.0  # from UTC, of the first cell. Later ones are brought to the same
        self._midnights: dict[tuple[str, str], float | None] = {}  # by the text around a time of day
        self._is_dated: bool | None = None
        self._has_either_order = False
        self._is_day_first: bool | None = None
        self._turn_s = _DAY_S  # after which a clock with no date starts again
        self._first = self._last = math.nan
        self._correction_s = 0.0
        self._is_repeated_hour = False
        self._first_day_s = self._midnight(day, "") if day else None

    def __call__(self, cell: Any) -> float:
        if isinstance(cell, datetime | time):
            cell = cell.isoformat()
        elif not (isinstance(cell, str) and ":" in cell):
            cell = with_separators(to_text(cell))
        found = CLOCK.search(cell)
        if not found:
            if is_missing(cell):
                return math.nan
            raise ValueError(cell)
        around = cell[: found.start()], cell[found.end() :]
        midnight_s = self._midnights[around] if around in self._midnights else self._midnight(*around)
        if self._is_dated is None:
            self._is_dated = midnight_s is not None
        elif self._is_dated and midnight_s is None:
            raise ValueError(cell)
        hours, minutes, seconds, fraction, half = found.groups()
        if hours is None and (self._is_dated or half):
            hours, minutes, seconds = minutes, seconds, 0
        elif hours is None:
            hours, self._turn_s = 0, _HOUR_S
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        of_day_s = _HOUR_S * hour + 60 * int(minutes) + float(f"{seconds}.{fraction or 0}")
        return of_day_s + midnight_s if self._is_dated and midnight_s else of_day_s

    def _midnight(self, before: str, after: str) -> float | None:
        """A date is parsed once, and not for each of a night's four million rows."""
        joint = "" if before.endswith("T") else " "
        day = day_in(f"{before}{joint}00:00:00 {after}")
        seconds = None
        if day:
            self._has_either_order |= bool(_EITHER_ORDER.search(f"{before} {after}"))
            seconds = (day.replace(tzinfo=None) - _EPOCH).total_seconds()
            if (offset := day.utcoffset()) is not None:
                if not self._zone:
                    self._zone, self._offset_s = day.tzinfo, offset.total_seconds()
                seconds += self._offset_s - offset.total_seconds()
        self._midnights[before, after] = seconds
        return seconds

    def many(self, cells: Array) -> Array:
        if cells.dtype.kind == "M":
            self._is_dated = True
            return np.asarray((cells.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s"))
        return np.fromiter(map(self, cells), float, len(cells))

    def elapsed(self, wall_s: Array) -> Array:
        """Take the wall seconds of the next rows, and give seconds whose differences are true."""
        known = np.flatnonzero(np.isfinite(wall_s))
        if not len(known):
            return wall_s
        after = wall_s[known]
        if math.isnan(self._first):
            self._first = self._last = float(after[0])
        before = np.r_[self._last, after[:-1]]
        corrections = np.zeros(len(wall_s))
        for i in np.flatnonzero((np.abs(after - before) > _JUMP_S) | (after // _DAY_S != before // _DAY_S)).tolist():
            corrections[known[i]] = self._true_step(float(before[i]), float(after[i])) - (after[i] - before[i])
        corrections = self._correction_s + np.cumsum(corrections.round())
        self._last = float(after[-1])
        self._correction_s = float(corrections[-1])
        return np.asarray(wall_s + corrections - self._offset_s)

    def _true_step(self, before: float, after: float) -> float:
        if not self._is_dated:
            if after < before - self._turn_s / 2:
                after += self._turn_s
        elif self._has_either_order:
            as_written, turned = abs(after - before), abs(_day_first(after) - _day_first(before))
            if self._is_day_first is None and abs(as_written - turned) > _DAY_S / 2:
                self._is_day_first = turned < as_written
            if self._is_day_first:
                before, after = _day_first(before), _day_first(after)
        if self._zone or self._turn_s != _DAY_S or abs(after - before) <= _JUMP_S:
            return after - before
        return after - before - self._change_of_offset(before, after)

    def _change_of_offset(self, before: float, after: float) -> float:
        """Give the seconds by which summer time moved the clock within a jump. A clock that never jumps has none."""
        step_s = after - before
        is_night = after % _DAY_S < _LATEST_CHANGE_S
        if self._is_dated:
            offset_s = _local_offset(before, self._is_repeated_hour)
            self._is_repeated_hour = step_s < 0 or (self._is_repeated_hour and step_s < _HOUR_S)
            change_s = _local_offset(after, self._is_repeated_hour) - offset_s
            if change_s and step_s - change_s > -_JUMP_S:
                return change_s
            is_night &= (_EPOCH + timedelta(seconds=after)).month in _CHANGING_MONTHS
        # The file may come from another zone. Then only a jump of just an hour, on the hour, tells.
        for change_s, within_s in ((-_HOUR_S, 5 * _JUMP_S), (_HOUR_S, 5)):
            if is_night and -1 < step_s - change_s < within_s and after % _HOUR_S < within_s:
                return change_s
        return 0.0

    @property
    def is_ambiguous(self) -> bool:
        """Whether the first date could have its day or its month first, as far as the rows have shown."""
        first = self._first if self._is_dated else self._first_day_s or math.nan
        return self._has_either_order and self._is_day_first is None and first == first != _day_first(first)

    @property
    def start_s(self) -> float:
        """What `elapsed` gave for the first row that has a time."""
        return self._first - self._offset_s

    @property
    def start(self) -> datetime | None:
        """The date of the first row that has a time, if that is known."""
        if math.isnan(self._first) or self.is_ambiguous or not (self._is_dated or self._first_day_s):
            return None
        wall_s = self._first if self._is_dated else self._first + (self._first_day_s or 0.0)
        try:
            date = _EPOCH + timedelta(seconds=(_day_first(wall_s) if self._is_day_first else wall_s) - self._offset_s)
            return date.replace(tzinfo=UTC).astimezone(self._zone) if self._zone else date
        except OverflowError:
            return None

    def warn_if_ambiguous(self, place: str) -> None:
        if self.is_ambiguous:
            log.warning("%s: its date could have the day or the month first, and is left out; write 2026-02-01", place)
