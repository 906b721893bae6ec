"""A Pi has no clock battery, so its wall clock leaps when it first hears the time."""

import asyncio
import itertools
import types

import pytest
from signals import ecg

from beatgraph.device import gateway
from beatgraph.device.messages import Packet, given
from beatgraph.device.metrics import Metrics
from beatgraph.device.pipeline import Recipe
from beatgraph.device.settings import Settings
from beatgraph.stream import Graph
from beatgraph.stream.clock import Chunk


def beats_with_a_step(step_s, monkeypatch):
    """Twenty seconds of packets with no times of their own, on clocks that the test turns."""
    signal, events, now = ecg(seconds=20)[0], [], 0.0
    clocks = types.SimpleNamespace(monotonic=lambda: now, time=lambda: 1.7e9 + now + step_s * (now > 10))
    monkeypatch.setattr(gateway, "time", clocks)
    monkeypatch.setattr(gateway, "_SWEEP_S", 0)

    async def play():
        nonlocal now
        sink = types.SimpleNamespace(put=events.append)
        feed = gateway.Gateway(Settings(), Recipe(Graph.load("default")), [sink], Metrics(), None)
        for n in range(0, len(signal), 36):
            now = (n + 36) / 360
            feed.take("s", "s", given(Packet("s", Chunk(signal[n : n + 36], arrival=now), 360)))
            await asyncio.sleep(0.001)
        await feed.finish()

    asyncio.run(play())
    return [event.fields for event in events if event.type == "beat"]


@pytest.mark.parametrize("step_s", [86400, -86400])
def test_a_step_disturbs_neither_intervals_nor_order(step_s, monkeypatch):
    steady, stepped = (beats_with_a_step(step, monkeypatch) for step in (0, step_s))
    assert len(steady) > 20
    assert [(beat["sample"], beat["rr"]) for beat in stepped] == [(beat["sample"], beat["rr"]) for beat in steady]
    assert all(a["time"] < b["time"] for a, b in itertools.pairwise(stepped))
    assert stepped[-1]["time"] - steady[-1]["time"] == pytest.approx(max(step_s, 0), abs=0.01)
