"""`beatgraph detect`: the beats of a recording."""

import argparse
import sys

from beatgraph.analysis.detect import detect, quietly
from beatgraph.analysis.study import COLUMNS, detect_folder, is_folder
from beatgraph.cli.common import print_table, progress
from beatgraph.device.errors import printable
from beatgraph.device.files.outputs import path_of
from beatgraph.device.settings import Settings


def run(args: argparse.Namespace, settings: Settings) -> int:
    if is_folder(settings.source):
        table = detect_folder(settings, args.output, args.ending or [".csv"], progress)
        rows = ([*row[:-1], "failed" * bool(row[-1])] for row in table)
        print_table([*COLUMNS[:-1], ""], [["-" if cell is None else printable(cell) for cell in row] for row in rows])
        return int(any(row[-1] for row in table))
    targets = args.output or ["-"]
    torn = "-" in map(path_of, targets) and sys.stdout.isatty()  # as a bar would be by the rows, in one terminal
    detect(settings, targets, quietly if torn else progress)
    return 0
