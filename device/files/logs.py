"""Events as lines of text."""

import functools
import json
import logging
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from beatgraph.device.errors import printable
from beatgraph.device.files.formats import record
from beatgraph.device.sink import Event

log = logging.getLogger(__name__)
_MEASURES = ("rr", "confidence", "heart_rate", "delay", "quality")
_BEAT_COLUMNS = ("sample", "time", *_MEASURES, "path", "stream", "id", "version")
_WAVE_COLUMNS = ("wave", "onset", "peak", "offset", "time", "stream", "id", "version")
_HARMLESS = re.compile(r"\w[\w@.-]{0,99}", re.ASCII)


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
    return Format(",".join(columns) + "\n", lambda e: csv_row([e.fields[c] for c in columns]) if e.type == kind else "")


def _labelled_beat(event: Event) -> str:
    if not event.beat:
        return ""
    return csv_row([*(event.beat[c] for c in _BEAT_COLUMNS), *(event.fields[c] for c in ("kind", "nn", "confidence"))])


def _intervals(name: str) -> Callable[[Event], str]:
    return lambda event: f"{1000 * event.fields[name]:.2f}\n" if event.fields.get(name) else ""


def _readable(event: Event) -> str:
    fields, stream = event.fields, printable(event.fields["stream"])
    if event.type == "status":
        rhythm = f", rhythm {fields['rhythm']}" if fields.get("rhythm") else ""
        return f"{stream}: signal {fields['state']}{rhythm}\n"
    if event.type == "wave":
        return f"{stream}: {fields['wave']} wave from sample {fields['onset']} to {fields['offset']}\n"
    if event.type == "label":
        return f"{stream}: the beat at sample {fields['sample']} is {fields['kind']}\n"
    rate = "--" if fields["heart_rate"] is None else f"{fields['heart_rate']:.0f}"
    rr = "--" if fields["rr"] is None else f"{1000 * fields['rr']:.0f}"
    return (
        f"{stream}: beat at sample {fields['sample']}, {rate} bpm, RR {rr} ms, delay {1000 * fields['delay']:.0f} ms\n"
    )


FORMATS = {
    "jsonl": Format("", lambda event: json.dumps(event.fields) + "\n"),
    "csv": _table("beat", _BEAT_COLUMNS),
    "waves": _table("wave", _WAVE_COLUMNS),
    "labels": Format(",".join([*_BEAT_COLUMNS, "kind", "nn", "kind_confidence"]) + "\n", _labelled_beat, ("label",)),
    "rr": Format("", _intervals("rr")),
    "nn": Format("", _intervals("nn"), ("label",)),
    "record": Format(record.HEADER, record.lines, ("trace",)),
    "text": Format("", _readable),
}
_ENDINGS = {
    ".waves.csv": "waves",
    ".labels.csv": "labels",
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


def warn_of_misleading_ending(path: str, name: str) -> None:
    if (ending := re.search(r"\.[a-z]\w*$", path.lower())) and ending[0] not in (*_ENDINGS, ".log", ".out"):
        kind = {"jsonl": "JSON lines", "rr": "a list", "nn": "a list", "text": "text"}.get(name, "CSV")
        log.warning("%s will hold %s, not %s; beatgraph writes .csv, .jsonl, .rr and .nn", path, kind, ending[0])
