"""Each engine's time on mitdb as a ratio to sleepecg's, on one core, beside the floor: the filter alone."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numba
import numpy as np
from common import fastest, parser, table
from sleepecg import detect_heartbeats

from beatgraph import analyze
from beatgraph.kernels.jit import kernel
from beatgraph.kernels.smooth import SMOOTHER, smooth
from beatgraph.learn.databases import read_database
from beatgraph.stream import Detector, Graph, find_beats
from beatgraph.stream.arrays import Array
from beatgraph.stream.filters import set_up_smoother
from beatgraph.stream.graph_parts import Edge

FS = 360
# Both take the raw signal, in mV, at its full rate.
TWO = Graph("gfpop", ("R",), (Edge("A", "R", "up", 0.5, 1.0), Edge("R", "A", "down", 0.5, 1.0)))
_CYCLE = [
    ("A", "P", "up", 0.03, 0.02),
    ("P", "B", "down", 0.03, 0.02),
    ("B", "Q", "down", 0.0, 0.01),
    ("Q", "R", "up", 0.4, 0.3),
    ("R", "S", "down", 0.4, 0.3),
    ("S", "C", "up", 0.0, 0.01),
    ("C", "T", "up", 0.05, 0.05),
    ("T", "A", "down", 0.05, 0.05),
]
EIGHT = Graph("gfpop", ("R",), tuple(Edge(*edge) for edge in _CYCLE))
GRAPHS = {"default": "default", "gccd": "gccd", "ecgmorphgraph": "ecgmorphgraph", "GFPOP, 2": TWO, "GFPOP, 8": EIGHT}


@kernel
def _filter(states: Array, signal: Array, held: Array, out: Array) -> None:
    for first in range(0, len(signal), len(out)):
        smooth(states[0], signal[first : first + len(out)], held, out)


def floor(signal: Array) -> None:
    states = np.zeros(1, SMOOTHER)
    set_up_smoother(states[0], FS, 36)
    _filter(states, signal, np.empty(128), np.empty(128))


def beside_sleepecg(signals: list[Array], works: dict[str, Callable[[Array], object]], rounds: int) -> None:
    works = {"sleepecg": partial(detect_heartbeats, fs=FS)} | works
    for work in works.values():
        work(signals[0][:3600])
    seconds = np.sum([fastest(*(partial(w, signal) for w in works.values()), rounds=rounds) for signal in signals], 0)
    rows = zip(works, 1e9 * seconds / sum(map(len, signals)), seconds / seconds[0], strict=True)
    table(["", "ns a sample", "times sleepecg's time"], rows)


def with_labels(signal: Array) -> None:
    detector = Detector(FS)
    detector.push(signal), detector.flush(), detector.labels()


def default_graph(data: Path) -> None:
    """Its time depends on how much is in doubt. A clean record is one in which it is sure of 19 beats in 20."""
    rows = {}
    for case in (case for name in ("mitdb", "nstdb") for case in read_database(data, name)):
        signal = case.leads[0].copy()
        works = (
            partial(detect_heartbeats, fs=FS),
            floor,
            partial(find_beats, fs=FS),
            with_labels,
            partial(analyze, fs=FS),
        )
        early = np.mean([beat.decided_at - beat.sample < 0.1 * FS for beat in Detector(FS).push(signal)])
        rows[case.database, case.name, early >= 0.95] = fastest(*(partial(work, signal) for work in works), rounds=5)
    slowest = max(rows, key=lambda key: rows[key][2] / rows[key][0])
    groups = {
        "mitdb, clean records": [key for key in rows if key[0] == "mitdb" and key[2]],
        "mitdb, all": [key for key in rows if key[0] == "mitdb"],
        "nstdb": [key for key in rows if key[0] == "nstdb"],
        f"the slowest, {slowest[1]}": [slowest],
    }
    seconds = {name: np.sum([rows[key] for key in keys], axis=0) for name, keys in groups.items()}
    ratios = [[name, len(groups[name]), *(each[1:] / each[0])] for name, each in seconds.items()]
    table(["times sleepecg's time", "records", "floor", "`find_beats`", "`Detector`", "`analyze`"], ratios)


def engines(signals: list[Array]) -> None:
    """The conditioned graphs take whole records, and the slow ones the first two minutes."""
    works = {name: partial(find_beats, fs=FS, graph=graph) for name, graph in GRAPHS.items() if name != "default"}
    beside_sleepecg(signals, {name: works.pop(name) for name in ("gccd", "ecgmorphgraph")}, rounds=2)
    works |= {f"{name}, no deadline": partial(work, max_delay=math.inf) for name, work in works.items()}
    beside_sleepecg([signal[: 120 * FS] for signal in signals], {"floor": floor, **works}, rounds=2)


def other_signals(ecg: Array) -> None:
    ecg, rng = ecg[: 180 * FS], np.random.default_rng(0)
    signals = {
        "ECG": ecg,
        "ten times as long": np.tile(ecg, 10),
        "flat after a beat": np.r_[ecg[: 3 * FS], np.zeros(len(ecg))],
        "mains hum": np.sin(2 * np.pi * 50 * np.arange(len(ecg)) / FS),
        "white noise": rng.standard_normal(len(ecg)),
    }
    rows = []
    for name, graph in GRAPHS.items():
        seconds = fastest(*(partial(find_beats, signal, FS, graph) for signal in signals.values()), rounds=3)
        each = np.array(seconds) / [len(signal) for signal in signals.values()]
        rows.append([name, *(each[1:] / each[0])])
    table(["time a sample, over ECG's", *list(signals)[1:]], rows)


def small_pushes(ecg: Array) -> None:
    empty, detector, packets = numba.njit(lambda samples: None), Detector(FS), list(ecg[:100_000].reshape(-1, 10))
    works = [lambda call=call: [call(packet) for packet in packets] for call in (empty, detector.push)]
    bare, push = (1e6 * seconds / len(packets) for seconds in fastest(*works, rounds=9))
    table(["push of 10 samples, µs", "empty Numba call, µs", "ratio"], [[push, bare, push / bare]])


def main() -> None:
    data = parser(__doc__).parse_args().data
    default_graph(data)
    signals = [case.leads[0].copy() for case in read_database(data, "mitdb")]
    engines(signals)
    other_signals(signals[0])
    small_pushes(signals[0])


if __name__ == "__main__":
    main()
