"""A line of text as cells."""

import csv
import re

from beatgraph.device.files.tables.cells import is_missing

ONE_COLUMN, SPACES = "", " "
_DATE_THEN_TIME = re.compile(r"(\d[-/.]\d+) (\d\d?:\d\d)")


def split(line: str, separator: str) -> list[str]:
    if separator == ONE_COLUMN:
        return [line]
    if separator == SPACES:
        return _DATE_THEN_TIME.sub(r"\1T\2", line).split()
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return line.split(separator)


def is_comment(line: str) -> bool:
    if line.lstrip().startswith(("# ", "##", "%", "//")):
        return True
    return line[:1] == "#" and not is_missing(re.split(r"[,;|\s]", line)[0])
