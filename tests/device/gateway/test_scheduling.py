"""Fairness, time-outs and clocks, in simulated time."""

import asyncio
import itertools

import numpy as np
import pytest
from signals import ecg
from simulated import Sink, device

from beatgraph.device import limits
from beatgraph.stream import find_beats

SIGNAL = ecg(seconds=60)[0]
EXPECTED = find_beats(SIGNAL, 360).tolist()


def waits_of(sink, stream):
    """From the packet that decides each beat until the sink has it."""
    beats = sink.events(stream)[1:-1]
    decided = np.array([beat["sample"] + round(360 * beat["delay"]) for beat in beats])
    return [beat["taken_at"] for beat in beats] - (decided // 36 + 1) * 0.1


def test_a_flood_is_kept_while_there_is_room_and_then_loses_its_own_packets_alone(bench, caplog, monkeypatch):
    monkeypatch.setattr(limits, "QUEUED_BYTES", 8 * 2**20)
    bench.seconds_a_sample = 3e-6
    flood = device("flood", np.zeros(600 * 50_000), size=50_000)
    sink = bench.run(device("a", SIGNAL), flood)
    assert sink.samples("a") == EXPECTED
    assert "flood: dropped a packet" in caplog.text
    assert "a: dropped" not in caplog.text
    assert not bench.ok


def test_very_large_packets_lose_nothing_and_hold_up_no_live_stream(bench):
    bench.seconds_a_sample, night = 3e-6, np.tile(SIGNAL, 60)
    sink = bench.run(device("a", SIGNAL), device("night", night, size=len(night) // 3, every_s=0, start_s=5))
    assert sink.samples("night") == find_beats(night, 360).tolist()
    assert 0.005 < waits_of(sink, "a").max() < 0.1
    assert bench.ok


def test_a_live_beat_does_not_queue_behind_a_backlogs_beats(bench):
    night, sinks = np.tile(SIGNAL, 60), [Sink("broker", 0.02)]
    sink = bench.run(device("a", SIGNAL), device("night", night, len(night) // 3, every_s=0, start_s=5), sinks=sinks)
    assert sink.samples("night") == find_beats(night, 360).tolist()
    assert waits_of(sink, "a").max() < 0.1


def test_a_backlog_that_waits_for_a_sink_beside_a_live_stream_is_no_flood(bench, monkeypatch):
    monkeypatch.setattr(limits, "QUEUED_BYTES", 8 * 2**20)
    night = np.tile(SIGNAL, 60)
    sink = bench.run(device("a", SIGNAL), device("night", night, 21_600, every_s=0.5), sinks=[Sink("far", 0.9)])
    assert sink.samples("night") == find_beats(night, 360).tolist()
    assert bench.ok


@pytest.mark.parametrize("size", [360, 216_000])
def test_a_slow_sink_slows_a_backlog_and_loses_nothing(bench, monkeypatch, size):
    monkeypatch.setattr(limits, "QUEUED_EVENTS", 500)
    night = np.tile(SIGNAL, 30)
    sink = bench.run(device("night", night, size, every_s=0), sinks=[Sink("slow", 0.5)])
    assert sink.samples() == find_beats(night, 360).tolist()
    assert bench.ok


def test_streams_are_limited_in_number_and_idle_ones_make_room(bench, caplog):
    devices = device("a", SIGNAL[:3600]), device("b", SIGNAL)
    sink = bench.run(*devices, max_streams=1, idle_seconds=5)
    assert "--max-streams" in caplog.text
    assert sink.samples("a") == find_beats(SIGNAL[:3600], 360).tolist()
    assert 15 < sink.samples("b")[0] / 360 < 17


def test_a_stream_is_called_silent_within_three_seconds_and_not_for_a_pause_of_two(bench):
    sink = bench.run(device("a", SIGNAL[:7200], size=720, every_s=2), lambda _: asyncio.sleep(30))
    (silent,) = (status for status in sink.events(kind="status") if status["state"] == "silent")
    assert 22 < silent["taken_at"] < 23


@pytest.mark.parametrize(("seconds_a_batch", "written"), [(0.3, False), (1.5, True)])
def test_the_spool_is_written_only_for_a_sink_that_is_a_second_late(bench, seconds_a_batch, written):
    sink = bench.run(device("a", SIGNAL), sinks=[Sink("broker", seconds_a_batch, remote=True)])
    assert (sink.samples(), any(bench.spool.glob("spool-*"))) == (EXPECTED, written)


def test_a_burst_of_one_stream_pushes_no_other_out_of_a_stuck_sinks_queue(bench, monkeypatch):
    monkeypatch.setattr(limits, "QUEUED_EVENTS", 200)

    async def unstick(_feed):
        await asyncio.sleep(61)
        stuck.seconds_a_batch = 0

    stuck, healthy, burst = Sink("stuck", 61), Sink("healthy"), np.tile(SIGNAL, 10)
    bench.run(device("a", SIGNAL), device("burst", burst, len(burst), start_s=40), unstick, sinks=[stuck, healthy])
    assert healthy.samples("burst") == find_beats(burst, 360).tolist()
    assert stuck.samples("a") == EXPECTED
    assert 100 < len(stuck.samples("burst")) < 200


@pytest.mark.parametrize("step_s", [86400, -86400])
def test_a_step_of_the_wall_clock_disturbs_neither_intervals_nor_order(bench, step_s):
    """A Pi has no clock battery, so its wall clock leaps when it first hears the time."""

    async def step(_feed):
        await asyncio.sleep(10)
        bench.wall_step_s = step_s

    steady, bench.now = bench.run(device("a", SIGNAL, numbered=False)).events(), 0.0
    stepped = bench.run(device("a", SIGNAL, numbered=False), step, name="another").events()
    assert [beat["sample"] for beat in steady] == EXPECTED
    assert [(beat["sample"], beat["rr"]) for beat in stepped] == [(beat["sample"], beat["rr"]) for beat in steady]
    assert all(a["time"] < b["time"] for a, b in itertools.pairwise(stepped))
    assert stepped[-1]["time"] - steady[-1]["time"] == pytest.approx(max(step_s, 0), abs=0.01)
