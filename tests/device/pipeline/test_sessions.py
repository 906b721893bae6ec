"""Where a session begins, and that every output follows it."""

import csv
import json
import time
from datetime import datetime

import numpy as np
import pytest
from hearts import beating
from hl7.client import MLLPClient
from nights import FS, T0, events_of, fields_of, packets, steady
from processes import free_port, until

import beatgraph
from beatgraph.device.hl7.waveforms import waveform_message

SLOW, QUICK = (np.round(1000 * beating(steady(bpm, 21), FS))[: 20 * FS] for bpm in (55, 95))


def sessions_of(*sent):
    events = events_of(*sent, extras=("label", "episode", "summary"))
    assert {event.type for event in events} >= {"beat", "status", "label", "summary"}
    return list(dict.fromkeys(event.fields["session"] for event in events))


@pytest.mark.parametrize(
    ("later", "n_sessions"),
    [
        ({"first": len(SLOW) + 29 * 60 * FS}, 1),
        ({"first": len(SLOW) + 31 * 60 * FS}, 2),
        ({"t0": T0 + 60}, 1),
        ({"t0": T0 + 3600}, 2),
        ({"first": len(SLOW), "run": "another lead"}, 1),
        ({"first": len(SLOW), "wearer": "another patient"}, 2),
    ],
    ids=["a dropout", "a long silence", "a reboot", "a reboot an hour later", "a cut", "another patient"],
)
def test_what_ends_a_session(later, n_sessions):
    assert len(sessions_of(packets(SLOW), packets(QUICK, **later))) == n_sessions


def test_two_streams_and_two_nights_never_share_a_name():
    assert len({sessions_of(packets(SLOW, t0))[0] for t0 in (T0, T0 + 86400)}) == 2
    assert "person" not in fields_of(events_of(packets(SLOW)), "beat")[0]


