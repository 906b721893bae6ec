"""`beatgraph report`: a recording at a glance, as one web page."""

import argparse

from beatgraph.analysis.report.write import write_report
from beatgraph.cli.common import progress
from beatgraph.device.settings import Settings


def run(args: argparse.Namespace, settings: Settings) -> int:
    write_report(settings, args.output, progress)
    return 0
