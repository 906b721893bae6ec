"""A text file or a pipe as a table. NumPy reads its lines in bulk, and one that it refuses is judged by itself."""

import contextlib
import itertools
import operator
import os
from collections.abc import Iterator

import numpy as np

from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.tables.ecg import recording_of_table
from beatgraph.device.files.tables.roles import give_roles
from beatgraph.device.files.tables.rows import Row, RowReader
from beatgraph.device.files.tables.table import Field, Numbers, Reading, Table, naming
from beatgraph.device.files.text.decode import File, check_length, decode
from beatgraph.device.files.text.layout import MOST_LINES, find_layout
from beatgraph.device.files.text.lines import SPACES, is_comment, split
from beatgraph.device.files.text.titles import Titles
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

_SHORTEST_BULK = 16  # lines; fewer are quicker one by one
_LONGEST_BULK = 2**15
_CELLS_AT_ONCE, _PIPE_CHARACTERS = 2**15, 2**16
_NO_SEPARATOR = "\x1f"
_BLANK = " \t,;|"


class TextTable(Table):
    def __init__(self, file: File, place: str, settings: Settings, titles: Titles | None = None) -> None:
        self._file = file
        with naming(place), contextlib.ExitStack() as on_failure:
            on_failure.callback(file.close)
            self._text = decode(file)
            head = self._text.head
            self._layout = layout = find_layout(head[:MOST_LINES], settings.decimal, titles, settings.intervals)
            on_failure.pop_all()
        width = len(layout.names)
        rows = [(split(head[i], layout.separator) + [""] * width)[:width] for i in layout.row_lines]
        fields = [Field(name, [row[i] for row in rows], settings.decimal) for i, name in enumerate(layout.names)]
        # Whole numbers are read twice as fast as floats, above all a sensor's 19 digits of nanoseconds.
        self._whole = {i for i in range(width) if all(row[i].lstrip(" -").isdecimal() for row in rows[:100])}
        form = f"{layout.format}, {self._text.encoding}"
        starts_blank = layout.first_line > len(layout.above)
        super().__init__(place, form, fields, layout.stated_fs, "".join(layout.above[-1:]), starts_blank)

    def blocks(self, reading: Reading) -> Iterator[Array]:
        layout = self._layout
        reading.last_takes_rest |= layout.separator == SPACES and self.fields[-1].type == "text"
        reader = RowReader(self, reading, layout.garbled_lines, layout.first_cells, layout.separator != SPACES)
        first = "".join(f"{line}\n" for line in self._text.head[layout.first_line :])
        self._text.head.clear()
        parts: list[Array] = []
        with self._file:
            for text in itertools.chain([first], self._text.rest, [""]):
                parts += self._parts(text, reading, reader)
                # Text is split in small blocks to spare memory, and its rows go on in large ones to spare time.
                is_all_for_now = text is first or len(text) <= _PIPE_CHARACTERS
                if parts and (is_all_for_now or sum(part.size for part in parts) > _CELLS_AT_ONCE):
                    yield np.concatenate(parts)
                    parts = []
        reader.finish()

    def _parts(self, text: str, reading: Reading, reader: RowReader) -> Iterator[Array]:
        lines = text.split("\n")
        lines.pop()
        plain = self._with_decimal_points(text, reading) or lines
        # NumPy would pass over a blank line without a word, and could take a comment for a row.
        odd: Iterator[int] = iter(())
        has_numbers = any(isinstance(each, Numbers) for each in reading.columns.values())
        if not (has_numbers and all(lines)) or "#" in text or "%" in text or ("/" in text and "//" in text):
            odd = (i for i, line in enumerate(lines) if not line.strip(_BLANK) or is_comment(line))
        at, next_odd, n_wanted = 0, -1, _LONGEST_BULK
        while at < len(lines):
            if next_odd < at:
                next_odd = next((i for i in odd if i >= at), len(lines))
            stop = min(next_odd, at + n_wanted)
            n_read = 0
            if reader.is_settled and stop - at >= _SHORTEST_BULK:
                rows = self._in_bulk(plain[at:stop], reading)
                reader.count_rows(n_read := len(rows))
                at += n_read
                yield rows
            n_wanted = min(4 * max(n_read, _SHORTEST_BULK), _LONGEST_BULK)
            if at < stop or at == next_odd:
                single = lines[at : at + (1 if n_read >= _SHORTEST_BULK else 4 * _SHORTEST_BULK)]
                values = [row for line in single for row in self._one_line(line, reader)]
                at += len(single)
                yield np.array(values, float).reshape(-1, len(reading.columns))

    def _with_decimal_points(self, text: str, reading: Reading) -> list[str] | None:
        """Respell decimal commas for NumPy, if only numbers are read. A point could then group thousands."""
        marks = [each.decimal if isinstance(each, Numbers) else "" for each in reading.columns.values()]
        if "," in marks and all(marks) and self._layout.separator != ",":
            return text.replace(".", "?").replace(",", ".").split("\n")[:-1]
        return None

    def _in_bulk(self, lines: list[str], reading: Reading) -> Array:
        """Read the lines up to the first one that NumPy refuses."""
        separator = self._layout.separator
        only_numbers = all(isinstance(each, Numbers) for each in reading.columns.values())
        types = ["U1"] * len(self.fields)  # every column is named, so that a row with more or fewer cells is refused
        for index, convert in reading.columns.items():
            is_plain = isinstance(convert, Numbers) and (convert.decimal == "." or (only_numbers and separator != ","))
            types[index] = "O" if not is_plain else "i8" if index in self._whole else "f8"
        dtype = np.dtype([(str(index), each) for index, each in enumerate(types)])
        delimiter = None if separator == SPACES else separator or _NO_SEPARATOR
        nothing, unread = np.zeros((0, len(reading.columns))), iter(lines)
        if not lines or not lines[0].strip():
            return nothing
        try:
            rows = np.loadtxt(unread, dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
        except ValueError:
            self._whole.clear()
            return self._in_bulk(lines[: len(lines) - operator.length_hint(unread) - 1], reading)
        try:
            columns = [convert.many(rows[str(index)]) for index, convert in reading.columns.items()]
        except ValueError:
            return nothing
        return np.column_stack(columns) if len(rows) == len(lines) else nothing

    def _one_line(self, line: str, reader: RowReader) -> list[Row]:
        separator = self._layout.separator
        check_length(line, reader.line + 1)
        if not line.strip(_BLANK):
            reader.count_blank(len(self.fields) == 1 or separator == SPACES or separator in line)
            return []
        return reader.read(split(line, separator), is_comment(line))

    def share_read(self) -> float:
        with contextlib.suppress(OSError, ValueError, ZeroDivisionError):
            return self._file.tell() / os.fstat(self._file.fileno()).st_size
        return float(self._file.closed)

    def close(self) -> None:
        self._file.close()


def open_text(file: File, place: str, name: str, settings: Settings, titles: Titles | None = None) -> OpenRecording:
    return recording_of_table(give_roles(TextTable(file, place, settings, titles), settings), name)
