"""A session's row, as `history --json` gives it."""

from beatgraph.history.reading import date_at
from beatgraph.history.tables import VERSION, Row

_COUNTS = ("beats", "supraventricular", "ventricular", "episodes")


def listed(row: Row) -> Row:
    names = {key: row[key] for key in ("id", "stream", "person")}
    dates = {key: date_at(row[key]).isoformat(timespec="seconds") for key in ("start", "stop")}
    usable = round(min(row["usable_seconds"] / (row["seconds"] or 1), 1), 3)
    figures = {key: row[key] and round(row[key], 1) for key in ("mean_rate", "lowest_rate", "rmssd")}
    length = {"dated_by": row["dated_by"], "seconds": round(row["seconds"], 3), "usable": usable}
    return names | dates | length | figures | {key: row[key] for key in _COUNTS} | {"version": VERSION}
