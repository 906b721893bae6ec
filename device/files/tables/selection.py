"""Some columns of a table, in the rows of the wanted type and of one subject. Two people are never pooled."""

import shlex
from collections.abc import Iterator, Mapping

import numpy as np

from beatgraph.device.channels import listed
from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.tables.dates import Dates
from beatgraph.device.files.tables.roles import Roles
from beatgraph.device.files.tables.table import Codes, Converter, Reading, naming
from beatgraph.stream.arrays import Array


class Selection:
    def __init__(self, roles: Roles, columns: Mapping[int, Converter], blank_rows: str | None = "skip") -> None:
        """`columns` has the converter of each column that is wanted, by its index."""
        self._roles = roles
        self._kind = next(iter(roles.having("type")), None)
        self._subject = next(iter(roles.having("subject")), None)
        self._codes = {column.index: Codes() for column in roles.having("type", "subject")}
        self._subjects: list[str] = []  # in the order in which they came
        self._last_subject = ""
        self.reading = Reading({}, blank_rows, (self._kind.index, self._kind.tag) if self._kind else None)
        self.take(columns)

    def take(self, columns: Mapping[int, Converter]) -> None:
        """From the next block on, read only these."""
        self._columns = dict(columns)
        self.reading.columns = {**columns, **self._codes}

    def blocks(self) -> Iterator[Array]:
        """Give arrays of floats, with a column for each that is wanted, in their order. Dates are seconds."""
        with naming(self._roles.table.place):
            for block in self._unchecked_blocks():
                self._refuse_several_subjects()
                yield block
            self._refuse_an_absent_subject()

    def whole(self, as_written: bool = False) -> Array:
        """With `as_written`, dates stay wall seconds, for a caller that must first put the rows in order."""
        with naming(self._roles.table.place):
            rows = np.concatenate([np.zeros((0, len(self._columns))), *self._unchecked_blocks(as_written)])
            self._refuse_several_subjects()
            self._refuse_an_absent_subject()
        return rows

    def _unchecked_blocks(self, as_written: bool = False) -> Iterator[Array]:
        for block in self._roles.table.blocks(self.reading):
            places = list(self.reading.columns)
            if self._kind:
                kinds = self._codes[self._kind.index].decoded(block[:, places.index(self._kind.index)])
                is_wanted = (kinds == self._kind.tag) | np.isnan(block).all(axis=1)
                self.reading.n_passed_over += int((~is_wanted).sum())
                block = block[is_wanted]
            if self._subject:
                names = self._codes[self._subject.index].decoded(block[:, places.index(self._subject.index)])
                block = block[self._is_of_the_subject(names, self._subject.tag)]
            block = block[:, : len(self._columns)]
            for place, convert in enumerate(self._columns.values()):
                if isinstance(convert, Dates) and not as_written:
                    block[:, place] = convert.elapsed(block[:, place])
            yield block

    def _is_of_the_subject(self, names: Array, wanted: str) -> Array:
        """A row that names nobody is the last one's. A log has an apostrophe before a name that could be a formula."""
        names = np.strings.lstrip(np.r_[[self._last_subject], names], "'")
        names = names[np.maximum.accumulate(np.where(names != "", np.arange(len(names)), 0))]
        self._last_subject = str(names[-1])
        changes = names[1:][names[1:] != names[:-1]]
        self._subjects = list(dict.fromkeys([*self._subjects, *changes.tolist()]))
        return np.asarray(names[1:] == wanted.lstrip("'")) if wanted else np.ones(len(names) - 1, bool)

    def _refuse_several_subjects(self) -> None:
        if self._subject and not self._subject.tag and len(self._subjects) > 1:
            raise UserError(self._choice())

    def _refuse_an_absent_subject(self) -> None:
        if self._subject and self._subject.tag and self._subject.tag.lstrip("'") not in self._subjects:
            raise UserError(f"it has no column or subject {printable(self._subject.tag, 40)}; {self._choice()}")

    def _choice(self) -> str:
        assert self._subject
        column = printable(self._subject.field.name, 40)
        said = f"its column {column} says whose each row is, and people are never pooled; choose one by its name, with"
        if self._subjects and all(name.isdecimal() for name in self._subjects):
            example = shlex.quote(f"{column}={self._subjects[0]}")
            return f"{said} --channel {example}; they are {', '.join(self._subjects[:24])}"
        return f"{said} --channel: {listed(self._subjects)}"
