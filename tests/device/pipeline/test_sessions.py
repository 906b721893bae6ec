"""Where a session begins, and that every output follows it."""

import csv
import json
import time
from datetime import datetime

import numpy as np
import pytest
from hearts import baseline, beating
from hl7.client import MLLPClient
from nights import FS, T0, events_of, fields_of, packets, steady
from processes import free_port, until

import beatgraph
from beatgraph.device.hl7.message import Message
from beatgraph.device.hl7.waveforms import Keys, reports_of, waveform_message

SLOW, QUICK = (np.round(1000 * beating(steady(bpm, 21), FS))[: 20 * FS] for bpm in (55, 95))


def sessions_of(*sent):
    events = events_of(*sent, extras=("label", "episode", "summary"))
    assert {event.type for event in events} >= {"beat", "status", "label", "summary"}
    return list(dict.fromkeys(event.fields["session"] for event in events))


ON, NAMED, BY_ID = len(SLOW), {"person": "Ann"}, {"wearer": "one", "has_patient_id": True}


@pytest.mark.parametrize(
    ("both", "later", "n_sessions"),
    [
        pytest.param({}, {"first": ON + 29 * 60 * FS}, 1, id="packets lost for 29 minutes"),
        pytest.param({}, {"first": ON + 31 * 60 * FS}, 2, id="packets lost for 31 minutes"),
        pytest.param({}, {"t0": T0 + 20 + 110}, 1, id="a reboot within two minutes"),
        pytest.param({}, {"t0": T0 + 20 + 130}, 2, id="a reboot after two minutes"),
        pytest.param({}, {"t0": T0 + 300, "first": ON}, 2, id="a sender that pauses, and its count too"),
        pytest.param({"in_order": True}, {"first": ON + 300 * FS}, 2, id="a strap that is handed on"),
        pytest.param(NAMED, {"t0": T0 + 29 * 60}, 1, id="a named person after 29 minutes"),
        pytest.param(NAMED, {"t0": T0 + 31 * 60}, 2, id="a named person after 31 minutes"),
        pytest.param(BY_ID, {"t0": T0 + 29 * 60}, 1, id="a patient ID after 29 minutes"),
        pytest.param(NAMED, {"first": ON, "person": "Bob"}, 2, id="another name"),
        pytest.param({}, {"first": ON, "run": "another lead"}, 1, id="a cut"),
        pytest.param({}, {"first": ON, "wearer": "another patient"}, 2, id="another patient"),
        pytest.param({}, {"t0": T0 + 20, "fs": 2 * FS}, 2, id="another rate"),
        pytest.param({}, {"first": ON, "signal": np.c_[QUICK, QUICK]}, 2, id="more leads"),
        pytest.param({}, {"first": ON, "t0": T0 + 3600, "late_s": -3600}, 1, id="a step of the sender's clock"),
        pytest.param({}, {"late_s": 60}, 1, id="a clock that starts again within two minutes"),
        pytest.param({}, {"late_s": 200}, 2, id="a clock that starts again later"),
    ],
)
def test_what_ends_a_session(both, later, n_sessions):
    assert len(sessions_of(packets(SLOW, **both), packets(**{"signal": QUICK} | both | later))) == n_sessions


def off_the_body(kind, seconds):
    rng, n = np.random.default_rng(seconds), seconds * FS
    hum = 30 * np.sin(2 * np.pi * 50 * np.arange(n) / FS)
    kinds = {"null": np.full(n, np.nan), "flat": np.zeros(n), "faint": rng.normal(0, 3, n)}
    return np.round((kinds | {"hum": hum + rng.normal(0, 5, n), "drift": 10 * baseline(1, n, FS)})[kind])


@pytest.mark.parametrize("kind", ["null", "flat", "faint", "hum", "drift"])
@pytest.mark.parametrize(("seconds", "who", "n_sessions"), [(100, {}, 1), (300, {}, 2), (300, NAMED, 1)])
def test_a_break_counts_although_samples_come_in_it(kind, seconds, who, n_sessions):
    beats = fields_of(events_of(packets(np.r_[SLOW, off_the_body(kind, seconds), QUICK], **who)), "beat")
    before, after = ({x["session"] for x in beats if low < x["time"] - T0 < low + 20} for low in (0, 20 + seconds))
    assert (len(before), len(after), len(before | after)) == (1, 1, n_sessions)


@pytest.mark.parametrize("step_s", [20, 600, 3600, 3e8])
def test_a_step_of_the_senders_clock_is_no_gap_and_no_episode(step_s):
    signal = np.round(1000 * beating(steady(60, 90), FS))
    later = packets(signal[ON:], T0 + step_s, ON, late_s=-step_s)
    events = events_of(packets(signal[:ON]), later, extras=("episode", "page"))
    assert (len({event.fields["session"] for event in events}), fields_of(events, "episode")) == (1, [])
    last = fields_of(events, "page")[-1]["page"]
    assert (last.end, last.stop) == (len(signal), pytest.approx(len(signal) / FS, abs=0.01))


@pytest.mark.parametrize("numbered", [True, False])
def test_one_stamp_in_the_far_future_neither_dates_nor_splits_a_session(numbered):
    for wild in (0, 20):
        sent = list(packets(SLOW))
        sent[wild].chunk.t += 3e8
        for packet in sent if not numbered else ():
            packet.chunk.n = None
        marks = {(event.session.id, round(event.session.date)) for event in events_of(sent)}
        assert [date for _, date in marks] == [T0]


def test_two_boots_of_a_board_with_no_clock_are_two_sessions_and_the_second_is_dated_by_ours():
    first, second = ({event.session for event in events_of(packets(SLOW, late_s=late_s))} for late_s in (0, 500))
    assert {mark.id for mark in first}.isdisjoint(mark.id for mark in second)
    for first_heard in (0, 5 * FS, 40 * FS):
        events = events_of(packets(SLOW), packets(QUICK, first=first_heard, late_s=500))
        assert (len({event.session.id for event in events}), len(fields_of(events, "beat"))) == (2, 18 + 31)
    assert events_of(packets(SLOW), packets(QUICK, late_s=500))[-1].session.date == T0 + 500


def patient_in(pid, key=b"a secret of some length"):
    message = waveform_message("7", 0, T0, FS, np.zeros(9)).replace(b"PID|||replay", b"PID|||" + pid.encode())
    [report] = reports_of(Message(message), Keys(b"salt", key))
    return report.patient, report.person, report.has_patient_id


def test_a_patient_is_a_number_with_its_authority_and_a_placeholder_is_no_id():
    north, south = patient_in("888^^^NORTH"), patient_in("888^^^SOUTH")
    assert (north[0] != south[0], north[1] != south[1], north[2]) == (True, True, True)
    assert patient_in("888^^^NORTH^MR||Doe^Jane") == patient_in("UNKNOWN~888^^^NORTH") == north
    assert patient_in("888^^^NORTH~7^^^SOUTH") == patient_in("7^^^SOUTH~888^^^NORTH")
    for placeholder in (
        "UNKNOWN",
        "Unknown^^^NORTH",
        "N/A",
        "000000",
        '""',
        "?",
        "^^^NORTH",
        "UNKNOWN||UNKNOWN^UNKNOWN",
    ):
        assert patient_in(placeholder) == (None, None, False)
    jane, john = (patient_in(f"UNKNOWN||Doe^{name}") for name in ("Jane", "John"))
    assert (jane[0] != john[0], jane[1:]) == (True, (None, False))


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
