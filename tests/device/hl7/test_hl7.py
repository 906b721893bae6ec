"""The bedside bridge, against python-hl7's MLLP client and parser."""

import contextlib
import socket
from datetime import UTC, datetime

import hl7
import numpy as np
import pytest
from hl7.client import MLLPClient
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import get, until
from receivers import answering
from signals import ecg

from beatgraph.device.errors import BadInputError
from beatgraph.device.hl7.message import Message, acknowledgement
from beatgraph.device.hl7.mllp import Deframer, frame
from beatgraph.device.hl7.waveforms import Keys, reports_of
from beatgraph.stream import find_beats

T0, FS = 1766300000, 250
COUNTS = np.round(1000 * ecg(FS, 20)[0]).astype(int)


def stamp(seconds):
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y%m%d%H%M%S000+0000")


def waveform(second, leads, bed="ICU^^7", patient="MRN4711^^^Hospital||Doe^Jane", modes="", sender="Monitor"):
    rows = [
        f"MSH|^~\\&|{sender}||||{stamp(T0 + second + 1)}||ORU^R01^ORU_R01|{second}|P|2.6|||{modes}",
        f"PID|||{patient}",
        f"PV1||I|{bed}",
        f"OBR|1||1|CONTINUOUS WAVEFORM|||{stamp(T0 + second)}|{stamp(T0 + second + 1)}",
        "OBX|1|NA|150452^MDC_PULS_OXIM_PLETH^MDC|1.3.1.150452|1^2^3",
        "OBX|2|NM|0^MDC_ATTR_SAMP_RATE^MDC|1.3.1.150452.1|60",
    ]
    for i, (lead, counts) in enumerate(leads.items()):
        rows += [
            f"OBX|3|NA|13133{i}^MDC_ECG_ELEC_POTL_{lead}^MDC|1.7.6.{i}|"
            + "^".join(map(str, counts[second * FS :][:FS])),
            f"OBX|4|NM|0^MDC_ATTR_SAMP_RATE^MDC|1.7.6.{i}.1|{FS}",
            f"OBX|5|NM|2327^MDC_ATTR_NU_MSMT_RES^MDC|1.7.6.{i}.2|0.001",
            f"OBX|6|NM|262196^MDC_EVT_INOP^MDC|1.7.6.{i}.3|32767",
        ]
    return "\r".join(rows) + "\r"


@pytest.fixture
def bridge(start, port):
    return start("run", f"hl7://127.0.0.1:{port}").says("listening")


def ask(client, message):
    answer = hl7.parse(client.send_message(message).strip(b"\x0b\x1c\r").decode()).segment("MSA")
    return str(answer[1]), str(answer[2])


def beats_of(bridge, stream):
    return [beat for beat in bridge.events() if beat["stream"] == stream]


def test_each_bed_is_a_stream_of_lead_ii_or_the_lead_there_is(bridge, port):
    other = np.round(1000 * ecg(FS, 20, 100, seed=3)[0]).astype(int)
    with MLLPClient("127.0.0.1", port) as one, MLLPClient("127.0.0.1", port) as two:
        for second in range(20):
            for _ in range(2):  # as when an acknowledgement was lost
                assert ask(one, waveform(second, {"I": other, "II": COUNTS})) == ("AA", str(second))
            assert ask(one, waveform(second, {})) == ("AA", str(second))
            assert ask(two, waveform(second, {"V5": other}, "ICU^^8", modes="AL|NE")) == ("CA", str(second))
    beats = beats_of(bridge.interrupt(), "ICU-7")
    assert [beat["sample"] for beat in beats] == find_beats(COUNTS, FS).tolist()
    assert [beat["time"] - T0 for beat in beats] == pytest.approx(find_beats(COUNTS, FS) / FS, abs=0.003)
    assert [beat["sample"] for beat in beats_of(bridge, "ICU-8")] == find_beats(other, FS).tolist()


