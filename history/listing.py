"""A session's row, as `history --json` gives it. A figure of a few minutes does not stand for a night."""

from pathlib import Path

from beatgraph.analysis.words import length
from beatgraph.history.reading import ask, date_at
from beatgraph.history.room import Room
from beatgraph.history.tables import VERSION, Row, Tables
from beatgraph.stream import hrv

_COUNTS = ("beats", "supraventricular", "ventricular", "episodes")
_SHARES = {"v_percent": "ventricular", "s_percent": "supraventricular"}


def notices(folder: Path, rows: list[Row]) -> list[str]:
    """Give what a list of these sessions must say beside them: that room is short, and what it does not show."""

    def question(tables: Tables) -> tuple[str, int]:
        room = Room(folder, tables)
        room.count()
        return room.warning(), len(list(tables.rows("dropped", "what = 'session'")))

    warning, n_removed = ask(folder, question)
    said = [warning] if warning else []
    if n_thinned := sum(bool(row["dropped"]) for row in rows):
        said.append(f"ECG has been dropped from {n_thinned} of the {len(rows)} sessions")
    if n_removed:
        said.append(f"whole sessions have been dropped to make room: the {n_removed} oldest")
    if seconds := sum(row["seconds"] for row in rows if row["is_interlude"]):
        said.append(f"{length(seconds)} of signal with no usable beat is kept too; `beatgraph history --all` lists it")
    return said


def listed(row: Row) -> Row:
    names = {key: row[key] for key in ("id", "stream", "person", "source")}
    dates = dict.fromkeys(("start", "stop"))
    if row["start"] is not None:
        dates = {key: date_at(row[key]).isoformat(timespec="seconds") for key in dates}
    names |= {"ecg": row["signal"] == "ecg", "dropped": row["dropped"]}
    usable = round(min(row["usable_seconds"] / (row["seconds"] or 1), 1), 3)
    figures = {key: row[key] and round(row[key], 1) for key in ("mean_rate", "lowest_rate", "highest_rate", "rmssd")}
    if row["rate_seconds"] < min(hrv.RATE_COVERAGE * row["seconds"], hrv.ENOUGH_FOR_A_RATE_S):
        figures["mean_rate"] = None
    is_irregular = row["irregular_seconds"] > hrv.MOST_IRREGULAR_WHEN_LONG * row["usable_seconds"]
    if is_irregular or row["rmssd_seconds"] < min(hrv.LEAST_COVERAGE * row["seconds"], hrv.ENOUGH_S):
        figures["rmssd"] = None
    length = {"dated_by": row["dated_by"], "seconds": round(row["seconds"], 3), "usable": usable}
    counts = {key: row[key] for key in _COUNTS}
    shares = {key: round(100 * row[of] / row["beats"], 3) if row["beats"] else None for key, of in _SHARES.items()}
    return names | dates | length | figures | counts | shares | {"version": VERSION}
