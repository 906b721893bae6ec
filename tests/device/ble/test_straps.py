"""The real bleak, against a simulated BlueZ."""

import asyncio
import csv
import subprocess
import sys

import numpy as np
import pytest
from bluez import BATTERY, MEASUREMENT, Movesense, Polar, Strap
from processes import until
from signals import ecg

import beatgraph
from beatgraph.device.ble import check, link, wearing
from beatgraph.device.ble.heart_rate import measurement_in
from beatgraph.device.ble.numbering import Numbering
from beatgraph.device.ble.radio import Seen
from beatgraph.device.ble.source import Wanted
from beatgraph.device.ble.strap import Frame
from beatgraph.device.errors import BadInputError, UserError
from beatgraph.device.settings import Settings


def beats_of(gateway, strap):
    return [beat for beat in gateway.events() if beat["stream"] == strap.address]


def test_two_straps_are_two_streams_through_lost_and_bad_frames_and_a_drop_out(bluez, start, cli, tmp_path):
    polar, movesense, _ = bluez(Polar("Polar H10 0A1B2C3D", 1), Movesense("Movesense 2233", 2), Polar("Polar H10 9", 3))
    polar.measuring = True  # as a crash leaves it
    (slow, slow_peaks), (fast, fast_peaks) = ecg(130, 41, 60), ecg(250, 16, 90)
    gateway = start("run", f"ble://0a1b2c3d,{movesense.address}", "--record", "raw.csv")
    movesense.play(fast, range(250))
    until(lambda: polar.n_starts)
    polar.play(slow, [*range(20), 19, *range(21, 40)])
    for damaged in (b"", polar.frame(40 * 73, slow[:73])[:-1], polar.frame(10**9, slow[:73])):
        polar.notify(polar.data, damaged)
    gateway.says("ble://AA:BB:CC:00:00:01: a frame", 4)
    polar.measuring = False
    polar.set_connected(False)
    polar.play(slow, range(44, 73))
    polar.notify(BATTERY, bytes([86]))
    polar.notify(polar.data, polar.frame(73 * 73, np.zeros(73)))
    gateway.has_read(74 * 73).has_read(4000).interrupt()

    kept = [peak for peak in slow_peaks if peak // 73 not in (20, 40, 41, 42, 43)]
    assert [beat["sample"] for beat in beats_of(gateway, polar)] == pytest.approx(kept, abs=1)
    assert sum(beat["rr"] is None for beat in beats_of(gateway, polar)) == 3
    assert [beat["sample"] for beat in beats_of(gateway, movesense)] == pytest.approx(fast_peaks, abs=1)
    assert {beat["clock"] for beat in gateway.events()} == {"unix"}
    assert {status["battery"] for status in gateway.events("status")} == {87, 86}
    assert [(each.measuring, each.connected, each.n_connections) for each in (polar, movesense, _)] == [
        (False, False, 2),
        (False, False, 1),
        (False, False, 0),
    ]
    again = [list(csv.DictReader(cli("detect", path)[1].splitlines())) for path in tmp_path.glob("raw*.csv")]
    assert sorted([(int(beat["sample"]), beat["rr"]) for beat in beats] for beats in again) == sorted(
        [(beat["sample"], str(beat["rr"] or "")) for beat in beats_of(gateway, strap)] for strap in (polar, movesense)
    )


def test_of_several_straps_none_is_taken_unasked(bluez, cli):
    straps = bluez(Polar("Polar H10 1", 1), Movesense("Movesense 2", 2))
    code, _, err = cli("run", "ble://")
    listing = cli("sources", "--seconds", 1)[1]
    assert code == 1
    assert all(
        f"ble://{strap.address}" in said and not strap.n_connections for strap in straps for said in (err, listing)
    )


def test_a_gateway_keeps_to_the_straps_that_it_has_used_unless_another_is_named(bluez, start):
    ours, strangers = bluez(Polar("Polar H10 1", 1), Polar("Polar H10 2", 2))
    for source in (f"ble://{ours.address}", "ble://"):
        gateway = start("run", source, "--history", "kept")
        ours.play(ecg(130, 10)[0], range(16))
        gateway.says("reading Polar H10 1").interrupt()
    assert strangers.n_connections == 0


def test_a_strangers_strap_is_not_taken_while_ours_is_out_of_reach():
    ours, strangers = (Seen(f"AA:0{i}", f"Polar H10 {i}", True, None) for i in (1, 2))

    def taken(source, *straps, **settings):
        return Wanted(Settings(source=source, **settings)).among(list(straps))

    assert taken("ble://", strangers) == [strangers]
    Wanted(Settings(source="ble://")).remember(ours)
    assert taken("ble://", strangers) == taken("ble://polar", strangers) == []
    assert taken("ble://polar", strangers, ours) == [ours]
    assert taken("ble://H10 2", strangers, ours) == taken("ble://", strangers, name="another") == [strangers]


def test_the_only_strap_is_taken_even_if_it_is_still_connected(bluez, start):
    polar, *_ = bluez(Polar("Polar H10 1", 1), Strap("A watch", 2), Polar("Polar H9 3", 3))
    polar.connected = True
    gateway = start("run", "ble://")
    polar.play(ecg(130, 10)[0], range(16))
    until(lambda: len(beats_of(gateway, polar)) > 5)


@pytest.mark.parametrize(
    ("strap", "options", "cause"),
    [
        (None, {"adapter": False}, "no Bluetooth adapter"),
        (None, {"powered": False}, "Bluetooth is off"),
        (None, {"allowed": False}, "no permission"),
        (None, {}, "found no strap"),
        (Strap("Polar H7 1", 1), {}, "sends no heart rate"),
        (Polar("Polar H10 1", 1, refusal=10), {}, "refused to start its ECG: the link's MTU"),
        (Polar("Polar H10 1", 1), {}, "sends no ECG"),
        (Polar("Polar H10 1", 1, unpaired="is refused", bond="stale"), {}, "bluetoothctl remove AA:BB:CC:00:00:01"),
        (Polar("Polar H10 1", 1, unpaired="hangs up", bond="stale"), {}, "bluetoothctl remove AA:BB:CC:00:00:01"),
    ],
    ids=range(9),
)
def test_the_doctor_names_the_cause(bluez, monkeypatch, strap, options, cause):
    bluez(*filter(None, [strap]), **options)
    monkeypatch.setattr(link, "_NEVER_S", 0)
    with pytest.raises(UserError, match=cause):
        asyncio.run(check.check(Settings(source="ble://")))


@pytest.mark.parametrize("unpaired", ["refuses", "is refused", "hangs up", "hangs up at once"])
def test_a_strap_that_wants_it_is_paired_and_no_other_device(bluez, start, unpaired):
    (polar,) = bluez(Polar("Polar H10 1", 1, unpaired=unpaired))
    polar.fs = 128.4
    signal, peaks = ecg(polar.fs, 30)
    gateway = start("run", "ble://")
    polar.play(signal, range(50))
    beats = gateway.has_read(50 * 73).events()
    assert (polar.bond, polar.bluez.strangers_accepted) == ("good", [False])
    assert sum(beat["rr"] for beat in beats[1:]) == pytest.approx((peaks[len(beats) - 1] - peaks[0]) / 128.4, abs=0.02)


def test_two_new_straps_are_both_paired_on_their_first_connection(bluez, start):
    straps = bluez(*(Polar(f"Polar H10 {i}", i, unpaired="refuses") for i in (1, 2)))
    gateway = start("run", "ble://?all")
    until(lambda: all(strap.measuring for strap in straps), lambda: gateway.err)
    assert [(strap.bond, strap.n_connections) for strap in straps] == [("good", 1)] * 2


def test_a_link_that_bleak_makes_on_its_second_try_is_kept(bluez, start):
    (polar,) = bluez(Polar("Polar H10 1", 1, bond="good", n_aborts=1))
    gateway = start("run", "ble://")
    polar.play(ecg(130, 10)[0], range(16))
    gateway.has_read(16 * 73)
    assert (polar.n_connections, "bluetoothctl" in gateway.err, "still trying" in gateway.err) == (1, False, False)


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_advice_fits_the_platform(platform):
    code = f"""import asyncio, sys, beatgraph.stream.detector; sys.platform = {platform!r}
from beatgraph.device.ble import pairing, polar, radio
print(radio._CAUSES["POWERED_OFF"], radio._CAUSES["DENIED"], pairing.how_to_forget("a"), polar._REFUSALS[10])
if sys.platform == "darwin": asyncio.run(pairing.pair(None, None))"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "settings" in said
    assert not any(word in said for word in ("rfkill", "bluetoothctl", "group", "/etc"))


def test_a_strap_that_is_taken_off_is_stopped_and_started_again(bluez, monkeypatch):
    (polar,) = bluez(Polar("Polar H10 1", 1))
    monkeypatch.setattr(wearing, "_OFF_AFTER_S", 0)
    with beatgraph.listen("ble://"):
        for flags, measuring in ((0b110, True), (0b100, False), (0b110, True)):
            until(lambda: polar.n_starts)
            polar.notify(MEASUREMENT, bytes([flags, 0]))
            until(lambda measuring=measuring: polar.measuring == measuring)
    assert (polar.n_starts, polar.n_connections, polar.bond) == (2, 1, None)


@pytest.mark.parametrize(
    ("measurement", "stopped"),
    [
        (b"\x16\0", []),
        (b"\x10\x48", []),
        (b"\x11\0\x01", []),
        (b"\x04\x48", range(10, 500)),
        (b"\x10\0", [*range(120, 181), *range(422, 483)]),
    ],
    ids=["contact and no beats", "beats", "a wide rate", "no contact", "no beats, and no word of contact"],
)
def test_no_beats_alone_never_stop_a_strap_for_good(measurement, stopped):
    worn = wearing.Wearing()
    assert [t for t in range(500) if worn.hear(measurement_in(measurement), t) or not worn.should_measure(t)] == list(
        stopped
    )


def test_the_doctor_compiles_nothing_for_a_strap_and_its_trace_holds_no_ecg(bluez, start, tmp_path):
    (polar,) = bluez(Polar("Polar H10 0A1B2C3D", 1, unpaired="is refused"))
    empty = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], str(tmp_path / "cache"))
    doctor = start("doctor", "ble://", "--trace", "trace.txt", env=empty)
    polar.play(np.full(730, 1.234), range(3))
    assert "sends ECG" in doctor.ends().out
    trace = (tmp_path / "trace.txt").read_text()
    assert all(said in trace for said in ("pairing", "writing 02 00", "reply f0 02 00 00", "a frame of 73 samples"))
    assert not any(secret in trace for secret in ("1234", "d2 04", polar.address, "0A1B2C3D"))
    assert not list(tmp_path.rglob("*.nbc"))


def test_without_a_system_bus_only_a_ble_source_fails_the_doctor(cli):
    assert (cli("doctor")[0], cli("doctor", "ble://")[0]) == (0, 1)
    assert "Bluetooth service is not running" in cli("doctor", "ble://")[1]


def test_a_strap_whose_clock_starts_again_is_a_new_run():
    numbering, samples = Numbering(), np.zeros(65)
    assert [numbering.index_of(Frame(samples, t), 130, 0) for t in (100, 100.502, 101.502)] == [0, 65, 195]
    with pytest.raises(BadInputError):
        numbering.index_of(Frame(samples, 3), 130, 2)
    assert (numbering.run, numbering.index_of(Frame(samples, 3.5), 130, 2.5), numbering.run) == (0, 260, 1)
