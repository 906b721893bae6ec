"""`beatgraph.listen`, in the loops that people have."""

import asyncio
import itertools
import threading

import numpy as np
import pytest
from bluez import Polar
from processes import until
from signals import ecg

import beatgraph

SIGNAL = ecg(seconds=20)[0]


@pytest.fixture
def strap(tmp_path):
    np.save(tmp_path / "strap.npy", SIGNAL)
    return tmp_path / "strap.npy"


def samples(events):
    return [event["sample"] for event in events if event["type"] == "beat"]


def test_a_plain_loop_gets_a_files_events_and_no_type_unasked(strap):
    events = list(beatgraph.listen(strap, fs=360))
    assert samples(events) == beatgraph.find_beats(SIGNAL, 360).tolist()
    assert {event["type"] for event in events} == {"beat", "status"}
    assert [event["rhythm"] for event in events if event["type"] == "status"] == [None, "regular"]
    assert sum(event["type"] == "label" for event in beatgraph.listen(strap, fs=360, labels=True)) == len(
        samples(events)
    )


def test_both_kinds_of_loop_work_inside_a_running_event_loop(strap):
    async def notebook():
        return [event async for event in beatgraph.listen(strap, fs=360)], list(beatgraph.listen(strap, fs=360))

    first, second = asyncio.run(notebook())
    assert first == second != []


def test_a_frame_loop_polls_a_broker_without_waiting(broker):
    client, events = broker.client(), []
    with beatgraph.listen(broker.url) as listener:
        assert listener.poll() == []
        until(
            lambda: (
                client.publish("beatgraph/first/ecg", b'{"fs": 250, "samples": [' + b"0," * 999 + b"0]}")
                or listener.poll()
            )
        )
        client.send("a", SIGNAL)
        until(lambda: events.extend(listener.poll()) or len(samples(events)) >= 20)
    assert samples(events)[:20] == beatgraph.find_beats(SIGNAL, 360)[:20].tolist()


@pytest.mark.parametrize("how", ["for", "async for"])
def test_leaving_the_loop_stops_the_straps_measurement(bluez, how):
    (polar,) = bluez(Polar("Polar H10 1", 1))
    threading.Thread(target=polar.play, args=(ecg(130, 10)[0], range(16)), daemon=True).start()

    async def some():
        async for _ in beatgraph.listen("ble://"):
            break

    if how == "for":
        assert list(itertools.islice(beatgraph.listen("ble://"), 3))
    else:
        asyncio.run(some())
    assert (polar.n_starts, polar.measuring, polar.connected) == (1, False, False)


def test_a_mistake_is_raised_where_the_caller_is(strap):
    with pytest.raises(ValueError, match="cannot read from ftp"):
        beatgraph.listen("ftp://x")
    with pytest.raises(TypeError, match="colour"):
        beatgraph.listen(strap, colour="red")
    with pytest.raises(ValueError, match="give it with fs="):
        next(beatgraph.listen(strap))
