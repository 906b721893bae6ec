"""`beatgraph detect` on a night of Polar Sensor Logger rows beside pandas' `read_csv`, and its memory on ten nights."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import median_and_range, table

from beatgraph.device.simulator import recording

FS, NIGHT_ROWS = 130, 4_000_000
_BLOCK = 100_000


def write_nights(path: Path, nights: int) -> None:
    microvolts = (1000 * recording(FS, _BLOCK // FS + 1)[:_BLOCK]).astype(int).tolist()
    with path.open("w") as file:
        file.write("Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]\n")
        for first in range(0, nights * NIGHT_ROWS, _BLOCK):
            ns = np.arange(first, first + _BLOCK) * 10**9 // FS
            dates = np.datetime_as_string(np.datetime64("2026-01-01T22:00") + ns.astype("timedelta64[ns]"), "ms")
            rows = zip(dates.tolist(), ns.tolist(), microvolts, strict=True)
            file.writelines(f"{date};{599616000000000000 + n};{n / 1e6:.6f};{value}\n" for date, n, value in rows)


def measure(*arguments: object) -> tuple[float, float]:
    """Seconds and peak resident megabytes of a fresh Python, start-up included."""
    started = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "night.txt")
        ours, pandas = (
            ("-m", "beatgraph.cli", "detect", path),
            ("-c", f"import pandas; pandas.read_csv({str(path)!r}, sep=';')"),
        )
        write_nights(path, 1)
        tries = [(measure(*ours), measure(*pandas)) for _ in range(3)]
        hrv = ("-m", "beatgraph.cli", "hrv", path, "--window", 300)
        hrv_of_one = measure(*hrv)
        write_nights(path, 10)
        (ten_s, ten_mb), hrv_of_ten = measure(*ours), measure(*hrv)
    columns = zip(*((a[0], b[0], a[0] / b[0], a[1], b[1]) for a, b in tries), strict=True)
    one_night = map(median_and_range, columns, (2, 2, 2, 0, 0))
    header = ["", "detect, s", "read_csv, s", "ratio", "detect, MB", "read_csv, MB"]
    table(header, [["a night", *one_night], ["ten nights", ten_s, "", "", round(ten_mb), ""]])
    table(["hrv, in windows", "s", "MB"], [["a night", *hrv_of_one], ["ten nights", *hrv_of_ten]])


if __name__ == "__main__":
    main()
