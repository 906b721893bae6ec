"""`beatgraph report`: a recording at a glance, as one web page."""

import argparse

from beatgraph.analysis.moments import Extent
from beatgraph.analysis.report.write import write_report
from beatgraph.cli.common import progress, with_hindsight
from beatgraph.device.settings import Settings


def run(args: argparse.Namespace, settings: Settings) -> int:
    write_report(with_hindsight(args, settings), args.output, Extent(args.since, args.until), progress)
    return 0
