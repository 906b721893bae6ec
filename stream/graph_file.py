"""Graph files: reading, checking and writing version 1."""

import json
import math
import tomllib
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any

from beatgraph.stream.graph_parts import UNKNOWN, Conditioning, Edge, GraphError, Parts, Vertex
from beatgraph.stream.table import Table

VERSION = 1
SHIPPED = ("default", "ecgmorphgraph", "gccd")
SLOPE_TESTS = ("any", "up", "down", "flat", "either")
DIFFERENCE_TESTS = SLOPE_TESTS[:4]
# In the order of the morph kernel's constants.
SHAPE_TESTS = ("any", "max_at_end", "min_at_end", "max_inside", "min_inside")
SHIPPED_IN = Path(__file__).absolute().parent / "graphs"
_LONGEST_VERTEX_S = 10.0
_SHORTEST_LEARNED_RR_S = 0.15


def read(path: Path) -> Parts:
    return replace(_parse(Table.read(path, GraphError), path.parent.absolute()), name=path.stem)


def loads(text: str, place: str) -> Parts:
    """The inverse of `dumps`."""
    return _parse(Table(tomllib.loads(text), place, GraphError), SHIPPED_IN)


def _parse(top: Table, folder: Path) -> Parts:
    top.version(VERSION)
    engine = top.text("engine", among=("gfpop", "morph"))
    graph = Parts(engine, tuple(top.texts("peak_states")), ())
    if engine == "morph" and "costs" in top:
        graph = _learned(top, replace(graph, costs=folder / top.text("costs")))
    else:
        graph = replace(
            _morph(top, graph) if engine == "morph" else _gfpop(top, graph),
            conditioning=_conditioning(top.table("conditioning")) if "conditioning" in top else None,
            peak_position=top.text("peak_position", "extremum", among=("extremum", "centre", "widest")),
            min_rr_s=top.number("min_rr_s", 0.0),
        )
    top.finish()
    if not graph.edges:
        top.fail("`edges` is empty")
    for state in graph.peak_states:
        if state not in graph.states or (state == UNKNOWN and engine == "morph"):
            top.fail(f"peak state {state!r} is not among the graph's states ({', '.join(graph.states)})")
    return graph


def _conditioning(table: Table) -> Conditioning:
    values = {key: table.number(key, usual, positive=usual > 0) for key, usual in asdict(Conditioning()).items()}
    table.finish()
    if not values["highpass_hz"] < values["lowpass_hz"] < values["rate_hz"] / 2:
        table.fail("needs highpass_hz < lowpass_hz < rate_hz / 2")
    return Conditioning(**values)


def _ends(row: Table, among: tuple[str, ...] | None = None) -> tuple[str, str]:
    ends = row.text("from"), row.text("to")
    row.place += f" ({ends[0]} -> {ends[1]})"
    for name in ends:
        if not name:
            row.fail("a state's name is empty")
        if among is not None and name not in among:
            row.fail(f"there is no vertex {name!r}")
    return ends


def _gfpop(top: Table, graph: Parts) -> Parts:
    edges = []
    for row in top.tables("edges", "edge"):
        ends = _ends(row)
        direction = row.text("direction", among=("up", "down"))
        edges.append(Edge(*ends, direction, row.number("gap", 0.0), row.number("penalty", 0.0)))
        row.finish()
    return replace(graph, edges=tuple(edges))


def _vertex(row: Table, graph: Parts) -> Vertex:
    name = row.text("name")
    row.place += f" ({name})"
    vertex = Vertex(
        name,
        row.text("state", name),
        row.number("min_s", 0.0),
        row.number("max_s", positive=True),
        row.text("slope", "any", among=SLOPE_TESTS),
        row.number("slope_per_s", 0.0),
        row.text("shape", "any", among=SHAPE_TESTS),
    )
    row.finish()
    if name in graph.states:
        row.fail("that name is taken" + (": every morph graph has it already" if name == UNKNOWN else ""))
    if not vertex.min_s <= vertex.max_s <= _LONGEST_VERTEX_S:
        row.fail(f"needs min_s <= max_s <= {_LONGEST_VERTEX_S:g}; an edge to itself lets a vertex last longer")
    if name in graph.peak_states and vertex.slope not in ("up", "down"):
        row.fail("a peak vertex needs `slope` up or down, which gives the peak's sign")
    return vertex


