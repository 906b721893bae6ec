"""Episodes and summaries in each sink that can carry them, and in none that did not ask."""

import csv
import json
import math
import re
import shutil
import subprocess
import time
import uuid

import numpy as np
import pytest
from conftest import require
from nights import FS, T0, are_those_of_the_night, night
from processes import free_port, get, until
from receivers import receiver

import beatgraph
from beatgraph.device.lsl.library import pylsl

SIGNAL = night()[0]


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "a.npy", SIGNAL)
    return tmp_path / "a.npy"


def ended(episodes):
    return [each for each in episodes if each["stop"]]


def test_files_and_listen_get_them_only_when_asked(cli, path, tmp_path):
    tables = tmp_path / "a.episodes.csv", tmp_path / "a.summaries.csv"
    plain = cli("run", path, "--fs", FS, "--to", "-", "--to", tables[0], "--to", tables[1], "--history", tmp_path / "h")
    assert {json.loads(line)["type"] for line in plain[1].splitlines()} == {"beat", "status"}
    episodes, summaries = (list(csv.DictReader(each.read_text().splitlines())) for each in tables)
    are_those_of_the_night(row | {key: float(row[key]) for key in ("start", "stop")} for row in ended(episodes))
    assert (len(summaries), float(summaries[1]["heart_rate"])) == (29, pytest.approx(66, abs=1))
    asked = cli("run", path, "--fs", FS, "--episodes", "--summary", 60, "--threshold", "pause=5")[1].splitlines()
    heard = list(beatgraph.listen(path, fs=FS, episodes=True, summary=60, threshold={"pause": 5}))
    assert heard == list(map(json.loads, asked))
    assert [each.get("kind") for each in heard if each["type"] == "episode"] == ["fast", "fast", "slow", "slow"]
    assert [each["stop"] for each in heard if each["type"] == "summary"] == [60, 120, 180, 240]


@pytest.mark.parametrize("flags", [["--threshold", "paws=3"], ["--summary", "0"], ["--home-assistant"]])
def test_a_wrong_flag_is_named(cli, path, flags):
    code, _, err = cli("run", path, "--fs", FS, *flags)
    assert (code > 0, flags[0][2:] in err) == (True, True)


def test_mqtt_gets_json_on_their_own_topics_and_prometheus_the_same_figures(broker, start):
    client, port = broker.client("beatgraph/+/+"), free_port()
    start("run", broker.url, "--to", broker.url, "--episodes", "--summary", 30, "--web", port).says("listening")
    client.send('a"\\', SIGNAL, FS, size=1300, t0=T0)
    until(lambda: len(client.on('beatgraph/a"\\/summary')) == 9)
    assert {each.payload[:1] for each in client.messages if each.topic.endswith(("summary", "episodes"))} == {b"{"}
    are_those_of_the_night(ended(client.on('beatgraph/a"\\/episodes')), T0)

    def figures_while_it_is_live():
        client.send("b", SIGNAL[: 40 * FS], FS, first=40 * FS * len(client.on("beatgraph/b/ecg")), size=40 * FS)
        text = get(port, "/metrics")[1]
        figures = dict(re.findall(r'beatgraph_stream_(\w+){stream="b"} (\S+)', text.decode()))
        return "rmssd_seconds" in figures and (text, figures)

    text, figures = until(figures_while_it_is_live)
    assert float(figures["heart_rate_bpm"]) == pytest.approx(66, abs=3)
    rmssd_ms = pytest.approx(1000 * float(figures["rmssd_seconds"]))
    until(lambda: rmssd_ms in [each["rmssd"] for each in client.on("beatgraph/b/summary")])
    assert b'beatgraph_stream_state{state="good",stream="b"} 1' in text
    subprocess.run([require(shutil.which("promtool"), "promtool"), "check", "metrics"], input=text, check=True)
    until(lambda: b'bpm{stream="b"}' not in get(port, "/metrics")[1])  # once it has fallen silent


