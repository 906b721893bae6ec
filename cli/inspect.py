"""`beatgraph inspect`: what is understood of a recording."""

import argparse

from beatgraph.analysis.inspect import facts_of
from beatgraph.cli.common import progress
from beatgraph.device.settings import Settings


def run(args: argparse.Namespace, settings: Settings) -> int:
    for name, fact in facts_of(settings, progress).items():
        if fact:
            print(f"{name + ':':18}{fact}")
    return 0
