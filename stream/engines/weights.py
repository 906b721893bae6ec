"""A learned graph's weights: which files they are in, and how the kernels want them."""

import functools
import os
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from beatgraph.kernels.dense import LANES, pair, rounded
from beatgraph.kernels.jit import Array
from beatgraph.kernels.learned.state import MODEL
from beatgraph.kernels.review.layout import LAYERS, N_WEIGHTS
from beatgraph.kernels.tiles import tiled
from beatgraph.stream.engines import weights_file
from beatgraph.stream.graph import Graph

_CACHE_LINE = 64
_SHIPPED_AS_VERSION_1 = 2182339172  # the CRC-32 of its largest layer
#: These parts decide beats. Older weights that have none of their own keep the ones that were shipped with version 3.
_KEPT_FROM_VERSION_3 = ("review", "leads")


def aligned(n_bytes: int) -> Array:
    space = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    return space[-space.ctypes.data % _CACHE_LINE :][:n_bytes]


def pack(layers: Mapping[str, Array], kind: np.dtype[np.void] = MODEL) -> Array:
    """A kernel's model, from matrices of shape (inputs + 1, outputs) whose last rows are the biases."""
    model = aligned(kind.itemsize).view(kind)
    if kind == MODEL:
        model["review"], model["heeds_review"] = pack_review(layers), layers["arbiter_0"].any()
        model["heeds_rhythm"] = True
    for name in kind.names or ():
        if kind[name].ndim == 3:
            n_blocks, n_rows, _ = kind[name].shape
            model[name] = pair(layers[name].reshape(n_rows, n_blocks, LANES)).swapaxes(0, 1)
        elif name in layers:  # one output, rounded as the others are
            model[name][0, : len(layers[name])] = rounded(layers[name][:, 0])
    return model


def pack_review(layers: Mapping[str, Array]) -> Array:
    """The review's weights, in the order in which its kernel reads them."""
    packed = aligned(4 * N_WEIGHTS).view(np.float32)
    packed[:] = np.concatenate([tiled(layers[f"review_{i}"]) for i in range(len(LAYERS))])
    return packed


def load(path: Path, kind: np.dtype[np.void] = MODEL) -> Array:
    with weights_file.reading(path):
        paths = (path, beside(path, "review")) if kind == MODEL else (path,)
        return _load(paths, kind, tuple(each.stat().st_mtime_ns for each in paths))


def beside(costs: Path, part: str) -> Path:
    """The weights `NAME.PART.npz` (review, leads, kinds or trust) that go with `NAME.npz`, or else the shipped ones."""
    if os.path.exists(own := named(costs, part)):
        return own
    if part in _KEPT_FROM_VERSION_3 and os.path.exists(costs) and _version(costs, costs.stat().st_mtime_ns) in (2, 3):
        return named(shipped().parent / "version-3" / shipped().name, part)
    return named(shipped(), part)


def fingerprints(costs: Path) -> dict[str, int]:
    """The CRC-32 of each part's file."""
    paths = {"beats": costs} | {part: beside(costs, part) for part in ("review", "leads", "kinds", "trust")}
    with weights_file.reading(costs):
        return {part: _crc(path, path.stat().st_mtime_ns) for part, path in paths.items()}


@functools.lru_cache(maxsize=64)
def _crc(path: Path, _modified: int) -> int:
    return zlib.crc32(path.read_bytes())


@functools.lru_cache(maxsize=32)
def _version(path: Path, _modified: int) -> int:
    return weights_file.read(path).version


@functools.lru_cache(maxsize=64)
def named(costs: Path, part: str) -> Path:
    return costs.with_suffix(f".{part}.npz")


@functools.cache
def shipped() -> Path:
    costs = Graph.load("default").costs
    assert costs
    return costs


@functools.lru_cache(maxsize=32)
def _load(paths: tuple[Path, ...], kind: np.dtype[np.void], _modified: tuple[int, ...]) -> Array:
    model = pack({name: layer for path in paths for name, layer in read(path).items()}, kind)
    if kind == MODEL:
        model["heeds_rhythm"] = _version(paths[0], _modified[0]) not in (2, 3)
    return model


def read(path: Path) -> dict[str, Array]:
    """The matrices of a file of any version, in this version's shapes."""
    version, layers, _ = weights_file.read(path)
    return _in_place_of_version_1(path, layers) if version == 1 else layers


def _in_place_of_version_1(path: Path, stored: Mapping[str, Array]) -> dict[str, Array]:
    """They were for features that are no longer worked out. A copy of the shipped file stands for the shipped model."""
    assert path != shipped()
    if zlib.crc32(stored["careful_0"].tobytes()) != _SHIPPED_AS_VERSION_1:
        warnings.warn(
            f"{path} was trained for an earlier model, so the shipped weights are used; train again", stacklevel=1
        )
    return read(shipped())
