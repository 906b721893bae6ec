"""`beatgraph score`: beats against labels, for each record and in total."""

import argparse
import json
from typing import Any

from beatgraph.analysis.evaluation import COLUMNS, evaluate
from beatgraph.analysis.records import read_labelled
from beatgraph.analysis.scoring import confusion_table
from beatgraph.cli.common import print_table, progress
from beatgraph.device.errors import printable
from beatgraph.device.settings import Settings


def run(args: argparse.Namespace, settings: Settings) -> int:
    scores, counts = evaluate(read_labelled(args.records, args.label_files, settings), settings, args.window, progress)
    if args.json:
        print(json.dumps(scores, indent=1))
        return 0

    def cell(key: str, value: Any) -> str:
        return "-" if value is None else f"{value:.{0 if isinstance(value, int) else 1 if key.endswith('ms') else 2}f}"

    table = [
        [printable(row["record"]), *(cell(key, row[key]) for key in COLUMNS)]
        for row in (*scores["records"], {"record": "total"} | scores["total"])
    ]
    print_table(["record", *COLUMNS.values()], table)
    if args.by_kind:
        by_kind = [
            [kind, *(cell(key, value) for key, value in figures.items())] for kind, figures in scores["kinds"].items()
        ]
        for header, lines in ((["kind", *list(COLUMNS.values())[:6]], by_kind), confusion_table(counts)):
            print()
            print_table(header, lines)
    return 0
