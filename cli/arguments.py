"""Every command's arguments. It imports nothing heavy, so that `--help` is instant."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from beatgraph.device.settings import CHOICES, Settings

_USUAL = Settings()


def _bytes(text: str) -> float:
    if text.strip().lower() in ("none", "inf"):
        return math.inf
    if not (size := re.fullmatch(r"([\d.e+]+) *(?:([kmgt])(i?))?b?", text.strip().lower())):
        raise ValueError
    return int(float(size[1]) * (1024 if size[3] else 1000) ** " kmgt".index(size[2] or " "))


def _number(kind: Callable[[Any], Any], wanted: str, allowed: Callable[[Any], bool]) -> Callable[[Any], Any]:
    def convert(text: Any) -> Any:
        try:
            if allowed(value := kind(text)):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


_positive = _number(float, "a number above zero", lambda value: 0 < value < math.inf)
_seconds = _number(float, "seconds, zero or more, or inf", lambda value: value >= 0)
_window = _number(float, "seconds, one or more", lambda value: 1 <= value < math.inf)
_count = _number(int, "a whole number above zero", lambda value: value > 0)
_size = _number(_bytes, "a size of 500kB or more, such as 2GB, or none", lambda value: value >= 500_000)
_seed = _number(int, "a whole number from 0 to 4294967295", lambda value: 0 <= value < 2**32)


def _detection(
    parser: argparse.ArgumentParser, waves: bool = True, species: bool = True, usual_delay: float = _USUAL.max_delay
) -> None:
    group = parser.add_argument_group("detection")
    group.add_argument("--graph", help="default, ecgmorphgraph, gccd, or a graph file")
    group.add_argument(
        "--max-delay",
        type=_seconds,
        metavar="S",
        help=f"from a peak to its beat (default {usual_delay}); inf waits for certainty",
    )
    if species:
        kinds = "human (default), dog, cat, rabbit, guinea-pig, rat or mouse"
        group.add_argument("--species", metavar="NAME", help=f"{kinds}: rescales time for a small animal's heart")
    if waves:
        group.add_argument("--waves", action="store_true", default=None, help="also find P, QRS and T waves")


def _thresholds(parser: argparse.ArgumentParser) -> None:
    usual = "pause=3, slow=40, fast=150, sustained=30, irregular=30, ventricular-run=3, unusable=30"
    parser.add_argument("--threshold", action="append", metavar="NAME=N", help=f"of episodes; by default {usual}")


def _kinds(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--labels", action="store_true", default=None, help="also tell each beat's kind: N, S, V, P or Q"
    )
    kinds = "pauses, slow, fast and irregular spells, ventricular runs, and unusable signal"
    parser.add_argument("--episodes", action="store_true", default=None, help=f"also tell {kinds}; these are no alarms")
    _thresholds(parser)
    parser.add_argument("--summary", type=_window, metavar="S", help="also give rate, HRV and counts every S seconds")


def _input(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what the input does not say for itself")
    group.add_argument("--fs", type=_positive, metavar="HZ", help="the sampling rate; overrides a stated one")
    group.add_argument("--channel", metavar="NAME", help="a label, or an index from 0; several with commas, or all")
    group.add_argument("--time-column", metavar="NAME", help="a label, an index from 0, or none")
    group.add_argument("--time-unit", choices=CHOICES["time_unit"], help="of a time column or field")
    group.add_argument("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument(
        "--blank-rows", choices=CHOICES["blank_rows"], help="what an empty row is in a file without times"
    )


def _broker(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reaching a broker")
    group.add_argument(
        "--client-id", metavar="ID", help="for a broker whose rules name it; further connections add to it"
    )
    group.add_argument("--username", metavar="NAME")
    group.add_argument("--password-file", type=Path, metavar="FILE", help="or set BEATGRAPH_MQTT_PASSWORD")
    group.add_argument(
        "--ca-file", type=Path, metavar="FILE", help="trust this authority for mqtts://, not the system's"
    )
    group.add_argument("--cert-file", type=Path, metavar="FILE", help="a client certificate")
    group.add_argument("--key-file", type=Path, metavar="FILE", help="its key; BEATGRAPH_KEY_PASSWORD unlocks it")


def _live_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    sinks = "terminal, - (JSON lines), FILE.jsonl, FILE.csv, FILE.rr, FILE.nn, mqtt://HOST:PORT, lsl://NAME or hl7://HOST:PORT"
    group.add_argument("--to", action="append", metavar="SINK", help=f"{sinks}; may be repeated")
    group.add_argument("--history", type=Path, metavar="FOLDER", help="keep every session: beats, episodes and ECG")
    group.add_argument(
        "--history-size", type=_size, metavar="SIZE", help="the most that it may take from now on, as 2GB, or none"
    )
    group.add_argument(
        "--person", action="append", metavar="NAME", help="whose ECG it is; for several streams, STREAM=NAME for each"
    )
    group.add_argument(
        "--record", metavar="FILE", help="keep the raw ECG, as CSV that detect reads; lsl:// passes it on"
    )
    _kinds(parser)
    group.add_argument(
        "--home-assistant", action="store_true", default=None, help="show each stream there, through the MQTT sink"
    )
    group.add_argument(
        "--web", nargs="?", const="", metavar="[HOST:]PORT", help="serve the live monitor (default 127.0.0.1:8750)"
    )
    group.add_argument(
        "--web-token-file", type=Path, metavar="FILE", help="or set BEATGRAPH_WEB_TOKEN; by default one is made"
    )


def gateway_arguments(parser: argparse.ArgumentParser) -> None:
    """Those of `run`, which a config file can also give."""
    sources = "ble://[NAME], lsl://[NAME], mqtt[s]://HOST:PORT[/TOPIC], hl7://HOST:PORT, serial://DEVICE, a path, or -"
    parser.add_argument("source", nargs="?", help=sources)
    _live_output(parser)
    _detection(parser)
    _input(parser)
    group = parser.add_argument_group("devices")
    group.add_argument("--intervals", action="store_true", default=None, help="the file lists intervals, in s or ms")
    group.add_argument("--dtype", help="payloads are packed samples of this type, such as int16 or >f4")
    group.add_argument("--leads", type=_count, metavar="N", help="samples of this many leads take turns in a payload")
    group.add_argument(
        "--field",
        action="append",
        metavar="NAME=PATH",
        help="where a map has samples, rr, fs, n or t, as in samples=data.ecg",
    )
    group.add_argument(
        "--person-key-file", type=Path, metavar="FILE", help="a secret, by which each HL7 patient ID gets a pseudonym"
    )
    group.add_argument("--baud", type=_count, help=f"of a serial port (default {_USUAL.baud})")
    _broker(parser)
    group = parser.add_argument_group("staying up")
    group.add_argument("--name", help="tells this gateway from others on the same source or sink")
    group.add_argument("--spool", type=Path, metavar="FOLDER", help="for the journal, and events that wait for a sink")
    group.add_argument(
        "--spool-events", type=_count, metavar="N", help=f"the most for each sink (default {_USUAL.spool_events})"
    )
    group.add_argument("--max-streams", type=_count, metavar="N", help=f"default {_USUAL.max_streams}")
    group.add_argument(
        "--idle-seconds",
        type=_positive,
        metavar="S",
        help=f"release a stream silent this long (default {_USUAL.idle_seconds:g})",
    )
    group.add_argument("--cluster", metavar="ADDRESS", help="spread streams over a Ray cluster; local starts one")
    group.add_argument(
        "--share", action="append", metavar="FILTER", help="a part of the MQTT topic, for workers of its own; repeat it"
    )


def _labels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--labels",
        dest="label_files",
        action="append",
        metavar="FILE",
        help="a CSV of beat times for each record, or a WFDB annotator (default atr)",
    )


def _pattern(text: str) -> str:
    try:
        return re.compile(text).pattern
    except re.error as problem:
        raise argparse.ArgumentTypeError(f"{text!r} is no regular expression: {problem}") from None


def _given_beats(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("beats as input")
    group.add_argument("--intervals", action="store_true", default=None, help="the file lists intervals, in s or ms")
    group.add_argument("--beats", type=Path, metavar="FILE", help="corrected beats: a table, or annotations")


def _whole_recording(parser: argparse.ArgumentParser) -> None:
    times = "seconds from the first sample, a time of day such as 23:30, 2026-03-01T23:30, or a marker's text"
    parser.add_argument("--from", dest="since", metavar="T", help=times)
    parser.add_argument("--until", metavar="T")
    parser.add_argument("--session", metavar="ID", help="of a history: one session's ID, or last")
    _given_beats(parser)
    _detection(parser, waves=False, usual_delay=math.inf)
    _input(parser)


def build_parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="beatgraph",
        description="Live ECG in, heartbeats out, within a fixed delay. Not a certified medical device.",
    )
    top.add_argument("--version", action="store_true", help="show the version")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # No abbreviations: each would be a promise that a later flag could break.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    parser = command("demo", "a simulated wearable, live, with nothing else to start")
    parser.add_argument("--seconds", type=_positive, help="stop after this long")
    _live_output(parser)
    _detection(parser, species=False)

    for name, summary in (
        ("run", "find the beats of live streams"),
        ("doctor", "check this machine, and a gateway's settings"),
    ):
        parser = command(name, summary)
        parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of settings; flags override it")
        gateway_arguments(parser)
    parser.add_argument("--trace", type=Path, metavar="FILE", help="save the exchange with a strap, with no ECG in it")

    parser = command("detect", "find the beats of a recording, or of every recording in a folder")
    parser.add_argument("source", metavar="FILE", help="a recording, a folder, or - for standard input")
    kinds = "FILE.csv, .jsonl, .rr or .nn (intervals in ms), .qrs (WFDB) or .waves.csv; for a folder, a folder"
    outputs = f"{kinds}; may be repeated (default: CSV on standard output)"
    parser.add_argument("-o", "--output", action="append", metavar="FILE", help=outputs)
    parser.add_argument(
        "--ending", action="append", help="of each file in an output folder, such as .nn (default .csv)"
    )
    _kinds(parser)
    _detection(parser)
    _input(parser)

    parser = command("inspect", "say what is understood of a recording")
    parser.add_argument("source", metavar="FILE")
    parser.add_argument("--intervals", action="store_true", default=None, help="the file lists intervals")
    parser.add_argument("--species", metavar="NAME", help="human (default), or a small animal such as rat")
    _input(parser)

    parser = command("report", "a recording at a glance, as one web page")
    parser.add_argument("source", metavar="FILE")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the .html file")
    _thresholds(parser)
    _whole_recording(parser)

    parser = command("hrv", "the heart rate variability of a recording, or of a folder of them, as one table")
    parser.add_argument("source", metavar="FILE", help="a recording or a file of beats, a folder of them, or a history")
    parser.add_argument(
        "-o", "--output", default="-", metavar="FILE", help=".csv or .json (default: CSV on standard output)"
    )
    parser.add_argument("--window", type=_window, metavar="S", help="a row for each so many seconds, such as 300")
    parser.add_argument(
        "--by-marker",
        nargs="?",
        const="",
        type=_pattern,
        metavar="PATTERN",
        help="a row for each marker's stretch, or for those that fit",
    )
    _whole_recording(parser)

    parser = command("history", "list the sessions of a history; export, name, split or forget one")
    parser.add_argument("source", metavar="FOLDER")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--session", metavar="ID", help="an ID, or last")
    choice.add_argument("--forget", metavar="ID", help="remove this session for good")
    parser.add_argument(
        "--person", dest="whose", metavar="NAME", help="give the --session to this person; alone, list only theirs"
    )
    parser.add_argument("--split", metavar="TIME", help="split the --session: at seconds from its start, or at 23:30")
    parser.add_argument("--all", action="store_true", help="also list the signal between sessions, with no usable beat")
    forms = "FILE.edf, any form that detect writes, or record:FILE for the exact ECG; may be repeated"
    parser.add_argument("-o", "--output", action="append", metavar="FILE", help=forms)
    _kinds(parser)

    parser = command("view", "look at a recording or a history in the browser, from the whole of it to one beat")
    parser.add_argument("source", metavar="FILE", help="a recording, or a history")
    parser.add_argument("--web", metavar="[HOST:]PORT", help="serve it there, and open no browser")
    parser.add_argument("--web-token-file", type=Path, metavar="FILE", help="by default a token is made")
    _thresholds(parser)
    _given_beats(parser)
    _detection(parser, waves=False, usual_delay=math.inf)
    _input(parser)

    parser = command("replay", "play a recording as a device would")
    parser.add_argument("source", metavar="FILE")
    parser.add_argument(
        "--to",
        action="append",
        required=True,
        metavar="URL",
        help="mqtt://HOST:PORT[/TOPIC], lsl://[NAME] or hl7://HOST:PORT[/BED]",
    )
    parser.add_argument(
        "--speed", type=_seconds, default=1.0, metavar="X", help="times real time; inf or 0 is as fast as possible"
    )
    _input(parser)
    _broker(parser)

    parser = command("score", "compare beats with labels")
    parser.add_argument("records", nargs="+", metavar="RECORD", help="a recording, or a folder of WFDB records")
    _labels(parser)
    parser.add_argument(
        "--window",
        type=_positive,
        default=0.15,
        metavar="S",
        help="how far from its label a beat may be (default 0.15)",
    )
    parser.add_argument("--by-kind", action="store_true", help="also score each kind of beat, with a confusion table")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    _detection(parser, waves=False)
    _input(parser)

    parser = command("learn", "learn a graph from labelled beats; with --graph, go on from that one")
    parser.add_argument("records", nargs="+", metavar="RECORD")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="GRAPH")
    _labels(parser)
    parser.add_argument("--seconds", type=_positive, help="use only this much of each record")
    parser.add_argument(
        "--single-path", action="store_true", help="only the paper's edits: no parallel paths, no tuning"
    )
    parser.add_argument("--curve", type=Path, metavar="FILE", help="save the learning curve as CSV, for plot")
    parser.add_argument("--seed", type=_seed, default=0, help="picks the held-out labels")
    _detection(parser, waves=False, species=False)
    _input(parser)

    parser = command("plot", "draw a recording with its segments and beats, a graph, or a learning curve")
    parser.add_argument("source", metavar="WHAT", help="a recording, a graph's name or file, or a curve from learn")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="a .png or .svg")
    parser.add_argument("--start", type=_seconds, default=0.0, metavar="S")
    parser.add_argument("--seconds", type=_positive, default=10.0)
    _labels(parser)
    _detection(parser)
    _input(parser)

    parser = command("sources", "list the straps, LSL streams, serial ports and live topics in sight")
    parser.add_argument("source", nargs="?", metavar="BROKER", help="mqtt://HOST:PORT")
    parser.add_argument("--seconds", type=_positive, default=2.0, help="how long to listen")
    _broker(parser)

    parser = command("bench", "measure each engine on this machine")
    parser.add_argument(
        "--json", nargs="?", const="-", metavar="FILE", help="also write JSON; without a file, print only that"
    )
    parser.add_argument("--seconds", type=_count, default=300, help="of signal for each engine")
    return top
