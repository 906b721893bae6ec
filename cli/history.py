"""`beatgraph history`: list the sessions of a history, export one, or forget one."""

import argparse
import contextlib
import json
import logging
from pathlib import Path

from beatgraph.analysis.words import length
from beatgraph.cli.common import print_table
from beatgraph.device.errors import UserError, printable
from beatgraph.device.settings import Settings
from beatgraph.history.export import export
from beatgraph.history.listing import listed
from beatgraph.history.reading import chosen_rows, session_rows
from beatgraph.history.store import Store
from beatgraph.history.tables import Row

log = logging.getLogger(__name__)
_FIGURES = {"mean_rate": "bpm", "lowest_rate": "lowest", "rmssd": "RMSSD", "supraventricular": "S", "ventricular": "V"}


def _cells(row: Row, with_person: bool) -> list[str]:
    names = [row["id"], printable(row["stream"], 40), *[row["person"] or "-"] * with_person]
    start = "no date" if row["dated_by"] == "import" else row["start"][:16].replace("T", " ")
    figures = ["-" if row[key] is None else f"{row[key]:.0f}" for key in (*_FIGURES, "episodes")]
    return [*names, start, length(row["seconds"]), f"{row['usable']:.0%}", *figures]


def run(args: argparse.Namespace, settings: Settings) -> int:
    folder = Path(settings.source)
    if args.output and not args.session:
        raise UserError("-o exports one session; choose it with --session ID, or --session last")
    if args.output:
        export(settings, args.session, args.output)
    elif args.forget:
        name = chosen_rows(folder, args.forget)[0]["id"]
        with contextlib.closing(Store(folder)) as store:
            store.forget(name)
        log.info("the session %s is forgotten", name)
    else:
        rows = list(map(listed, chosen_rows(folder, args.session) if args.session else session_rows(folder)))
        with_person = any(row["person"] for row in rows)
        header = ["session", "stream", *["person"] * with_person, "start", "length", "usable", *_FIGURES.values()]
        if args.json:
            print(json.dumps(rows, indent=1))
        else:
            print_table([*header, "episodes"], [_cells(row, with_person) for row in rows])
    return 0
