"""Straps that give only intervals, from the radio or a broker to every sink; and lists brought into a history."""

import asyncio
import csv
import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from bluez import MEASUREMENT, Polar, Strap
from nights import T0
from processes import link, until
from simulated import EPOCH, Sink

import beatgraph
from beatgraph.device.ble.heart_rate import measurement_in
from beatgraph.device.errors import BadInputError
from beatgraph.device.mqtt.payloads import Decoder
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.settings import Settings
from beatgraph.device.source import given


def heart(n, mean_s=0.9, seed=0):
    noise = 0.012 * np.random.default_rng(seed).standard_normal(n)
    return np.round(1024 * (mean_s + 0.03 * np.sin(1.4 * np.arange(n)) + noise)) / 1024


def rmssd(rr):
    return 1000 * np.sqrt(np.mean(np.diff(rr) ** 2))


def listed(cli, folder):
    return json.loads(cli("history", folder, "--json")[1])


def strap(rr, quirk="", seed=0):
    """A packet each second, up to 300 ms late, with the intervals that have ended since the last."""
    rng = np.random.default_rng(seed)
    if quirk == "misses beats":
        is_seen = np.arange(len(rr)) % 150 > 5
        rr = np.diff(np.cumsum(rr)[is_seen], prepend=0)
    ends = np.cumsum(rr)

    async def play(feed):
        began = time.monotonic()
        for second in range(1, int(ends[-1]) + 2):
            own = rr[(second - 1 <= ends) & (ends < second)]
            if quirk == "repeats" and not len(own):
                own = rr[ends < second][-1:]
            await asyncio.sleep(began + second + rng.uniform(0, 0.3) - time.monotonic())
            if not (quirk == "loses packets" and second % 200 > 195):
                feed.take("h9", "h9", given(Packet("h9", Chunk(own, arrival=time.monotonic()), signal="intervals")))

    return play


@pytest.mark.parametrize("quirk", ["", "misses beats", "repeats", "loses packets"])
def test_a_straps_night_has_its_true_length_rate_and_rmssd_and_no_pause(bench, cli, tmp_path, quirk):
    rr, sink = heart(500, 1.33 if quirk == "repeats" else 0.9), Sink("sink")
    sink.extras = ("label", "episode", "summary")
    bench.run(strap(rr, quirk), sinks=[sink], history=(folder := tmp_path / "h"), source="ble://")
    [row], [session] = listed(cli, folder), beatgraph.sessions(folder)
    assert (row["ecg"], row["episodes"], session.has_ecg) == (False, 0, False)
    assert (row["seconds"], session.start.timestamp()) == pytest.approx((rr.sum(), EPOCH), abs=7 if quirk else 1.5)
    assert (row["rmssd"], session.beats().hrv()["rmssd"]) == pytest.approx((rmssd(rr), rmssd(rr)), rel=0.05)
    assert row["mean_rate"] == pytest.approx(60 / rr.mean(), rel=0.01)
    assert {(each["type"], each["ecg"]) for each in sink.taken} == {
        (kind, False) for kind in ("beat", "label", "status", "summary")
    }


@pytest.mark.parametrize(("break_s", "n_sessions"), [(0, 1), (90, 1), (200, 2)])
@pytest.mark.parametrize("is_killed", [False, True])
def test_intervals_follow_the_rule_for_breaks_across_a_restart(bench, tmp_path, break_s, n_sessions, is_killed):
    first, second, folder = heart(80), heart(80, 0.7, 1), tmp_path / "h"

    async def until_killed(feed):
        await strap(first)(feed)
        for each in (folder, bench.spool):
            shutil.copytree(each, f"{each}-killed")

    bench.run(until_killed, history=folder, source="ble://")
    for each in (folder, bench.spool) if is_killed else ():
        shutil.rmtree(each)
        shutil.move(f"{each}-killed", each)
    bench.now += break_s
    bench.run(strap(second), history=folder, source="ble://")
    kept = [session.beats().rr for session in beatgraph.sessions(folder)]
    assert len(kept) == n_sessions
    assert [x for x in np.concatenate(kept) if x > 0] == pytest.approx(np.r_[first, second], abs=1e-5)


@pytest.mark.parametrize(("uptime_s", "units_a_second"), [(50, 1), (50, 1000), (2e6, 1000), (50, 10**6)])
def test_the_unit_of_a_boards_stamps_is_worked_out(bench, uptime_s, units_a_second):
    rr, decoder = heart(60), Decoder(Settings())

    async def play(feed):
        for interval, end in zip(rr, np.cumsum(rr), strict=True):
            await asyncio.sleep(interval)
            payload = json.dumps({"rr": [1000 * interval], "t": (uptime_s + end) * units_a_second}).encode()
            feed.take("a", "a", given(decoder.decode("a", payload, time.monotonic())))

    beats = bench.run(play).events()
    assert [beat["time"] - uptime_s for beat in beats] == pytest.approx(np.r_[0, np.cumsum(rr)], abs=0.002)
    assert len({beat["session"] for beat in beats}) == 1


