"""Fits the detector's networks, with the review that they are to heed."""

from functools import partial

import torch
from torch.nn import functional

from beatgraph.kernels.learned.looks import RULED_OUT, SIFTED_OUT
from beatgraph.kernels.learned.state import REACH, WIDTHS
from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.costs.course import Course
from beatgraph.learn.costs.examples import Examples, gather
from beatgraph.learn.costs.networks import Lesson, Tensors, first_layers, fit, path_loss, run
from beatgraph.learn.costs.noise import RecordedNoise
from beatgraph.learn.costs.patients import RealPatients
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import weights

ROUNDS = 1000
_EXAMPLES_PER_ROUND = 12_000
_OWN_ODDS_LOSS, _PLACE_LOSS = 0.25, 0.15
#: Scales the sift's log-odds, so that it rules a candidate out at the same chance as the glance does. That saves a
#: tenth of the time. The kernel's own threshold must stay, for the sake of version 2 weights.
_SIFT_BOLDNESS = SIFTED_OUT / RULED_OUT


def _odds_loss(scores: torch.Tensor, batch: Tensors) -> torch.Tensor:
    return functional.binary_cross_entropy_with_logits(scores[:, 0], batch["is_beat"], batch["weight"], reduction="sum")


def examination_loss(layers: Tensors, scores: torch.Tensor, batch: Tensors) -> torch.Tensor:
    return _OWN_ODDS_LOSS * _odds_loss(scores, batch) + path_loss(layers, scores, batch) @ batch["weight"]


def _place_loss(scores: torch.Tensor, batch: Tensors) -> torch.Tensor:
    placed = batch["place_weight"].nonzero()[:, 0]
    target = (-0.5 * ((torch.arange(-REACH, REACH + 1) - batch["offset"][placed, None]) / 0.7) ** 2).softmax(1)
    misplaced = functional.cross_entropy(scores[placed, 1 : 2 * REACH + 2], target, reduction="none")
    return (misplaced * batch["place_weight"][placed]).sum()


def _careful_loss(layers: Tensors, batch: Tensors) -> torch.Tensor:
    scores = run(layers, "careful", batch["features"])
    return examination_loss(layers, scores, batch) + _PLACE_LOSS * _place_loss(scores, batch)


def _plain_loss(name: str, layers: Tensors, batch: Tensors) -> torch.Tensor:
    return _odds_loss(run(layers, name, batch["features"]), batch)


_LESSONS = {
    "sift": Lesson(8, 4096, 8e-3, partial(_plain_loss, "sift")),
    "glance": Lesson(18, 2048, 5e-3, partial(_plain_loss, "glance")),
    "arbiter": Lesson(6, 1024, 4e-3, partial(_plain_loss, "arbiter")),
    "careful": Lesson(20, 1536, 2.5e-3, _careful_loss),
}


def train(course: Course) -> dict[str, Array]:
    dice, real, recorded = Dice(course.seed), RealPatients(course.cases), RecordedNoise(course.noises)
    review = weights.read(weights.beside(course.costs, "review"))

    def examples(layers: dict[str, Array], done: int) -> dict[str, Examples]:
        return gather(dice, real, recorded, layers | review, course.n_gathered(done, _EXAMPLES_PER_ROUND))

    first = course.first(first_layers(WIDTHS, course.seed))
    if course.start:
        first["sift_1"] = first["sift_1"] / _SIFT_BOLDNESS
    fitted = fit(first, _LESSONS, examples, course, averaged=0.55, gentle=True)
    return course.halfway_back(fitted | {"sift_1": _SIFT_BOLDNESS * fitted["sift_1"]})
