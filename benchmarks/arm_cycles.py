"""An estimate of the share of a Pi's core that one 250 Hz stream's detection takes. Run `arm` first, for its assembly.

llvm-mca gives the cycles of the two hottest aarch64 loops. For all else, Python included, valgrind counts the
instructions of live pushes on this x86 machine, held to 128-bit vectors as NEON is, and each is charged two cycles.
"""

import itertools
import os
import re
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
from common import HERE, parser, table

from beatgraph.kernels.dense import LANES
from beatgraph.kernels.learned.state import ARBITRATED, EXAMINED, GLANCED, SIFTED, WIDTHS
from beatgraph.learn.databases import read_database
from beatgraph.stream import Graph
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import weights
from beatgraph.stream.engines.tracing import Tracer

FS, FOLDER = 250, HERE / ".cache" / "arm"
CLOCKS_HZ = {"cortex-a53": 1.0e9, "cortex-a72": 1.5e9}  # the Zero 2 W, which is the slowest A53, and the Pi 4
CYCLES_PER_INSTRUCTION = 2
#: The instruction that marks each loop, and how many of them one sample or one row of weights takes.
LOOPS = {"filter": (r"fn?m(add|sub)\s+d", 10), "network": (r"fmla\s+v\d+\.4s", LANES // 4)}
_PUSH = """
import sys, numpy
from beatgraph.stream import Detector
packets, detector = numpy.load(sys.argv[1]).reshape(-1, 25), Detector(250)
for packet in packets[: 10 * int(sys.argv[2])]:
    detector.push(packet), detector.labels()
"""


def inner_loops(assembly: str) -> Iterator[str]:
    """Blocks that end by jumping to their own start."""
    for label, block in re.findall(r"^(\.LBB\w+):\n((?:\t.*\n)+)", assembly, re.MULTILINE):
        if loop := re.match(rf"(?:\t.*\n)*?\t(?:b\.\w+|cbn?z\t\w+,)\s+{re.escape(label)}\n", block):
            yield f"{label}:\n{loop[0]}"


def cycles_each(core: str, mark: str, marks_each: int) -> float:
    """Of the loop with the most such instructions, for each sample or row that it takes."""
    loop = max(inner_loops((FOLDER / f"{core}.s").read_text()), key=lambda text: len(re.findall(mark, text)))
    command = ["llvm-mca", "-mtriple=aarch64", f"-mcpu={core}", "-iterations=100"]
    report = subprocess.run(command, input=loop, capture_output=True, text=True, check=True).stdout
    return int(re.findall(r"Total Cycles:\s+(\d+)", report)[0]) / 100 * marks_each / len(re.findall(mark, loop))


def rows_per_second(signal: Array) -> float:
    costs = Graph.load("default").costs
    assert costs
    trace = Tracer(weights.load(costs)).trace(signal, FS, 0.25)
    stage, careful = trace["stage"], trace["stage"] == EXAMINED
    runs = {"sift": np.isin(stage, (SIFTED, GLANCED)), "glance": stage == GLANCED, "careful": careful}
    runs |= {"rhythm": careful * trace["n_paths"], "arbiter": stage == ARBITRATED}
    rows = {name: sum(a * b // LANES for a, b in itertools.pairwise(widths)) for name, widths in WIDTHS.items()}
    return float(sum(runs[name].sum() * rows[name] for name in WIDTHS)) * FS / len(signal)


def instructions_per_second(signal: Array) -> float:
    np.save(FOLDER / "live.npy", signal)
    env = os.environ | {"NUMBA_CPU_NAME": "x86-64-v2", "NUMBA_CPU_FEATURES": "", "PYTHONHASHSEED": "0"}
    env["OPENBLAS_NUM_THREADS"] = "1"
    push, seconds, counts = [sys.executable, "-c", _PUSH, str(FOLDER / "live.npy")], len(signal) // FS, []
    subprocess.run([*push, "1"], env=env, check=True)  # compiles
    for length in (1, seconds):
        counter = ["valgrind", "--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={FOLDER}/counts"]
        report = subprocess.run([*counter, *push, str(length)], env=env, capture_output=True, text=True, check=True)
        counts.append(int(re.findall(r"I\s+refs:\s+([\d,]+)", report.stderr)[0].replace(",", "")))
    return (counts[1] - counts[0]) / (seconds - 1)


def main() -> None:
    cases = read_database(parser(__doc__).parse_args().data, "mitdb")
    times = np.arange(60 * FS) / FS
    signal = np.concatenate(
        [np.interp(times * case.fs, np.arange(case.leads.shape[1]), case.leads[0]) for case in cases]
    )
    rows, instructions, results = rows_per_second(signal), instructions_per_second(signal), []
    print(f"Each second: {FS} samples, {rows:.0f} rows of weights, {instructions:.0f} instructions in all")
    for core, clock_hz in CLOCKS_HZ.items():
        per_sample, per_row = (cycles_each(core, *loop) for loop in LOOPS.values())
        loops = FS * per_sample + rows * per_row
        shares = [f"{100 * cycles / clock_hz:.3f}" for cycles in (loops, loops + CYCLES_PER_INSTRUCTION * instructions)]
        results.append([f"{core}, {clock_hz / 1e9:g} GHz", per_sample, per_row, *shares])
    table(
        ["estimate", "filter, cycles a sample", "network, cycles a row", "those loops, % of a core", "all, %"], results
    )


if __name__ == "__main__":
    main()
