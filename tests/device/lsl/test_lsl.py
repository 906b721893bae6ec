"""The main job through real LSL streams."""

import os
import re
import sys
import time
import uuid
from collections import Counter
from signal import SIGCONT, SIGKILL, SIGSTOP

import numpy as np
import pytest
from processes import Process, Processes, confine_lsl
from signals import burst_stamps, ecg

from beatgraph.device.lsl.library import pylsl
from beatgraph.stream import find_beats


@pytest.fixture
def name():
    return f"ecg-{uuid.uuid4().hex[:8]}"


def outlet(name, labels=("ECG",), kind="ECG", fs=360, source_id=None):
    info = pylsl().StreamInfo(name, kind, len(labels), fs, "double64", name if source_id is None else source_id)
    info.set_channel_labels(list(labels))
    return pylsl().StreamOutlet(info)


def send(stream, signal, t0, fs=360):
    assert stream.wait_for_consumers(60)
    stream.push_chunk(signal.reshape(len(signal), -1).copy(), (t0 + np.arange(len(signal)) / fs).tolist())


def test_a_replayed_record_gives_the_beats_of_find_beats(start, data, mitdb, name):
    gateway = start("run", f"lsl://{name}")
    start("replay", data / "mitdb" / "119", "--to", f"lsl://{name}", "--speed", 200)
    gateway.has_read(len(mitdb("119")))
    assert [beat["sample"] for beat in gateway.interrupt().events()] == find_beats(mitdb("119"), 360).tolist()


@pytest.mark.slow
def test_a_reader_that_falls_twenty_minutes_behind_a_replay_loses_nothing(start, name, tmp_path):
    signal = np.tile(ecg(seconds=60)[0], 20)
    np.save(tmp_path / "long.npy", signal)
    replay = start("replay", "long.npy", "--fs", 360, "--to", f"lsl://{name}", "--speed", 0)
    gateway = start("run", f"lsl://{name}").says("reading")
    gateway.popen.send_signal(SIGSTOP)
    time.sleep(3)  # a slow machine sends less meanwhile, which only makes it easier
    gateway.popen.send_signal(SIGCONT)
    gateway.has_read(len(signal))
    assert [beat["sample"] for beat in gateway.interrupt().events()] == find_beats(signal, 360).tolist()
    replay.ends()


def test_the_only_stream_with_an_ecg_channel_is_found_whatever_its_type(name, tmp_path, monkeypatch):
    monkeypatch.setenv("LSLAPICFG", os.environ["LSLAPICFG"])  # so that it is put back
    confine_lsl(tmp_path)  # apart from the other tests' outlets
    np.save(tmp_path / "a.npy", (signal := ecg(seconds=10)[0]))
    amplifier = f"""
import sys, time, numpy as np, pylsl
info = pylsl.StreamInfo(sys.argv[1], "EEG", 2, 360, "double64", sys.argv[1])
info.set_channel_labels(["Cz", sys.argv[2]])
(outlet := pylsl.StreamOutlet(info)).wait_for_consumers(600)
outlet.push_chunk(np.c_[np.zeros({len(signal)}), np.load("a.npy")].copy())
time.sleep(600)"""
    with Processes(tmp_path) as own:
        own.start(sys.executable, "-c", amplifier, "cap", "Pz")
        gateway = own.beatgraph("run", "lsl://").says("give lsl://cap and --channel")
        own.start(sys.executable, "-c", amplifier, name, "Ecg1")
        gateway.says(f"reading channel 1 of {name}").has_read(len(signal))
        assert [beat["sample"] for beat in gateway.interrupt().events()] == find_beats(signal, 360).tolist()


