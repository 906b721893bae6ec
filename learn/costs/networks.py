"""The kernels' perceptrons in PyTorch, and the rounds in which they learn: gather fresh examples, then take steps."""

import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import torch

from beatgraph.kernels.dense import LANES
from beatgraph.kernels.learned.state import N_PATHS
from beatgraph.learn.costs.course import Course
from beatgraph.learn.costs.examples import Examples
from beatgraph.learn.costs.optimiser import Soap
from beatgraph.stream.arrays import Array

Tensors: TypeAlias = dict[str, torch.Tensor]

_LAST_PACE = 0.12  # of the highest rate
_GENTLE = 0.2
_NEVER = -1e4  # the log-weight of a move that cannot be made


class Lesson(NamedTuple):
    n_steps: int  # in a round
    size: int  # examples in a step
    rate: float  # the highest
    loss: Callable[[Tensors, Tensors], torch.Tensor]  # of layers on a batch, summed over it
    n_kept: int = 1_500_000  # of the newest examples


class Store:
    """The newest examples of one kind."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._columns: Tensors = {}
        self._n_added = 0

    def add(self, examples: Examples) -> None:
        rows = (self._n_added + torch.arange(len(examples["weight"]))) % self._capacity
        for name, values in examples.items():
            column = torch.from_numpy(values).half()
            if name not in self._columns:
                self._columns[name] = column.new_empty((self._capacity, *column.shape[1:]))
            self._columns[name][rows] = column
        self._n_added += len(rows)

    def draw(self, count: int) -> Tensors:
        """From the newer half, since the first examples came from a detector that knew nothing."""
        rows = (self._n_added - 1 - torch.randint(min(self._n_added // 2, self._capacity), (count,))) % self._capacity
        return {name: column.index_select(0, rows).float() for name, column in self._columns.items()}


def first_layers(networks: Mapping[str, tuple[int, ...]], seed: int) -> dict[str, Array]:
    torch.manual_seed(seed)
    layers = {}
    for name, widths in networks.items():
        for i, (n_in, n_out) in enumerate(itertools.pairwise(widths)):
            scale = 0.1 if i == len(widths) - 2 else 1.0 if i else 0.6
            layers[f"{name}_{i}"] = scale * torch.randn(n_in + 1, n_out).numpy() / n_in**0.5
    return layers


def run(layers: Tensors, name: str, x: torch.Tensor, context: torch.Tensor | None = None) -> torch.Tensor:
    for i, matrix in enumerate(matrix for key, matrix in layers.items() if key.startswith(name)):
        x = torch.addmm(matrix[-1], x.relu_() if i else x, matrix[:-1])
        if i == 0 and context is not None:
            x = x + context
    return x


def path_loss(layers: Tensors, scores: torch.Tensor, batch: Tensors) -> torch.Tensor:
    """For each candidate: minus the logarithm of the weight that goes to the right ways on."""
    path_weight = batch["path_weight"].view(-1)
    alive = path_weight.nonzero()[:, 0]
    own = scores.index_select(0, alive // N_PATHS)
    rhythm = batch["rhythm"].flatten(0, 1).index_select(0, alive)
    moves = run(layers, "rhythm", rhythm, own[:, LANES:])[:, :2] + path_weight[alive, None].log()
    taking = torch.where(batch["free"].view(-1)[alive] > 0, moves[:, 1] + own[:, 0], _NEVER)
    ways = torch.full((len(path_weight), 2), _NEVER).index_copy(0, alive, torch.stack([moves[:, 0], taking], 1))
    ways = ways.view(len(scores), -1)
    return ways.logsumexp(1) - torch.where(batch["right"].flatten(1) > 0, ways, _NEVER).logsumexp(1)


def fit(
    first: Mapping[str, Array],
    lessons: Mapping[str, Lesson],
    gather: Callable[[dict[str, Array], int], Mapping[str, Examples]],
    course: Course,
    averaged: float = 0.2,
    gentle: bool = False,
) -> dict[str, Array]:
    """The layers for `weights_file.dumps`. `gather` gets the layers and the rounds so far.

    The result is the mean over the last share of the rounds that is `averaged`: it errs less than any one round's.
    Layers that took long to train go on with `gentle` steps, since full ones would undo more than a short run wins.
    """
    torch.set_num_threads(1)  # repeatable, and at this size no slower
    torch.set_flush_denormal(True)
    layers = {name: torch.tensor(matrix.astype(np.float32), requires_grad=True) for name, matrix in first.items()}
    optimisers = {name: Soap(matrix) for name, matrix in layers.items()}
    trained = course.trained() if gentle else {}
    stores = {name: Store(lesson.n_kept) for name, lesson in lessons.items()}
    matrices = {name: matrix.detach().numpy() for name, matrix in layers.items()}  # views, which follow each step
    means = {name: matrix.copy() for name, matrix in matrices.items()}
    for done in range(rounds := course.rounds):
        fresh, pace = gather(matrices, done), min((done + 1) / 5, 1 - (1 - _LAST_PACE) * done / rounds)
        for name, lesson in lessons.items():
            stores[name].add(fresh[name])
            losses = []
            for _ in range(lesson.n_steps):
                loss = lesson.loss(layers, stores[name].draw(lesson.size)) / lesson.size
                loss.backward()  # type: ignore[no-untyped-call, unused-ignore]
                losses.append(loss.item())
                for layer, matrix in layers.items():
                    if matrix.grad is not None:
                        optimisers[layer].step(pace * lesson.rate * (_GENTLE if layer in trained else 1))
        course.on_round(float(np.mean(losses)))
        for name, mean in means.items():
            mean += (matrices[name] - mean) / max(done - (1 - averaged) * rounds + 1, 1)
    return means
