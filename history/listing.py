"""A session's row, as `history --json` gives it. A figure of a few minutes does not stand for a night."""

from beatgraph.history.reading import date_at
from beatgraph.history.tables import VERSION, Row
from beatgraph.stream import hrv

_COUNTS = ("beats", "supraventricular", "ventricular", "episodes")
_SHARES = {"v_percent": "ventricular", "s_percent": "supraventricular"}


def listed(row: Row) -> Row:
    names = {key: row[key] for key in ("id", "stream", "person", "source")}
    dates = {key: date_at(row[key]).isoformat(timespec="seconds") for key in ("start", "stop")}
    usable = round(min(row["usable_seconds"] / (row["seconds"] or 1), 1), 3)
    figures = {key: row[key] and round(row[key], 1) for key in ("mean_rate", "lowest_rate", "highest_rate", "rmssd")}
    if row["rate_seconds"] < min(hrv.RATE_COVERAGE * row["seconds"], hrv.ENOUGH_S):
        figures["mean_rate"] = None
    is_irregular = row["irregular_seconds"] > hrv.MOST_IRREGULAR_WHEN_LONG * row["usable_seconds"]
    if is_irregular or row["rmssd_seconds"] < min(hrv.LEAST_COVERAGE * row["seconds"], hrv.ENOUGH_S):
        figures["rmssd"] = None
    length = {"dated_by": row["dated_by"], "seconds": round(row["seconds"], 3), "usable": usable}
    counts = {key: row[key] for key in _COUNTS}
    shares = {key: round(100 * row[of] / row["beats"], 3) if row["beats"] else None for key, of in _SHARES.items()}
    return names | dates | length | figures | counts | shares | {"version": VERSION}
