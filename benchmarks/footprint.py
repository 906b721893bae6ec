"""The first start; then one live stream: time to be ready, memory, wake-ups while idle, and memory over 30 days."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from common import fastest, median_and_range, table
from processes import Mosquitto, Processes

from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.simulator import recording
from beatgraph.stream import Graph

FS, IDLE_S = 250, 30


def megabytes(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


def wake_ups(process: psutil.Process) -> int:
    return sum(psutil.Process(thread.id).num_ctx_switches().voluntary for thread in process.threads())


def first_start(processes: Processes, folder: Path) -> None:
    """`detect` with no kernel on disk. The peer is Numba's first compile of a loop, imports and all."""
    peer, rows = "import numba; numba.njit(lambda n: sum([i for i in range(n)]))(3)", []
    empty = "from beatgraph.kernels import cache; del cache._candidates()[1:]"
    status = "print(open('/proc/self/status').read())"  # getrusage would count this process too
    for n_leads in (1, 2):
        np.save(folder / "first.npy", np.tile(recording(FS, 10)[:, None], n_leads))
        arguments = ["detect", "first.npy", "--fs", str(FS), "--channel", "all"]
        script, tries = f"{empty}; from beatgraph.cli.main import main; assert not main({arguments}); {status}", []
        for _ in range(3):
            [peer_s] = fastest(lambda: subprocess.run([sys.executable, "-c", peer], check=True), rounds=1)
            started, env = time.perf_counter(), {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
            said = processes.start(sys.executable, "-c", script, env=env).ends().out
            seconds, peak_kb = time.perf_counter() - started, int(re.findall(r"VmHWM:\s*(\d+)", said)[0])
            tries.append((seconds, seconds / peer_s, 1024 * peak_kb / 1e6))
        rows.append([n_leads, *map(median_and_range, zip(*tries, strict=True))])
    table(["leads", "first start, s", "times the peer's", "peak MB"], rows)


def live(broker: Mosquitto, processes: Processes) -> None:
    command = "run", broker.url, "--to", broker.url
    processes.beatgraph("doctor").ends()
    ready_s, numba_s = fastest(
        lambda: processes.beatgraph(*command).says("listening").kill(),
        lambda: subprocess.run([sys.executable, "-c", "import numba"], check=True),
        rounds=7,
    )
    gateway = psutil.Process(processes.beatgraph(*command).says("listening").popen.pid)
    broker.client().send("strap", recording(FS, 120), FS, size=25)
    time.sleep(4)
    before = wake_ups(gateway)
    time.sleep(IDLE_S)
    row = [ready_s, numba_s, ready_s / numba_s, round(megabytes(gateway)), (wake_ups(gateway) - before) / IDLE_S]
    table(["ready, s", "import numba, s", "ratio", "resident MB", "wake-ups a second while idle"], [row])


def a_month() -> None:
    pipeline, seconds = Pipeline("strap", Recipe(Graph.load("default"))), recording(FS, 600).reshape(-1, FS)
    resident = {}
    for second in range(30 * 86400):
        pipeline.push(Packet("strap", Chunk(seconds[second % 600], second * FS, 1.7e9 + second, float(second)), FS))
        if (day := (second + 1) / 86400) in (1, 10, 20, 30):
            resident[f"day {day:g}"] = megabytes(psutil.Process())
    table(["", *resident], [["resident MB", *resident.values()]])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        broker = Mosquitto(Path(folder, "broker")).start()
        processes.callback(broker.close)
        first_start(processes, Path(folder))
        live(broker, processes)
    a_month()


if __name__ == "__main__":
    main()
