"""Turns a graph into the arrays of its kernel, and grows them when the kernel runs short of room."""

import math

import numpy as np

from beatgraph.kernels import gfpop, morph
from beatgraph.kernels.commit import NEVER, NODE, ROW, TRAIL
from beatgraph.kernels.jit import Array
from beatgraph.kernels.pieces import FAR, PIECE
from beatgraph.stream.graph import UNKNOWN, Edge, Graph
from beatgraph.stream.graph_file import DIFFERENCE_TESTS, SHAPE_TESTS, SLOPE_TESTS

_SIGNS = {"up": 1, "down": -1}
_LONGEST_STRIDE_S = 0.03  # between uses of the commit rule
_FIRST_NODES, _FIRST_PIECES = 512, 64


def _trail(rate: float, delay: int, n_nodes: int) -> Array:
    trail = np.zeros(1, TRAIL)
    # A beat may be committed up to a stride before its deadline, so the stride is a small part of the delay.
    trail["stride"] = max(1, min(int(_LONGEST_STRIDE_S * rate), delay // 8))
    trail["delay"], trail["n_nodes"] = delay, n_nodes
    return trail


def _widened(array: Array, length: int) -> Array:
    wider = np.zeros((*array.shape[:-1], length), array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider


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
        row["slope"] = vertex.slope_per_s / rate
        row["slope_test"], row["shape_test"] = SLOPE_TESTS.index(vertex.slope), SHAPE_TESTS.index(vertex.shape)
        row["shortest"] = max(1, round(vertex.min_s * rate))
        row["longest"] = max(1, round(vertex.max_s * rate))
        if vertex.name in graph.peak_states:
            row["sign"], row["longest"] = _SIGNS[vertex.slope], min(row["longest"], longest_peak)
            if row["longest"] < row["shortest"]:
                raise ValueError(f"max_delay is too short for {graph.name}: its vertex {vertex.name} would not fit")
    return vertices


def _start_morph(graph: Graph, rate: float, delay: int) -> morph.Morph:
    index = {name: i for i, name in enumerate(graph.states)}
    trail = _trail(rate, delay, 1)
    vertices = _morph_vertices(graph, rate, delay - int(trail["stride"][0]) + 2)
    listed = [*graph.edges, *(Edge(name, UNKNOWN, penalty=graph.unknown_bias) for name in index)]
    edges = np.zeros(len(listed), morph.EDGE)
    for i, edge in enumerate(sorted(listed, key=lambda edge: index[edge.target])):
        source, target = index[edge.source], index[edge.target]
        edges[i] = edge.penalty, edge.gap, DIFFERENCE_TESTS.index(edge.direction), source, target
        vertices["reach"][source] = max(vertices["reach"][source], vertices["longest"][target])
    longest = int(vertices["longest"].max())
    ring = 2 ** math.ceil(math.log2(longest + 2))
    settings = np.array([(1 / rate, graph.adaptation, graph.max_peak_slope_per_s / rate, longest, 0)], morph.SETTINGS)
    cost, node = np.full((len(index), ring), np.inf), np.full((len(index), ring), -1, np.int32)
    cost[-1, 0] = node[-1, 0] = 0  # every path starts as if from UNK
    nodes = np.zeros(_FIRST_NODES, NODE)
    nodes["due"] = NEVER
    plain = ("first", "squares", "total", "highest", "lowest", "fit", "rising", "falling")
    return morph.Morph(
        vertices=vertices,
        edges=edges,
        settings=settings,
        cost=cost,
        threshold=np.zeros_like(cost),
        node=node,
        passing=np.zeros(ring, np.int64),
        trail=trail,
        nodes=nodes,
        heads=np.zeros(vertices["reach"].sum(), np.int32),
        rows=np.zeros(2 * _FIRST_NODES, ROW),
        **{name: np.zeros(ring) for name in plain},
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
            parts.append(a.rows[: a.trail["n_rows"][0]].copy())
            values = values[n:]
            if not len(values):
                return parts[0] if len(parts) == 1 else np.concatenate(parts)
            if n == 0:
                self._grow()

    def _grow(self) -> None:
        a = self.arrays
        n_paths = len(a.heads) if isinstance(a, gfpop.Gfpop) else len(a.vertices)
        if a.trail["n_nodes"][0] + n_paths >= len(a.nodes):
            size = 2 * len(a.nodes)
            self.arrays = a._replace(nodes=_widened(a.nodes, size), rows=_widened(a.rows, 2 * size))
        elif isinstance(a, gfpop.Gfpop):
            size = 2 * a.pieces.shape[2]
            self.arrays = a._replace(
                pieces=_widened(a.pieces, size),
                scratch=_widened(a.scratch, size),
                heads=_widened(a.heads, 2 * len(a.heads)),
            )
