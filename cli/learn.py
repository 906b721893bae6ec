"""`beatgraph learn`: a graph from labelled beats."""

import argparse
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from beatgraph.analysis.plots import CURVE_HEADER
from beatgraph.analysis.records import Labelled, read_labelled
from beatgraph.analysis.scoring import Score
from beatgraph.cli.common import progress
from beatgraph.device.channels import wants_all
from beatgraph.device.errors import UserError, printable
from beatgraph.device.files.atomic import write_atomically
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.device.threads import n_cores
from beatgraph.learn.graphs.session import Step, check_start, learn, split
from beatgraph.stream import Graph, graph_file

log = logging.getLogger(__name__)


def _describe(score: Score) -> str:
    return f"Se {score.sensitivity:.2f}, PPV {score.ppv:.2f}, F1 {score.f1:.2f} on {score.hits + score.missed} beats"


def _first_seconds(record: Labelled, seconds: float | None) -> Labelled:
    if seconds is None:
        return record
    return replace(
        record, labels=replace(record.labels, scored=np.minimum(record.labels.scored, int(seconds * record.fs)))
    )


def _save(args: argparse.Namespace, steps: list[Step], names: str, max_delay: float) -> None:
    comment = (
        f"Learned from {printable(names)}, at max_delay {max_delay:g}.\nHeld out: {_describe(steps[-1].held_out)}."
    )
    write_atomically(args.output, graph_file.dumps(steps[-1].graph, comment).encode())
    if args.curve:
        rows = [
            f"{i},{s.training.error_rate:.4f},{s.held_out.error_rate:.4f},{len(s.graph.states)},1"
            for i, s in enumerate(steps)
        ]
        write_atomically(args.curve, "\n".join([CURVE_HEADER, *rows, ""]).encode())


def run(args: argparse.Namespace, settings: Settings) -> int:
    if wants_all(settings.channel) or "," in (settings.channel or ""):
        raise UserError("a learned graph reads one lead; name it with --channel")
    start = Graph.load(args.graph) if args.graph else None
    if start:
        check_start(start)
    for path in filter(None, (args.output, args.curve)):
        if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
            raise UserError(f"cannot write {path}: it is a folder, or its folder is missing or read-only")
    records = [_first_seconds(read(), args.seconds) for read in read_labelled(args.records, args.label_files, settings)]
    training, held_out = split(records, args.seed)
    ready_graph(replace(settings, graph=args.graph or "gccd"), records[0].fs)
    steps, pool = list[Step](), ThreadPoolExecutor(n_cores())
    try:
        with progress("learning") as show:

            def on_work(share: float) -> None:
                show(share, f"of step {len(steps)}")

            for step in learn(
                training,
                held_out,
                start,
                settings.max_delay,
                pool,
                beyond_the_paper=not args.single_path,
                seed=args.seed,
                on_work=on_work,
            ):
                steps.append(step)
                _save(args, steps, ", ".join(record.name for record in records), settings.max_delay)
                errors = step.training.missed + step.training.false
                log.info("step %d: %d states, %d label errors", len(steps) - 1, len(step.graph.states), errors)
    except KeyboardInterrupt:
        log.warning(
            "interrupted; %s", f"{args.output} holds the best graph so far" if steps else "there is no graph yet"
        )
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        if steps:
            print(f"training: {_describe(steps[-1].training)}\nheld out: {_describe(steps[-1].held_out)}")
    return 0
