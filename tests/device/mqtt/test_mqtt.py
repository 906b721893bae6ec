"""The main job through a real broker."""

import json
import re
from signal import SIGHUP

import numpy as np
import pytest
from processes import Link, free_port, get, until
from signals import ecg

from beatgraph.stream import find_beats

on_both_brokers = pytest.mark.parametrize("broker", ["mosquitto", "amqtt"], indirect=True)


def samples_of(beats):
    return [beat["sample"] for beat in beats]


@pytest.fixture
def gateway(broker, start):
    return start("run", broker.url, "--to", broker.url, "--to", "-").says("listening").says("connected")


def finish(gateway, client):
    """Stops the gateway once it has read all that `client` sent, and waits for what it flushes."""
    client.publish("beatgraph/last/ecg", b"the end")
    gateway.says("beatgraph/last/ecg").interrupt()
    until(lambda: any(b'"stopped"' in message.payload for message in client.messages))


def test_a_replayed_record_gives_the_beats_of_find_beats(broker, gateway, start, data, mitdb):
    client = broker.client("beatgraph/#")
    start("replay", data / "mitdb" / "203", "--to", broker.url, "--speed", "inf").ends()
    finish(gateway, client)
    beats = client.on("beatgraph/203/beats")
    assert samples_of(beats) == find_beats(mitdb("203"), 360).tolist()
    assert beats == gateway.events()


@on_both_brokers
def test_each_device_has_its_own_detector_clock_and_encoding(broker, gateway):
    client, t0 = broker.client("beatgraph/#"), 1766300000.0
    slow, fast = ecg(250, 20, 50)[0], ecg(130, 20, 150, seed=1)[0]
    for n in range(20):
        client.send("slow", slow[250 * n :][:250], 250, 250 * n, t0=t0)
        client.send("fast", fast[130 * n :][:130], 130, 5000 + 130 * n, encode=json.dumps)
    finish(gateway, client)
    beats = client.on("beatgraph/slow/beats")
    assert samples_of(beats) == find_beats(slow, 250).tolist()
    assert [beat["time"] - t0 for beat in beats] == pytest.approx(np.array(samples_of(beats)) / 250, abs=0.003)
    assert samples_of(client.on("beatgraph/fast/beats")) == (5000 + find_beats(fast, 130)).tolist()
    as_json = {m.topic: m.payload[:1] == b"{" for m in client.messages if m.topic.endswith("/beats")}
    assert as_json == {"beatgraph/slow/beats": False, "beatgraph/fast/beats": True}


@on_both_brokers
def test_malformed_payloads_are_logged_and_counted_and_disturb_nobody(broker, gateway):
    client, signal = broker.client("beatgraph/#"), ecg(seconds=10)[0]
    bad = [b"\xc1", b"{", b'{"fs": 250}', b'{"fs": -1, "samples": [1]}', b'{"fs": 5, "samples": [1]}', b"[" * 9999]
    for n, payload in enumerate(bad):
        client.send("good", signal[600 * n :][:600], first=600 * n)
        client.publish("beatgraph/bad/ecg", payload)
        client.publish("beatgraph/good/ecg", payload)
    finish(gateway, client)
    assert samples_of(client.on("beatgraph/good/beats")) == find_beats(signal, 360).tolist()
    assert gateway.err.count("beatgraph/bad/ecg: ") == len(bad)
    assert "not valid JSON" in gateway.err
    assert f"{2 * len(bad) + 1} rejected" in gateway.err.splitlines()[-1]


@on_both_brokers
def test_old_samples_that_the_broker_retained_are_passed_over(broker, start):
    client = broker.client("beatgraph/#")
    client.publish("beatgraph/old/ecg", json.dumps({"fs": 360, "samples": ecg()[0].tolist()}), retain=True)
    assert start("run", broker.url).says("retained").interrupt().events() == []


@on_both_brokers
def test_no_beats_and_no_signal_are_different_states_and_are_retained(broker, gateway):
    client, signal = broker.client("beatgraph/+/status"), ecg(seconds=10)[0]
    client.send("strap", np.r_[signal, np.full(1800, signal[-1])], size=5400)
    until(lambda: len(client.on("beatgraph/strap/status")) == 3)
    assert [status["state"] for status in client.on("beatgraph/strap/status")] == ["good", "absent", "silent"]
    latecomer = broker.client("beatgraph/+/status")
    assert until(lambda: latecomer.on("beatgraph/strap/status"))[0]["state"] == "silent"


@on_both_brokers
def test_another_firms_topics_and_fields(broker, start):
    fields = "--field", "samples=data.ecg", "--field", "t=data.ms", "--time-unit", "ms"
    gateway = start("run", f"{broker.url}/ward/#", *fields).says("listening")
    client, signal = broker.client(), ecg(200, 20)[0]
    for n in range(0, len(signal), 20):
        client.publish("ward/3/a", json.dumps({"data": {"ms": 5 * n, "ecg": signal[n : n + 20].tolist()}}))
    client.publish("ward/last", b"")
    beats = gateway.says("ward/last").interrupt().events()
    assert "its times give 200 Hz" in gateway.err
    assert samples_of(beats) == find_beats(signal, 200).tolist()
    assert {beat["stream"] for beat in beats} == {"3/a"}


