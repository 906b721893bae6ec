"""`beatgraph hrv`: the heart rate variability of a recording, a folder of them or a history, as one table."""

import argparse
from pathlib import Path

from beatgraph.analysis.hrv_table import Rows, check_output, write_rows, write_table
from beatgraph.analysis.moments import Extent
from beatgraph.cli.common import names_a_history, progress, with_hindsight
from beatgraph.device.errors import UserError
from beatgraph.device.settings import Settings
from beatgraph.history.export import hrv_rows


def run(args: argparse.Namespace, settings: Settings) -> int:
    extent = Extent(args.since, args.until)
    check_output(args.output)
    if names_a_history(args, settings):
        if args.by_marker is not None:
            raise UserError("a history has no markers")
        write_rows(hrv_rows(Path(settings.source), args.session, extent, args.window), args.output)
        return 0
    wanted = Rows(extent, args.window, args.by_marker)
    return 0 if write_table(with_hindsight(args, settings), args.output, wanted, progress) else 1
