"""One live stream with a warm cache: time to be ready, memory, wake-ups while idle, and memory over 30 days."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from common import fastest, table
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
        live(broker, processes)
    a_month()


if __name__ == "__main__":
    main()
