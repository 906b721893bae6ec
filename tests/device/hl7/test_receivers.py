"""Receivers that fail for a while, or for one bed."""

import asyncio

import numpy as np
import pytest
from receivers import receiver
from signals import ecg

from beatgraph.device.hl7 import sink
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Event, RefusedError

INTERNAL = "ERR|||207^Application internal error^HL70357|E"


def rates(*beds):
    fields = {"type": "beat", "rr": 1.0, "heart_rate": 60, "quality": "good", "clock": "unix"}
    return [Event(fields | {"stream": bed, "time": 1.7e9 + i, "id": str(i)}) for i, bed in enumerate(beds)]


async def send(to, events):
    async with to.connect() as connection:
        return await connection.send(events)


@pytest.mark.parametrize("error", [INTERNAL, "ERR|^^^207&Application internal error&HL70357"])
def test_what_meets_an_internal_error_is_sent_again_in_order_under_the_gateways_name(start, tmp_path, error):
    np.save(tmp_path / "a.npy", ecg(250, 20)[0])
    errors = [None, None, error, error, None, error]
    with receiver(lambda _: errors.pop(0) if errors else None) as (url, taken):
        start("run", "a.npy", "--fs", 250, "--to", url, "--name", "ward|7").ends()
    times = [message["OBX.F14"] for message in taken]
    assert (len(times), times) == (19, sorted(set(times)))
    assert {(message["MSH.F4"], message["OBX.F18.R1.C1"]) for message in taken} == {("ward|7", "ward|7")}


def test_a_message_that_is_not_supported_is_not_sent_again():
    with receiver(lambda _: "ERR|||200^Unsupported message type^HL70357|E") as (url, _):
        assert asyncio.run(send(sink.Sink(url, Settings()), rates("a", "a")))[:2] == (0, 2)


def test_a_bed_that_always_breaks_the_receiver_holds_up_the_others_only_for_a_while(monkeypatch):
    with receiver(lambda message: INTERNAL * (message["PV1.F3.R1.C3"] == "bad")) as (url, taken):
        to, events = sink.Sink(url, Settings()), rates("bad", "good", "bad", "good")
        with pytest.raises(RefusedError, match="207"):
            asyncio.run(send(to, events))
        monkeypatch.setattr(sink, "_STUCK_S", 0)
        assert asyncio.run(send(to, events))[:2] == (2, 2)
    assert len(taken) == 2


def test_nothing_is_given_up_while_the_receiver_takes_nothing(monkeypatch):
    monkeypatch.setattr(sink, "_STUCK_S", 0)
    with receiver(lambda _: INTERNAL) as (url, _), pytest.raises(RefusedError):
        asyncio.run(send(sink.Sink(url, Settings()), rates("a", "b")))