def test_invalid_samples_and_a_new_patient_break_the_intervals_and_nobody_is_named(bridge, port):
    counts = COUNTS.copy()
    counts[1300:1500] = 32767
    with MLLPClient("127.0.0.1", port) as client:
        for second in range(20):
            ask(client, waveform(second, {"II": counts}, **({"patient": "MRN4712||Roe^Jo"} if second >= 12 else {})))
        assert ask(client, waveform(0, {"II": ["Doe"]}))[0] == "AE"
    assert [int(b["time"] - T0) for b in bridge.interrupt().events() if b["rr"] is None] == [0, 6, 12]
    assert "not a number" in bridge.err
    assert not any(word in bridge.out + bridge.err for word in ("MRN", "Doe", "Roe"))


def test_frames_may_be_split_and_joined_and_an_endless_one_is_refused(bridge, port):
    stream = b"noise" + b"".join(frame(waveform(second, {"II": COUNTS}).encode()) for second in range(20))
    with socket.create_connection(("127.0.0.1", port)) as monitor:
        with socket.create_connection(("127.0.0.1", port)) as babbler, contextlib.suppress(ConnectionError):
            babbler.sendall(b"\x0b" + bytes(5 * 2**20))
        for start in range(0, len(stream), 3001):
            monitor.sendall(stream[start : start + 3001])
        answers = b""
        while answers.count(b"MSA|AA") < 20:
            answers += monitor.recv(9999)
    bridge.says("limit of 4194304 bytes").interrupt()
    assert [beat["sample"] for beat in bridge.events()] == find_beats(COUNTS, FS).tolist()


def test_replay_plays_a_monitor_and_a_ward_is_bridged_to_mqtt(start, port, broker, tmp_path):
    client, url = broker.client("beatgraph/+/beats"), f"hl7://127.0.0.1:{port}"
    np.save(tmp_path / "ann.npy", COUNTS / 1000)
    bridge = start("run", url, "--to", broker.url).says("listening")
    start("replay", "ann.npy", "--fs", FS, "--to", f"{url}/bed1", "--speed", "inf").ends()
    bridge.interrupt()
    expected = find_beats(COUNTS, FS).tolist()
    until(lambda: len(client.on("beatgraph/bed1/beats")) == len(expected))
    assert [beat["sample"] for beat in client.on("beatgraph/bed1/beats")] == expected


OTHER = np.round(1000 * ecg(FS, 20, 100, seed=3)[0]).astype(int)
NOBODY = "^^^Hospital^PI||^^^^^^L"
BEATS, OTHER_BEATS = (find_beats(counts, FS).tolist() for counts in (COUNTS, OTHER))


def streams_of(bridge):
    events = bridge.interrupt().events()
    return {name: [b["sample"] for b in events if b["stream"] == name] for name in {b["stream"] for b in events}}


@pytest.mark.parametrize(
    ("senders", "patients", "shared", "second"),
    [
        (["M^00A1^EUI-64", "M^00A2^EUI-64"], [NOBODY] * 2, False, "ICU-7@00A2"),
        (["M^00A1^EUI-64", "M^00A2^EUI-64"], [""] * 2, True, "ICU-7@00A2"),
        (["M", "M"], [NOBODY] * 2, False, "ICU-7@127.0.0.1"),
        (["Hub^00A1^EUI-64"] * 2, ["1||Doe", "2||Roe"], True, "ICU-7@00A1"),
    ],
    ids=["two devices", "two devices on one line", "two lines", "two patients"],
)
def test_two_people_with_one_bed_number_are_kept_apart(bridge, port, senders, patients, shared, second):
    with MLLPClient("127.0.0.1", port) as one, MLLPClient("127.0.0.1", port) as two:
        for at in range(20):
            ask(one, waveform(at, {"II": COUNTS}, patient=patients[0], sender=senders[0]))
            ask(one if shared else two, waveform(at, {"II": OTHER}, patient=patients[1], sender=senders[1]))
    assert streams_of(bridge) == {"ICU-7": BEATS, second: OTHER_BEATS}
    assert bridge.err.count("kept apart") == 1


