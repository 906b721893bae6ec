"""A broker with a cloud service's rules, played by a relay in front of mosquitto; and gateways that share a broker."""

import socket
import time

import numpy as np
import pytest
from processes import until
from signals import ecg
from test_brokers import SIGNAL, Meddler, distinct

from beatgraph.stream import find_beats

CONNECT, PUBLISH, WILL, RETAINED_WILL = 1, 3, 0x04, 0x20
NOT_AUTHORIZED = b"\x20\x03\x00\x87\x00"


@pytest.fixture
def relay(broker):
    made = []
    yield lambda answer: made.append(Meddler(broker.port, answer).mend()) or made[-1].url
    for each in made:
        each.cut()


def test_a_broker_that_withholds_its_answers_gets_every_beat_on_one_connection(broker, relay, start, tmp_path):
    """It takes 60 messages and drops the rest, until it is pinged: so the test does not depend on a clock."""
    seen = {"connections": 0, "allowance": 60}

    def answer(kind, _body):
        seen["connections"] += kind == CONNECT
        seen["allowance"] = 60 if kind == 12 else seen["allowance"] - (kind == PUBLISH)
        return b"" if kind == PUBLISH and seen["allowance"] < 0 else None

    np.save(tmp_path / "a.npy", signal := ecg(seconds=200)[0])
    client, expected = broker.client("beatgraph/a/beats"), find_beats(signal, 360).tolist()
    assert "limits our rate" in start("run", "a.npy", "--fs", 360, "--to", relay(answer)).ends().err
    until(lambda: len(distinct(client)) == len(expected))
    assert (distinct(client), seen["connections"]) == (expected, 1)


def test_a_broker_that_is_only_slow_to_answer_gets_each_beat_once(broker, relay, start, tmp_path):
    delays = [1.5]
    np.save(tmp_path / "a.npy", SIGNAL)
    url = relay(lambda kind, body: time.sleep(delays.pop()) if delays and b"/beats" in body else None)
    client, expected = broker.client("beatgraph/a/beats"), find_beats(SIGNAL, 360).tolist()
    start("run", "a.npy", "--fs", 360, "--to", url).ends()
    until(lambda: distinct(client) == expected)
    assert len(client.messages) == len(expected)


@pytest.mark.parametrize(("forbidden", "said"), [(RETAINED_WILL, "no retained messages"), (WILL, "no will")])
def test_a_will_that_is_forbidden_is_not_blamed_on_the_password(broker, relay, start, tmp_path, forbidden, said):
    np.save(tmp_path / "a.npy", SIGNAL)
    url = relay(lambda kind, body: NOT_AUTHORIZED if kind == CONNECT and body[7] & forbidden else None)
    client = broker.client("beatgraph/a/beats")
    err = start("run", "a.npy", "--fs", 360, "--to", url).ends().err
    assert (said in err, "password" in err) == (True, False)
    until(lambda: distinct(client) == find_beats(SIGNAL, 360).tolist())


def test_the_users_client_id_goes_to_the_source_and_the_sink_gets_one_made_from_it(relay, start):
    connections = []
    url = relay(lambda kind, body: connections.append(body) if kind == CONNECT else None)
    start("run", url, "--to", url, "--client-id", "ward7").says("listening").says("connected")
    assert sorted((b"\0\x05ward7" in each, b"\0\x07ward7-2" in each) for each in connections) == [(0, 1), (1, 0)]


def test_two_unnamed_gateways_on_one_host_each_have_a_state_topic(broker, start):
    client, host = broker.client("beatgraph/gateway/#"), socket.gethostname()
    first = start("run", f"{broker.url}/a/+", "--to", broker.url).says("connected")
    start("run", f"{broker.url}/b/+", "--to", broker.url).says("connected")
    first.interrupt()

    def states(name):
        return [event["state"] for event in client.on(f"beatgraph/gateway/{name}")]

    until(lambda: states(host) == ["online", "stopped"])
    assert states(f"{host}-2") == ["online"]
