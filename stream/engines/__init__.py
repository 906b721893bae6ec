"""The buffers around each kernel, behind one interface that counts in raw samples."""

import math
import struct
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, Protocol

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.kernels.leads.state import MOST_LEADS
from beatgraph.stream.engines.fixed import FixedEngine
from beatgraph.stream.engines.leads import LeadsEngine
from beatgraph.stream.engines.learned import LearnedEngine
from beatgraph.stream.graph import Graph
from beatgraph.stream.species import slowdown

_FOREVER = 2**50  # samples
_FLOAT = np.dtype(np.float64)
#: The peak, confidence, clutter, state, sign, decided_at, early and to_main of each ROW. NumPy's `tolist` is slower.
read_beats: Callable[[Any], Iterator[tuple[Any, ...]]] = struct.Struct("=16xdffiiqx?2xf").iter_unpack


class Engine(Protocol):
    #: Whether the last call held a missing sample.
    saw_missing: bool

    def advance(self, samples: Array, final: bool = False) -> Array | None:
        """The rows (`kernels.commit.ROW`) that these samples decide, valid until the next call."""

    def arrays(self, sized_as: dict[str, Array] | None = None) -> dict[str, Array]:
        """All that the engine carries from chunk to chunk; first grown to the sizes of `sized_as`, if that is given."""


def start_engine(graph: Graph, fs: float, max_delay: float, species: str = "human", n_leads: int = 1) -> Engine:
    if not isinstance(fs, Real) or not 0 < fs < math.inf:
        raise ValueError(f"fs must be a sampling rate in Hz, above zero, not {fs!r}")
    if not isinstance(max_delay, Real) or not max_delay >= 0:
        raise ValueError(f"max_delay must be in seconds, zero or more, not {max_delay!r}")
    fs, max_delay = float(fs), float(max_delay)
    delay = int(min(max_delay * fs + 1, _FOREVER))
    while delay / fs > max_delay:  # the same division as a user's, so that no rounding makes a beat late
        delay -= 1
    fs /= slowdown(species, fs)
    if n_leads > 1 and not graph.costs:
        raise ValueError("samples must be one lead for this graph: only `default` and its copies fuse several")
    if n_leads > 1:
        return LeadsEngine(graph, fs, delay, n_leads)
    return LearnedEngine(graph, fs, delay) if graph.costs else FixedEngine(graph, fs, delay)


def as_samples(samples: Any, several_leads: bool = False) -> Array:
    """The one array type that the kernels are compiled for. It has two dimensions only for two leads or more."""
    if type(samples) is np.ndarray and samples.dtype == _FLOAT and samples.ndim == 1 and samples.flags.carray:
        return samples
    try:
        if np.iscomplexobj(samples):
            raise TypeError("they are complex")
        if isinstance(samples, np.ma.MaskedArray):
            samples = np.ma.filled(samples.astype(_FLOAT), np.nan)
        array = np.array(samples, _FLOAT, order="C")
    except (TypeError, ValueError, OverflowError) as problem:
        raise ValueError(f"samples must be a sequence of numbers: {problem}") from None
    if several_leads and array.ndim == 2:
        if not 1 <= array.shape[1] <= MOST_LEADS:
            advice = "; if the leads are the rows, give samples.T" * (1 <= len(array) <= MOST_LEADS)
            raise ValueError(
                f"samples must be of shape (n, leads), with 1 to {MOST_LEADS} leads, not {array.shape}{advice}"
            )
        return array.ravel() if array.shape[1] == 1 else array
    if array.ndim != 1:
        raise ValueError(f"samples must be one lead, in one dimension, not of shape {array.shape}")
    return array
