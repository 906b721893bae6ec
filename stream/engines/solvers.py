"""Turns a graph into the arrays of its kernel, and grows them when the kernel runs short of room."""

import math

import numpy as np

from beatgraph.kernels import gfpop, morph
from beatgraph.kernels.commit import NEVER, NODE, ROW, TRAIL
from beatgraph.kernels.jit import Array
from beatgraph.kernels.pieces import FAR, PIECE
from beatgraph.stream.graph import Graph
from beatgraph.stream.graph_file import SHAPE_TESTS

_SIGNS = {"up": 1, "down": -1}
_LONGEST_STRIDE_S = 0.05  # between uses of the commit rule
_FIRST_NODES, _FIRST_PIECES = 512, 256
_RAW_ROW = np.dtype((np.void, ROW.itemsize))  # NumPy copies and joins records field by field, many times slower
_SCRATCH = ("scratch", "heads", "owners", "tested", "last_ends", "closing", "rows")


def joined(parts: list[Array]) -> Array:
    return np.concatenate([part.view(_RAW_ROW) for part in parts]).view(ROW)


def _trail(rate: float, delay: int, n_nodes: int) -> Array:
    trail = np.zeros(1, TRAIL)
    # A beat may be committed up to a stride before its deadline, so the stride is a small part of the delay.
    trail["stride"] = max(1, min(int(_LONGEST_STRIDE_S * rate), delay // 6))
    trail["delay"], trail["n_nodes"] = delay, n_nodes
    return trail


def _resized(array: Array, length: int) -> Array:
    resized = np.zeros((*array.shape[:-1], length), array.dtype)
    resized[..., : array.shape[-1]] = array[..., :length]
    return resized


def _start_gfpop(graph: Graph, rate: float, delay: int) -> gfpop.Gfpop:
    index = {name: i for i, name in enumerate(graph.states)}
    # Squared error grows with the number of steps, so penalties follow when the rate is not quite the graph's.
    scale = rate / graph.conditioning.rate_hz if graph.conditioning else 1.0
    edges = np.zeros(len(graph.edges), gfpop.EDGE)
    for i, edge in enumerate(sorted(graph.edges, key=lambda edge: index[edge.target])):
        sign = _SIGNS[edge.direction]
        opens = sign * (edge.target in graph.peak_states)
        edges[i] = edge.gap, edge.penalty * scale, index[edge.source], index[edge.target], sign, opens
    pieces = np.zeros((2, len(index), _FIRST_PIECES), PIECE)
    pieces["upto"], pieces["edge"] = FAR, -1
    nodes = np.zeros(_FIRST_NODES, NODE)
    nodes["due"], nodes["shift"] = NEVER, np.nan
    return gfpop.Gfpop(
        edges=edges,
        pieces=pieces,
        counts=np.ones((2, len(index)), np.int64),
        scratch=np.zeros((3, _FIRST_PIECES), PIECE),
        progress=np.zeros(1, gfpop.PROGRESS),
        trail=_trail(rate, delay, 1),
        nodes=nodes,
        heads=np.zeros(len(index) * _FIRST_PIECES, np.int32),
        rows=np.zeros(2 * _FIRST_NODES, ROW),
    )


def _morph_vertices(graph: Graph, rate: float, longest_peak: int) -> Array:
    vertices = np.zeros(len(graph.states), morph.VERTEX)
    vertices["shortest"] = vertices["longest"] = vertices["reach"] = 1
    for row, vertex in zip(vertices, graph.vertices, strict=False):
        limit = vertex.slope_per_s / rate
        steep = {"up": (limit, np.inf), "down": (np.inf, limit), "either": (limit, limit)}
        row["min_rising"], row["min_falling"] = steep.get(vertex.slope, (-np.inf, -np.inf))
        row["max_slope"] = limit if vertex.slope == "flat" else np.inf
        row["shape_test"] = SHAPE_TESTS.index(vertex.shape)
        row["shortest"] = max(1, round(vertex.min_s * rate))
        row["longest"] = max(1, round(vertex.max_s * rate))
        if vertex.name in graph.peak_states:
            row["sign"], row["longest"] = _SIGNS[vertex.slope], min(row["longest"], longest_peak)
            if row["longest"] < row["shortest"]:
                raise ValueError(f"max_delay is too short for {graph.name}: its vertex {vertex.name} would not fit")
    return vertices


def _morph_edges(graph: Graph, vertices: Array) -> Array:
    """Also tells each vertex where its edges are, and how long a segment can follow it."""
    index = {name: i for i, name in enumerate(graph.states)}
    edges = np.zeros(len(graph.edges), morph.EDGE)
    for i, edge in enumerate(sorted(graph.edges, key=lambda edge: index[edge.target])):
        allowed = {"up": (edge.gap, np.inf), "down": (-np.inf, -edge.gap), "flat": (-edge.gap, edge.gap)}
        edges[i] = edge.penalty, *allowed.get(edge.direction, (-np.inf, np.inf)), index[edge.source]
        source, target = vertices[index[edge.source]], vertices[index[edge.target]]
        source["reach"] = max(source["reach"], target["longest"])
        target["n_edges"] += 1
    vertices["first_edge"] = vertices["n_edges"].cumsum() - vertices["n_edges"]
    return edges


def _start_morph(graph: Graph, rate: float, delay: int) -> morph.Morph:
    trail = _trail(rate, delay, 1)
    vertices = _morph_vertices(graph, rate, delay - int(trail["stride"][0]) + 2)
    edges = _morph_edges(graph, vertices)
    longest, n_heads = int(vertices["longest"].max()), int(vertices["reach"].sum()) + 1
    shape = len(vertices), 2 ** math.ceil(math.log2(longest + 2))
    settings = 1 / rate, graph.unknown_bias, graph.adaptation, graph.max_peak_slope_per_s / rate, longest, 0
    cost, node = np.full(shape, np.inf), np.full(shape, -1, np.int32)
    cost[-1, 0] = node[-1, 0] = 0  # every path starts as if from UNK
    nodes = np.zeros(_FIRST_NODES, NODE)
    nodes["due"] = NEVER
    return morph.Morph(
        vertices=vertices,
        edges=edges,
        settings=np.array([settings], morph.SETTINGS),
        segments=np.full((len(morph.SEGMENT_ROWS), shape[1]), float(shape[1])),  # too long for any vertex
        tested=np.zeros((morph.N_TESTED, shape[1])),
        cost=cost,
        threshold=np.zeros(shape),
        node=node,
        last_ends=np.full(len(vertices), NEVER),
        closing=np.zeros((len(vertices), 2), np.int64),
        trail=trail,
        nodes=nodes,
        heads=np.zeros(n_heads, np.int32),
        owners=np.zeros((n_heads, 2), np.uint64),
        rows=np.zeros(2 * _FIRST_NODES, ROW),
    )


class Solver:
    """Either recurrence, counting in its own steps."""

    def __init__(self, graph: Graph, rate: float, delay: int) -> None:
        self.arrays = (_start_gfpop if graph.engine == "gfpop" else _start_morph)(graph, rate, delay)

    def advance(self, values: Array, final: bool) -> Array:
        parts = []
        while True:
            a = self.arrays
            n = gfpop.advance(a, values, final) if isinstance(a, gfpop.Gfpop) else morph.advance(a, values, final)
            parts.append(joined([a.rows[: a.trail["n_rows"][0]]]))
            values = values[n:]
            if not len(values):
                return parts[0] if len(parts) == 1 else joined(parts)
            if n == 0:
                self._grow()

    def carried(self, sized_as: dict[str, Array] | None) -> dict[str, Array]:
        if sized_as:
            self._resize(len(sized_as["nodes"]), sized_as["pieces"].shape[2] if "pieces" in sized_as else 0)
        return {name: array for name, array in self.arrays._asdict().items() if name not in _SCRATCH}

    def _grow(self) -> None:
        a = self.arrays
        n_pieces = a.pieces.shape[2] if isinstance(a, gfpop.Gfpop) else 0
        short_of_nodes = not n_pieces or a.trail["n_nodes"][0] + len(a.edges) * n_pieces // 3 >= len(a.nodes)
        self._resize(len(a.nodes) * (1 + short_of_nodes), n_pieces * (2 - short_of_nodes))

    def _resize(self, n_nodes: int, n_pieces: int) -> None:
        a = self.arrays._replace(nodes=_resized(self.arrays.nodes, n_nodes), rows=np.zeros(2 * n_nodes, ROW))
        if isinstance(a, gfpop.Gfpop):
            heads = np.zeros(a.pieces.shape[1] * n_pieces, np.int32)
            a = a._replace(pieces=_resized(a.pieces, n_pieces), scratch=_resized(a.scratch, n_pieces), heads=heads)
        self.arrays = a
