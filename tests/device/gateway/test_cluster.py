"""Streams on Ray actors, against the beats of one process."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import two_nodes
from conftest import require
from processes import Mosquitto, Processes, confine_lsl, free_port, get, until
from signals import ecg

from beatgraph.device.lsl.library import pylsl
from beatgraph.stream import Detector, find_beats

pytestmark = pytest.mark.slow
SIGNALS = {f"d{i}": ecg(seconds=60, bpm=60 + 9 * i, seed=i)[0] for i in range(6)}
EXPECTED = {name: [beat.sample for beat in Detector(360).push(samples)] for name, samples in SIGNALS.items()}


def workers_of(gateway):
    return [int(pid) for pid in re.findall(r"as process (\d+)", gateway.err)]


def send_and_kill(gateway, client):
    """Sends the signals in thirds, and kills a worker between them."""
    workers = workers_of(gateway)
    assert len({os.readlink(f"/proc/{pid}/ns/net") for pid in workers}) == len(workers) == 2, gateway.err
    for third, victim in enumerate([*workers, None]):
        for name, samples in SIGNALS.items():
            client.send(name, samples[7200 * third :][:7200], first=7200 * third, size=24)
        if victim:
            os.kill(victim, signal.SIGKILL)
    until(lambda: len(gateway.events()) >= sum(map(len, EXPECTED.values())), lambda: gateway.err)
    printed = {name: [beat["sample"] for beat in gateway.events() if beat["stream"] == name] for name in SIGNALS}
    assert printed == EXPECTED, printed


def killed_workers_lose_no_beat(start, cluster, broker, url):
    port, client, states = free_port(), broker.client("beatgraph/+/beats"), broker.client("beatgraph/gateway/+")
    gateway = start("run", url, "--to", url, "--to", "-", "--web", port, *cluster).says("listening")
    send_and_kill(gateway, client)
    for name, expected in EXPECTED.items():  # a broker may be sent a beat twice
        topic = f"beatgraph/{name}/beats"
        until(lambda t=topic, e=expected: list(dict.fromkeys(beat["sample"] for beat in client.on(t))) == e, topic)
    until(lambda: get(port, "/healthz")[0] == 200, lambda: get(port, "/healthz"))
    frame = json.loads(get(port, "/feed?stream=d4")[1].removeprefix(b"data: "))
    assert ([tile["name"] for tile in frame["tiles"]], frame["detail"]["name"]) == (list(SIGNALS), "d4"), frame
    assert json.loads(get(port, "/page/past?stream=d1")[1])["end"] == len(SIGNALS["d1"])
    assert re.search(rb"beatgraph_packets_total [1-9]", get(port, "/metrics")[1])
    assert gateway.interrupt().err.count("resuming it from its checkpoint") == 2, gateway.err
    assert "process alone" not in gateway.err
    until(lambda: states.messages and b"stopped" in states.messages[-1].payload)
    assert not any(b"dead" in message.payload for message in states.messages)


def beats_flow_while_the_head_stands_still(start, cluster, broker, url):
    shares = "--share", "east/+/ecg", "--share", "west/+/ecg"
    command = "run", f"{url}/+/+/ecg", "--to", f"{url}/out/+", "--name", "site", *shares, *cluster
    gateway = start(*command).says("listening", 2)
    assert "choose another --name" in start(*command).ends(1).err
    gateway.popen.send_signal(signal.SIGSTOP)
    client = broker.client("out/+")
    for ward in ("east", "west", "north"):
        client.publish(f"{ward}/1/ecg", json.dumps({"fs": 360, "n": 0, "samples": SIGNALS["d0"].tolist()}))
    for ward in ("east", "west"):
        until(lambda w=ward: [beat["sample"] for beat in client.on(f"out/{w}%2F1")] == EXPECTED["d0"], ward)
    gateway.popen.send_signal(signal.SIGCONT)
    assert "stopped: 2 packets" in gateway.interrupt().err, gateway.err


def an_undivided_source_says_so_and_runs_on_the_head(start, cluster, broker, url):
    gateway = start("run", f"{url}/$share/group/beatgraph/+/ecg", *cluster).says("process alone").says("listening")
    broker.client().send("d0", SIGNALS["d0"])
    until(lambda: [beat["sample"] for beat in gateway.events()] == EXPECTED["d0"], lambda: gateway.err)
    assert not workers_of(gateway.interrupt())


def a_head_whose_disk_is_full_still_stops(start, cluster, broker, url):
    gateway = start("run", url, "--to", "/dev/full", *cluster).says("listening")
    broker.client().send("d0", SIGNALS["d0"])
    gateway.says("No space left").popen.terminate()
    gateway.ends(1)


def lsl_is_read_on_this_machine_alone(start, cluster, _broker, _url):
    outlet = pylsl().StreamOutlet(pylsl().StreamInfo("chest", "ECG", 1, 360, "double64", "a"))
    gateway = start("run", "lsl://?all", *cluster).says(f"{two_nodes.THERE} gets no share").says("reading")
    outlet.push_chunk(SIGNALS["d0"][:, None].copy())
    until(lambda: [beat["sample"] for beat in gateway.events()] == EXPECTED["d0"], lambda: gateway.err)
    gateway.interrupt()


def on_two_nodes(folder):
    """A cluster takes long to start, so all of these share one."""
    confine_lsl(folder)
    with Processes(folder) as processes:
        cluster = "--cluster", two_nodes.start(processes, tempfile.mkdtemp()), "--spool", folder
        broker = Mosquitto(folder / "broker", ["allow_anonymous true", f"listener 1883 {two_nodes.HERE}"]).start()
        for scene in (
            killed_workers_lose_no_beat,
            beats_flow_while_the_head_stands_still,
            an_undivided_source_says_so_and_runs_on_the_head,
            a_head_whose_disk_is_full_still_stops,
            lsl_is_read_on_this_machine_alone,
        ):
            scene(processes.beatgraph, cluster, broker, f"mqtt://{two_nodes.HERE}")


@pytest.mark.timeout(600)
def test_two_nodes_in_network_namespaces(tmp_path):
    require(two_nodes.can_be_made(), "unshare, nsenter, ip and network namespaces")
    require(Mosquitto.program(), "mosquitto")
    script = "import pathlib, test_cluster; test_cluster.on_two_nodes(pathlib.Path('in').absolute())"
    with tempfile.TemporaryDirectory() as short, Processes(tmp_path) as processes:  # Ray's sockets need a short path
        env = {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path]), "TMPDIR": short}
        env["BEATGRAPH_WEB_TOKEN"] = "a token of some length"
        (tmp_path / "in").mkdir()
        inside = processes.start(*two_nodes.ISOLATED, sys.executable, "-c", script, env=env)
        assert inside.popen.wait() == 0, inside.err
        assert not list(Path(short).glob("beatgraph-*journal*"))  # of unnamed workers


#: Runs a command with loopback as its only network, and with a proxy there that prints each request and passes none on.
_WATCHED = """
import os, socket, subprocess, sys, threading
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
proxy = socket.create_server(("127.0.0.1", 0))
def note():
    while True:
        with proxy.accept()[0] as asker:
            print("REQUEST", asker.recv(999).split(b"\\r")[0].decode(), file=sys.stderr, flush=True)
