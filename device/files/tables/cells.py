"""What a cell can hold: a number in some locale's spelling, a time, or nothing."""

import math
import re
from collections.abc import Sequence
from typing import Any

_SPREADSHEET_ERRORS = ["#n/a", "#num!", "#value!", "#div/0!", "#ref!", "#name?", "#null!"]
MISSING = frozenset(["", "na", "n/a", "nan", "null", "none", "-", "--", "!", "?", *_SPREADSHEET_ERRORS])
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
CLOCK = re.compile(r"(?:(?<![\d:])(\d{1,4}):)?(\d{1,3}):(\d\d)(?:[.,:](\d+))?\s*([ap]m)?", re.IGNORECASE)
_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\uff0d": "-", "\uff0e": "."}
    | dict.fromkeys("\"' \t\u00a0\u202f\u2019\ufeff\u200e\u200f")
)
_COMPACT_TIME = re.compile(  # 20260514235500, perhaps with a fraction
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])[T_ -]?([01]\d|2[0-3])([0-5]\d)([0-5]\d)(?:[.,](\d+)|(\d{3}))?(Z?)"
)
#: Words that add nothing to a date: a German weekday, and the name of a zone as JavaScript appends it.
IDLE_WORDS = r"\b(?:mo|di|mi|do|fr|sa|so)\b\.?,?|\([^\d() ]+ [^\d()]+\)"
# What may stand around a time of day: a date with its month or day in words, and a zone. Words are tried first, or the
# T of Thursday would pass for the one in ISO 8601.
_AROUND_TIME = re.compile(
    r"(?:(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]|day|mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}+"
    rf"|{IDLE_WORDS}|(?-i:[A-Z]{{3,4}})|[\d\s\-+/.:,\"'\[\]()TZ年月日])*+",
    re.IGNORECASE,
)


def tidy(cell: str) -> str:
    """Without quotes, and without the spaces and apostrophes that some locales put between thousands."""
    return cell.translate(_TIDY)


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING


def is_true(cell: str) -> bool:
    """Whether a flag is set, as programs and spreadsheets spell that."""
    return bool(re.fullmatch(r"t(rue)?|y(es)?|wahr|vrai|x|0*[1-9]\d*([.,]0*)?", tidy(cell).lower()))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(tidy(cell)))


def with_separators(cell: str) -> str:
    """Respell a stamp such as 20260514235500 as ISO 8601. Any other cell stays as it is."""
    found = _COMPACT_TIME.fullmatch(cell.strip(' "'))
    return found.expand(r"\1-\2-\3T\4:\5:\6.\7\g<8>0\9") if found else cell


def is_time(cell: str) -> bool:
    cell = with_separators(cell)
    return len(cell) < 90 and bool(CLOCK.search(cell) and _AROUND_TIME.fullmatch(CLOCK.sub("", cell, count=1)))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def _groups_thousands(cells: Sequence[str], mark: str) -> bool:
    """1,024 beside 998 is a thousand and more. A mark that always has three digits after it is decimal."""
    marked = [cell for cell in cells if mark in cell]
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+")
    if not marked or not all(map(grouped.fullmatch, marked)):
        return False
    return any(cell.count(mark) > 1 for cell in marked) or len(marked) < len(cells)


def decimal_mark(column: Sequence[str]) -> str:
    if not any("," in cell or "." in cell for cell in column):
        return "."
    cells = list(filter(_NUMBER.fullmatch, map(tidy, column)))
    both = next((cell for cell in cells if "." in cell and "," in cell), None)
    if both:
        return "." if both.rfind(".") > both.rfind(",") else ","
    if any("," in cell for cell in cells):
        return "." if _groups_thousands(cells, ",") else ","
    return "," if _groups_thousands(cells, ".") else "."


_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?") for mark, other in (".,", ",.")}


def to_number(cell: Any, decimal: str) -> float:
    """Read a text or a number, with NaN for an empty cell. Raises ValueError rather than guess."""
    if not isinstance(cell, str):
        if isinstance(cell, int | float):
            return float(cell)
        raise ValueError(cell)
    text, other = tidy(cell), "," if decimal == "." else "."
    if text.lower() in MISSING:
        return math.nan
    if "_" in text or (other in text and not _THOUSANDS[decimal].fullmatch(text)):
        raise ValueError(cell)
    return float(text.replace(other, "").replace(",", "."))


def to_text(cell: Any) -> str:
    """Spell any cell as a name, so that subject 7 is the same in a text file and in a column of floats."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.15g}"
    return "" if cell is None else str(cell).strip(' "')
