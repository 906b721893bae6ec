"""`beatgraph hrv`: the heart rate variability of a recording, or of a folder of them, as one table."""

import argparse

from beatgraph.analysis.hrv_table import write_table
from beatgraph.analysis.moments import Extent
from beatgraph.cli.common import progress, with_hindsight
from beatgraph.device.settings import Settings


def run(args: argparse.Namespace, settings: Settings) -> int:
    extent = Extent(args.since, args.until)
    return 0 if write_table(with_hindsight(args, settings), args.output, extent, args.window, progress) else 1