threading.Thread(target=note, daemon=True).start()
env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
env["http_proxy"] = "http://127.0.0.1:%d" % proxy.getsockname()[1]
sys.exit(subprocess.run(sys.argv[1:], env=env).returncode)
"""


@pytest.fixture
def watched(tmp_path):
    unshare = [require(shutil.which("unshare"), "unshare"), "--map-root-user", "--net"]
    require(shutil.which("ip") and not subprocess.run([*unshare, "true"]).returncode, "ip and a network namespace")
    with Processes(tmp_path) as processes:
        yield lambda *arguments: processes.start(*unshare, sys.executable, "-c", _WATCHED, sys.executable, *arguments)


def test_a_local_cluster_starts_by_itself_and_asks_nobody_where_it_runs(watched, tmp_path):
    np.save(tmp_path / "a.npy", samples := ecg()[0])
    gateway = watched("-m", "beatgraph.cli", "run", "a.npy", "--fs", 360, "--cluster", "local").ends()
    assert [beat["sample"] for beat in gateway.events()] == find_beats(samples, 360).tolist()
    assert "REQUEST" not in gateway.err
    assert "cannot be divided" in gateway.err


def test_the_watch_sees_the_look_up_that_ray_makes_when_left_alone(watched):
    look_up = "from ray._common.usage.usage_lib import get_cloud_from_metadata_requests as ask; ask()"
    assert "REQUEST GET" in watched("-c", look_up).ends().err
