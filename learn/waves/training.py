"""Fits the delineator's network to the marked waves of ludb and qtdb."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.signal import lfilter
from torch import nn
from torch.nn import functional

from beatgraph.analysis.scoring import WINDOW_S, match
from beatgraph.learn.waves.marked import MarkedLead
from beatgraph.stream import find_beats
from beatgraph.stream.arrays import Array
from beatgraph.stream.waves import network
from beatgraph.stream.waves.delineator import NO_NEIGHBOUR_S
from beatgraph.stream.waves.network import DILATIONS, N_INPUTS, N_POINTS, N_STEPS, STEP_HZ, STEPS_BEFORE, TIMES_S, WIDTH

EPOCHS = 20
_BATCH, _PEAK_RATE = 64, 4e-3
_KEPT_S = np.arange(-150, 251) / 250  # wide enough to be stretched
_SPREAD_STEPS = torch.tensor([1.0, 0.8, 1.0, 0.6, 0.6, 0.7, 2.0, 1.0, 1.3])  # how exactly people mark each point
_P_ERASED = 0.06  # the share of beats, in each epoch
_ABSENT = np.inf  # in the place of a peak; NaN is a point that was not marked


def _points_s(marked: MarkedLead, i: int, beat: int) -> Array:
    peaks = np.concatenate([[-np.inf], marked.waves["QRS"][:, 1], [np.inf]])
    points = np.full((3, 3), np.nan)
    points[1] = marked.waves["QRS"][i]
    for row, kind, low, high in ((0, "P", peaks[i], peaks[i + 1]), (2, "T", peaks[i + 1], peaks[i + 2])):
        waves = marked.waves[kind]
        times_s = (waves[:, 1] - beat) / marked.fs
        own = waves[(waves[:, 1] > low) & (waves[:, 1] < high) & (times_s > TIMES_S[0]) & (times_s < TIMES_S[-1])]
        if len(own):
            points[row] = own[-1 if kind == "P" else 0]
        elif math.isfinite(high - low) if marked.database == "ludb" else kind == "P":
            points[row, 1] = _ABSENT
    points_s: Array = (points.ravel() - beat) / marked.fs
    return points_s


def _examples(leads: list[MarkedLead]) -> tuple[Array, Array, Array]:
    """For each marked beat: the smoothed signal at _KEPT_S, the times of its neighbours, and those of its points."""
    rows = []
    for marked in leads:
        offsets, taps = network.resampler(marked.fs)
        smoothed = np.convolve(np.pad(np.nan_to_num(marked.signal), offsets.shape[1] // 2, "edge"), taps[1], "valid")
        beats = find_beats(marked.signal, marked.fs)
        apart_s = np.diff(beats, prepend=-np.inf, append=np.inf) / marked.fs
        for i, j in zip(*match(marked.waves["QRS"][:, 1], beats, WINDOW_S * marked.fs), strict=True):
            window = np.interp(beats[j] + _KEPT_S * marked.fs, np.arange(len(smoothed)), smoothed)
            rows.append((window, (-apart_s[j], apart_s[j + 1]), _points_s(marked, i, beats[j])))
    windows, neighbours_s, points_s = (np.array(column) for column in zip(*rows, strict=True))
    return windows, neighbours_s, points_s


def _without_p(windows: Array, points_s: Array, chosen: Array) -> tuple[Array, Array]:
    """Real beats without a P wave are nearly all in fibrillation. These have a quiet baseline in its place."""
    windows, points_s = windows.copy(), points_s.copy()
    for i in np.flatnonzero(chosen):
        kept = (points_s[i, 0] - 0.02 > _KEPT_S) | (min(points_s[i, 2] + 0.02, points_s[i, 3]) < _KEPT_S)
        windows[i] = np.interp(_KEPT_S, _KEPT_S[kept], windows[i, kept])
        points_s[i, :3] = np.nan, _ABSENT, np.nan
    return windows, points_s


def _vary(rng: np.random.Generator, windows: Array, neighbours_s: Array, points_s: Array) -> tuple[Array, Array]:
    """Inputs and target steps for one epoch: stretched, shifted, flipped and noisy."""
    n = len(windows)
    erased = np.isfinite(points_s[:, :4]).all(axis=1) & (rng.random(n) < _P_ERASED)
    windows, points_s = _without_p(windows, points_s, erased)
    stretch, shift_s = np.exp(rng.uniform(-0.18, 0.18, (n, 1))), rng.normal(0, 0.008, (n, 1))
    where = np.clip((TIMES_S / stretch + shift_s - _KEPT_S[0]) * 250, 0, len(_KEPT_S) - 1.001)
    low, high = (np.take_along_axis(windows, where.astype(int) + k, axis=1) for k in (0, 1))
    x = (low + (high - low) * (where % 1)) * rng.choice([-1, 1], (n, 1))
    x *= np.exp(rng.normal(0, 0.3, (n, 1)) * np.exp(-((TIMES_S / 0.07) ** 2)))  # a larger or smaller complex
    size = np.ptp(x, axis=1, keepdims=True)
    hiss = lfilter([0.15, 0.35, 0.35, 0.15], [1], rng.standard_normal(x.shape))
    wander = np.sin(2 * np.pi * rng.uniform(0.1, 1, (n, 1)) * TIMES_S + rng.uniform(0, 7, (n, 1)))
    for noise, largest in ((hiss, 0.05), (wander, 0.3)):
        x += size * largest * rng.random((n, 1)) ** np.where(erased, 2, 4)[:, None] * noise
    previous_s, next_s = (neighbours_s * stretch).clip(-NO_NEIGHBOUR_S, NO_NEIGHBOUR_S).T
    known = next_s < TIMES_S[-1] - rng.uniform(0.15, 0.22, n)  # live, a beat is known only after its delay
    steps = (points_s - shift_s) * stretch * STEP_HZ + STEPS_BEFORE
    return network.inputs(x, previous_s, np.where(known, next_s, NO_NEIGHBOUR_S)), steps.astype(np.float32)


def _forward(layers: nn.ModuleDict, x: torch.Tensor) -> torch.Tensor:
    """The twin of `network.log_probabilities`, for a batch."""
    with torch.autocast("cpu", torch.bfloat16, enabled=torch.cpu._is_avx512_bf16_supported()):
        h = layers["in"](x)
        for i, dilation in enumerate(DILATIONS):
            padded = functional.pad(h, (0, 0, dilation, dilation))
            taps = torch.cat([padded[:, :N_STEPS], h, padded[:, 2 * dilation :]], dim=2)
            h = h + layers[f"back_{i}"](layers[f"mix_{i}"](taps).relu())
    return functional.pad(layers["out"](h.float()).transpose(1, 2), (0, 1)).log_softmax(2)


def _loss(log_p: torch.Tensor, steps: torch.Tensor) -> torch.Tensor:
    marked = steps.isfinite()
    apart = (torch.arange(N_STEPS) - steps.where(marked, 0.0)[:, :, None]) / _SPREAD_STEPS[:, None]
    target = torch.cat([(-0.5 * apart**2).softmax(2) * marked[:, :, None], steps.isinf()[:, :, None]], dim=2)
    return -(target * log_p).sum() / len(steps)


def _with_bias(layer: nn.Module) -> Array:
    """A linear layer as weights files hold it: (inputs + 1, outputs), with the biases last."""
    assert isinstance(layer, nn.Linear)
    matrix: Array = torch.cat([layer.weight.T, layer.bias[None]]).detach().numpy()
    return matrix


def train(leads: list[MarkedLead], seed: int, epochs: int, on_epoch: Callable[[float], None]) -> dict[str, Array]:
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rng, examples = np.random.default_rng(seed), _examples(leads)
    layers = nn.ModuleDict({"in": nn.Linear(N_INPUTS, WIDTH), "out": nn.Linear(WIDTH, N_POINTS)})
    for i in range(len(DILATIONS)):
        layers.update({f"mix_{i}": nn.Linear(3 * WIDTH, WIDTH), f"back_{i}": nn.Linear(WIDTH, WIDTH)})
    optimiser = torch.optim.AdamW(layers.parameters(), weight_decay=0.1, fused=True)
    n_batches = math.ceil(len(examples[0]) / _BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _PEAK_RATE, epochs * n_batches, pct_start=0.1)
    for _ in range(epochs):
        x, steps = map(torch.from_numpy, _vary(rng, *examples))
        total = 0.0
        for rows in torch.randperm(len(x)).split(_BATCH):
            loss = _loss(_forward(layers, x[rows]), steps[rows])
            optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call, unused-ignore]
            nn.utils.clip_grad_norm_(layers.parameters(), 10.0)
            optimiser.step()
            schedule.step()
            total += loss.item() / n_batches
        on_epoch(total)
    return {name: _with_bias(layer) for name, layer in layers.items()}
