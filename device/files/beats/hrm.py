"""Polar's `.hrm`: sections of text, of which `[HRData]` has an interval in ms on each line."""

import contextlib
import re
from datetime import datetime
from pathlib import Path

import numpy as np

from beatgraph.device.errors import UserError
from beatgraph.device.files.beats.given import Given, check_rate, of_intervals
from beatgraph.device.files.text.decode import pieces_of

_BEAT_TO_BEAT = "238"  # as its `Interval`; any other is the seconds between two heart rates


def is_hrm(start: bytes) -> bool:
    return bool(re.match(rb"[^\w\[]*\[params\]", start.replace(b"\0", b""), re.IGNORECASE))


def read_hrm(path: Path, species: str) -> Given:
    with path.open("rb") as file:
        lines = "".join(pieces_of(file)[1]).split("\n")
    section, params, milliseconds = "", dict[str, str](), list[int]()
    for number, line in enumerate((each.strip("\x1a \t") for each in lines), 1):
        if line.startswith("["):
            section = line.lower()
        elif section == "[params]":
            key, _, value = line.partition("=")
            params[key.strip().lower()] = value.strip()
        elif section == "[hrdata]" and line:
            if not re.fullmatch(r"\d{1,9}", cell := line.split()[0]):
                raise UserError(f"line {number} holds no interval")
            milliseconds.append(int(cell))
    if params.get("interval") != _BEAT_TO_BEAT:
        raise UserError("this Polar file holds heart rates, and no intervals; set the watch to record R-R data")
    rr = np.array([each / 1000 if each else np.nan for each in milliseconds])
    check_rate(rr, species)
    start = None
    with contextlib.suppress(KeyError, ValueError):
        start = datetime.strptime(f"{params['date']} {params['starttime'].partition('.')[0]}", "%Y%m%d %H:%M:%S")
    return of_intervals(rr, zero=start)._replace(format="Polar HRM")
