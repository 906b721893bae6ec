"""Where the table lies in a file's first lines: its separator, its first row, and what its titles say."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

from beatgraph.device.channels import ecg_channels
from beatgraph.device.errors import UserError
from beatgraph.device.files.tables.cells import CLOCK, is_missing, is_value, tidy
from beatgraph.device.files.tables.names import names_intervals
from beatgraph.device.files.tables.table import HEAD_ROWS
from beatgraph.device.files.text.lines import ONE_COLUMN, SPACES, is_comment, split
from beatgraph.device.files.text.titles import Titles, read_titles, states_hertz

MOST_LINES = 6000  # to find the table by
_RUN = 3  # good rows, one after another, that show the table to have begun
_DASHES = re.compile(r"[-\u2013\u2014=_\s,;|\"']*[-\u2013\u2014=_][-\u2013\u2014=_\s,;|\"']*")


@dataclass
class Layout:
    separator: str
    first_line: int  # the index of its first row
    settled_line: int  # a row before this one may be garbled, as a logger's first often are
    names: list[str]
    row_lines: list[int] = field(repr=False)  # the indices of its first sound rows
    above: list[str] = field(repr=False)
    stated_fs: float | None
    format: str

    @property
    def garbled_lines(self) -> range:
        return range(self.first_line, self.settled_line)

    @property
    def first_cells(self) -> set[str]:
        """The first cell of each line above the rows."""
        return {split(line, self.separator)[0].strip(' "') for line in self.above}


def _is_decimal_comma(pairs: list[list[str]], above: list[str], are_intervals: bool) -> bool:
    """Whether lines such as 12,345 hold one number or two."""
    whole = [pair for pair in pairs if len(pair) == 2 and is_value(pair[0])]
    if not all(re.fullmatch(r"[+-]?\d+", tidy(a)) and re.fullmatch(r"\d+([eE][+-]?\d+)?", b) for a, b in whole):
        return False
    if len(whole) < len(pairs) / 2:
        return False
    if sum(len(pair) == 1 for pair in pairs) > 0.02 * len(pairs):
        return True
    if any(tidy(a) == "-0" or re.match(r"0\d", b) for a, b in whole):
        return True
    if all(int(tidy(a[0])) <= int(tidy(b[0])) for a, b in pairwise(whole)) and whole[0][0] != whole[-1][0]:
        return False  # a time or a count, then a value
    if states_hertz(above) and "," in above[-1] and "v" in above[-1][-2:].lower():  # Apple's Unit,µV
        return True
    if above:
        return "," not in above[-1]
    if are_intervals:
        return True
    raise UserError("its lines could each be two columns or one number with a decimal comma; say which with --decimal")


def _n_values(body: list[str], separator: str) -> int:
    return sum(
        is_value(cell) and not re.search(r"\d\s+[-\d]", cell) for line in body for cell in split(line, separator)
    )


def _separator(body: list[str], above: list[str], decimal: str | None, are_intervals: bool) -> str:
    for separator in "\t;|,":
        rows = [split(line, separator) for line in body]
        if sum(len(row) > 1 for row in rows) <= len(rows) / 2:
            continue
        if separator != ",":
            return separator
        sample = [line for line in body[:50] if ", " not in line]
        if any(re.search(r"\d,\d+\s+-?\d+,\d|^\s*-?\d+\s+-?\d+,\d", line) for line in sample[:5]) and (
            _n_values(sample, SPACES) >= _n_values(sample, ",")
        ):
            return SPACES  # and the commas are decimal
        pairs = max(map(len, rows)) == 2 and '"' not in body[-1]
        is_one = pairs and (decimal == "," or (not decimal and _is_decimal_comma(rows, above, are_intervals)))
        return ONE_COLUMN if is_one else ","
    return SPACES if sum(len(split(line, SPACES)) > 1 for line in body) > len(body) / 2 else ONE_COLUMN


def _width_up_to_words(cells: list[list[str]], numeric: list[bool]) -> int:
    """Count the columns between spaces, where the last is text and may have more words in some rows than in others."""
    last = max(i for i, is_numeric in enumerate(numeric) if is_numeric)
    rows = (row for row in cells if len(row) > last + 1 and is_value(row[last]) and is_value(row[numeric.index(True)]))
    return min([len(numeric), *map(len, rows)])


def _as_float(cell: str) -> float:
    try:
        return float(tidy(cell).replace(",", "."))
    except ValueError:
        return float("nan")


def _garbled_start(cells: list[list[str]], run: int, is_row: Callable[[int], bool]) -> int:
    """Where the table really starts, if good and garbled rows stand above its first run."""
    width, first = len(cells[run]), run
    values = [value for row in cells[run:] if len(row) == width and (value := _as_float(row[-1])) == value]
    for k in range(run - 1, max(run - 2 * _RUN, -1), -1):
        rows = (map(_as_float, row) for row in [*cells[k : k + 3], [], []][:3])
        leads_on = any(b != c and abs(a - 2 * b + c) < abs(c - b) / 3 for a, b, c in zip(*rows, strict=False))
        if width == 1:  # a lone number may be a title, but hardly one in the signal's own range
            fits = is_row(k) and values and min(values) <= _as_float(cells[k][0]) <= max(values)
        elif not any(map(is_value, cells[k])):
            break
        else:
            headed = k > 0 and len(cells[k - 1]) == width and not any(map(is_value, cells[k - 1]))
            in_range = values and min(values) <= _as_float(cells[k][-1]) <= max(values)
            fits = len(cells[k]) == width and (leads_on or is_row(k) or (headed and in_range))
        first = k if fits else first
    return first


def find_layout(
    lines: list[str],
    decimal: str | None,
    titles: Titles | None = None,
    are_intervals: bool = False,
    separator: str | None = None,
) -> Layout:
    """`titles` are given for a table that is described in another file, and `separator` for the rows of a sheet."""
    filled = [i for i, line in enumerate(lines) if line.strip(" \t,;|") and not is_comment(line)]
    with_digits = [i for i in filled if re.search(r"\d", lines[i])]
    if not with_digits:
        raise UserError("it holds no numbers")
    body = [lines[i] for i in with_digits[len(with_digits) // 2 :][:500]]
    upper = (lines[i] for i in filled[: len(filled) // 2 + 1])
    words = [line for line in upper if re.search(r"[^\W\deE_]", line) and not is_missing(line)]
    if separator is None:
        separator = _separator(body, words, decimal, are_intervals)
    rows = [split(line, separator) for line in body]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    held = [
        [c for c in column if not is_missing(c)] for column in zip(*(r for r in rows if len(r) == width), strict=True)
    ]
    numeric = [sum(map(is_value, column)) > len(column) / 2 for column in held]
    if not any(numeric):
        raise UserError("it has no column of numbers")
    cells = [split(lines[i], separator) for i in filled]
    if separator == SPACES and not numeric[-1]:
        width = _width_up_to_words(cells, numeric)
        numeric = numeric[:width]

    def is_row(k: int) -> bool:
        there = [cell for cell, wanted in zip(cells[k], numeric, strict=False) if wanted and not is_missing(cell)]
        if not there and (width > 1 or _DASHES.fullmatch(lines[filled[k]])):  # units, for columns that have none
            return width > 1 and not re.search(r"[^\s,;|\"nNaA/]", lines[filled[k]]) and not k
        # A row is no title just because a word in its date is unknown.
        unread = [cell for cell in there if not is_value(cell)]
        is_sound = not unread or (len(there) > 1 == len(unread) and bool(CLOCK.search(unread[0])))
        return len(cells[k]) >= width - (width > 2) and is_sound

    run = next((k for k in range(len(cells)) if all(map(is_row, range(k, min(k + _RUN, len(cells)))))), None)
    if run is None:
        raise UserError("it has no table of numbers")
    first = _garbled_start(cells, run, is_row)
    above = [line for line in lines[: filled[first]] if line.strip(" \t,;|")]
    numbers = [*map(str, range(width))], ["", *map(str, range(width - 1))]
    if not above and width > 1 and list(map(tidy, cells[first])) in numbers and first + 1 < len(cells):
        first += 1  # the numbers that pandas gives to columns without names
    if above and separator.strip(" ") and first < len(cells):  # rows may leave out their last cells, where empty
        header = split(above[-1], separator)
        if any(width < len(row) <= len(header) for row in cells[first:]) or (
            width > 1 and ecg_channels(header[1:width])
        ):
            width = max(width, len(header))
    titles = titles or read_titles(above, separator, width)
    # A packet's intervals may each have a cell, so that rows differ in length.
    fewest_cells = min([len(numeric), *(i + 1 for i, name in enumerate(titles.names) if names_intervals(name))])
    if titles.may_have_lengths and first + 1 < len(cells):
        whole, next_whole = ("".join(row).strip().isdecimal() for row in cells[first : first + 2])
        first += whole and not next_whole
    names = (titles.names + [""] * width)[:width]
    sound = [filled[k] for k in range(max(first, run), len(cells))[:HEAD_ROWS] if len(cells[k]) >= fewest_cells]
    return Layout(separator, filled[first], filled[run], names, sound, above, titles.fs, titles.format)
