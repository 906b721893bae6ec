"""`beatgraph bench`: what each engine costs on this machine. It needs no data and no extras."""

import argparse
import ctypes
import json
import os
import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from beatgraph.cli.common import print_table, progress
from beatgraph.device.files.atomic import write_atomically
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.device.simulator import recording
from beatgraph.stream import Detector, find_beats
from beatgraph.stream.graph_file import SHIPPED

_FS, _PUSH = 250, 25
_COLUMNS = {
    "ns_per_sample": "ns a sample",
    "percent_of_core": "% of a core",
    "push_p50_us": "push p50 µs",
    "push_p99_us": "p99 µs",
    "push_worst_us": "worst µs",
    "start_s": "start s",
    "resident_mb": "resident MB",
}
#: The bits of the firmware's `get_throttled`. Each stands again 16 higher, for "at some time since boot".
_THROTTLING = ("under-voltage", "frequency capped", "throttled", "at its soft temperature limit")
_PROBE = "import sys; from beatgraph.cli.bench import probe; probe(sys.argv[1])"


def _read(path: str) -> str:
    try:
        return Path(path).read_text("utf-8", errors="replace").strip("\0\n ")
    except OSError:
        return ""


def _cpu_fields() -> dict[str, str]:
    pairs = (line.partition(":") for line in _read("/proc/cpuinfo").splitlines())
    return {key.strip(): value.strip() for key, _, value in pairs}


def is_emulated() -> bool:
    """Under QEMU's user mode, programs are told of one architecture and the kernel runs another."""
    host = _read("/proc/sys/kernel/arch") or ("x86_64" if "cpuid level" in _cpu_fields() else platform.machine())
    return host != platform.machine() or "QEMU_CPU" in os.environ or "QEMU TCG" in _cpu_fields().get("model name", "")


def board() -> str:
    if is_emulated():
        return f"emulated {os.environ.get('QEMU_CPU', platform.machine())}"
    return (
        _read("/proc/device-tree/model")
        or _cpu_fields().get("model name")
        or platform.processor()
        or platform.machine()
    )


def throttling() -> list[str] | None:
    """None if this is no Pi."""
    text = _read("/sys/devices/platform/soc/soc:firmware/get_throttled")
    if not text and shutil.which("vcgencmd"):
        text = subprocess.run(["vcgencmd", "get_throttled"], capture_output=True, text=True).stdout.partition("=")[2]
    try:
        bits = int(text, 16)
    except ValueError:
        return None
    return [
        f"{what} {'now' if bits >> i & 1 else 'earlier'}" for i, what in enumerate(_THROTTLING) if bits >> i & 0x10001
    ]


def _peak_resident_bytes() -> int:
    if sys.platform == "win32":
        counters = (ctypes.c_size_t * 9)()  # PROCESS_MEMORY_COUNTERS, whose second word is the peak working set
        ctypes.windll.psapi.GetProcessMemoryInfo(ctypes.c_void_p(-1), counters, ctypes.sizeof(counters))
        return counters[1]
    import resource

    # On Linux `getrusage` would count the parent's memory too, from before the exec.
    lines = [line.split() for line in _read("/proc/self/status").splitlines() if line.startswith("VmHWM")]
    return 1024 * int(lines[0][1]) if lines else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def probe(graph: str) -> None:
    """Run in a fresh process: gets one stream ready, and prints its peak resident megabytes."""
    Detector(_FS, graph).push(np.zeros(_PUSH))
    print(_peak_resident_bytes() / 2**20, flush=True)
    os._exit(0)


def _measure(graph: str, seconds: int) -> dict[str, float]:
    ready_graph(Settings(graph=graph))
    signal, best_s = recording(_FS, seconds), np.inf
    for _ in range(3):
        started = time.perf_counter()
        find_beats(signal, _FS, graph)
        best_s = min(best_s, time.perf_counter() - started)
    detector, pushes_s = Detector(_FS, graph), []
    for packet in signal.reshape(-1, _PUSH):
        started = time.perf_counter()
        detector.push(packet)
        pushes_s.append(time.perf_counter() - started)
    started = time.perf_counter()
    resident_mb = float(subprocess.run([sys.executable, "-c", _PROBE, graph], capture_output=True, check=True).stdout)
    start_s, latencies_us = time.perf_counter() - started, 1e6 * np.percentile(pushes_s, [50, 99, 100])
    values = [1e9 * best_s / len(signal), 100 * sum(pushes_s) / seconds, *latencies_us, start_s, resident_mb]
    return {key: float(f"{value:.4g}") for key, value in zip(_COLUMNS, values, strict=True)}


def run(args: argparse.Namespace, settings: Settings) -> int:
    engines = {}
    with progress("measuring") as show:
        for graph in SHIPPED:
            engines[graph] = _measure(graph, args.seconds)
            show(len(engines) / len(SHIPPED))
    machine: dict[str, Any] = {
        "board": board(),
        "machine": platform.machine(),
        "emulated": is_emulated(),
        "throttling": throttling(),
    }
    report = json.dumps({"version": 1, **machine, "fs": _FS, "push_samples": _PUSH, "engines": engines}, indent=1)
    if args.json == "-":
        print(report)
        return 0
    print(f"{machine['board']} ({machine['machine']}): one {_FS} Hz stream, {_PUSH} samples a push")
    print_table(
        ["engine", *_COLUMNS.values()], [[name, *(f"{v:g}" for v in row.values())] for name, row in engines.items()]
    )
    if machine["emulated"]:
        print("EMULATED: these times say nothing about real hardware.")
    if machine["throttling"] is not None:
        print("Throttling:", ", ".join(machine["throttling"]) or "none")
    if args.json:
        write_atomically(Path(args.json), report.encode())
    return 0
