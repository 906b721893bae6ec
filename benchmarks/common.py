"""What the benchmarks share: the data, the models that never saw a patient, and Markdown tables."""

import argparse
import contextlib
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.device.files.atomic import write_atomically
from beatgraph.stream import Graph

HERE = Path(__file__).absolute().parent
FOLDS, PICTURES = HERE / "folds", HERE.parent / "docs" / "pictures"
sys.path.append(str(HERE.parent / "tests"))  # for `hearts`, and `processes`, which starts brokers and gateways


def parser(doc: str | None) -> argparse.ArgumentParser:
    logging.getLogger("beatgraph").setLevel(logging.ERROR)  # it would say of each hard strip that it is hard
    made = argparse.ArgumentParser(description=doc)
    usual = os.environ.get("BEATGRAPH_DATA", HERE.parent.parent / "shared" / "data")
    made.add_argument("--data", type=Path, default=usual, help="the folder of the databases")
    return made


def default_without(fold: int) -> Graph:
    return replace(Graph.load("default"), costs=FOLDS / f"beats-without-{fold}.npz")


def released(graph: Graph) -> Graph:
    """The same fold's weights as they were last released."""
    assert graph.costs
    return replace(graph, costs=FOLDS / "released" / graph.costs.name)


def median_and_range(values: Iterable[float], decimals: int = 0) -> str:
    low, middle, high = (f"{value:.{decimals}f}" for value in np.percentile(list(values), [0, 50, 100]))
    return middle if low == high else f"{middle} ({low} to {high})"


def remembered(name: str, work: Callable[[], Any]) -> Any:
    """Keeps a result as JSON, so that a long run resumes where it stopped. Delete benchmarks/.cache to start anew."""
    path = HERE / ".cache" / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps(work()).encode())
    return json.loads(path.read_text())


def fastest(*works: Callable[[], object], rounds: int = 3) -> list[float]:
    """Each one's best time in seconds. They take turns, so that a busy spell hits them alike."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for i, work in enumerate(works):
            started = time.perf_counter()
            work()
            best[i] = min(best[i], time.perf_counter() - started)
    return best


@contextlib.contextmanager
def figure(name: str) -> Iterator[Any]:
    """Gives the axes of a picture for the docs."""
    from matplotlib.figure import Figure

    picture = Figure((7.6, 3.6), layout="constrained")
    axes = picture.subplots()
    yield axes
    axes.grid(alpha=0.3)
    picture.legend(frameon=False, loc="outside right upper")
    axes.spines[["top", "right"]].set_visible(False)
    picture.savefig(PICTURES / f"{name}.png", dpi=110)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print(
            "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
