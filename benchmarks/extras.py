"""What summaries, episodes and a history cost a gateway, over one without them. The streams are those of `load`."""

import argparse
import gc
import os
import tempfile
from pathlib import Path

import numpy as np
from common import median_and_range, table
from load import OTHER_CORES, TRIES, play
from processes import Mosquitto, Processes

#: Streams, the seconds that are timed, and the flags. They hold a summary, and a minute, of each stream.
CASES = ((500, 20, "--episodes --summary 10"), (200, 58, "--history kept"))


def main() -> None:
    (arguments := argparse.ArgumentParser(description=__doc__)).add_argument(
        "only", nargs="?", default="", help="a flag"
    )
    only = arguments.parse_args().only
    os.sched_setaffinity(0, OTHER_CORES)
    gc.disable()
    rows = []
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        broker = Mosquitto(Path(folder, "broker")).start()
        processes.callback(broker.close)
        for n_streams, seconds, flags in (case for case in CASES if only in case[2]):
            tries = []
            for own in ([], flags.split()) * TRIES:
                gateway = processes.beatgraph("run", broker.url, "--to", broker.url, "--spool", folder, *own)
                run = play(broker.port, [gateway.says("listening").says("connected").popen.pid], n_streams, seconds)
                tries.append((run.cpu_us[0], np.percentile(run.delays_ms, 99), run.lost))
                gateway.interrupt()
            (bare_us, bare_ms, _), (cpu_us, p99_ms, lost) = np.transpose(tries[::2]), np.transpose(tries[1::2])
            cells = median_and_range(cpu_us / bare_us, 2), *map(median_and_range, (p99_ms, bare_ms, lost))
            rows.append([f"`{flags}`", n_streams, *cells])
    table(["", "streams", "CPU, over without", "p99 ms", "without", "beats lost"], rows)


if __name__ == "__main__":
    main()
