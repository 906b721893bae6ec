"""Brokers that refuse, limit or hang up, and a second broker that shares nothing with mosquitto."""

import contextlib
import json
import time

import numpy as np
import pytest
from processes import Link, free_port, get, until
from signals import ecg

from beatgraph.device import limits
from beatgraph.device.errors import BadInputError
from beatgraph.device.mqtt import wire
from beatgraph.device.mqtt.payloads import Decoder
from beatgraph.device.settings import Settings
from beatgraph.stream import find_beats

SIGNAL = ecg(seconds=10)[0]
EXPECTED = find_beats(SIGNAL, 360).tolist()


def distinct(client, device="a"):
    return list(dict.fromkeys(beat["sample"] for beat in client.on(f"beatgraph/{device}/beats")))


class Meddler(Link):
    """Answers some of a client's packets in the broker's place. `answer` gives those bytes, or None."""

    def __init__(self, to_port, answer=lambda kind, body: None, bytes_a_second=None):
        super().__init__(to_port)
        self._answer, self._pace = answer, bytes_a_second

    def _copy(self, source, target):
        with contextlib.suppress(OSError):
            self._meddle(source, target)

    def _meddle(self, source, target):
        if source.getsockname()[1] != self.port:
            while self._pace and (data := source.recv(self._pace // 10)):
                target.sendall(data)
                time.sleep(0.1)
            return super()._copy(source, target)
        with source.makefile("rb") as packets:
            while head := packets.read(2):
                while head[-1] > 127:
                    head += packets.read(1)
                body = packets.read(sum((byte & 127) << 7 * i for i, byte in enumerate(head[1:])))
                answer = self._answer(head[0] >> 4, body)
                target.sendall(head + body) if answer is None else source.sendall(answer)
        return target.close()


@pytest.mark.parametrize("denied", ["beatgraph/b/#", "beatgraph/gateway/#"])
def test_a_broker_that_hangs_up_on_one_topic_gets_the_others(new_broker, start, tmp_path, denied):
    (acl := tmp_path / "acl").write_text(f"topic deny {denied.replace('b/#', 'b/beats')}\ntopic readwrite #\n")
    broker = new_broker("allow_anonymous true", f"acl_file {acl}", "max_queued_messages 0")
    gateway = start("run", broker.url, "--to", broker.url, "--to", "-").says("listening")
    client = broker.client("beatgraph/+/beats")
    for name in "ba":
        client.send(name, SIGNAL)
    until(lambda: distinct(client) == EXPECTED, lambda: gateway.err)
    gateway.has_read(3600, 2)
    assert broker.process.err.count("New client connected") < 12
    assert denied.endswith("gateway/#") or "beatgraph/b/beats" in gateway.err or "Not authorized" in gateway.err


def test_a_rate_limit_loses_no_event(broker, start):
    n_asked = iter(range(10**6))

    def limit(kind, body):
        if kind == 3 and b"/beats" in body and next(n_asked) % 4:
            return b"\x40\x03" + body[2 + body[1] :][:2] + b"\x97"
        return None

    link, client = Meddler(broker.port, limit).mend(), broker.client("beatgraph/+/beats")
    gateway = start("run", broker.url, "--to", link.url).says("listening")
    client.send("a", SIGNAL)
    until(lambda: sorted(distinct(client)) == EXPECTED)
    assert "limits our rate" in gateway.interrupt().err
    link.cut()


def test_a_disconnects_reason_is_named_in_the_log_and_in_the_health(broker, start):
    link, port = Meddler(broker.port, lambda kind, _: b"\xe0\x02\x89\x00" if kind == 8 else None).mend(), free_port()
    start("run", link.url, "--web", port).says("the broker ended the connection: Server busy")
    assert "Server busy" in json.loads(get(port, "/healthz")[1])["problems"][0]
    link.cut()


def test_two_gateways_with_one_name_are_told_so(broker, start):
    first, _ = (start("run", broker.url, "--name", "pi", "--spool", folder) for folder in "ab")
    first.says("the same --name")


@pytest.mark.slow
def test_a_session_with_a_large_packet_waiting_on_a_slow_link_resumes(broker, cli, monkeypatch):
    import beatgraph

    monkeypatch.setattr("beatgraph.device.mqtt.broker._TIMEOUT_S", 1)
    link, client = Meddler(broker.port, bytes_a_second=20_000).mend(), broker.client()
    with beatgraph.listen(link.url) as listener:
        until(
            lambda: client.publish("beatgraph/z/ecg", json.dumps({"fs": 100, "samples": [0] * 400})) or listener.poll()
        )
        link.cut()
        client.send("a", np.tile(SIGNAL, 2), size=7200)
        link.mend()
        assert next(event for event in listener if event["type"] == "beat")["sample"] == EXPECTED[0]
    link.cut()


def test_a_killed_member_of_a_group_leaves_no_session_and_a_split_stream_is_named(broker, start):
    url, client = f"{broker.url}/$share/pis/beatgraph/+/ecg", broker.client()
    first, second = (start("run", url).says("listening") for _ in range(2))
    client.send("b", SIGNAL)
    first.says("another member of the $share group")
    second.kill()
    until(lambda: "closed its connection" in broker.process.err or "Socket error" in broker.process.err)
    client.send("a", SIGNAL)
    until(lambda: [beat["sample"] for beat in first.events() if beat["stream"] == "a"] == EXPECTED)


def test_a_broker_that_allows_only_qos_0_gets_every_event(new_broker, start, tmp_path):
    broker = new_broker("allow_anonymous true", "max_qos 0")
    client = broker.client("beatgraph/+/beats")
    np.save(tmp_path / "a.npy", SIGNAL)
    assert "only QoS 0" in start("run", "a.npy", "--fs", 360, "--to", broker.url).ends().err
    until(lambda: distinct(client) == EXPECTED)


def test_a_huge_packet_is_never_held_whole():
    taken = []
    reader = wire.Reader(4, lambda topic, payload, *_: taken.append((topic, len(payload))), None)
    data = wire.publish("big", bytes(3 * wire.LARGEST_PACKET), False, 1, 4) + wire.publish("next", b"12", False, 2, 4)
    for at in range(0, len(data), 2**20):
        reader.take(data[at : at + 2**20])
    assert taken[1:] == [("next", 2)]
    assert limits.PAYLOAD_BYTES < taken[0][1] < wire.LARGEST_PACKET + 2**20


def test_a_broker_is_told_our_largest_packet(broker, start):
    gateway, client = start("run", broker.url).says("listening"), broker.client()
    for name, size in (("huge", wire.LARGEST_PACKET), ("large", limits.PAYLOAD_BYTES + 1)):
        client.publish(f"beatgraph/{name}/ecg", bytes(size))
    assert "huge" not in gateway.says("beatgraph/large/ecg: it is over the limit").err


def test_a_rate_that_is_nearly_zero_is_refused():
    with pytest.raises(BadInputError, match="`fs`"):
        Decoder(Settings()).decode("a", b'{"fs": 5e-324, "t": 1, "samples": [1]}', 0)