def admit(client, bed, patient, signal, t0):
    for second in range(len(signal) // FS):
        message = waveform_message(bed, second, t0 + second, FS, signal[second * FS :][:FS] / 1000).decode()
        client.send_message(message.replace("PID|||replay", f"PID|||{patient}^^^Hospital||Doe^Jane"))


def test_a_new_patient_in_a_bed_is_kept_apart_in_every_output_and_followed_only_with_a_key(start, cli, tmp_path):
    (tmp_path / "key").write_text("a secret of some length")
    outputs = "--to", "-", "--to", "a.nn", "--record", "raw.csv", "--history", "kept", "--person-key-file", "key"
    gateway = start("run", f"hl7://127.0.0.1:{(port := free_port())}", *outputs).says("listening")
    with MLLPClient("127.0.0.1", port) as client:
        admit(client, "7", "MRN4711", SLOW, T0)
        admit(client, "7", "MRN4712", QUICK, T0 + 140)
        admit(client, "8", "MRN4711", SLOW, T0 + 200)
    beats = gateway.says("a new session").interrupt().events()
    first, second, moved = dict.fromkeys((beat["stream"], beat["session"], beat["person"]) for beat in beats)
    assert (first[0], second[0], moved[0], first[2] == moved[2] != second[2]) == ("7", "7", "8", True)
    lists = tmp_path / "a.nn", tmp_path / f"a.{second[1]}.nn"
    assert [np.loadtxt(path).mean() for path in lists] == pytest.approx([60_000 / 55, 60_000 / 95], rel=0.01)
    rows = list(csv.DictReader(cli("hrv", tmp_path / "raw.csv")[1].splitlines()))
    assert [float(row["sdnn"]) < 20 for row in rows] == [True, True]
    assert [(each.stream, each.id, each.person) for each in beatgraph.sessions(tmp_path / "kept")] == [
        first,
        second,
        moved,
    ]
    everything = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"MRN47" not in everything
    assert b"Jane" not in everything


def run_with(start, broker, devices, *outputs):
    gateway, client = start("run", broker.url, "--to", "-", *outputs).says("listening"), broker.client()
    for turn, name in enumerate(devices, 1):
        client.send(name, {"slow": SLOW, "quick": QUICK}[name], FS, t0=time.time())
        until(lambda turn=turn: len({beat["stream"] for beat in gateway.events()}) == turn)
    gateway.has_read(len(SLOW), len(devices)).interrupt()


@pytest.mark.parametrize("harm", ["rotated", "zeroed note"])
def test_files_keep_their_person_whoever_sends_first_after_a_restart(start, broker, tmp_path, harm):
    outputs = "--to", "a.rr", "--record", "raw.csv"
    run_with(start, broker, ["slow"], *outputs)
    for name in ("a.rr", "raw.csv") if harm == "rotated" else ():
        (tmp_path / name).rename(tmp_path / f"{name}.1")
    if harm == "zeroed note":
        (tmp_path / ".a.rr.beatgraph").write_bytes(bytes(100))
    run_with(start, broker, ["quick", "slow"], *outputs)
    assert np.loadtxt(tmp_path / "a.rr").min() > 1000
    assert np.loadtxt(tmp_path / "a.quick.rr").max() < 700
    assert np.nanmin(beatgraph.analyze(tmp_path / "raw.csv").rr) > 1


def test_with_two_devices_every_output_goes_to_the_same_one(start, broker, tmp_path):
    """One sends first, and the other has the first beats."""
    gateway = start("run", broker.url, "--to", "-", "--to", "a.nn", "--record", "raw.csv").says("listening")
    client = broker.client()
    client.send("slow", np.zeros(4 * FS), FS)
    until(lambda: (tmp_path / "raw.csv").stat().st_size > 1000)
    client.send("quick", QUICK, FS)
    client.send("slow", SLOW, FS, first=4 * FS)
    gateway.has_read(4 * FS + len(SLOW)).interrupt()
    assert np.loadtxt(tmp_path / "a.nn").min() > 1000
    assert np.nanmin(beatgraph.analyze(tmp_path / "raw.csv").rr) > 1


@pytest.fixture
def recorded(cli, tmp_path):
    """Two runs, of files with dates."""
    for name, signal, t0 in (("a", SLOW, T0), ("b", QUICK, T0 + 100)):
        rows = np.c_[t0 + np.arange(len(signal)) / FS, signal]
        np.savetxt(tmp_path / "in.csv", rows, "%.4f", ",", header="time,ecg", comments="")
        assert cli("run", tmp_path / "in.csv", "--record", tmp_path / "raw.csv", "--to", tmp_path / name)[0] == 0
    return tmp_path / "raw.csv"


def test_a_recording_of_a_file_keeps_its_date(recorded):
    assert [each.date.timestamp() for each in beatgraph.analyze(recorded).sessions] == pytest.approx(
        [T0, T0 + 100], abs=0.01
    )


@pytest.mark.parametrize("number", [b"9234", b"1034", b"1235"])
def test_a_flipped_bit_in_a_samples_number_costs_that_sample(recorded, number):
    whole = beatgraph.analyze(recorded).sample.tolist()
    recorded.write_bytes(recorded.read_bytes().replace(b"\n1234,", b"\n%b," % number, 1))
    assert beatgraph.analyze(recorded).sample.tolist() == whole


def test_zeros_over_the_start_of_a_run_cost_only_themselves(recorded, cli):
    n_beats, content = len(beatgraph.analyze(recorded)), bytearray(recorded.read_bytes())
    at = content.rindex(b"# start") - 2048
    content[at : at + 4096] = bytes(4096)
    recorded.write_bytes(content)
    beats = beatgraph.analyze(recorded)
    assert (len(beats) >= n_beats - 3, len(beats.sessions)) == (True, 2)
    assert "4096 damaged bytes" in cli("detect", recorded)[2]


def test_times_of_day_mean_that_part_of_each_session_also_after_summer_time_ends(berlin, cli, tmp_path):
    starts = [datetime(2026, 10, day, 23, 59, 50).timestamp() for day in (23, 26)]
    rows = np.vstack([np.c_[t0 + np.arange(len(SLOW)) / FS, SLOW] for t0 in starts])
    np.savetxt(tmp_path / "a.csv", rows, "%.4f", ",", header="time,ecg", comments="")
    assert cli("run", tmp_path / "a.csv", "--history", tmp_path / "kept")[0] == 0
    for source in ("a.csv", "kept"):
        flags = "--from", "23:59:55", "--until", "06:00", "-o", tmp_path / "hrv.json"
        assert cli("hrv", tmp_path / source, *flags)[0] == 0
        table = json.loads((tmp_path / "hrv.json").read_text())
        assert [row["date"] for row in table] == ["2026-10-23T23:59:55+02:00", "2026-10-26T23:59:55+01:00"]
        assert [row["stop"] - row["start"] for row in table] == pytest.approx([15, 15], abs=0.02)
