"""Events as lines of text."""

import functools
import json
import logging
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from beatgraph.device.errors import printable
from beatgraph.device.files.formats import record
from beatgraph.device.settings import Settings
from beatgraph.device.sink import EXTRAS, Event
from beatgraph.stream.summaries import BEAT_KINDS

log = logging.getLogger(__name__)
_MEASURES = ("rr", "confidence", "heart_rate", "delay", "quality")
_BEAT_COLUMNS = ("sample", "time", *_MEASURES, "path", "stream", "id", "version")
_WAVE_COLUMNS = ("wave", "onset", "peak", "offset", "time", "stream", "id", "version")
_EPISODE_COLUMNS = ("kind", "start", "stop", "beats", "heart_rate", "stream", "id", "version")
_SUMMARY_COLUMNS = (
    *("start", "stop", "heart_rate", "rmssd", "dfa_a1", "usable", *BEAT_KINDS, "state", "rhythm", "battery"),
    *("rate_seconds", "rmssd_seconds", "dfa_seconds", "reason", "stream", "id", "version"),
)
#: Every table ends with these. One that was begun without them goes on without.
_WHOSE = ("session", "person")
_HARMLESS = re.compile(r"\w[\w@.+-]{0,99}", re.ASCII)


class Format(NamedTuple):
    header: str
    line: Callable[[Event], str]  # empty for an event that the format has no place for
    extras: tuple[str, ...] = ()  # the types of event that it is made of, if those must be asked for


@functools.lru_cache(maxsize=256)
def _text_cell(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, as do its parts after a semicolon."""
    if _HARMLESS.fullmatch(text):
        return text
    parts = printable(text, 1000).split(";")
    guarded = ";".join(f"'{part}" if part.lstrip(' "')[:1] in set("=+-@") else part for part in parts)
    return '"{}"'.format(guarded.replace('"', '""')) if re.search('[",]', guarded) else guarded


def csv_row(values: Iterable[object]) -> str:
    return ",".join(["" if v is None else _text_cell(v) if isinstance(v, str) else str(v) for v in values]) + "\n"


def _table(kind: str, columns: tuple[str, ...]) -> Format:
    def line(event: Event) -> str:
        if event.type != kind:
            return ""
        fields = event.fields
        if event.beat:
            fields = event.beat | {"kind": fields["kind"], "nn": fields["nn"], "kind_confidence": fields["confidence"]}
        return csv_row(map((fields | fields["counts"] if "counts" in fields else fields).get, columns))

    return Format(",".join(columns) + "\n", line, (kind,) * (kind in EXTRAS))


def _interval(event: Event) -> str:
    return f"{1000 * event.fields['rr']:.2f}\n" if event.fields.get("rr") else ""


def _normal_intervals(event: Event) -> str:
    """An interval that is left out gives a blank line, which other tools pass over and our reader takes for a hole."""
    if event.type != "label":
        return ""
    return f"{1000 * event.fields['nn']:.2f}\n" if event.fields["nn"] else "\n"


def _readable(event: Event) -> str:
    fields, stream = event.fields, printable(event.fields["stream"])
    if event.type == "status":
        rhythm = f", rhythm {fields['rhythm']}" if fields.get("rhythm") else ""
        no_ecg = "" if fields.get("ecg", True) else ", no ECG"
        return f"{stream}: signal {fields['state']}{rhythm}{no_ecg}\n"
    if event.type == "wave":
        return f"{stream}: {fields['wave']} wave from sample {fields['onset']} to {fields['offset']}\n"
    if event.type == "label":
        return f"{stream}: the beat at sample {fields['sample']} is {fields['kind']}\n"
    rate = "--" if fields["heart_rate"] is None else f"{fields['heart_rate']:.0f}"
    if event.type == "episode":
        length = "goes on" if fields["stop"] is None else f"lasted {fields['stop'] - fields['start']:.1f} s"
        return f"{stream}: an episode, {fields['kind']}, {length}, {rate} bpm\n"
    if event.type == "summary":
        rmssd, dfa = ("--" if fields[name] is None else f"{fields[name]:.3g}" for name in ("rmssd", "dfa_a1"))
        return f"{stream}: summary, {rate} bpm, RMSSD {rmssd} ms, DFA a1 {dfa}, {fields['usable']:.0%} usable\n"
    rr = "--" if fields["rr"] is None else f"{1000 * fields['rr']:.0f}"
    return (
        f"{stream}: beat at sample {fields['sample']}, {rate} bpm, RR {rr} ms, delay {1000 * fields['delay']:.0f} ms\n"
    )


_TABLES = {
    "csv": ("beat", _BEAT_COLUMNS),
    "waves": ("wave", _WAVE_COLUMNS),
    "labels": ("label", (*_BEAT_COLUMNS, "kind", "nn", "kind_confidence")),
    "episodes": ("episode", _EPISODE_COLUMNS),
    "summaries": ("summary", _SUMMARY_COLUMNS),
}
FORMATS = {
    "jsonl": Format("", lambda event: json.dumps(event.fields) + "\n"),
    **{name: _table(kind, columns + _WHOSE) for name, (kind, columns) in _TABLES.items()},
    "rr": Format("", _interval, ("session",)),
    "nn": Format("", _normal_intervals, ("label", "session")),
    "record": Format(record.HEADER, record.lines, ("trace", "session")),
    "text": Format("", _readable),
}
#: By its header, each table that may be added to: its format's name, and how its rows are written.
LOGS = {
    ",".join(columns + whose) + "\n": (name, _table(kind, columns + whose))
    for name, (kind, columns) in _TABLES.items()
    for whose in (_WHOSE, ())
}
_ENDINGS = {
    ".waves.csv": "waves",
    ".labels.csv": "labels",
    ".episodes.csv": "episodes",
    ".summaries.csv": "summaries",
    ".csv": "csv",
    ".nn": "nn",
    ".rr": "rr",
    ".txt": "rr",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
}


def split_format(target: str, default: str, labels: bool = False) -> tuple[str, str]:
    """The format and path of `FORMAT:PATH`, or of a path whose ending tells the format."""
    name, colon, path = target.partition(":")
    if not (colon and name in FORMATS):
        name, path = next((name for end, name in _ENDINGS.items() if target.lower().endswith(end)), default), target
    return "labels" if labels and name == "csv" else name, path or "-"


def extras_of(name: str, settings: Settings) -> Sequence[str]:
    """A format that has a place for every type of event gets those that were asked for."""
    return settings.extras if name in ("jsonl", "text") else FORMATS[name].extras


def warn_of_misleading_ending(path: str, name: str) -> None:
    if (ending := re.search(r"\.[a-z]\w*$", path.lower())) and ending[0] not in (*_ENDINGS, ".log", ".out"):
        kind = {"jsonl": "JSON lines", "rr": "a list", "nn": "a list", "text": "text"}.get(name, "CSV")
        log.warning("%s will hold %s, not %s; beatgraph writes .csv, .jsonl, .rr and .nn", path, kind, ending[0])
