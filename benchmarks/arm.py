"""Installs the wheel for aarch64 and runs it under QEMU: every shipped graph, then MQTT and LSL end to end.

Fails unless the beats are this machine's, and the hot loops NEON. Emulated times say nothing about a Pi.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import HERE, parser, table
from processes import Mosquitto, Processes, confine_lsl, until

from beatgraph.learn.databases import read_case, record_names
from beatgraph.stream import find_beats
from beatgraph.stream.arrays import Array
from beatgraph.stream.graph_file import SHIPPED

CORES, FS = ("cortex-a53", "cortex-a72"), 360
FOLDER = HERE / ".cache" / "arm"
MOST_DIFFERENT = 1e-4  # of the beats: a multiply-add rounds differently where it is fused
_FIND = """
import json, re, sys, numpy
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.kernels import morph
from beatgraph.kernels.learned import detect
from beatgraph.stream import find_beats
signals, assembly, *graphs = sys.argv[1:]
peak_kb = lambda: int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])  # getrusage counts the parent too
peaks = [peak_kb()]
for n_leads in (1, 2) if "default" in graphs else ():
    ready_graph(Settings(), n_leads=n_leads)
    peaks.append(peak_kb())
found = {graph: [find_beats(x, 360, graph).tolist() for x in numpy.load(signals)] for graph in graphs}
open(assembly, "w").writelines(k.inspect_asm(s) for k in (detect.advance, morph.advance) for s in k.signatures)
print(json.dumps([found, peaks]))
"""


def require(condition: object, problem: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {problem}")


def compare_graphs(python: Path, core: str, signals: Array, graphs: tuple[str, ...]) -> None:
    np.save(FOLDER / "signals.npy", signals)
    assembly, rows = FOLDER / f"{core}.s", []
    command = [python, "-c", _FIND, FOLDER / "signals.npy", assembly, *graphs]
    found, peaks_kb = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    for graph, emulated in found.items():
        native = [find_beats(signal, FS, graph) for signal in signals]
        different = sum(len(np.setxor1d(a, b)) for a, b in zip(native, emulated, strict=True))
        rows.append([graph, sum(map(len, native)), different])
    table([f"emulated {core}", "beats", "not on the same sample"], rows)
    require(all(0 <= different < MOST_DIFFERENT * beats for _, beats, different in rows), "the beats differ")
    if "default" in graphs:
        header = ["peak MB, with the emulator's own", "after the imports", "compiling for one lead", "then for several"]
        table(header, [[core, *(round(1024 * kb / 1e6) for kb in peaks_kb)]])
        require(re.search(r"fmla\s+v\d+\.4s", assembly.read_text()), "the networks are not NEON")
        require(re.search(r"fsqrt\s+v\d+\.4s", assembly.read_text()), "the search for candidates is not NEON")
        require(re.search(r"fcmge\s+v\d+\.2d", assembly.read_text().partition("kernels5morph")[2]), "morph is not NEON")


def end_to_end(python: Path, signal: Array, graph: str) -> None:
    with tempfile.TemporaryDirectory() as name, Processes(folder := Path(name)) as processes:
        confine_lsl(folder)
        np.save(folder / "strap.npy", signal)
        broker, expected = Mosquitto(folder / "broker").start(), find_beats(signal, FS, graph).tolist()
        processes.callback(broker.close)
        for url in (broker.url, "lsl://strap"):
            client = broker.client("beatgraph/strap/+")
            flags = ["--to", broker.url, "--spool", folder, "--graph", graph]
            gateway = processes.beatgraph("run", url, *flags, python=python)
            gateway.says("connected").says("listening" if url == broker.url else "still trying")
            processes.beatgraph("replay", "strap.npy", "--fs", FS, "--to", url, "--speed", 10).ends()
            until(lambda c=client: [s["state"] for s in c.on("beatgraph/strap/status")][1:][-1:] == ["silent"])
            gateway.interrupt()
            until(lambda c=client: len(c.on("beatgraph/strap/beats")) >= len(expected), "the last beats", 20)
            require([beat["sample"] for beat in client.on("beatgraph/strap/beats")] == expected, f"{url} differs")
            print(f"{url.partition(':')[0]}: the same {len(expected)} beats", flush=True)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--short", action="store_true", help="one core, one record, and gccd, which compiles soonest"
    )
    args = arguments.parse_args()
    subprocess.run([HERE / "arm-environment", FOLDER, sys.executable], check=True)
    shutil.rmtree(FOLDER / "kernels", ignore_errors=True)  # only a fresh compile shows its assembly
    names = ["203"] if args.short else record_names(args.data, "mitdb")
    signals = np.array(
        [read_case(args.data, "mitdb", name).leads[0, : (300 if args.short else 60) * FS] for name in names]
    )
    python, graphs = FOLDER / "venv" / "bin" / "python", ("gccd",) if args.short else SHIPPED
    for core in CORES[:1] if args.short else CORES:
        os.environ["QEMU_CPU"] = core
        compare_graphs(python, core, signals, graphs)
        end_to_end(python, signals[0, : 30 * FS], graphs[0])
        if not args.short:
            subprocess.run([python, "-m", "beatgraph.cli", "bench", "--seconds", "10"], check=True)


if __name__ == "__main__":
    main()