def test_a_monitor_that_connects_for_each_message_keeps_its_stream(bridge, port):
    for at in range(20):
        with socket.create_connection(("127.0.0.1", port)) as monitor:
            monitor.sendall(frame(waveform(at, {"II": COUNTS}, patient=NOBODY).encode()))
            monitor.shutdown(socket.SHUT_WR)
            while monitor.recv(999):
                pass
    assert streams_of(bridge) == {"ICU-7": BEATS}


@pytest.mark.parametrize(
    ("flags", "leads"), [([], "V1 II"), ([], "II V1"), (["--channel", "V1"], "II V1"), ([], "V1 I")]
)
def test_leads_in_separate_messages_give_one_lead(start, port, flags, leads):
    bridge = start("run", f"hl7://127.0.0.1:{port}", *flags).says("listening")
    chosen = "V1" if flags or "II" not in leads else "II"
    with MLLPClient("127.0.0.1", port) as client:
        for at in range(20):
            for lead in leads.split():
                assert ask(client, waveform(at, {lead: COUNTS if lead == chosen else OTHER}))[0] == "AA"
    assert streams_of(bridge) == {"ICU-7": BEATS}


def coded(second, code, unit=""):
    """With a sample period for its rate, and no end time."""
    rows = waveform(second, {}).split("\r")[:3] + [f"OBR|1||1||||{stamp(T0 + second)}"]
    rows += [f"OBX|1|NA|{code}|1.1|{'^'.join(map(str, COUNTS[second * FS :][:FS]))}|{unit}"]
    return "\r".join([*rows, "OBX|2|NM|67981^MDC_ATTR_TIME_PD_SAMP^MDC|1.1.1|4|ms^ms^UCUM", ""])


@pytest.mark.parametrize(
    ("code", "unit", "flags"),
    [("131330^^MDC", "", []), ("131389", "", []), ("27^^CAPSULE", "uV^uV^UCUM", []), ("9^^ACME", "", ["--channel", 9])],
)
def test_a_lead_may_be_known_by_its_code(start, port, code, unit, flags):
    bridge = start("run", f"hl7://127.0.0.1:{port}", *flags).says("listening")
    with MLLPClient("127.0.0.1", port) as client:
        for at in range(20):
            ask(client, coded(at, code, unit))
    assert streams_of(bridge) == {"ICU-7": BEATS}


def test_waveforms_without_a_known_ecg_are_listed_once(bridge, port):
    with MLLPClient("127.0.0.1", port) as client:
        for at in range(6):
            ask(client, coded(at, "9^^ACME" if at % 2 else "151780^MDC_IMPED_TTHOR^MDC", "uV" * (1 - at % 2)))
            if at == 3:
                bridge.says("--channel")
    assert streams_of(bridge) == {}
    assert bridge.err.count("151780 (MDC_IMPED_TTHOR), 9 (ACME)") == 1


@contextlib.contextmanager
def receiver(code, closes=False):
    """Gives its address, and the messages that it gets."""
    received = []

    def answer_for(message):
        received.append(message)
        return str(message.create_ack(code))

    with answering(answer_for, closes) as url:
        yield url, received


def test_a_missing_or_doubtful_rate_is_marked_even_for_a_receiver_that_closes_after_each_answer(start, tmp_path):
    signal = ecg(FS, 30)[0]
    signal[10 * FS :] += 0.33 * np.random.default_rng(0).standard_normal(20 * FS)
    np.save(tmp_path / "a.npy", np.r_[signal, np.zeros(5 * FS)])
    with receiver("CA", closes=True) as (url, received):
        assert "still trying" not in start("run", "a.npy", "--fs", FS, "--to", url).ends().err
    told = [(bool(m["OBX.F5"]), m["OBX.F8"], m["OBX.F11"]) for m in received]
    assert (told[0], told[-1]) == ((True, "", "R"), (False, "NAV", "X"))
    assert set(told) == {(True, "", "R"), (True, "QUES", "R"), (False, "NAV", "X")}
    assert len({m["MSH.F10"] for m in received}) == len(received)


