"""Fits the quick and the careful network, in rounds of fresh examples."""

import itertools
import math
from collections import deque
from collections.abc import Callable

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.costs.examples import Examples, gather
from beatgraph.learn.costs.patients import RealPatients
from beatgraph.learn.databases import Case
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import weights
from beatgraph.stream.engines.learned import NETWORK_WIDTHS, REACH

ROUNDS = 400
_EXAMPLES_PER_ROUND = 40_000
_ROUNDS_KEPT = 40
_REPLAYED = 2  # earlier rounds gone through again in each round
_BATCH = 1024
_PEAK_RATE = {"quick": 4e-3, "careful": 2.5e-3}
_PLACE_LOSS = {"quick": 0.25, "careful": 0.12}


def _network(widths: tuple[int, ...]) -> nn.Sequential:
    layers = [part for n_in, n_out in itertools.pairwise(widths) for part in (nn.Linear(n_in, n_out), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def with_bias(layer: nn.Module) -> Array:
    """A linear layer as weights files hold it: (inputs + 1, outputs), with the biases last."""
    assert isinstance(layer, nn.Linear)
    matrix: Array = torch.cat([layer.weight.T, layer.bias[None]]).detach().numpy()
    return matrix


def _layers(networks: dict[str, nn.Sequential]) -> dict[str, Array]:
    return {
        f"{name}_{i}": with_bias(layer)
        for name, network in networks.items()
        for i, layer in enumerate(part for part in network if isinstance(part, nn.Linear))
    }


def _loss(name: str, scores: torch.Tensor, batch: list[torch.Tensor]) -> torch.Tensor:
    is_beat, offset, place_weight, weight = batch
    loss = functional.binary_cross_entropy_with_logits(scores[:, 0], is_beat, weight, reduction="sum")
    placed = place_weight.nonzero()[:, 0]
    target = (-0.5 * ((torch.arange(-REACH, REACH + 1) - offset[placed, None]) / 0.7) ** 2).softmax(1)
    misplaced = functional.cross_entropy(scores[placed, 1 : 2 * REACH + 2], target, reduction="none")
    return (loss + _PLACE_LOSS[name] * (misplaced * (place_weight * weight.sqrt())[placed]).sum()) / len(scores)


def _teach(name: str, network: nn.Sequential, optimiser: torch.optim.Optimizer, rounds: list[Examples]) -> float:
    chosen = [np.flatnonzero(examples.hard) if name == "careful" else slice(None) for examples in rounds]
    pairs = list(zip(rounds, chosen, strict=True))
    inputs = torch.from_numpy(np.concatenate([e.features[rows, : NETWORK_WIDTHS[name][0]] for e, rows in pairs]))
    targets = torch.from_numpy(np.concatenate([np.stack(e[1:5], axis=1)[rows] for e, rows in pairs]))
    losses = []
    for rows in torch.randperm(len(inputs)).split(_BATCH)[:-1]:
        with torch.autocast("cpu", torch.bfloat16, enabled=name == "careful" and has_fast_bfloat16()):
            scores = network(inputs.index_select(0, rows))
        loss = _loss(name, scores.float(), list(targets.index_select(0, rows).T))
        optimiser.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call, unused-ignore]
        optimiser.step()
        losses.append(loss.item())
    return float(np.mean(losses))


def has_fast_bfloat16() -> bool:
    return bool(torch.cpu._is_avx512_bf16_supported())


def train(cases: list[Case], seed: int, rounds: int, on_round: Callable[[float], None]) -> dict[str, Array]:
    """The layers for `weights.dumps`. `on_round` is told the careful network's loss."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # repeatable, and at this size no slower
    torch.set_flush_denormal(True)
    dice, real = Dice(seed), RealPatients(cases)
    networks = {name: _network(widths) for name, widths in NETWORK_WIDTHS.items()}
    optimisers = {
        name: torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=0.05, fused=True)
        for name, network in networks.items()
    }
    kept: deque[Examples] = deque(maxlen=_ROUNDS_KEPT)
    for done in range(rounds):
        kept.append(gather(dice, real, weights.pack(_layers(networks)), _EXAMPLES_PER_ROUND))
        lesson = [kept[-1], *(kept[dice.index(len(kept))] for _ in range(_REPLAYED))]
        for name, network in networks.items():
            optimisers[name].param_groups[0]["lr"] = _PEAK_RATE[name] * (1 + math.cos(math.pi * done / rounds)) / 2
            loss = _teach(name, network, optimisers[name], lesson if name == "careful" else lesson[:2])
        on_round(loss)
    return _layers(networks)
