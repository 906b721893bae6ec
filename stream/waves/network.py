"""The delineator's weights and resampling filter, and its network's inputs for training."""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from beatgraph.kernels.tiles import TILE_CHANNELS, tiled
from beatgraph.kernels.waves.network import (
    DILATIONS,
    N_INPUTS,
    N_POINTS,
    N_STEPS,
    STEP_HZ,
    STEPS_BEFORE,
    TIMES_S,
    WIDTH,
    WORK,
    describe_each,
)
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines.weights import aligned

#: The network's shape, for training.
__all__ = ["DILATIONS", "N_INPUTS", "N_POINTS", "N_STEPS", "STEPS_BEFORE", "STEP_HZ", "TIMES_S", "WIDTH"]
#: Names the inputs and the layers that the weights are for.
VERSION = 1
SHIPPED = Path(__file__).parent.parent / "graphs" / "waves.npz"

_CUTOFF_HZ = 42.0
HALF_FILTER_S = 0.03


@functools.lru_cache(maxsize=8)
def resampler(fs: float) -> tuple[Array, Array]:
    """Offsets from the beat's sample, and weights, that give the low-passed signal at each of TIMES_S."""
    half = int(HALF_FILTER_S * fs)
    offsets = np.round(TIMES_S * fs).astype(int)[:, None] + np.arange(-half, half + 1)
    apart_s = offsets / fs - TIMES_S[:, None]
    taps = np.sinc(2 * _CUTOFF_HZ * apart_s) * np.cos(np.pi / 2 * np.clip(apart_s / HALF_FILTER_S, -1, 1)) ** 2
    return offsets, taps / taps.sum(axis=1, keepdims=True)


def new_work() -> Array:
    """Scratch for the kernels: 130 kB."""
    return aligned(WORK.itemsize).view(WORK)


def inputs(windows: Array, previous_s: Array, next_s: Array) -> Array:
    """[beat, step, input], from the signal at TIMES_S and the times of the beats before and after."""
    described = np.empty((len(windows), N_STEPS * N_INPUTS), np.float32)
    windows, previous_s, next_s = (np.array(each, float, order="C") for each in (windows, previous_s, next_s))
    describe_each(new_work(), windows, previous_s, next_s, described)
    return described.reshape(-1, N_STEPS, N_INPUTS)


@functools.lru_cache(maxsize=8)
def load(path: Path, version: int = VERSION) -> dict[str, Array]:
    with np.load(path, allow_pickle=False) as stored:
        if stored["version"] != version:
            raise ValueError(f"{path}: these weights are version {stored['version']}, not {version}")
        return {name: stored[name].astype(np.float32) for name in stored.files}


def pack(layers: Mapping[str, Array]) -> Array:
    """The weights in the order in which the kernel reads them."""
    stack = [layers[f"{part}_{i}"] for i in range(len(DILATIONS)) for part in ("mix", "back")]
    last = np.pad(layers["out"], ((0, 0), (0, TILE_CHANNELS - N_POINTS)))
    flat = np.concatenate([tiled(matrix) for matrix in (layers["in"], *stack, last)])
    packed = aligned(4 * len(flat)).view(np.float32)
    packed[:] = flat
    return packed
