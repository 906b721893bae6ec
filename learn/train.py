"""Train the shipped models again: all of them and their folds, or one. See docs/training.md."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from rich.progress import Progress

from beatgraph.device.errors import UserError
from beatgraph.device.files.atomic import write_atomically
from beatgraph.learn import models, schedule
from beatgraph.learn.costs import trust
from beatgraph.learn.costs.examples import joined
from beatgraph.learn.databases import present
from beatgraph.stream import GraphError
from beatgraph.stream.engines import weights, weights_file


def _rounds(text: str) -> dict[str, int]:
    """`9` for every model, or `beats=9,kinds=3`."""
    pairs = [part.split("=") for part in text.split(",")] if "=" in text else [[each, text] for each in models.ROUNDS]
    rounds = {model: int(count) for model, count in pairs}
    if set(rounds) - set(models.ROUNDS) or min(rounds.values()) < 1:
        raise ValueError(text)
    return rounds


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m beatgraph.learn.train", description=__doc__)
    add, folds = parser.add_argument, schedule.FOLDS
    add("model", choices=["all", *models.ROUNDS])
    add("data", type=Path, help="the folder of the databases")
    add("-o", "--output", type=Path, required=True, help="the file; for all, a folder")
    add("--without-fold", type=int, choices=folds, nargs="+", default=[], help="leave out these patients")
    add(
        "--start",
        type=Path,
        metavar="PATH",
        help="for all, the checkout or an earlier output, to go on from. Otherwise the weights that review or beats go"
        " on from, or that the others run with; for trust, maybe a folder of folds",
    )
    add("--seed", type=int, default=0)
    add("--rounds", type=_rounds, default={}, metavar="N|MODEL=N,...", help="fewer make a quick trial")
    add("--only", choices=models.ROUNDS, nargs="+", help="of all: these models, and those that they need")
    add("--jobs", type=int, default=1, help="of all: how many to train at once, each in about 5 GB")
    return parser


def _train_one(args: argparse.Namespace, rounds: int, report: Callable[[float], None]) -> bytes:
    model, without = args.model, args.without_fold
    goes_on = model in ("review", "beats")
    start = args.start if goes_on else None
    costs = args.start or weights.shipped()
    if model == "beats" and not (args.start and weights.named(args.start, "review").exists()):
        costs = args.output  # it learns with the review that it will run with
    if model == "trust" and costs.is_dir():
        heard = []
        for fold in sorted(set(schedule.FOLDS) - set(without)):
            own, others = costs / f"beats-without-{fold}.npz", set(schedule.FOLDS) - {fold}
            course = models.course_of(args.data, others, args.seed + 1 + fold, rounds, report, own, None)
            heard.append(trust.hear(course, 1 / len(schedule.FOLDS)))
        return weights_file.dumps(trust.fit_heard(joined(heard), course), without)
    models.check_unseen(model, without, costs, start)
    course = models.course_of(args.data, without, args.seed, rounds, report, costs, start)
    return models.train(model, args.data, without, course)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(arguments)
    rounds = models.ROUNDS | args.rounds
    try:
        print("Training on", ", ".join(present(args.data)))
        if args.model == "all":
            if args.start and not schedule.path_of(args.start, "beats", schedule.SHIPPED).exists():
                raise UserError(f"{args.start} has no stream/graphs/default.npz to go on from")
            if args.start and args.start.resolve() == args.output.resolve():
                raise UserError("the output must be another folder than the start, whose files would count as done")
            run = schedule.Run(args.data, args.output, args.start, args.seed, rounds)
            folds = args.without_fold or [schedule.SHIPPED, *schedule.FOLDS]
            schedule.train_all(run, args.only or list(models.ROUNDS), folds, max(args.jobs, 1))
            return
        with Progress() as progress:
            task = progress.add_task("reading", total=rounds[args.model])
            content = _train_one(
                args, rounds[args.model], lambda loss: progress.update(task, advance=1, description=f"loss {loss:.3f}")
            )
        write_atomically(args.output, content)
    except (FileNotFoundError, UserError, GraphError) as problem:
        parser.error(str(problem))


if __name__ == "__main__":
    main()
