"""Retrain a shipped model: python -m beatgraph.learn.train review|beats|leads|kinds|waves DATA -o FILE"""

import argparse
from pathlib import Path

from rich.progress import Progress

from beatgraph.device.files.atomic import write_atomically
from beatgraph.learn.costs import kinds, leads, review
from beatgraph.learn.costs import training as costs
from beatgraph.learn.databases import N_FOLDS, folds, present, read_database, read_noise
from beatgraph.learn.waves import training as waves
from beatgraph.learn.waves.marked import marked_leads
from beatgraph.stream.engines import weights
from beatgraph.stream.waves import network

_MODELS = {"review": review, "beats": costs, "leads": leads, "kinds": kinds}
_ROUNDS = {name: model.ROUNDS for name, model in _MODELS.items()} | {"waves": waves.EPOCHS}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m beatgraph.learn.train", description=__doc__)
    parser.add_argument("model", choices=_ROUNDS)
    parser.add_argument("data", type=Path, help="the folder of the databases: see docs/development.md")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument(
        "--without-fold", type=int, choices=range(N_FOLDS), nargs="+", default=[], help="leave out these patients"
    )
    parser.add_argument(
        "--start", type=Path, metavar="FILE", help="the weights that beats go on from, or that leads and kinds run with"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, help="fewer make a quick trial")
    args = parser.parse_args()
    try:
        allowed = {patient for patient, fold in folds(args.data).items() if fold not in args.without_fold}
    except FileNotFoundError as problem:
        parser.error(str(problem))
    print("Training on", ", ".join(present(args.data)))
    rounds = args.rounds or _ROUNDS[args.model]
    with Progress() as progress:
        task = progress.add_task("reading", total=rounds)

        def report(loss: float) -> None:
            progress.update(task, advance=1, description=f"loss {loss:.3f}")

        if args.model == "waves":
            marked = [lead for lead in marked_leads(args.data) if lead.patient in allowed]
            content = weights.dumps(waves.train(marked, args.seed, rounds, report), network.VERSION)
        else:
            cases = [c for name in present(args.data) for c in read_database(args.data, name) if c.patient in allowed]
            train = _MODELS[args.model].train
            content = weights.dumps(train(cases, read_noise(args.data), args.seed, rounds, report, args.start))
    write_atomically(args.output, content)


if __name__ == "__main__":
    main()
