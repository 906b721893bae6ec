"""BIDS physio: a table without a header, whose rate and names are in JSON beside it or in a folder above."""

import csv
import glob
import json
import logging
import re
from pathlib import Path
from typing import Any

from beatgraph.device.errors import UserError
from beatgraph.device.files.markers import Condition, Marker, in_time_order
from beatgraph.device.files.text.titles import Titles

log = logging.getLogger(__name__)
_MOST_LEVELS = 4  # data type, session, subject, data set
_MOST_BYTES = 2**20


def _entities(path: Path) -> set[str]:
    return set(path.name.partition(".")[0].split("_"))


def is_physio(path: Path) -> bool:
    return bool(re.search(r"(^|_)physio\.(tsv|tsv\.gz|json)$", path.name))


def _inherited(path: Path, ending: str) -> list[Path]:
    """Give the files that apply to a recording, in its folder and those above. The last is the most particular.

    One applies if its name's entities are all in the recording's.
    """
    own, found = _entities(path) | {ending.partition(".")[0]}, list[Path]()
    for folder in path.absolute().parents[:_MOST_LEVELS]:
        fitting = [each for each in folder.glob(f"*{ending}") if _entities(each) <= own]
        found = sorted(fitting, key=lambda each: len(each.name)) + found
        if (folder / "dataset_description.json").exists():
            break
    return found


def _event_tables(path: Path) -> list[Path]:
    is_a_run = path.name.startswith("sub-") and not path.name.endswith("_events.tsv")
    tables = _inherited(path, "events.tsv") if is_a_run else []
    # Outside a subject's folder, what lies above a file is no data set of its own.
    is_in_a_tree = any(each.name.startswith("sub-") for each in path.absolute().parents[: _MOST_LEVELS - 1])
    return [each for each in tables if is_in_a_tree or each.parent == path.absolute().parent]


def files_of(path: Path) -> list[Path]:
    """Give the sidecars and the tables of events that describe a recording."""
    if not (path.name.startswith("sub-") or is_physio(path)):
        return []
    suffix = path.name.partition(".")[0].rpartition("_")[2]
    described = (each for ending in ("events.json", "channels.tsv") for each in _inherited(path, ending))
    return [*_inherited(path, glob.escape(suffix) + ".json"), *_event_tables(path), *described]


def _fields(path: Path) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for sidecar in _inherited(path, "physio.json"):
        with sidecar.open("rb") as file:
            fields |= json.loads(file.read(_MOST_BYTES))
    return fields


def sidecar_of(path: Path) -> Titles | None:
    try:
        fields = _fields(path) if is_physio(path) else {}
        return Titles(list(map(str, fields["Columns"])), float(fields["SamplingFrequency"]), "BIDS") if fields else None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise UserError(f"the sidecar of {path} must be JSON that gives SamplingFrequency and Columns") from None


def _as_marked(texts: list[str]) -> list[str]:
    """A `trial_type` names a condition. Only MNE's `BAD_` is a bad span, unless a `GOOD_` stands beside it."""
    are_paired = any(text.startswith("GOOD") for text in texts)
    return [text if re.match(r"BAD($|[\W_])", text) and not are_paired else Condition(text) for text in texts]


def events_of(path: Path) -> list[Marker]:
    """Read the `events.tsv` of a run. Its onsets count from the run's start, which a physio file's may precede."""
    if not (tables := _event_tables(path)):
        return []
    table = tables[-1]
    try:
        start_s = float(_fields(path).get("StartTime", 0)) if is_physio(path) else 0.0
        with table.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            rows = [
                {x: y for x, y in row.items() if y not in ("n/a", "", None)}
                for row in csv.DictReader(file, delimiter="\t")
            ]
        rows = [row for row in rows if "onset" in row]
        texts = _as_marked([row.get("trial_type", row.get("value", "event")).strip() for row in rows])
        return in_time_order(
            (float(row["onset"]) - start_s, float(row.get("duration", 0)), text)
            for row, text in zip(rows, texts, strict=True)
        )
    except (ValueError, TypeError, csv.Error):
        log.warning("%s is passed over: its onsets and durations, and any StartTime, must be numbers", table)
        return []
