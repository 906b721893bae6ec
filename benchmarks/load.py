"""More and more 250 Hz streams, ten packets a second each, through a real mosquitto and a gateway held to one core.

The delay runs from sending the packet that decides a beat to receiving that beat. Then `arrival` times one stream's
beats from their peaks.
"""

import argparse
import gc
import itertools
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import arrival
import msgpack
import numpy as np
import psutil
from bare_mqtt import Wire, message
from common import median_and_range, table
from processes import Mosquitto, Process, Processes

from beatgraph.device.simulator import recording
from beatgraph.stream import Detector
from beatgraph.stream.arrays import Array

FS, SIZE, PHASES = 250, 25, 17
WARM_UP_S = 5  # all streams are set up at once, so delay and CPU count from then on; lost beats count throughout
TRIES = 3  # a virtual machine's host may take a core away for longer than the limit
STREAMS = (1, 250, 500, 750, 1000, 1500, 2000, 3000)
*OTHER_CORES, OWN_CORE = sorted(os.sched_getaffinity(0))
_BARE = """
import asyncio, sys, aiomqtt
async def main():
    async with aiomqtt.Client("127.0.0.1", int(sys.argv[1])) as client:
        await client.subscribe("beatgraph/+/ecg", 1)
        print("listening", file=sys.stderr, flush=True)
        async for message in client.messages:
            pass
asyncio.run(main())
"""


class Run(NamedTuple):
    delays_ms: list[float]
    lost: int
    cpu_us: list[float]  # for each packet, of each process
    megabytes: float


def play(port: int, pids: list[int], n_streams: int, seconds: int, by_ward: bool = False) -> Run:
    """The streams take turns, evenly spread, and their hearts do not beat together."""
    seconds += WARM_UP_S
    whole = recording(FS, seconds + PHASES)
    signals = [whole[233 * phase :][: seconds * FS] for phase in range(PHASES)]
    deciding = [{beat.sample: beat.decided_at // SIZE for beat in Detector(FS).push(signal)} for signal in signals]
    wire, processes, sent_at, arrived = Wire(port, "beatgraph/+/beats"), list(map(psutil.Process, pids)), {}, []
    topics = [f"{('even', 'odd')[i % 2] if by_ward else 'beatgraph'}/{i}/ecg" for i in range(n_streams)]
    for thread in (thread for process in processes for thread in process.threads()):
        os.sched_setaffinity(thread.id, [OWN_CORE])

    def cpu_times() -> Array:
        return np.array([sum(process.cpu_times()[:2]) for process in processes])

    started, cpu_s, per_turn = time.perf_counter(), cpu_times(), max(n_streams // 100, 1)
    for number in range(10 * seconds):
        cpu_s = -cpu_times() if number == 10 * WARM_UP_S else cpu_s
        maps = [{"fs": FS, "n": number * SIZE, "samples": s[number * SIZE :][:SIZE].tolist()} for s in signals]
        payloads = [msgpack.packb(fields) for fields in maps]
        for first in range(0, n_streams, per_turn):
            arrived += wire.receive(started + (number + first / n_streams) / 10)
            turn = range(first, min(first + per_turn, n_streams))
            data = b"".join(message(topics[i], payloads[i % PHASES]) for i in turn)
            sent_at |= dict.fromkeys(itertools.product(turn, [number]), time.perf_counter())
            wire.socket.sendall(data)
    arrived += wire.receive(time.perf_counter() + 1)
    cpu_s += cpu_times()
    wire.socket.close()
    events = [(at, msgpack.unpackb(payload)) for at, payload in arrived]
    beats = {(int(beat["stream"].rpartition("/")[2]), beat["sample"]): at for at, beat in events}
    expected = {(i, sample): number for i in range(n_streams) for sample, number in deciding[i % PHASES].items()}
    timed = {key: at for key, at in beats.items() if expected[key] >= 10 * WARM_UP_S}
    delays = [1000 * (at - sent_at[key[0], expected[key]]) for key, at in timed.items()]
    per_packet_us = 1e6 * cpu_s / (n_streams * 10 * (seconds - WARM_UP_S))
    return Run(delays, len(expected) - len(beats), per_packet_us.tolist(), processes[0].memory_info().rss / 1e6)


def rows(broker: Mosquitto, processes: Processes, folder: Path, seconds: int) -> Iterator[list[object]]:
    """A row for each level. A level is held if most tries lose no beat and have a p99 under 50 ms."""
    for n_streams in STREAMS:
        tries = []
        for attempt in range(TRIES):
            spool = folder / f"{n_streams}-{attempt}"
            gateway = processes.beatgraph("run", broker.url, "--to", broker.url, "--spool", spool)
            gateway.says("listening").says("connected")
            tries.append(play(broker.port, [gateway.popen.pid], n_streams, seconds * (2 if n_streams == 1 else 1)))
            gateway.interrupt()
        bare = Process([sys.executable, "-c", _BARE, str(broker.port)], folder / "bare")
        processes.callback(bare.kill)
        peer = play(broker.port, [bare.says("listening").popen.pid], n_streams, seconds)
        bare.kill()
        p50, p99 = np.transpose([np.percentile(each.delays_ms, [50, 99]) for each in tries])
        _, lost, cpu_us, megabytes = zip(*tries, strict=True)
        cpu_us, peer_us = np.ravel(cpu_us), peer.cpu_us[0]
        held = ((p99 <= 50) & (np.array(lost) == 0)).mean() > 0.5
        cells = [median_and_range(each, int(each is p50)) for each in (p50, p99, lost, cpu_us)]
        yield [n_streams, *cells, round(peer_us), np.median(cpu_us) / peer_us, round(max(megabytes))]
        if not held:
            return


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seconds", type=int, default=10, help="for each number of streams")
    seconds = arguments.parse_args().seconds
    os.sched_setaffinity(0, OTHER_CORES)  # the broker inherits it
    gc.disable()  # a pause here would pass for the gateway's
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        broker = Mosquitto(Path(folder, "broker")).start()
        processes.callback(broker.close)
        header = ["streams", "p50 ms", "p99 ms", "beats lost", "CPU µs a packet", "bare aiomqtt's", "ratio", "MB"]
        table(header, rows(broker, processes, Path(folder), seconds))
    os.sched_setaffinity(0, [*OTHER_CORES, OWN_CORE])
    arrival.main()


if __name__ == "__main__":
    main()
