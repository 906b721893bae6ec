"""Retrain a shipped model: python -m beatgraph.learn.train review|beats|leads|kinds|trust|waves DATA -o FILE"""

import argparse
from dataclasses import replace
from pathlib import Path

from rich.progress import Progress

from beatgraph.device.files.atomic import write_atomically
from beatgraph.learn.costs import kinds, leads, review, trust
from beatgraph.learn.costs import training as costs
from beatgraph.learn.databases import N_FOLDS, Case, folds, present, read_database, read_noise, read_timings
from beatgraph.learn.waves import training as waves
from beatgraph.learn.waves.marked import marked_leads
from beatgraph.stream import Graph
from beatgraph.stream.engines import weights
from beatgraph.stream.waves import network

_MODELS = {"review": review, "beats": costs, "leads": leads, "kinds": kinds}
_ROUNDS = {name: model.ROUNDS for name, model in _MODELS.items()} | {"trust": trust.ROUNDS, "waves": waves.EPOCHS}


def _groups(cases: list[Case], fold_of: dict[str, int], start: Path) -> list[tuple[list[Case], Graph]]:
    """The patients with these weights; or, of a folder of folds, each fold's with those that never saw them."""
    groups: dict[Path, list[Case]] = {}
    for case in cases:
        costs = start / f"beats-without-{fold_of[case.patient]}.npz" if start.is_dir() else start
        groups.setdefault(costs, []).append(case)
    return [(groups[costs], replace(Graph.load("default"), costs=costs)) for costs in sorted(groups)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m beatgraph.learn.train", description=__doc__)
    parser.add_argument("model", choices=_ROUNDS)
    parser.add_argument("data", type=Path, help="the folder of the databases: see docs/development.md")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument(
        "--without-fold", type=int, choices=range(N_FOLDS), nargs="+", default=[], help="leave out these patients"
    )
    parser.add_argument(
        "--start",
        type=Path,
        metavar="FILE",
        help="the weights that beats go on from, or that the others run with; for trust, maybe a folder of folds",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, help="fewer make a quick trial")
    args = parser.parse_args()
    try:
        fold_of = folds(args.data)
        allowed = {patient for patient, fold in fold_of.items() if fold not in args.without_fold}
    except FileNotFoundError as problem:
        parser.error(str(problem))
    print("Training on", ", ".join(present(args.data)))
    rounds = args.rounds or _ROUNDS[args.model]
    with Progress() as progress:
        task = progress.add_task("reading", total=rounds)

        def report(loss: float) -> None:
            progress.update(task, advance=1, description=f"loss {loss:.3f}")

        if args.model == "waves":
            marked = list(marked_leads(args.data, allowed))
            content = weights.dumps(waves.train(marked, args.seed, rounds, report), network.VERSION)
        else:
            cases = [c for name in present(args.data) for c in read_database(args.data, name) if c.patient in allowed]
            noises = read_noise(args.data)
            if args.model == "trust":
                groups = _groups(cases, fold_of, args.start or weights.shipped())
                layers = trust.train(groups, noises, read_timings(args.data), args.seed, rounds, report)
            else:
                layers = _MODELS[args.model].train(cases, noises, args.seed, rounds, report, args.start)
            content = weights.dumps(layers)
    write_atomically(args.output, content)


if __name__ == "__main__":
    main()
