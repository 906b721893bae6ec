"""BIDS physio: a table without a header, whose rate and names are in JSON beside it or in a folder above."""

import csv
import json
import logging
import re
from pathlib import Path
from typing import Any

from beatgraph.device.errors import UserError
from beatgraph.device.files.markers import Marker, in_time_order
from beatgraph.device.files.text.titles import Titles

log = logging.getLogger(__name__)
_MOST_LEVELS = 4  # data type, session, subject, data set
_MOST_BYTES = 2**20


def _entities(path: Path) -> set[str]:
    return set(path.name.partition(".")[0].split("_"))


def is_physio(path: Path) -> bool:
    return bool(re.search(r"(^|_)physio\.(tsv|tsv\.gz|json)$", path.name))


def _fields(path: Path) -> dict[str, Any]:
    """One applies if its name's entities are all in the table's. The nearest and most particular has the last word."""
    sidecars: list[Path] = []
    for folder in path.absolute().parents[:_MOST_LEVELS]:
        fitting = [each for each in folder.glob("*physio.json") if _entities(each) <= _entities(path)]
        sidecars = sorted(fitting, key=lambda each: len(each.name)) + sidecars
        if (folder / "dataset_description.json").exists():
            break
    fields: dict[str, Any] = {}
    for sidecar in sidecars:
        with sidecar.open("rb") as file:
            fields |= json.loads(file.read(_MOST_BYTES))
    return fields


def sidecar_of(path: Path) -> Titles | None:
    try:
        fields = _fields(path) if is_physio(path) else {}
        return Titles(list(map(str, fields["Columns"])), float(fields["SamplingFrequency"]), "BIDS") if fields else None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise UserError(f"the sidecar of {path} must be JSON that gives SamplingFrequency and Columns") from None


def events_of(path: Path) -> list[Marker]:
    """From the `events.tsv` of the same run. Their onsets count from its start, which a physio file's may precede."""
    own = _entities(path) | {"events"}
    tables = [each for each in path.absolute().parent.glob("*_events.tsv") if _entities(each) <= own]
    if not (tables and path.name.startswith("sub-")) or path.name.endswith("_events.tsv"):
        return []
    table = max(tables, key=lambda each: len(each.name))
    try:
        start_s = float(_fields(path).get("StartTime", 0)) if is_physio(path) else 0.0
        with table.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            rows = [
                {x: y for x, y in row.items() if y not in ("n/a", "", None)}
                for row in csv.DictReader(file, delimiter="\t")
            ]
        return in_time_order(
            (
                float(row["onset"]) - start_s,
                float(row.get("duration", 0)),
                row.get("trial_type", row.get("value", "event")),
            )
            for row in rows
            if "onset" in row
        )
    except (ValueError, TypeError, csv.Error):
        log.warning("%s is passed over: its onsets and durations, and any StartTime, must be numbers", table)
        return []
