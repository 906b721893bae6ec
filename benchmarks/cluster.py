"""What a packet costs a cluster's head and two workers, beside a lone gateway with as many streams as one worker."""

import argparse
import gc
import os
import re
import tempfile
from pathlib import Path

import numpy as np
from common import median_and_range, table
from load import OTHER_CORES, OWN_CORE, TRIES, play
from processes import Mosquitto, Processes

STREAMS = (50, 200)  # for each process
WAYS = {
    "alone": [],
    "by stream": ["--cluster", "local"],
    "by filter": ["--cluster", "local", "--share", "even/+/ecg", "--share", "odd/+/ecg"],
}


def measure(flags: list[str], n_streams: int, seconds: int) -> tuple[float, float, int]:
    """A worker's CPU for a packet in µs, the head's in percent of a core, and the beats that were lost."""
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        broker = Mosquitto(Path(folder, "broker")).start()
        processes.callback(broker.close)
        os.sched_setaffinity(0, [OTHER_CORES[0], OWN_CORE])  # Ray makes a worker for each
        gateway = processes.beatgraph("run", f"{broker.url}/+/+/ecg", "--to", broker.url, "--spool", folder, *flags)
        os.sched_setaffinity(0, OTHER_CORES)
        workers = list(map(int, re.findall(r"as process (\d+)", gateway.says("listening").err)))
        run = play(broker.port, [gateway.popen.pid, *workers], n_streams * max(len(workers), 1), seconds, by_ward=True)
        gateway.interrupt()
    head_percent = run.cpu_us[0] * n_streams * len(workers) * 10 / 1e4
    return sum(run.cpu_us[1:] or run.cpu_us), head_percent, run.lost


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seconds", type=int, default=6, help="for each try")
    seconds, rows = arguments.parse_args().seconds, []
    os.sched_setaffinity(0, OTHER_CORES)
    gc.disable()
    for n_streams in STREAMS:
        tries = np.array([[measure(flags, n_streams, seconds) for flags in WAYS.values()] for _ in range(TRIES)])
        for way, (cost, head, lost) in zip(WAYS, tries.transpose(1, 2, 0), strict=True):
            ratio = median_and_range(cost / tries[:, 0, 0], 2)
            head_cell = median_and_range(head, 1) if "--cluster" in WAYS[way] else ""
            rows.append([n_streams, way, median_and_range(cost), ratio, head_cell, round(lost.sum())])
    header = ["streams each", "", "CPU µs a packet", "over alone", "head, % of a core", "beats lost"]
    table(header, rows)


if __name__ == "__main__":
    main()