def test_a_measurement_is_read_whatever_its_flags():
    assert measurement_in(bytes.fromhex("1f 2c01 0701 0004 0002 03"))[:2] == (300, True)
    assert measurement_in(bytes.fromhex("1f 2c01 0701 0004 0002 03")).intervals.tolist() == [1.0, 0.5]
    assert (measurement_in(bytes.fromhex("04 3c")).has_contact, measurement_in(b"\0\x3c").has_contact) == (False, None)
    for message, cause in ((b"\x01\x3c", "cut short"), (b"", "cut short")):
        with pytest.raises(BadInputError, match=cause):
            measurement_in(message)
    for rr, cause in (("[0.81]", "seconds"), ("[65535]", "65,000"), ('["a"]', "numbers"), ("[-5]", "0 to")):
        with pytest.raises(BadInputError, match=cause):
            Decoder(Settings()).decode("a", f'{{"rr": {rr}}}'.encode(), 0.0)


def test_an_h9_reaches_the_page_and_the_history_and_an_ecg_is_preferred(bluez, start, port, page, tmp_path):
    h9, h10, rr = *bluez(Strap("Polar H9 1", 1), Polar("Polar H10 2", 2)), heart(300)
    start("run", "ble://")
    until(lambda: h10.n_starts)
    assert h9.n_connections == 0
    gateway = start("run", "ble://H9", "--history", "kept", "--web", port)
    until(lambda: h9.beat([0.9]) or "reading Polar H9" in gateway.err)
    for i, pair in enumerate(rr.reshape(-1, 2)):
        h9.beat(pair, 67 if i % 2 else 300, True if i % 3 else None, has_energy=i % 5 == 0, trails=i % 7 == 0)
    h9.notify(MEASUREMENT, b"\x01")
    until(lambda: len(gateway.events()) > 300)
    page.goto(f"{link(port)}#live")
    page.get_by_text("this strap sends only the intervals").wait_for()
    gateway.says("cut short").interrupt()
    [session] = beatgraph.sessions(tmp_path / "kept")
    assert session.beats().rr[-300:] == pytest.approx(rr, abs=1e-5)
    assert session.beats().hrv()["rmssd"] == pytest.approx(rmssd(rr), rel=0.05)
    start("view", "kept", "--web", port).says("is at")
    page.goto(f"{link(port)}#session=last")
    page.get_by_text("This session has no ECG").wait_for()


def test_a_sensor_that_gives_only_a_rate_is_told_so(bluez, start):
    [sensor] = bluez(Strap("Polar Sense 1", 1))
    gateway = start("run", "ble://")
    until(lambda: sensor.beat([]) or "a heart rate and no intervals" in gateway.err)


def test_intervals_over_mqtt_reach_home_assistant_and_a_list(broker, start, tmp_path):
    outputs = "--to", broker.url, "--home-assistant", "--to", "a.rr", "--to", "-"
    gateway, client, rr = start("run", broker.url, *outputs).says("listening"), broker.client("#"), heart(100)
    for pair, end in zip(rr.reshape(-1, 2), np.cumsum(rr)[1::2], strict=True):
        client.publish("beatgraph/a/ecg", json.dumps({"rr": (1000 * pair).tolist(), "t": T0 + end}))
    until(lambda: len(gateway.events()) == 101)
    until(
        lambda: any(
            b'"heart_rate": 6' in x.payload and b'"ecg": false, "available' in x.payload for x in client.messages
        )
    )
    assert [beat["time"] - T0 for beat in gateway.interrupt().events()] == pytest.approx(
        np.r_[0, np.cumsum(rr)], abs=0.002
    )
    assert np.loadtxt(tmp_path / "a.rr") == pytest.approx(1000 * rr, abs=0.01)


def test_a_folder_of_lists_comes_into_a_history_once_with_the_figures_of_hrv(cli, tmp_path):
    (lists := tmp_path / "lists").mkdir()
    np.savetxt(lists / "night.rr", 1000 * heart(400), "%.2f")
    shutil.copy(Path(__file__).parents[1] / "cases" / "intervals" / "close-dropouts.txt", lists)
    (lists / "broken.rr").write_text("nothing\n")
    for _ in range(2):
        code, _, said = cli("run", lists, "--history", (folder := tmp_path / "kept"), "--person", "Ann")
        assert (code, "broken.rr" in said, "2 of 3 files" in said) == (1, True, True)
    rows = {row["stream"]: row for row in listed(cli, folder)}
    assert (rows["night"]["start"], rows["close-dropouts"]["start"] is None, len(rows)) == (None, False, 2)
    stored = {row["file"]: row for row in csv.DictReader(cli("hrv", folder)[1].splitlines())}
    for path in (lists / "night.rr", lists / "close-dropouts.txt"):
        [direct] = csv.DictReader(cli("hrv", path)[1].splitlines())
        for key in ("rmssd", "sdnn", "coverage", "stop"):
            assert float(stored[path.stem][key]) == pytest.approx(float(direct[key]), abs=0.01)
    night = "--session", rows["night"]["id"]
    assert "has no ECG" in cli("history", folder, *night, "-o", tmp_path / "a.edf")[2]
    assert cli("report", folder, *night, "-o", tmp_path / "a.html")[0] == 0
    assert cli("history", folder, *night, "--split", 100)[0] == 0
    assert sum(len(each.beats()) for each in beatgraph.sessions(folder) if each.stream == "night") == 401
