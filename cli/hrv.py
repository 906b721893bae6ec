"""`beatgraph hrv`: the heart rate variability of a recording, a folder of them or a history, as one table."""

import argparse
from pathlib import Path

from beatgraph.analysis.hrv_table import check_output, write_rows, write_table
from beatgraph.analysis.moments import Extent
from beatgraph.cli.common import names_a_history, progress, with_hindsight
from beatgraph.device.settings import Settings
from beatgraph.history.export import hrv_rows


def run(args: argparse.Namespace, settings: Settings) -> int:
    extent = Extent(args.since, args.until)
    check_output(args.output)
    if names_a_history(args, settings):
        write_rows(hrv_rows(Path(settings.source), args.session, extent, args.window), args.output)
        return 0
    return 0 if write_table(with_hindsight(args, settings), args.output, extent, args.window, progress) else 1
