"""`beatgraph learn` on three minutes of the hardest records, in units of sleepecg's time for one whole record."""

import tempfile
import time
from functools import partial
from pathlib import Path

from common import fastest, parser, table
from processes import Processes
from sleepecg import detect_heartbeats

from beatgraph.learn.databases import read_case


def main() -> None:
    data, rows = parser(__doc__).parse_args().data, []
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        processes.beatgraph("doctor").ends()
        for name in ("100", "104", "108", "203", "207"):
            (peer_s,) = fastest(partial(detect_heartbeats, read_case(data, "mitdb", name).leads[0], 360))
            started = time.perf_counter()
            processes.beatgraph("learn", data.absolute() / "mitdb" / name, "--seconds", 180, "-o", "graph.toml").ends()
            rows.append([name, seconds := time.perf_counter() - started, round(seconds / peer_s)])
    table(["record", "seconds", "records that sleepecg does in that time"], rows)


if __name__ == "__main__":
    main()
