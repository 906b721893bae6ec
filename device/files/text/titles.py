"""What the lines above a table say: the rate, and the columns' names.

They can also hold a person's name and birth date, so no message quotes them.
"""

import json
import re
from typing import NamedTuple

from beatgraph.device.files.tables.cells import is_missing
from beatgraph.device.files.tables.names import names_intervals
from beatgraph.device.files.text.lines import SPACES, split

_HERTZ = re.compile(
    r"(?<![\d.])(\d{2,5}(?:[.,]\d+)?)\s*(?:hz|hertz|hercios|herts|赫兹|赫茲|ヘルツ|헤르츠|герц|гц|sps)", re.IGNORECASE
)
_RATE = re.compile(
    r"(?:sampl\w*[ _]*(?:rate|freq\w*)|\bfs\b|\bsrate|abtastrate)[^\d\n]{0,16}"
    r"(\d{2,5}(?:[.,]\d+)?(?![\d.,]*\s*k)|[\d.,]+\s*k)",
    re.IGNORECASE,
)
_PERIOD = r"(\d+(?:[.,]\d+)?(?:e-?\d+)?)\s*([muµμ\ufffd]?)s(?:ec\w*)?"
_INTERVAL = re.compile(
    rf"^\W*(?:sampl\w*[ _]*)?(?:interval|period|dt)\W+{_PERIOD}\b|^\W*{_PERIOD}/sample", re.IGNORECASE
)
_NOT_THE_RATE = re.compile(r"filter|notch|pass|mains|power|line freq|band|cut", re.IGNORECASE)
_UNIT = re.compile(
    r"[\[(].*[\])]|([\d.]+ ?)?([\w\ufffd]?[sV]|m?sec\w*|\w*[Vv]olts?)|hh:.*|[-\u2013\u2014=_]*|a\.?u\.?|bpm|mmHg|[g%]"
)
_WORD = re.compile(r"[^\W_]|%")


class Titles(NamedTuple):
    names: list[str]
    fs: float | None
    format: str = "text"
    may_have_lengths: bool = False  # in its first row


def states_hertz(lines: list[str]) -> bool:
    return any(map(_HERTZ.search, lines))


def _stated_rate(lines: list[str]) -> float | None:
    lines = [" ".join(line.split()) for line in lines]
    found = next(filter(None, map(_RATE.search, lines)), None)
    if not found and (interval := next(filter(None, map(_INTERVAL.search, lines)), None)):
        number, prefix = interval.group(1, 2) if interval[1] else interval.group(3, 4)
        seconds = float(number.replace(",", ".")) * {"": 1, "m": 1e-3}.get(prefix.lower(), 1e-6)
        if 0 < seconds < 0.1:
            return round(1 / seconds, 2)
    found = found or next(filter(None, (_HERTZ.search(line) for line in lines if not _NOT_THE_RATE.search(line))), None)
    if not found:
        return None
    if kilo := re.fullmatch(r"(\d+(?:[.,]\d+)?)\s*k", found[1].lower()):
        return 1000 * float(kilo[1].replace(",", "."))
    plain = re.fullmatch(r"\d+([.,]\d+)?", number := re.sub(r"^(\d{1,2})[.,](000)$", r"\1\2", found[1]))
    return float(number.replace(",", ".")) if plain else None


def _open_signals(lines: list[str]) -> Titles | None:
    """Its header is JSON. Each device has columns, of which the last are named for their sensors."""
    if not any("opensignals" in line.lower() for line in lines[:2]):
        return None
    try:
        devices = list(json.loads(next(line for line in lines if "{" in line).lstrip("# ")).values())
        names = []
        for device in sorted(devices, key=lambda device: device.get("position", 0)):
            sensors = dict(zip(device["label"], device["sensor"], strict=True))
            names += [
                f"{column} ({sensors[column]})" if column in sensors else f"{column} (#)" for column in device["column"]
            ]
        return Titles(names, float(devices[0]["sampling rate"]), "OpenSignals")
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, StopIteration, RecursionError):
        return None


def _labchart(lines: list[str], width: int) -> Titles | None:
    """Time, and perhaps a date, stand before its channels and have no title."""
    titles = next((line.partition("=")[2] for line in lines if line.startswith("ChannelTitle=")), None)
    if titles is None:
        return None
    names = [name.strip() for name in re.split(r"\t" if "\t" in titles else "[,;]", titles) if name.strip()][:width]
    return Titles(([""] * width + ["time", *names])[-width:], _stated_rate(lines), "LabChart")


def _physiozoo(lines: list[str]) -> Titles | None:
    """Its header is YAML, with a type and a name for each channel. Only `electrography` is a signal."""
    text = "\n".join(lines)
    if not re.search(r"(?im)^integration_level:", text):
        return None
    names = []
    for channel in re.split(r"(?m)^\s*-\s+(?=\w+:)", text)[1:]:
        said = dict(re.findall(r"(?m)^\s*(\w+):[ \t]*(.*?)\s*$", channel))
        name, kind = said.get("name", ""), said.get("type", "").lower()
        names.append({"electrography": name, "time": f"time ({said.get('unit', '')})"}.get(kind, f"{name} (#)"))
    return Titles(names, _stated_rate(lines), "PhysioZoo")


def _biopac(lines: list[str], width: int) -> Titles | None:
    """AcqKnowledge gives two lines to each channel. Under the header may come a row with each one's length."""
    count = next((i for i, line in enumerate(lines[:4]) if re.fullmatch(r"\d+ channels?\W*", line)), 0)
    if not count or "/sample" not in lines[count - 1]:
        return None
    n_channels, header = int(lines[count].split()[0]), re.split(r"[\t,; ]+", lines[-1].strip())
    names = [line.strip(" \t,;") for line in lines[count + 1 : count + 1 + 2 * n_channels : 2]]
    time = [f"time ({header[0]})"] * (width > n_channels and bool(re.fullmatch(r"(?i)min|\w*sec\w*", header[0])))
    return Titles(time + names, _stated_rate(lines), "AcqKnowledge text", may_have_lengths=True)


def _holds_no_names(row: list[str]) -> bool:
    return sum(bool(_UNIT.fullmatch(cell)) or is_missing(cell) for cell in row) > len(row) / 2


def _header_row(lines: list[str], separator: str, width: int) -> list[str]:
    """The last line above the table that is more than units or a rule, with the units under it."""
    if width == 1:  # any other title could be a person's name
        *_, before, last = ["", "", *(line.strip(" \t\"'#,;") for line in lines[-2:])]
        return [name for name in (last, f"{before} ({last.strip('[]()')})") if names_intervals(name)][:1]
    rows = [[cell.strip(" \"'#%\ufeff") for cell in split(line.lstrip("#% "), separator)] for line in lines[-3:]]
    if separator == SPACES:
        rows = [re.findall(r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?|[\[(][^\])]*[\])]", " ".join(row)) for row in rows]
    rows = [(row + [""] * width)[:width] for row in rows if width - 1 <= len(row) and not any(row[width:])]
    if not rows:
        return []
    top = max((i for i, row in enumerate(rows) if not _holds_no_names(row)), default=len(rows) - 1)
    names = rows[top]
    for units in rows[top + 1 :]:
        units = [unit.strip("[]()") if _WORD.search(unit) and not is_missing(unit) else "" for unit in units]
        names = [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]
    return names


def read_titles(lines: list[str], separator: str, width: int) -> Titles:
    known = _open_signals(lines) or _labchart(lines, width) or _physiozoo(lines) or _biopac(lines, width)
    return known or Titles(_header_row(lines, separator, width), _stated_rate(lines))