def test_home_assistants_messages_never_keep_a_stale_figure(broker, start):
    """`benchmarks/home_assistant.py` tries the real one."""
    client = broker.client("#")
    command = "run", broker.url, "--to", broker.url, "--home-assistant", "--name", "pi"
    gateway = start(*command).says("listening")
    client.send("Ann {{ 1 }}", np.r_[SIGNAL[: 90 * FS], np.zeros(30 * FS)], FS, size=1300)

    def configs():
        return [json.loads(each.payload) for each in list(client.messages) if each.topic.endswith("/config")]

    until(lambda: len(configs()) == 7)
    rate, *_, episodes = configs()
    until(lambda: client.on(rate["state_topic"]) and not client.on(rate["state_topic"])[-1]["available"])
    states = client.on(rate["state_topic"])
    assert {each["device"]["name"] for each in configs()} == {"Ann {{ 1 }}"}
    assert max(each["heart_rate"] or 0 for each in states) == pytest.approx(66, abs=1.5)
    assert {(each["heart_rate"], each["rmssd"]) for each in states if each["signal"] != "good"} == {(None, None)}
    assert client.on(episodes["state_topic"])[0]["event_type"] == "pause"
    assert [each["topic"] for each in rate["availability"]] == ["beatgraph/gateway/pi", rate["state_topic"]]
    client.publish("homeassistant/status", "online")
    until(lambda: len(configs()) == 14)
    gateway.kill()
    until(lambda: client.on("beatgraph/gateway/pi")[-1]["state"] == "dead")


def test_lsl_gets_numbers_episodes_and_the_ecg_with_true_times(broker, start):
    lsl, name, client = pylsl(), uuid.uuid4().hex[:8], broker.client()
    flags = "--to", f"lsl://{name}", "--record", f"lsl://{name}", "--summary", 10, "--episodes"
    start("run", broker.url, *flags).says("listening")
    t0, zero = time.time() - 100, lsl.local_clock() - 100
    client.send("a", SIGNAL[: 10 * FS], FS, t0=t0)
    ecg, numbers, episodes = (
        lsl.StreamInlet(lsl.resolve_byprop("name", f"{name}-{each}", timeout=60)[0])
        for each in ("ecg-a", "hrv-a", "episodes")
    )
    for inlet in (ecg, numbers, episodes):
        inlet.open_stream(60)
    client.send("a", SIGNAL[10 * FS : 90 * FS], FS, 10 * FS, t0=t0)

    def pulled(inlet, through):
        rows = [inlet.pull_sample(60)]
        while rows[-1][1] < zero + through:
            rows.append(inlet.pull_sample(60))
        return rows

    samples, stamps = zip(*pulled(ecg, 90 - 1.5 / FS)[-80 * FS :], strict=True)
    assert np.array_equal(np.ravel(samples), SIGNAL[10 * FS : 90 * FS])
    assert np.abs(np.array(stamps) - zero - np.arange(10 * FS, 90 * FS) / FS).max() < 0.003
    rr, rate, rmssd = pulled(numbers, 40)[-1][0]
    assert (rr, rate, math.isfinite(rmssd)) == (pytest.approx(909, abs=25), pytest.approx(66, abs=1), True)
    assert numbers.info().get_channel_labels() == ["RR", "heart rate", "RMSSD"]
    assert episodes.pull_sample(60) == (["pause a"], pytest.approx(zero + night()[1][0][2], abs=0.02))


def test_hl7_gets_them_as_observations(cli, path):
    with receiver(lambda _: None) as (url, taken):
        assert cli("run", path, "--fs", FS, "--to", url, "--episodes", "--summary", 60)[0] == 0
    told = [{str(row[3][0][0]): str(row[5]) for row in message.segments("OBX")} for message in taken]
    assert [(each["EPISODE"], "STOP" in each) for each in told if "EPISODE" in each] == [
        ("pause", True),
        *((kind, has_ended) for kind in ("fast", "slow") for has_ended in (False, True)),
    ]
    assert sum("RMSSD" in each for each in told) == 4
    assert len({str(message.segment("MSH")[10]) for message in taken}) == len(taken)