def test_markers_and_labels_carry_the_peaks_own_times(start, name):
    lsl, stream, (signal, truth) = pylsl(), outlet(name), ecg(seconds=20)
    start("run", f"lsl://{name}", "--to", f"lsl://{name}-beats", "--labels").says("reading")
    names = {"R": f"{name}-beats", "N": f"{name}-beats-labels"}
    inlets = {mark: lsl.StreamInlet(lsl.resolve_byprop("name", each, timeout=60)[0]) for mark, each in names.items()}
    for inlet in inlets.values():
        inlet.open_stream(60)
    send(stream, np.r_[signal, np.zeros(360)], t0 := lsl.local_clock() - 100)
    for mark, inlet in inlets.items():
        markers, stamps = zip(*(inlet.pull_sample(120) for _ in truth), strict=True)
        assert list(stamps) == pytest.approx(t0 + truth / 360, abs=0.008)
        assert markers[1:] == ([f"{mark} {name}"],) * (len(truth) - 1)
    assert inlets["R"].info().type() == "Markers"


@pytest.mark.parametrize(("url", "channel"), [("lsl://", None), ("lsl://?type=ecg", "1"), ("lsl://{}", "chest")])
def test_a_stream_and_its_channel_are_found_in_several_ways(start, name, url, channel):
    signal, _other = ecg(seconds=10)[0], outlet("eyes", kind="Gaze")
    stream = outlet(name, ["Resp", "Chest" if channel else "ECG"])
    gateway = start("run", url.format(name), *(["--channel", channel] if channel else []))
    send(stream, np.c_[np.zeros(len(signal)), signal], 1000.0)
    gateway.has_read(len(signal))
    assert [beat["sample"] for beat in gateway.interrupt().events()] == find_beats(signal, 360).tolist()


def test_an_absent_or_ambiguous_stream_says_what_was_seen(start, name):
    _streams = outlet(f"{name}-a"), outlet(f"{name}-b")
    start("run", "lsl://nobody").says("found no LSL stream named 'nobody'").says(f"{name}-b").interrupt()
    assert "choose one with lsl://NAME" in start("run", "lsl://").ends(1).err
    assert "ECG" in start("run", f"lsl://{name}-a", "--channel", "V9").ends(1).err
    assert f"lsl://{name}-a" in start("sources").ends().out


def test_an_outlet_that_vanishes_and_returns_is_a_gap(start, name):
    signal, truth = ecg(seconds=30)
    gateway, stream = start("run", f"lsl://{name}"), outlet(name)
    send(stream, signal[:3600], 1000.0)
    n_before = len(gateway.has_read(3600).events())
    del stream
    stream = outlet(name)
    send(stream, signal[7200:], 1020.0)
    gateway.has_read(len(signal))
    beats = gateway.interrupt().events()
    assert [b["sample"] for b in beats] == [*find_beats(signal[:3600], 360), *(7200 + find_beats(signal[7200:], 360))]
    assert n_before > 10
    assert sum(beat["rr"] is None for beat in beats) == 2
    assert beats[-1]["time"] == pytest.approx(1000 + truth[-1] / 360, abs=0.008)


@pytest.mark.parametrize("source_id", ["", "same"], ids=["no source_id", "one, while the first is stalled"])
def test_an_outlet_that_may_be_someone_elses_is_a_new_stream(start, name, source_id, tmp_path):
    np.save(tmp_path / "ann.npy", signal := ecg(seconds=10)[0])
    ann = f"""import numpy, pylsl, time
outlet = pylsl.StreamOutlet(pylsl.StreamInfo("{name}", "ECG", 1, 360, "double64", "{source_id}"))
outlet.wait_for_consumers(100)
outlet.push_chunk(numpy.load("ann.npy")[:, None].copy(), (1000 + numpy.arange(3600) / 360).tolist())
time.sleep(300)"""
    gateway, first = start("run", f"lsl://{name}"), Process([sys.executable, "-c", ann], tmp_path / "ann")
    try:
        gateway.has_read(len(signal))
        first.popen.send_signal(SIGSTOP if source_id else SIGKILL)
        send(bob := outlet(name, source_id=source_id), ecg(seconds=12, bpm=100)[0], 1020.0)
        beats = gateway.says("so it is a new stream").has_read(4320).interrupt().events()
    finally:
        first.kill()
    assert bob
    assert Counter(beat["stream"] for beat in beats) == {name: 12, f"{name}-2": 20}


