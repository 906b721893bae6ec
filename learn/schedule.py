"""Trains every model, for each fold and for shipping, in the order in which they depend on one another.

The output folder is laid out as the checkout is. A file that is there is done, so a run resumes where it stopped.
"""

import io
import itertools
import multiprocessing
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from beatgraph.device.files.atomic import write_atomically
from beatgraph.learn import models
from beatgraph.learn.costs import trust
from beatgraph.learn.costs.course import Course
from beatgraph.learn.costs.examples import joined
from beatgraph.learn.databases import N_FOLDS
from beatgraph.stream.engines import weights, weights_file

FOLDS = tuple(range(N_FOLDS))
#: In the place of a fold: the weights that see every patient.
SHIPPED = None
#: The step before `trust`: a fold's patients are heard by the weights that never saw them.
HEARD = "heard"
_AFTER = {"beats": "review", "leads": "beats", "kinds": "beats", HEARD: "kinds"}
Step = tuple[str, int | None]  # a model, and the fold that it leaves out


def path_of(folder: Path, model: str, fold: int | None) -> Path:
    home = folder / "stream" / "graphs" if fold is SHIPPED else folder / "benchmarks" / "folds"
    if model == HEARD:
        return folder / f"heard-in-{fold}.npz"
    if model in models.APART:
        return home / (f"{model}.npz" if fold is SHIPPED else f"{model}-without-{fold}.npz")
    costs = home / ("default.npz" if fold is SHIPPED else f"beats-without-{fold}.npz")
    return costs if model == "beats" else weights.named(costs, model)


def _needs(model: str, fold: int | None) -> list[Step]:
    if model == "trust":
        return [(HEARD, other) for other in FOLDS if other != fold]
    return [(_AFTER[model], fold)] if model in _AFTER else []


def _with_needs(step: Step) -> Iterator[Step]:
    for need in _needs(*step):
        yield from _with_needs(need)
    yield step


@dataclass(frozen=True)
class Run:
    data: Path
    output: Path
    start: Path | None  # a folder that is laid out in the same way, such as the checkout
    seed: int
    rounds: Mapping[str, int]

    def start_of(self, model: str, fold: int | None) -> Path | None:
        """A model that the start has not is trained from nothing."""
        path = self.start and model not in (HEARD, *models.APART) and path_of(self.start, model, fold)
        return path if path and path.exists() else None

    def is_done(self, step: Step) -> bool:
        return path_of(self.output, *step).exists()

    def take(self, model: str, fold: int | None) -> None:
        without, rounds = [] if fold is SHIPPED else [fold], self.rounds["trust" if model == HEARD else model]
        about = self.seed, rounds, _reporter(model, fold, rounds), path_of(self.output, "beats", fold)
        start, path = self.start_of(model, fold), path_of(self.output, model, fold)
        if model == HEARD:
            course = models.course_of(
                self.data, set(FOLDS) - set(without), self.seed + 1 + without[0], *about[1:], None
            )
            np.savez(file := io.BytesIO(), allow_pickle=False, **trust.hear(course, 1 / N_FOLDS))
            content = file.getvalue()
        elif model == "trust":
            heard = joined([dict(np.load(path_of(self.output, *need))) for need in _needs(model, fold)])
            content = weights_file.dumps(trust.fit_heard(heard, Course([], [], [], *about, start)), without)
        else:
            content = models.train(model, self.data, without, models.course_of(self.data, without, *about, start))
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)


def _reporter(model: str, fold: int | None, rounds: int) -> Callable[[float], None]:
    losses = []

    def report(loss: float) -> None:
        losses.append(loss)
        if len(losses) % (every := max(rounds // 10, 1)) == 0:
            name = f"{model}, {'to ship' if fold is SHIPPED else f'without fold {fold}'}"
            print(f"{name}: round {len(losses)} of {rounds}, loss {np.mean(losses[-every:]):.3f}", flush=True)

    return report


def train_all(run: Run, wanted: Collection[str], folds: Collection[int | None], n_jobs: int) -> None:
    """These models, and whatever they depend on."""
    steps = dict.fromkeys(step for model in wanted for fold in folds for step in _with_needs((model, fold)))
    for model, fold in steps:
        for path in (run.start_of(model, fold), path_of(run.output, model, fold)):
            if path and path.exists() and fold is not SHIPPED and model not in (HEARD, *models.APART):
                models.refuse_if_it_saw(path, [fold])

    left = [step for step in steps if not run.is_done(step)]
    print(f"{len(steps) - len(left)} of {len(steps)} steps are done already", flush=True)
    if n_jobs == 1:
        for step in itertools.filterfalse(run.is_done, left):
            run.take(*step)
        return
    with ProcessPoolExecutor(n_jobs, multiprocessing.get_context("spawn")) as pool:
        running = set[Future[None]]()
        while left or running:
            for step in [step for step in left if all(map(run.is_done, _needs(*step)))][: n_jobs - len(running)]:
                left.remove(step)
                running.add(pool.submit(run.take, *step))
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                future.result()