@on_both_brokers
def test_a_name_cannot_add_a_level_or_a_wildcard_to_a_topic(broker, start, tmp_path):
    client = broker.client("#")
    np.save(tmp_path / "a+b#.npy", ecg(seconds=5)[0])
    start("run", "a+b#.npy", "--fs", 360, "--to", broker.url).ends()
    assert until(lambda: client.on("beatgraph/a%2Bb%23/beats"))[0]["stream"] == "a+b#"


def test_an_absent_broker_is_named_and_tried_again(start):
    url = f"mqtt://127.0.0.1:{free_port()}"
    assert f"{url}: [Errno 111] Connection refused" in start("run", url).says("still trying").interrupt().err


def test_sources_lists_the_live_topics(broker, start, tmp_path):
    client = broker.client()
    client.publish("old", b"1", retain=True)
    sources = start("sources", broker.url, "--seconds", 1)
    until(lambda: client.publish("beatgraph/strap/ecg", b"1") or sources.popen.poll() is not None)
    assert f"{broker.url}/beatgraph/strap/ecg" in sources.ends().out
    assert "/old" not in sources.out


def test_a_shared_subscription_keeps_its_streams_apart(broker, start):
    gateway = start("run", f"{broker.url}/$share/pis/ward/+/raw").says("listening")
    for name in "ab":
        broker.client().publish(f"ward/{name}/raw", json.dumps({"fs": 360, "samples": ecg(seconds=6)[0].tolist()}))
    assert {beat["stream"] for beat in gateway.has_read(2160, 2).events()} == {"a", "b"}


def test_a_file_of_one_stream_keeps_its_owner_whoever_comes_first_after_a_restart(broker, start, tmp_path):
    client, rates = broker.client(), {"slow": 60, "../fast": 120}
    for boot, order in enumerate([["slow"], reversed(rates)]):
        sinks = "--to", "night.rr", "--record", "night.csv", "--to", "-"
        gateway = start("run", f"{broker.url}/#", *sinks).says("listening")
        for name in order:
            samples = ecg(seconds=10, bpm=rates[name])[0] + boot
            client.publish(name, json.dumps({"fs": 360, "n": 0, "samples": samples.tolist()}))
            until(lambda gateway=gateway, name=name: any(beat["stream"] == name for beat in gateway.events()[1:]))
        gateway.interrupt()
    assert "night...%2Ffast.rr" in gateway.err
    assert np.loadtxt(tmp_path / "night.rr") == pytest.approx([1000] * 18, abs=60)
    assert np.loadtxt(tmp_path / "night...%2Ffast.rr") == pytest.approx([500] * 18, abs=30)
    assert re.findall("Hz of (.*)", (tmp_path / "night.csv").read_text()) == ["slow", "slow"]


def health(port):
    status, body, _ = get(port, "/healthz")
    return status, json.loads(body)


def test_a_read_only_account_is_unhealthy_and_its_beats_are_kept(new_broker, start, tmp_path):
    (acl := tmp_path / "acl").write_text("topic read #\ntopic write beatgraph/+/ecg\n")
    broker, port, signal = new_broker("allow_anonymous true", f"acl_file {acl}"), free_port(), ecg(seconds=10)[0]
    gateway = start("run", broker.url, "--to", broker.url, "--to", "-", "--web", port).says("listening")
    client = broker.client("beatgraph/+/beats")
    client.send("a", signal)
    gateway.says("Not authorized").has_read(3600)
    assert health(port)[0] == 503
    assert "Not authorized" in health(port)[1]["problems"][0]
    acl.write_text("topic readwrite #\n")
    broker.process.popen.send_signal(SIGHUP)
    until(lambda: client.on("beatgraph/a/beats") == gateway.events() and health(port)[0] == 200)


def test_a_topic_that_is_refused_is_counted_and_holds_up_no_other(new_broker, start, tmp_path):
    (acl := tmp_path / "acl").write_text("topic deny beatgraph/b/beats\ntopic readwrite #\n")
    broker = new_broker("allow_anonymous true", f"acl_file {acl}")
    gateway = start("run", broker.url, "--to", broker.url, "--to", "-").says("listening")
    client = broker.client("beatgraph/+/beats")
    for name in "ba":
        client.send(name, ecg(seconds=10)[0])
    assert "12 events refused" in gateway.has_read(3600, 2).interrupt(1).err.splitlines()[-1]
    until(lambda: len(client.on("beatgraph/a/beats")) == 12)


def test_a_broker_without_retained_messages_gets_everything_and_is_reported(new_broker, start):
    broker, port = new_broker("allow_anonymous true", "retain_available false"), free_port()
    start("run", broker.url, "--to", broker.url, "--web", port).says("listening").says("no retained messages")
    client = broker.client("beatgraph/a/+")
    client.send("a", ecg(seconds=10)[0])
    until(lambda: len(client.on("beatgraph/a/beats")) == 12 and health(port)[1]["unretained"])
    assert client.on("beatgraph/a/status")
    assert "retained" in health(port)[1]["problems"][0]


@pytest.mark.parametrize("answer", [b"\x20\x02\x00\x01", b""], ids=["refuses", "hangs up"])
def test_a_broker_without_mqtt_5_is_spoken_to_in_3_1_1(broker, start, answer):
    link = Link(broker.port, lambda first: answer if b"MQTT\x05" in first else None).mend()
    start("run", link.url, "--to", link.url).says("listening")
    client = broker.client("beatgraph/a/beats")
    client.send("a", ecg(seconds=10)[0])
    until(lambda: len(client.on("beatgraph/a/beats")) == 12)
    link.cut()
