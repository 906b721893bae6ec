"""The time from an R peak to its beat's arrival at a subscriber, for one stream in real time, over MQTT and LSL."""

import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import msgpack
import numpy as np
from bare_mqtt import Wire, message
from common import table
from processes import Mosquitto, Processes, confine_lsl

from beatgraph.device.lsl.library import pylsl
from beatgraph.device.simulator import recording
from beatgraph.stream import Detector
from beatgraph.stream.arrays import Array

FS, SECONDS, SETTLED_S, SIZES = 250, 50, 5, (5, 25)
#: One sends the samples that start at an index. The other gives the times at which beats arrive, until a given time.
Ends = tuple[Callable[[int, Array], object], Callable[[float], Iterable[float]]]


def over_mqtt(processes: Processes, folder: Path) -> Ends:
    broker = Mosquitto(folder / "broker").start()
    processes.callback(broker.close)
    processes.beatgraph("run", broker.url, "--to", broker.url, "--spool", folder).says("listening").says("connected")
    wire = Wire(broker.port, "beatgraph/+/beats")

    def send(n: int, samples: Array) -> None:
        wire.socket.sendall(message("beatgraph/0/ecg", msgpack.packb({"fs": FS, "n": n, "samples": samples.tolist()})))

    return send, lambda until: (at for at, _ in wire.receive(until))


def over_lsl(processes: Processes, folder: Path) -> Ends:
    lsl, name = pylsl(), folder.name
    outlet = lsl.StreamOutlet(lsl.StreamInfo(name, "ECG", 1, FS, lsl.cf_double64, name))
    processes.beatgraph("run", f"lsl://{name}", "--to", f"lsl://{name}-beats").says("reading channel")
    inlet = lsl.StreamInlet(lsl.resolve_byprop("name", f"{name}-beats", timeout=30)[0])
    inlet.open_stream(30)

    def receive(until: float) -> Iterable[float]:
        while inlet.pull_sample(max(until - time.perf_counter(), 0))[0]:
            yield time.perf_counter()

    return lambda n, samples: outlet.push_chunk(samples[:, None]), receive


def delays_ms(ends: Ends, size: int) -> list[float]:
    """p50 and p99 of the whole delay, and of the detector's own part. A packet leaves as its last sample is taken."""
    (send, receive), signal, arrivals = ends, recording(FS, SECONDS), []
    beats, started = Detector(FS).push(signal), time.perf_counter()
    for n in range(0, len(signal), size):
        arrivals += receive(started + (n + size - 1) / FS)
        send(n, signal[n : n + size])
    arrivals += receive(time.perf_counter() + 1)
    pairs = [(beat, at) for beat, at in zip(beats, arrivals, strict=True) if beat.sample > SETTLED_S * FS]
    delays = [(at - started - beat.position / FS, (beat.decided_at - beat.position) / FS) for beat, at in pairs]
    return list(1000 * np.percentile(delays, [50, 99], axis=0).T.ravel())


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as root:
        confine_lsl(Path(root))
        for name, connect in (("MQTT", over_mqtt), ("LSL", over_lsl)):
            for size in SIZES:
                with Processes(folder := Path(tempfile.mkdtemp(dir=root))) as processes:
                    rows.append([name, 1000 * size // FS, *map(round, delays_ms(connect(processes, folder), size))])
    table(["", "a packet, ms", "p50 ms", "p99 ms", "the detector's p50", "its p99"], rows)


if __name__ == "__main__":
    main()
