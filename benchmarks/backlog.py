"""Hours of one device sent at once through a real mosquitto, to a CSV file and the broker, beside live streams."""

import tempfile
import threading
import time
from pathlib import Path

import msgpack
import numpy as np
import psutil
from common import median_and_range, table
from processes import Mosquitto, Processes, until

from beatgraph.device.simulator import recording
from beatgraph.stream import Detector, find_beats

FS, LIVE_SIZE, LIVE_S, N_LIVE = 250, 25, 12, 10
PACKET_S, TRIES = 600, 3


def one_try(folder: Path, n_packets: int) -> list[float]:
    night = np.tile(recording(FS, PACKET_S), n_packets)
    packets = [
        msgpack.packb({"fs": FS, "n": n, "samples": night[n : n + FS * PACKET_S].tolist()})
        for n in range(0, len(night), FS * PACKET_S)
    ]
    signals = [night[41 * i :][: LIVE_S * FS] for i in range(N_LIVE)]
    deciding = [{beat.sample: beat.decided_at // LIVE_SIZE for beat in Detector(FS).push(each)} for each in signals]
    with Processes(folder) as processes:
        broker = Mosquitto(folder / "broker").start()
        processes.callback(broker.close)
        sinks = ["--to", "beats.csv", "--to", broker.url, "--spool", folder]
        gateway = processes.beatgraph("run", broker.url, *sinks).says("listening").says("connected")
        live, device = broker.client([(f"beatgraph/{i}/beats", 1) for i in range(N_LIVE)]), broker.client()
        sender = threading.Timer(2, lambda: [device.publish("beatgraph/night/ecg", packet) for packet in packets])
        sender.start()
        started, sent_at, process, resident = time.monotonic(), {}, psutil.Process(gateway.popen.pid), 0
        for number in range(LIVE_S * FS // LIVE_SIZE):
            time.sleep(max(started + number * LIVE_SIZE / FS - time.monotonic(), 0))
            for i, signal in enumerate(signals):
                fields = {
                    "fs": FS,
                    "n": number * LIVE_SIZE,
                    "samples": signal[number * LIVE_SIZE :][:LIVE_SIZE].tolist(),
                }
                sent_at[i, number] = time.monotonic()
                live.paho.publish(f"beatgraph/{i}/ecg", msgpack.packb(fields), 1)
            resident = max(resident, process.memory_info().rss)
        sender.join()
        expected = len(find_beats(night, FS))
        until(lambda: (folder / "beats.csv").read_text().count("night") >= expected - 1, "the night's beats")
        beats = [(message.timestamp, msgpack.unpackb(message.payload)) for message in live.messages]
        gateway.interrupt()
    delays = [at - sent_at[i := int(beat["stream"]), deciding[i][beat["sample"]]] for at, beat in beats]
    kept = (folder / "beats.csv").read_text().count("night")
    return [expected - kept, resident / 1e6, *np.percentile(delays, [50, 99]) * 1000]


def main() -> None:
    rows = []
    for n_packets in (4, 48):
        tries = []
        for _ in range(TRIES):
            with tempfile.TemporaryDirectory() as folder:
                tries.append(one_try(Path(folder), n_packets))
        cells = map(median_and_range, zip(*tries, strict=True))
        rows.append([n_packets, *cells])
    table(["packets", "beats lost", "most MB", "live p50 ms", "live p99 ms"], rows)


if __name__ == "__main__":
    main()
