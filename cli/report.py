"""`beatgraph report`: a recording at a glance, as one web page."""

import argparse

from beatgraph.analysis.moments import Extent
from beatgraph.analysis.report.write import write_report
from beatgraph.cli.common import names_a_history, progress, with_hindsight
from beatgraph.device.settings import Settings
from beatgraph.history import export


def run(args: argparse.Namespace, settings: Settings) -> int:
    extent = Extent(args.since, args.until)
    if names_a_history(args, settings):
        export.write_report(settings, args.session or "last", args.output, extent)
    else:
        write_report(with_hindsight(args, settings), args.output, extent, progress)
    return 0
