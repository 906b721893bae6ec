"""Pictures of a signal, a graph and a learning curve. Matplotlib is imported only to draw one."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.analysis.labels import Labels
from beatgraph.analysis.scoring import WINDOW_S, judge
from beatgraph.device.errors import UserError, need
from beatgraph.device.files.atomic import write_atomically
from beatgraph.stream import Graph, Segment
from beatgraph.stream.arrays import Array
from beatgraph.stream.graph_parts import Edge

CURVE_HEADER = "step,training_error_rate,held_out_error_rate,states,version"
_INK, _PEAK = "#1d2733", "#d8362f"
_COLOURS = ("#2c9c6a", "#e2a21c", "#3f7fd0", "#9467bd", "#17a5b5", "#b8733a", "#d377b5", "#8a9a2b")
_RESTING = ("A", "Start")
_ARROWS = {"up": "↑", "down": "↓", "flat": "within ", "any": ""}


def new_figure(width: float, height: float) -> Any:
    need("matplotlib", "learn", "plot").rcParams.update(
        {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "svg.hashsalt": "beatgraph"}
    )
    return need("matplotlib.figure", "learn", "plot").Figure((width, height), dpi=110, layout="constrained")


def save(figure: Any, path: Path) -> None:
    kind, picture = path.suffix.lower()[1:], io.BytesIO()
    if kind not in ("png", "svg"):
        raise UserError(f"{path}: the picture's name must end in .png or .svg")
    figure.savefig(picture, format=kind, metadata={"Date": None} if kind == "svg" else {})
    write_atomically(path, picture.getvalue())


def plot_signal(
    title: str, signal: Array, fs: float, span: range, segments: Sequence[Segment], beats: Array, labels: Labels | None
) -> Any:
    figure = new_figure(11, 3.4)
    axes = figure.subplots()
    shown = [segment for segment in segments if segment.end > span.start and segment.start < span.stop]
    states = sorted({segment.state for segment in shown} - set(_RESTING))
    for i, state in enumerate(states):
        colour = _PEAK if state in ("R", "QRS") else _COLOURS[i % len(_COLOURS)]
        bars = [((s.start - 0.5) / fs, (s.end - s.start) / fs) for s in shown if s.state == state]
        axes.broken_barh(
            bars, (0, 1), transform=axes.get_xaxis_transform(), color=colour, alpha=0.25, linewidth=0, label=state
        )
    axes.plot(np.array(span) / fs, signal[span.start : span.stop], color=_INK, linewidth=0.9)
    marks = [(beats, "beat", {"marker": "o", "color": _PEAK, "markersize": 4.5})]
    if labels:
        _, _, missed, false = judge(labels.beats, beats, labels.scored, WINDOW_S * fs)
        marks.append(
            (
                labels.beats[missed],
                "missed",
                {"marker": "o", "markersize": 12, "color": "#1560bd", "fillstyle": "none", "markeredgewidth": 2},
            )
        )
        marks.append((beats[false], "false", {"marker": "x", "markersize": 11, "color": "black", "markeredgewidth": 2}))
    for samples, label, style in marks:
        inside = samples[(samples >= span.start) & (samples < span.stop)]
        if len(inside):
            axes.plot(inside / fs, np.nan_to_num(signal[inside]), linestyle="", label=label, **style)
    axes.set(xlim=(span.start / fs, span.stop / fs), xlabel="seconds", ylabel="ECG")
    axes.set_title(title, loc="left")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=12, frameon=False, borderaxespad=0, columnspacing=1)
    return figure


def _layout(graph: Graph) -> dict[str, Array]:
    """Stress majorisation from a circle: states are drawn about as far apart as they are edges apart."""
    index, n = {name: i for i, name in enumerate(graph.states)}, len(graph.states)
    apart = np.where(np.eye(n), 0.0, n / 2 + 1)
    for edge in graph.edges:
        if edge.source != edge.target:
            apart[index[edge.source], index[edge.target]] = apart[index[edge.target], index[edge.source]] = 1
    for k in range(n):
        apart = np.minimum(apart, apart[:, k : k + 1] + apart[k])
    apart, best = apart**0.8, (np.inf, np.zeros((n, 2)))
    weights, rng = (1 - np.eye(n)) / (apart + np.eye(n)) ** 2, np.random.default_rng(0)
    for _ in range(12 if n > 1 else 0):
        points = rng.normal(size=(n, 2))
        for _ in range(300):
            offsets = points[:, None] - points
            lengths = np.linalg.norm(offsets, axis=2) + 1e-9
            wanted = points + offsets * (apart / lengths)[:, :, None]
            points = (points + (weights[:, :, None] * wanted).sum(axis=1) / weights.sum(axis=1)[:, None]) / 2
        best = min(best, ((weights * (lengths - apart) ** 2).sum(), points), key=lambda pair: pair[0])
    centred = best[1] - best[1].mean(axis=0)
    return dict(zip(index, centred @ np.linalg.svd(centred)[2].T, strict=True))  # widest from left to right


def _edge_label(graph: Graph, edge: Edge) -> str:
    test = f"{_ARROWS[edge.direction]}{edge.gap:.3g}" * (edge.direction != "any")
    return f"{test}\nλ {edge.penalty:.3g}" if graph.engine == "gfpop" else test


def plot_graph(graph: Graph) -> Any:
    at = _layout(graph)
    size = np.ptp(np.array(list(at.values())), axis=0) + 0.9
    figure = new_figure(*(2.3 * size + (0, 0.3)))
    axes = figure.subplots()
    pairs = [(edge.source, edge.target) for edge in graph.edges]
    for i, edge in enumerate(graph.edges):
        start, end = at[edge.source], at[edge.target]
        bend = 0.25 * (pairs[i][::-1] in pairs) + 0.4 * pairs[:i].count(pairs[i])
        middle = (start + end) / 2 + bend / 2 * np.array([[0, 1], [-1, 0]]) @ (end - start)
        if edge.source == edge.target:
            axes.text(*start + (0, 0.2), f"↻ {_edge_label(graph, edge)}", ha="center", size=8)
            continue
        arrow = {
            "arrowstyle": "-|>",
            "color": "#66727f",
            "shrinkA": 25,
            "shrinkB": 25,
            "connectionstyle": f"arc3,rad={bend}",
        }
        axes.annotate("", end, start, arrowprops=arrow)
        axes.text(
            *middle, _edge_label(graph, edge), ha="center", va="center", size=8, bbox={"color": "white", "pad": 1}
        )
    for name, point in at.items():
        axes.plot(
            *point,
            "o",
            markersize=46,
            color="#fbdedc" if name in graph.peak_states else "#e9eef4",
            markeredgecolor=_INK,
        )
        axes.text(*point, name.replace("_", "\n", 1), ha="center", va="center", size=10 if len(name) < 7 else 8)
    low = np.min(list(at.values()), axis=0) - 0.45
    axes.set(xlim=(low[0], low[0] + size[0]), ylim=(low[1], low[1] + size[1]), aspect="equal")
    axes.set_title(f"{graph.name} ({graph.engine})", loc="left")
    axes.set_axis_off()
    return figure


def plot_curve(path: Path) -> Any:
    try:
        steps, training, held_out, states = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(4), ndmin=2).T
    except ValueError:
        raise UserError(f"{path}: this learning curve is damaged") from None
    figure = new_figure(6, 3.2)
    axes = figure.subplots()
    axes.plot(steps, training, "o-", color=_COLOURS[2], label="training")
    axes.plot(steps, held_out, "s--", color=_PEAK, label="held out")
    axes.set_xticks(steps, [f"{step:.0f}\n({n:.0f})" for step, n in zip(steps, states, strict=True)])
    axes.set(xlabel="step (states)", ylabel="missed and false beats, %", ylim=(0, None))
    axes.legend(frameon=False)
    return figure
