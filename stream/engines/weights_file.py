"""A file of weights: a NumPy .npz of half-precision matrices, never a pickle.

Each matrix has the shape (inputs + 1, outputs), with the biases last. `about` is a JSON text: `features` names the rows
of each network's first layer, and `without` lists the folds whose patients these weights never saw.
"""

import contextlib
import io
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beatgraph.kernels.inputs import TABLES
from beatgraph.kernels.jit import Array
from beatgraph.kernels.learned.state import WIDTHS
from beatgraph.stream.graph_parts import GraphError

VERSION = 4


class Stored(NamedTuple):
    version: int
    layers: dict[str, Array]  # in today's shapes, unless the version is 1
    without: list[int]


def archive(layers: Mapping[str, Array], version: int, **more: Array) -> bytes:
    file = io.BytesIO()
    halves = {name: layer.astype(np.float16) for name, layer in layers.items()}
    np.savez_compressed(file, allow_pickle=False, version=version, **halves, **more)
    return file.getvalue()


def dumps(layers: Mapping[str, Array], without: Iterable[int] = ()) -> bytes:
    features = {name: [feature.name for feature in TABLES[name]] for name in layers if name in TABLES}
    about = json.dumps({"features": features, "without": sorted(without)})
    return archive(layers, VERSION, about=np.frombuffer(about.encode(), np.uint8))


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except GraphError:
        raise
    except Exception as problem:  # zipfile and NumPy meet damage with whatever comes first
        raise GraphError(f"{path}: cannot read these weights: {problem}") from None


def read(path: Path) -> Stored:
    with reading(path), np.load(path, allow_pickle=False) as stored:
        layers = dict(stored)
        version = layers.pop("version").item()
        if version not in range(1, VERSION + 1):
            raise ValueError(f"they are version {version}, and this beatgraph reads up to version {VERSION}")
        if version == 1:
            return Stored(1, layers, [])
        about = json.loads(layers.pop("about").tobytes()) if version >= 4 else _implied(version)
        for name in set(layers) & set(TABLES):
            layers[name] = _by_name(layers[name], about["features"][name], name)
        return Stored(version, _from_version_2(layers) if version == 2 else layers, about["without"])


def _implied(version: int) -> dict[str, Any]:
    features = {name: [each.name for each in table if each.since <= version] for name, table in TABLES.items()}
    return {"features": features, "without": []}


def _by_name(matrix: Array, listed: list[str], layer: str) -> Array:
    """With a row for each of today's features. One that the file does not list gets no weight."""
    if len(matrix) != len(listed) + 1:
        raise ValueError(f"{layer} has {len(matrix) - 1} inputs, for {len(listed)} features")
    row_of = {feature.name: i for i, feature in enumerate(TABLES[layer])}
    if unknown := [name for name in listed if name not in row_of]:
        raise ValueError(f"they read {', '.join(unknown)}, which this beatgraph does not work out")
    ordered = np.zeros((len(row_of) + 1, matrix.shape[1]), matrix.dtype)
    ordered[[*(row_of[name] for name in listed), -1]] = matrix
    return ordered


def _from_version_2(layers: dict[str, Array]) -> dict[str, Array]:
    """An arbiter of zeros says that they heed no review."""
    for name in {"sift_1", "glance_2"} & set(layers):
        layers[name] = layers[name][:, :1]  # the other outputs were never read
    shapes = itertools.pairwise(WIDTHS["arbiter"] if "careful_0" in layers else ())
    return layers | {f"arbiter_{i}": np.zeros((n_in + 1, n_out)) for i, (n_in, n_out) in enumerate(shapes)}