def test_a_stream_never_moves_to_another_persons_outlet(start, name):
    signal = ecg(seconds=10)[0]
    gateway, ann = start("run", f"lsl://{name}"), outlet(name, source_id="ann")
    send(ann, signal, 1000.0)
    gateway.has_read(len(signal))
    bob = outlet(name, source_id="bob")
    del ann
    gateway.says("may be someone else's")
    assert not bob.have_consumers()
    ann = outlet(name, ["Resp", "ECG"], fs=250, source_id="ann")  # she is back, with other settings
    again = ecg(250, 10)[0]
    send(ann, np.c_[0 * again, again], 1100.0, 250)
    beats = gateway.has_read(len(again)).interrupt().events()
    assert [beat["sample"] for beat in beats] == [*find_beats(signal, 360), *find_beats(again, 250)]


@pytest.mark.parametrize("ids", [("ann", "bob"), ("same", "same")])
def test_outlets_of_one_name_can_be_chosen_among_or_all_taken(start, name, ids):
    signals = ecg(seconds=10)[0], ecg(seconds=12, bpm=100)[0]
    outlets = [outlet(name, source_id=each) for each in ids]
    urls = re.findall(r"(lsl://\S+) for", start("run", f"lsl://{name}").ends(1).err)
    one, both = start("run", urls[1]).says("reading"), start("run", f"lsl://{name}?all").says("reading", 2)
    for each, signal in zip(outlets, signals, strict=True):
        send(each, signal, 1000.0)
    expected = [find_beats(signal, 360).tolist() for signal in signals]
    assert [beat["sample"] for beat in one.has_read(4320).interrupt().events()] == expected[1]
    beats = both.has_read(3600).has_read(4320).interrupt().events()
    names = [f"{name}@{ids[0]}", f"{name}@{ids[1]}{'-2' * (ids[0] == ids[1])}"]
    assert [[beat["sample"] for beat in beats if beat["stream"] == each] for each in names] == expected


def test_a_channels_type_says_that_it_is_the_ecg(start, name):
    signal, info = ecg(seconds=10)[0], pylsl().StreamInfo(name, "EEG", 2, 360, "double64", name)
    info.set_channel_labels(["Cz", "AUX1"])
    info.set_channel_types(["EEG", "ECG"])
    gateway, stream = start("run", f"lsl://{name}"), pylsl().StreamOutlet(info)
    send(stream, np.c_[0 * signal, signal], 1000.0)
    assert [b["sample"] for b in gateway.has_read(3600).interrupt().events()] == find_beats(signal, 360).tolist()


def test_bursts_that_share_their_arrivals_stamp_keep_their_times(start, name):
    signal, truth = ecg(130, 73 * 100 / 130)
    gateway, stream = start("run", f"lsl://{name}"), outlet(name, fs=130)
    assert stream.wait_for_consumers(60)
    stream.push_chunk(signal[:, None].copy(), (1000 + burst_stamps(len(signal), "shared", "uniform")).tolist())
    beats = gateway.has_read(len(signal)).interrupt().events()
    assert [beat["rr"] is None for beat in beats] == [True] + [False] * (len(truth) - 1)
    assert [beat["time"] - 1000 for beat in beats[12:]] == pytest.approx(truth[12:] / 130, abs=0.03)


def test_without_liblsl_the_rest_works_and_the_error_says_what_to_do(start, tmp_path):
    (tmp_path / "liblsl.so").write_text("not a library")
    broken = {"PYLSL_LIB": str(tmp_path / "liblsl.so")}
    assert "deploy/install-liblsl" in start("run", "lsl://", env=broken).ends(1).err
    assert start("demo", "--seconds", 2, "--to", "-", env=broken).ends().events()
