"""A history's size, its writes, and how quickly a year of nights opens. Run it on a real disk, not in memory."""

import functools
import itertools
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import psutil
from common import HERE, median_and_range, parser, table
from load import play
from nights import FS, T0, events_of, packets
from processes import Mosquitto, Processes, free_port, get
from scipy.signal import resample_poly

import beatgraph
from beatgraph.history import frames
from beatgraph.history.edits import Writer
from beatgraph.history.recording import Entry, Recorder
from beatgraph.history.store import Store
from beatgraph.history.tables import SESSIONS
from beatgraph.learn.databases import read_database
from beatgraph.stream.arrays import Array

NIGHT_S, DAY_S, N_NIGHTS = 8 * 3600, 86_400, 365


def as_a_strap(data: Path) -> Array:
    """A night of `sleep`'s ECG at an H10's rate, in whole microvolts, with complexes of about a millivolt."""
    parts = []
    for case in read_database(data, "sleep"):
        lead = np.nan_to_num(case.leads[0] - np.nanmedian(case.leads[0]))
        parts.append(resample_poly(1000 * lead / np.percentile(np.abs(lead), 99.7), FS, round(case.fs)))
    return np.resize(np.concatenate(parts).round(), NIGHT_S * FS)


def entries(signal: Array) -> Iterator[Entry]:
    about = frames.About("strap", None, T0, "sender", FS, "human", "ble", "µV")
    for event in events_of(packets(signal), extras=["page"]):
        if event.type == "page":
            yield Entry("snight0", about, event.fields["page"])


def on_disk(folder: Path) -> int:
    return sum(512 * path.stat().st_blocks for path in folder.rglob("*"))


def one_night(folder: Path, signal: Array) -> None:
    store, pages, written = Store(folder), list(entries(signal)), -psutil.Process().io_counters().write_bytes
    recorder = Recorder(store)
    for page in pages:
        recorder.add([page])
    store.close()
    written, kept = written + psutil.Process().io_counters().write_bytes, on_disk(folder)
    pieces = np.array_split(signal, len(pages))
    peer = sum(len(zlib.compress(np.diff(piece).astype("<i2").tobytes())) for piece in pieces)
    ecg = sum(len(lead) for page in pages for piece in page.page.pieces for lead in piece.leads)
    rows = {
        "bytes a sample of ECG": ecg / len(signal),
        "the same, as first differences and zlib": peer / len(signal),
        "30 days and nights, with all else, MB": round(30 * kept * DAY_S / NIGHT_S / 1e6),
        "seconds between writes": NIGHT_S / len(pages),
        "bytes written, over those kept": written / kept,
    }
    table(["one stream", ""], rows.items())


def make_a_year(folder: Path) -> None:
    """The other nights have their own rows, and links to the first one's files."""
    notes = list(frames.all_notes(first := folder / SESSIONS / "snight0"))
    whole = notes[-1]._replace(
        minutes=[x for each in notes for x in each.minutes], episodes=[x for each in notes for x in each.episodes]
    )

    def add_nights(writer: Writer) -> None:
        for day in range(1, N_NIGHTS):
            shutil.copytree(first, first.with_name(f"snight{day}"), copy_function=os.link)
            writer.tables.add(f"snight{day}", whole._replace(about=whole.about._replace(start=T0 + DAY_S * day)))
        writer.room.survey()

    (store := Store(folder)).transact(add_nights)
    store.close()


def milliseconds(work: Callable[[int], object]) -> str:
    taken = []
    for turn in range(9):
        started = time.perf_counter()
        work(turn)
        taken.append(1000 * (time.perf_counter() - started))
    return median_and_range(taken, 1)


def gateway_megabytes(folder: Path) -> int:
    np.save(path := folder.with_name("more.npy"), np.random.default_rng().standard_normal(600 * FS))
    command = "run", path, "--fs", str(FS), "--history", folder, "--to", os.devnull
    report = "import psutil, runpy, atexit; atexit.register(lambda: print(psutil.Process().memory_info().rss));"
    script = f"{report} runpy.run_module('beatgraph.cli', run_name='__main__')"
    return round(int(subprocess.check_output([sys.executable, "-c", script, *command])) / 1e6)


def on_the_page(folder: Path) -> None:
    """50 live streams, while someone opens night after night and downloads their reports."""
    with Processes(folder.parent) as processes:
        broker, port, opened = Mosquitto(folder.parent / "broker").start(), free_port(), list[float]()
        processes.callback(broker.close)
        flags = "--to", broker.url, "--history", folder, "--web", port, "--spool", folder.parent
        os.environ["BEATGRAPH_WEB_TOKEN"] = token = secrets.token_hex()
        ask = functools.partial(get, port, Authorization=f"Bearer {token}")
        gateway, stop = processes.beatgraph("run", broker.url, *flags).says("listening"), threading.Event()

        def look() -> None:
            for night in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
                started = time.perf_counter()
                assert ask("/page/sessions")[0] == ask(f"/page/session?session=snight{night}")[0] == 200
                opened.append(1000 * (time.perf_counter() - started))
                ask(f"/page/download?session=snight{night}&as=html")

        alone = play(broker.port, [gateway.popen.pid], 50, 15)
        gateway.interrupt()
        gateway = processes.beatgraph("run", broker.url, *flags).says("listening")
        (looker := threading.Thread(target=look)).start()
        looked_at = play(broker.port, [gateway.popen.pid], 50, 15)
        stop.set()
        looker.join()
    rows = [
        [name, *np.percentile(run.delays_ms, [50, 99])] for name, run in (("nobody", alone), ("someone", looked_at))
    ]
    table(["looking at it", "live beats' p50 ms", "p99 ms"], rows)
    table(["the page's list and a night, ms: at first", "then"], [[round(opened[0]), median_and_range(opened[1:])]])


def main() -> None:
    signal = as_a_strap(parser(__doc__).parse_args().data)
    (HERE / ".cache").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=HERE / ".cache") as scratch:
        one_night(folder := Path(scratch, "history"), signal)
        make_a_year(folder)
        nights = beatgraph.sessions(folder)
        rows = {
            "list them": milliseconds(lambda _: beatgraph.sessions(folder)),
            "one night's beats and HRV": milliseconds(lambda turn: nights[40 * turn].beats().hrv()),
            "any 10 s of ECG": milliseconds(lambda turn: nights[40 * turn].read(3001 * turn, 3001 * turn + 10)),
        }
        table([f"with {len(nights)} nights", "ms"], rows.items())
        sizes = [gateway_megabytes(each) for each in (Path(scratch, "new"), folder)]
        table(["a gateway's MB, with a new history", "with that year"], [sizes])
        on_the_page(folder)


if __name__ == "__main__":
    main()