def _morph(top: Table, graph: Parts) -> Parts:
    for row in top.tables("vertices", "vertex"):
        graph = replace(graph, vertices=(*graph.vertices, _vertex(row, graph)))
    edges = []
    for row in top.tables("edges", "edge"):
        ends = _ends(row, graph.states)
        test = row.text("difference", "any", among=DIFFERENCE_TESTS)
        edges.append(Edge(*ends, test, row.number("by", 0.0), row.number("bias", 0.0)))
        row.finish()
        if ends[1] == UNKNOWN:
            row.fail("every vertex leads to UNK already, at the cost `unknown_bias`")
    if not any(edge.source == UNKNOWN for edge in edges):
        top.fail("no edge leaves UNK, where every path starts")
    adaptation = top.number("adaptation", graph.adaptation)
    if adaptation > 1:
        top.fail(f"`adaptation` must be from 0 to 1, not {adaptation:g}")
    return replace(
        graph,
        edges=tuple(edges),
        adaptation=adaptation,
        unknown_bias=top.number("unknown_bias", graph.unknown_bias),
        max_peak_slope_per_s=top.number("max_peak_slope_per_s", graph.max_peak_slope_per_s),
    )


def _learned(top: Table, graph: Parts) -> Parts:
    vertices, edges = [], []
    for row in top.tables("vertices", "vertex"):
        name = row.text("name")
        vertices.append(Vertex(name, name, row.number("min_s", positive=True), math.inf))
        row.finish()
    names = tuple(vertex.name for vertex in vertices)
    for row in top.tables("edges", "edge"):
        edges.append(Edge(*_ends(row, names), penalty=row.number("bias", 0.0)))
        row.finish()
    cycle = sorted((edge.source, edge.target) for edge in edges) == sorted([names, names[::-1]])
    if not cycle or graph.peak_states != names[1:] or names[0] == names[1]:
        top.fail("learned `costs` need two vertices, the second the peak, with an edge each way")
    if not _SHORTEST_LEARNED_RR_S <= sum(vertex.min_s for vertex in vertices) <= 1:
        top.fail(f"the vertices' `min_s` must add up to between {_SHORTEST_LEARNED_RR_S:g} and 1")
    return replace(graph, vertices=tuple(vertices), edges=tuple(edges))


def _value(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)  # JSON's texts, numbers and lists are also TOML's


def _rows(key: str, rows: list[dict[str, Any]]) -> list[str]:
    usual = [("slope", "any"), ("shape", "any"), ("difference", "any"), ("slope_per_s", 0), ("by", 0), ("bias", 0)]
    inline = (", ".join(f"{k} = {_value(v)}" for k, v in row.items() if (k, v) not in usual) for row in rows)
    return [f"{key} = [", *(f"  {{ {line} }}," for line in inline), "]"]


def dumps(graph: Parts, comment: str = "") -> str:
    values: dict[str, Any] = {"version": VERSION, "engine": graph.engine, "peak_states": graph.peak_states}
    edge_keys = ("difference", "by", "bias") if graph.engine == "morph" else ("direction", "gap", "penalty")
    vertices = [asdict(vertex) for vertex in graph.vertices]
    if graph.costs:
        values["costs"] = graph.costs.name if graph.costs.parent == SHIPPED_IN else str(graph.costs)
        vertices = [{"name": vertex.name, "min_s": vertex.min_s} for vertex in graph.vertices]
    else:
        keys = ("peak_position", "min_rr_s", "unknown_bias", "adaptation", "max_peak_slope_per_s")
        values |= {key: getattr(graph, key) for key in keys[: 5 if vertices else 2]}
    lines = [f"# {line}".rstrip() for line in comment.splitlines()]
    lines += [f"{key} = {_value(value)}" for key, value in values.items()]
    lines += _rows("vertices", vertices) if vertices else []
    lines += _rows("edges", [dict(zip(("from", "to", *edge_keys), astuple(e), strict=True)) for e in graph.edges])
    if graph.conditioning:
        lines += ["", "[conditioning]", *(f"{k} = {_value(v)}" for k, v in asdict(graph.conditioning).items() if v)]
    return "\n".join(lines) + "\n"
