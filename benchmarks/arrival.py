"""The time from an R peak to its beat's arrival at a subscriber, for one stream in real time, over MQTT and LSL.

Then the jitter of a stimulus that is timed from those beats, as in the recipe for experiments.
"""

import tempfile
import threading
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
STIMULUS_AFTER_S = 0.05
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


def stimulus_errors_ms(processes: Processes, folder: Path, size: int) -> tuple[Array, int]:
    """How late each stimulus was, from STIMULUS_AFTER_S after its peak; and how many beats there were."""
    lsl, name, signal = pylsl(), folder.name, recording(FS, SECONDS)
    outlet = lsl.StreamOutlet(lsl.StreamInfo(name, "ECG", 1, FS, lsl.cf_double64, name))
    processes.beatgraph("run", f"lsl://{name}", "--to", f"lsl://{name}-beats").says("reading channel")
    markers = lsl.resolve_byprop("name", f"{name}-beats", timeout=30)[0]
    inlet = lsl.StreamInlet(markers, processing_flags=lsl.proc_clocksync)
    inlet.open_stream(30)
    inlet.time_correction(30)
    started, fired = lsl.local_clock(), []

    def amplifier() -> None:
        for n in range(0, len(signal), size):
            taken_at = started + (n + size - 1) / FS
            time.sleep(max(taken_at - lsl.local_clock(), 0))
            outlet.push_chunk(signal[n : n + size, None], taken_at)

    (sender := threading.Thread(target=amplifier)).start()
    while sender.is_alive():
        if (peak := inlet.pull_sample(1)[1]) and (wait := peak + STIMULUS_AFTER_S - lsl.local_clock()) > 0:
            time.sleep(wait)
            fired.append(lsl.local_clock() - started)
    peaks = np.array([beat.position / FS for beat in Detector(FS).push(signal)])
    errors = np.array(fired)[:, None] - STIMULUS_AFTER_S - peaks[peaks > SETTLED_S]
    return 1000 * errors[np.abs(errors) < 0.2], errors.shape[1]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as root:
        confine_lsl(Path(root))
        for name, connect in (("MQTT", over_mqtt), ("LSL", over_lsl)):
            for size in SIZES:
                with Processes(folder := Path(tempfile.mkdtemp(dir=root))) as processes:
                    rows.append([name, 1000 * size // FS, *map(round, delays_ms(connect(processes, folder), size))])
        table(["", "a packet, ms", "p50 ms", "p99 ms", "the detector's p50", "its p99"], rows)
        with Processes(folder := Path(tempfile.mkdtemp(dir=root))) as processes:
            errors, n_beats = stimulus_errors_ms(processes, folder, SIZES[0])
    header = ["a stimulus after R, ms", "beats", "stimuli", "late by, median ms", "standard deviation, ms", "worst, ms"]
    spread = float(np.median(errors)), float(errors.std()), float(np.abs(errors).max())
    table(header, [[round(1000 * STIMULUS_AFTER_S), n_beats, len(errors), *spread]])


if __name__ == "__main__":
    main()