def test_heart_rate_goes_out_as_an_observation_of_the_profile(start, tmp_path):
    np.save(tmp_path / "a|b.npy", COUNTS)
    with receiver("CA") as (url, received):
        start("run", "a|b.npy", "--fs", FS, "--to", url).ends()
    assert len(received) == 19
    assert {(m["MSH.F9.R1.C2"], m["OBX.F3.R1.C2"], m["PV1.F3.R1.C3"]) for m in received} == {
        ("R01", "MDC_ECG_HEART_RATE", "a|b")
    }
    assert [float(message["OBX.F5"]) for message in received] == pytest.approx([72] * 19, abs=3)
    places = "MSH.F15", "MSH.F16", "MSH.F18", "MSH.F21.R1.C3", "PID.F3.R1.C5", "PID.F5.R1.C7"
    assert [received[0][place] for place in places] == [
        "AL",
        "NE",
        "UNICODE UTF-8",
        "1.3.6.1.4.1.19376.1.6.1.1.1",
        "PI",
        "U",
    ]


def test_labels_go_out_as_observations_with_local_codes(start, tmp_path):
    np.save(tmp_path / "a.npy", COUNTS)
    with receiver("CA") as (url, received):
        labels = start("run", "a.npy", "--fs", FS, "--labels", "--to", url, "--to", "-").ends().events("label")
    told = [message.segments("OBX") for message in received if message["OBX.F3.R1.C1"] == "KIND"]
    assert [str(rows[0][5]) for rows in told] == ["N"] * len(BEATS)
    intervals = [1000 * label["nn"] for label in labels if label["nn"]]
    assert [float(str(rows[1][5])) for rows in told if len(rows) > 1] == pytest.approx(intervals, abs=0.06)
    assert len(intervals) > 15


@pytest.mark.parametrize("code", ["AR", "AE"])
def test_a_refused_heart_rate_is_counted_logged_and_unhealthy(start, port, code):
    with receiver(code) as (url, _):
        demo = start("demo", "--to", url, "--web", port).says(f"refused a heart rate with {code}")
        status, health, _ = get(port, "/healthz")
        assert (status, code.encode() in health) == (503, True)
        assert "events refused" in demo.interrupt(1).err.splitlines()[-1]


@given(st.lists(st.binary().map(lambda b: b.translate(None, b"\x0b\x1c"))), st.integers(1, 30))
def test_any_cut_of_the_bytes_gives_the_same_frames(contents, size):
    stream, deframer = b"".join(map(frame, contents)), Deframer()
    assert [each for i in range(0, len(stream), size) for each in deframer.feed(stream[i : i + size])] == contents


_PIECES = st.sampled_from(
    [b"|", b"^", b"\r", b"\\", b"&", b"~", b"", b"nan", b"1e999", b"-", b"0", b"MSH", b"\xff", b"99"]
)


@settings(max_examples=1500)
@given(st.lists(st.tuples(st.integers(0, 520), st.integers(0, 12), _PIECES | st.binary(max_size=3)), max_size=5))
def test_a_mangled_message_is_read_or_refused_and_can_be_answered(changes):
    content, message = waveform(0, {"II": [1, 2, 3]}).encode(), None
    for at, length, piece in changes:
        content = content[:at] + piece + content[at + length :]
    try:
        message = Message(content)
        for report in reports_of(message, Keys(b"salt")):
            assert isinstance(report.device, str)
            assert all(w.chunk(None, 0.0)[1] > 0 for w in report.waveforms if w.lead or w.is_unnamed_voltage)
    except BadInputError as problem:
        answer = acknowledgement(message, str(problem))
        assert answer is None or Message(answer).get("MSA", 1) in ("AE", "AR", "CE", "CR")
