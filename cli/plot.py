"""`beatgraph plot`: a recording, a graph or a learning curve, as a picture."""

import argparse

from beatgraph.analysis.pictures import draw
from beatgraph.device.settings import Settings


def run(args: argparse.Namespace, settings: Settings) -> int:
    draw(settings, args.output, args.start, args.seconds, args.label_files[0] if args.label_files else None)
    return 0
