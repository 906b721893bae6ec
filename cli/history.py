"""`beatgraph history`: list the sessions of a history; export, name, split or forget one."""

import argparse
import contextlib
import json
import logging
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from beatgraph.analysis.moments import Extent
from beatgraph.analysis.words import extent, length
from beatgraph.cli.common import print_table
from beatgraph.device.errors import UserError, printable
from beatgraph.device.settings import Settings, checked_person
from beatgraph.history import edits
from beatgraph.history.export import export, title_of
from beatgraph.history.listing import listed, notices
from beatgraph.history.reading import Contents, all_rows, chosen_rows
from beatgraph.history.store import Store
from beatgraph.history.tables import FILE, Row

log = logging.getLogger(__name__)
_FIGURES = {"mean_rate": "bpm", "lowest_rate": "lowest", "rmssd": "RMSSD", "supraventricular": "S", "ventricular": "V"}


def _cells(row: Row) -> dict[str, str]:
    cells = {
        "session": row["id"],
        "stream": printable(row["stream"], 40),
        "person": printable(row["person"] or "-", 40),
    }
    cells["start"] = row["start"][:16].replace("T", " ") if row["start"] else "no date"
    cells |= {"length": length(row["seconds"]), "usable": f"{row['usable']:.0%}"}
    for key, heading in (_FIGURES | {"episodes": "episodes"}).items():
        cells[heading] = "-" if row[key] is None else f"{row[key]:.0f}"
    lost = {each["what"] for each in row["dropped"]}
    return cells | {
        "ECG": "yes" if row["ecg"] else "none",
        "dropped": "beats" if "beats" in lost else "ECG" if lost else "-",
    }


def _list(args: argparse.Namespace, folder: Path) -> None:
    everything = all_rows(folder)
    rows = chosen_rows(folder, args.session) if args.session else everything
    rows = [row for row in rows if args.all or args.session or not row["is_interlude"]]
    if args.whose is not None and not (rows := [row for row in rows if row["person"] == args.whose.strip()]):
        raise UserError(f"{folder} has no session of {printable(args.whose)}; to give them one, add --session ID")
    if args.json:
        print(json.dumps(list(map(listed, rows)), indent=1))
    else:
        table = [_cells(listed(row)) for row in rows]
        unused = [name for name in ("person", "ECG", "dropped") if all(cells[name] in ("-", "yes") for cells in table)]
        header = ["session", "stream", "person", "start", "length", "usable", *_FIGURES.values(), "episodes"]
        header += ["ECG", "dropped"]
        header = [name for name in header if name not in unused]
        print_table(header, [[cells[name] for name in header] for cells in table])
    for notice in notices(folder, [row | {"is_interlude": False} for row in everything] if args.all else everything):
        log.warning("%s", notice)


@contextlib.contextmanager
def _changing(folder: Path) -> Iterator[Store]:
    try:
        with contextlib.closing(Store(folder)) as store:
            yield store
    except (OSError, sqlite3.Error) as problem:
        raise UserError(f"cannot change {folder}: {getattr(problem, 'strerror', None) or problem}") from None


def _described(folder: Path, row: Row) -> str:
    when = f"{length(row['seconds'])}, undated" if row["start"] is None else extent(Contents(folder, row).span)
    return f"{row['id']} ({printable(title_of(row))}, {when})"


def _split(folder: Path, row: Row, moment: str) -> None:
    span = Contents(folder, row).span
    try:
        parts = Extent(moment).within(span)
    except UserError:
        raise UserError(f"--split {printable(moment)}: expected seconds, 23:30 or 2026-03-01T23:30") from None
    if not parts or parts[0].start <= 0:
        raise UserError(f"--split must lie within the session {_described(folder, row)}")

    def work(writer: edits.Writer) -> str:
        return edits.split(writer, row["id"], *edits.halves_at(writer, row["id"], parts[0].start))

    with _changing(folder) as store:
        names = row["id"], store.transact(work)
    log.info("it is now the sessions %s and %s", *(_described(folder, chosen_rows(folder, x)[0]) for x in names))


def run(args: argparse.Namespace, settings: Settings) -> int:
    folder = Path(settings.source)
    actions = {"-o": args.output, "--split": args.split, "--person": args.whose, "--forget": args.forget}
    if len(given := [flag for flag, value in actions.items() if value is not None]) > 1:
        raise UserError(f"give {' and '.join(given)} one at a time")
    if given in (["-o"], ["--split"]) and not args.session:
        raise UserError(f"{given[0]} takes one session; choose it with --session ID, or --session last")
    if args.output:
        export(settings, args.session, args.output)
    elif args.split is not None:
        _split(folder, chosen_rows(folder, args.session)[0], args.split)
    elif args.session and args.whose is not None:
        [row], person = chosen_rows(folder, args.session), checked_person(args.whose)
        with _changing(folder) as store:
            store.transact(lambda writer: edits.give_to(writer, row["id"], person))
        log.info("the session %s now belongs to %s", _described(folder, row), person)
    elif args.forget is not None:
        [row] = chosen_rows(folder, args.forget)
        with _changing(folder) as store:
            store.transact(lambda writer: edits.forget(writer, row["id"]))
            if not store.compact():
                raise UserError(f"its figures stay in {folder / FILE} until the program that is reading that lets go")
        log.info("the session %s is forgotten", _described(folder, row))
    else:
        _list(args, folder)
    return 0
