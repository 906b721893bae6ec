"""Streams on Ray actors, against the beats of one process."""

import os
import re
import signal
import sys

import numpy as np
import pytest
from processes import Process, until
from signals import ecg

from beatgraph.stream import Detector, find_beats

#: Keeps Ray on loopback.
CONFINED = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
_TWO_NODES = """
import sys
from ray.cluster_utils import Cluster
node = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "object_store_memory": 100 * 2**20}
cluster = Cluster(initialize_head=True, head_node_args=node | {"include_dashboard": False})
cluster.add_node(**node)
print(cluster.address, flush=True)
try:
    sys.stdin.read()
finally:
    cluster.shutdown()
"""


@pytest.fixture
def two_nodes(tmp_path):
    cluster = Process([sys.executable, "-c", _TWO_NODES], tmp_path / "ray", CONFINED, stdin=-1)
    yield until(lambda: re.search(r"127\.0\.0\.1:\d+\n", cluster.out), lambda: cluster.err)[0].strip()
    cluster.popen.stdin.close()
    cluster.popen.wait(60)


def test_a_killed_worker_resumes_with_no_beat_lost(two_nodes, broker, start):
    import psutil

    gateway = start("run", broker.url, "--cluster", two_nodes, env=CONFINED).says("listening")
    client, signals = broker.client(), {f"d{i}": ecg(seconds=60, bpm=60 + 9 * i, seed=i)[0] for i in range(6)}
    workers = [int(pid) for pid in re.findall(r"as process (\d+)", gateway.err)]
    assert len({psutil.Process(pid).ppid() for pid in workers}) == 2  # one on each node
    for third, victim in enumerate([*workers, None]):
        for name, samples in signals.items():
            client.send(name, samples[7200 * third :][:7200], first=7200 * third, size=10)
        if victim:
            os.kill(victim, signal.SIGKILL)
    expected = {name: [beat.sample for beat in Detector(360).push(samples)] for name, samples in signals.items()}
    until(lambda: len(gateway.events()) >= sum(map(len, expected.values())), lambda: gateway.err)
    assert {name: [b["sample"] for b in gateway.events() if b["stream"] == name] for name in signals} == expected
    assert gateway.interrupt().err.count("resuming it from its checkpoint") == 2


def test_a_local_cluster_starts_by_itself(start, tmp_path):
    np.save(tmp_path / "a.npy", samples := ecg()[0])
    gateway = start("run", "a.npy", "--fs", 360, "--cluster", "local").ends()
    assert [beat["sample"] for beat in gateway.events()] == find_beats(samples, 360).tolist()
