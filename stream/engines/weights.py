"""The file of a learned graph's weights: a NumPy .npz of half-precision matrices, never a pickle."""

import contextlib
import functools
import io
import itertools
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from beatgraph.kernels.dense import LANES, pair, rounded
from beatgraph.kernels.jit import Array
from beatgraph.kernels.learned.state import MODEL, WIDTHS
from beatgraph.kernels.review.layout import LAYERS, N_WEIGHTS, TILE_CHANNELS
from beatgraph.stream.graph import Graph
from beatgraph.stream.graph_parts import GraphError

#: Names the features and the layers that the weights are for.
VERSION = 3
_CACHE_LINE = 64
_SHIPPED_AS_VERSION_1 = 2182339172  # the CRC-32 of its largest layer
#: The features that version 2 had not: the first of each run of them, and its length.
_NEW_IN_VERSION_3 = {
    "sift_0": ((16, 4),),
    "glance_0": ((16, 4), (68, 4)),
    "careful_0": ((8, 4), (60, 4), (278, 24)),
    "rhythm_0": ((32, 6),),
}


def _aligned(n_bytes: int) -> Array:
    space = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    return space[-space.ctypes.data % _CACHE_LINE :][:n_bytes]


def pack(layers: Mapping[str, Array], kind: np.dtype[np.void] = MODEL) -> Array:
    """A kernel's model, from matrices of shape (inputs + 1, outputs) whose last rows are the biases."""
    model = _aligned(kind.itemsize).view(kind)
    if kind == MODEL:
        model["review"], model["heeds_review"] = pack_review(layers), layers["arbiter_0"].any()
    for name in kind.names or ():
        if kind[name].ndim == 3:
            n_blocks, n_rows, _ = kind[name].shape
            model[name] = pair(layers[name].reshape(n_rows, n_blocks, LANES)).swapaxes(0, 1)
        elif name in layers:  # one output, rounded as the others are
            model[name][0, : len(layers[name])] = rounded(layers[name][:, 0])
    return model


def pack_review(layers: Mapping[str, Array]) -> Array:
    """The review's weights, in the order in which its kernel reads them."""
    matrices = [layers[f"review_{i}"].reshape(layer.shape[0] + 1, -1, TILE_CHANNELS) for i, layer in enumerate(LAYERS)]
    packed = _aligned(4 * N_WEIGHTS).view(np.float32)
    packed[:] = np.concatenate([matrix.swapaxes(0, 1).ravel() for matrix in matrices])
    return packed


def dumps(layers: Mapping[str, Array], version: int = VERSION) -> bytes:
    file = io.BytesIO()
    halves = {name: layer.astype(np.float16) for name, layer in layers.items()}
    np.savez_compressed(file, allow_pickle=False, version=version, **halves)
    return file.getvalue()


def load(path: Path, kind: np.dtype[np.void] = MODEL) -> Array:
    paths = (path, beside(path, "review")) if kind == MODEL else (path,)
    with _reading(path):
        return _load(paths, kind, tuple(each.stat().st_mtime_ns for each in paths))


def beside(costs: Path, part: str) -> Path:
    """The weights `NAME.PART.npz` (review, leads, kinds or trust) that go with `NAME.npz`, or else the shipped ones."""
    own = _named(costs, part)
    return own if os.path.exists(own) else _named(shipped(), part)


@functools.lru_cache(maxsize=64)
def _named(costs: Path, part: str) -> Path:
    return costs.with_suffix(f".{part}.npz")


@functools.cache
def shipped() -> Path:
    costs = Graph.load("default").costs
    assert costs
    return costs


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except GraphError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, EOFError, zipfile.BadZipFile, zlib.error) as problem:
        raise GraphError(f"{path}: cannot read these weights: {problem}") from None


@functools.lru_cache(maxsize=32)
def _load(paths: tuple[Path, ...], kind: np.dtype[np.void], _modified: tuple[int, ...]) -> Array:
    return pack({name: layer for path in paths for name, layer in read(path).items()}, kind)


def read(path: Path) -> dict[str, Array]:
    """The matrices of a file of any version, in this version's shapes."""
    with _reading(path), np.load(path, allow_pickle=False) as stored:
        layers = dict(stored)
        version = layers.pop("version")
        if version not in range(1, VERSION + 1):
            raise ValueError(f"they are version {version}, and this beatgraph reads up to version {VERSION}")
        if version == 1:
            return _in_place_of_version_1(path, layers)
        return _from_version_2(layers) if version == 2 else layers


def _from_version_2(layers: dict[str, Array]) -> dict[str, Array]:
    """They give the beats that they always gave: newer features get no weight, and there is no arbiter."""
    for name, runs in _NEW_IN_VERSION_3.items():
        for first, length in runs if name in layers else ():
            layers[name] = np.insert(layers[name], [first] * length, 0, axis=0)
    for name in {"sift_1", "glance_2"} & set(layers):
        layers[name] = layers[name][:, :1]  # the other outputs were never read
    shapes = itertools.pairwise(WIDTHS["arbiter"] if "careful_0" in layers else ())
    return layers | {f"arbiter_{i}": np.zeros((n_in + 1, n_out)) for i, (n_in, n_out) in enumerate(shapes)}


def _in_place_of_version_1(path: Path, stored: Mapping[str, Array]) -> dict[str, Array]:
    """They were for features that are no longer worked out. A copy of the shipped file stands for the shipped model."""
    assert path != shipped()
    if zlib.crc32(stored["careful_0"].tobytes()) != _SHIPPED_AS_VERSION_1:
        warnings.warn(
            f"{path} was trained for an earlier model, so the shipped weights are used; train again", stacklevel=1
        )
    return read(shipped())
