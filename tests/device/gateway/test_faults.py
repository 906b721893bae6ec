"""Real faults, with the beats compared to those of an undisturbed run."""

import json
import os
import resource
import shutil
import socket
import sqlite3
import subprocess
from pathlib import Path

import numpy as np
import pytest
from processes import Link, until
from signals import ecg

from beatgraph.device.errors import UserError
from beatgraph.device.gateway.delivery.spool import Spool
from beatgraph.device.sink import Event
from beatgraph.stream import Detector

SIGNAL = ecg(seconds=60)[0]
#: Without a flush, as when the gateway is still running.
EXPECTED = [beat.sample for beat in Detector(360).push(SIGNAL)]
THIRDS = list(zip(np.split(SIGNAL, 3), (0, 7200, 14400), strict=True))


def distinct(client, device="a"):
    """Delivery is at least once: a reader drops repeats by their id."""
    return [beat["sample"] for beat in {b["id"]: b for b in client.on(f"beatgraph/{device}/beats")}.values()]


def all_arrive(client, expected=EXPECTED, device="a"):
    until(lambda: expected[-1] in distinct(client, device), lambda: distinct(client, device))
    assert distinct(client, device) == expected


def n_spooled(folder):
    try:
        return sum(
            sqlite3.connect(path).execute("SELECT count(*) FROM events").fetchone()[0]
            for path in folder.glob("*.sqlite")
        )
    except sqlite3.OperationalError:  # it is being made
        return 0


def test_a_broker_restart_loses_no_beat(broker, start):
    gateway = start("run", broker.url, "--to", broker.url).says("listening").says("connected")
    client = broker.client("beatgraph/+/beats")
    for signal, first in THIRDS:
        client.send("a", signal, first=first)
        broker.stop()
        until(lambda: not client.paho.is_connected())
        broker.start()
        until(client.paho.is_connected)
    all_arrive(client)
    assert "still trying" in gateway.interrupt().err


def test_a_network_that_drops_loses_no_beat(broker, start):
    link, client = Link(broker.port).mend(), broker.client("beatgraph/+/beats")
    gateway = start("run", link.url, "--to", link.url).says("listening").says("connected")
    client.send("a", THIRDS[0][0])
    link.cut()
    client.send("a", THIRDS[1][0], first=7200)
    gateway.says("still trying", 2)
    link.mend()
    client.send("a", THIRDS[2][0], first=14400)
    all_arrive(client)
    gateway.interrupt()
    link.cut()


def test_beats_for_a_sink_that_is_down_survive_kill_9_and_leave_in_order(broker, start, tmp_path):
    link, client = Link(broker.port), broker.client("beatgraph/+/beats")
    command = "run", broker.url, "--to", link.url, "--to", "-", "--spool", tmp_path / "spool"
    gateway = start(*command).says("listening")
    client.send("a", SIGNAL)
    until(lambda: n_spooled(tmp_path / "spool") > len(EXPECTED))
    gateway.kill()
    assert distinct(client) == []
    link.mend()
    gateway = start(*command)
    all_arrive(client)
    until(lambda: n_spooled(tmp_path / "spool") == 0)
    gateway.interrupt()
    link.cut()


def test_a_full_spool_drops_the_oldest_and_says_how_many(broker, start, tmp_path):
    link, client = Link(broker.port), broker.client()
    gateway = start("run", broker.url, "--to", link.url, "--to", "-", "--spool", "s", "--spool-events", 10).says(
        "listening"
    )
    client.send("a", SIGNAL)
    until(lambda: len(gateway.events()) == len(EXPECTED))
    events = [json.loads(line) for line in gateway.interrupt(1).out.splitlines()]
    assert f"{len(events) - 10} events dropped" in gateway.err.splitlines()[-1]
    assert [event.fields for event in Spool(next(tmp_path.glob("s/*.sqlite")), 10).oldest(99)[0]] == events[-10:]


def test_a_full_disk_and_a_stuck_sink_hold_up_no_other(broker, start):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    with socket.create_server(("127.0.0.1", 0)) as deaf:
        sinks = "--to", "beats.jsonl", "--to", f"hl7://127.0.0.1:{deaf.getsockname()[1]}", "--to", broker.url
        gateway = start("run", broker.url, *sinks, "--spool", "s", preexec_fn=no_room).says("listening")
        client = broker.client("beatgraph/+/beats")
        client.send("a", SIGNAL)
        all_arrive(client)
        gateway.says("beats.jsonl: [Errno 27]").says("cannot spool").interrupt(1)


def test_a_reader_that_stops_reading_holds_up_no_other(broker, start):
    gateway = start("run", broker.url, "--to", "-", "--to", broker.url, stdout=subprocess.PIPE).says("listening")
    client, signal = broker.client("beatgraph/+/beats"), ecg(seconds=600)[0]
    client.send("a", signal, size=3600)
    all_arrive(client, [beat.sample for beat in Detector(360).push(signal)])
    assert "wait in the journal for the next run" in gateway.interrupt(1).err


def test_a_dead_gateway_is_told_from_a_stopped_one(broker, start):
    client = broker.client("beatgraph/gateway/+")

    def states():
        return [event["state"] for event in client.on("beatgraph/gateway/pi")]

    for end, n in (("interrupt", 1), ("kill", 3)):
        gateway = start("run", broker.url, "--to", broker.url, "--name", "pi")
        until(lambda n=n: len(states()) == n)
        getattr(gateway.says("connected"), end)()
    until(lambda: len(states()) == 4)
    assert states() == ["online", "stopped", "online", "dead"]


def test_systemd_hears_that_the_gateway_is_ready_and_alive(start):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0beatgraph-test-{os.getpid()}")
        systemd.settimeout(60)
        demo = start("demo", env={"NOTIFY_SOCKET": f"@beatgraph-test-{os.getpid()}", "WATCHDOG_USEC": "300000"})
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        demo.popen.terminate()
        demo.ends()


def test_a_spool_of_version_1_still_opens(tmp_path):
    """This file is never made again: it stands for what users have stored."""
    path = Path(shutil.copy(Path(__file__).parents[2] / "stored" / "spool-1.sqlite", tmp_path))
    events, _ = Spool(path, 10).oldest(10)
    assert [(event.type, event.encoding, event.location) for event in events] == [
        ("status", "msgpack", ()),
        ("beat", "json", ("ICU", "", "7")),
    ]


def test_a_damaged_spool_is_kept_and_a_newer_one_is_left_alone(tmp_path):
    path = tmp_path / "spool.sqlite"
    path.write_bytes(b"not a database" * 100)
    spool = Spool(path, 10)
    spool.add([Event({"type": "beat"})])
    assert spool.size == 1
    assert path.with_suffix(".damaged").read_bytes().startswith(b"not a database")
    sqlite3.connect(path).execute("PRAGMA user_version = 2")
    with pytest.raises(UserError, match="version 2"):
        Spool(path, 10)
