"""The seven models, and the training of one of them on the patients that it may see."""

import functools
from collections.abc import Callable, Collection
from pathlib import Path

from beatgraph.device.errors import UserError
from beatgraph.learn import timing, timings
from beatgraph.learn.costs import kinds, leads, review, training, trust
from beatgraph.learn.costs.course import Course
from beatgraph.learn.databases import Case, folds, present, read_database, read_noise
from beatgraph.learn.waves import training as waves
from beatgraph.learn.waves.marked import marked_leads
from beatgraph.stream.engines import weights, weights_file
from beatgraph.stream.rr.timing import VERSION as TIMING_VERSION
from beatgraph.stream.waves import network

_TRAINERS = {"review": review, "beats": training, "leads": leads, "kinds": kinds, "trust": trust}
ROUNDS: dict[str, int] = {name: trainer.ROUNDS for name, trainer in _TRAINERS.items()}
#: These have files of their own kind, need no other model, and always start afresh.
APART = {"waves": waves.EPOCHS, "timing": timing.ROUNDS}
ROUNDS |= APART
#: The other weights that each one's examples are made with.
_RUNS_WITH = {"beats": ["review"], "leads": ["beats", "review"], "kinds": ["beats", "review"]}
_RUNS_WITH["trust"] = ["beats", "review", "kinds"]


@functools.cache
def _read(data: Path) -> tuple[dict[str, int], list[Case], list[Case], list[timings.Timing]]:
    cases = [case for database in present(data) for case in read_database(data, database)]
    records = [timing for database in timings.DATABASES for timing in timings.read_timings(data, database)]
    return folds(data), cases, read_noise(data), records


def course_of(
    data: Path,
    without: Collection[int],
    seed: int,
    rounds: int,
    on_round: Callable[[float], None],
    costs: Path,
    start: Path | None,
) -> Course:
    fold_of, cases, noises, records = _read(data)
    cases = [case for case in cases if fold_of[case.patient] not in without]
    records = [timing for timing in records if fold_of[timing.patient] not in without]
    return Course(cases, noises, records, seed, rounds, on_round, costs, start)


def refuse_if_it_saw(path: Path, without: Collection[int]) -> None:
    """Weights that do not say which folds they left out are taken to have seen all."""
    if seen := sorted(set(without) - set(weights_file.read(path).without)):
        raise UserError(f"{path} has seen the patients of fold {seen[0]}, so nothing made from it can leave them out")


def check_unseen(model: str, without: Collection[int], costs: Path, start: Path | None) -> None:
    parts = (costs if part == "beats" else weights.beside(costs, part) for part in _RUNS_WITH.get(model, ()))
    for path in filter(None, (start, *parts)):
        refuse_if_it_saw(path, without)


def train(model: str, data: Path, without: Collection[int], course: Course) -> bytes:
    """The content of its file."""
    if model == "waves":
        marked = list(marked_leads(data, {patient for patient, fold in _read(data)[0].items() if fold not in without}))
        return weights_file.archive(waves.train(marked, course.seed, course.rounds, course.on_round), network.VERSION)
    if model == "timing":
        return weights_file.archive(timing.train(course), TIMING_VERSION)
    return weights_file.dumps(_TRAINERS[model].train(course), without)
