"""A gateway goes on where it stopped, and a backlog loses nothing. Against a real broker."""

import asyncio
import csv
import shutil
import signal
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
from nights import FS, T0, live, night
from processes import Link, until
from signals import ecg
from simulated import EPOCH, Sink, device

import beatgraph
from beatgraph.device.errors import UserError
from beatgraph.device.files import sink as files
from beatgraph.device.gateway.delivery.spool import Spool
from beatgraph.device.gateway.restart import resume
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Event
from beatgraph.device.source import given
from beatgraph.stream import Detector, find_beats
from beatgraph.web.roll import Roll

SIGNAL, TRUTH = ecg(seconds=60, noise=0.05)
EXPECTED = Detector(360).push(SIGNAL)
# Just after a peak, when its beat is still undecided; and in the middle of one.
CUTS = [0, TRUTH[15] + 10, TRUTH[30], TRUTH[50] + 12, len(SIGNAL)]
STORED = Path(__file__).parents[2] / "stored"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["SIGTERM", "kill -9"])
def test_no_beat_and_no_interval_is_lost_across_restarts(broker, start, tmp_path, how):
    command, client = (
        ("run", broker.url, "--to", "beats.csv", "--to", "a.rr", "--to", "-"),
        broker.client(),
    )
    gateway = start(*command).says("listening")
    for turn, (first, stop) in enumerate(zip(CUTS, CUTS[1:], strict=False)):
        client.send("a", SIGNAL[first:stop], first=int(first), t0=T0)
        if turn % 2:  # otherwise it is stopped in the middle of its work
            gateway.has_read(stop)
        gateway.popen.send_signal(how)
        gateway.popen.wait()
        gateway = start(*command).says("listening")
    until(lambda: str(EXPECTED[-1].sample) in [row["sample"] for row in rows_of(tmp_path / "beats.csv")])
    rows = rows_of(tmp_path / "beats.csv")
    distinct = list({row["id"]: row for row in rows}.values())
    assert [int(row["sample"]) for row in distinct] == pytest.approx([beat.sample for beat in EXPECTED], abs=2)
    assert [float(row["rr"]) for row in distinct[1:]] == pytest.approx([beat.rr for beat in EXPECTED[1:]], abs=0.006)
    assert how == signal.SIGKILL or rows == distinct
    until(lambda: len(np.loadtxt(tmp_path / "a.rr")) >= len(EXPECTED) - 1)
    assert np.loadtxt(tmp_path / "a.rr") == pytest.approx([1000 * beat.rr for beat in EXPECTED[1:]], abs=6)


def test_a_list_of_intervals_gets_no_repeat_however_much_was_written_before_a_kill(tmp_path):
    def send(events):
        asyncio.run(files.Sink(str(path), Settings(source="ble://"))._send(events))

    path, beats = (
        tmp_path / "a.rr",
        [{"type": "beat", "stream": "a", "time": i, "rr": 0.8 + i / 1000} for i in range(9)],
    )
    for size in (0, 7, 17, 35, 63):
        path.unlink(missing_ok=True)
        send([Event(beat) for beat in beats])
        path.write_bytes(path.read_bytes()[:size])
        send([Event(beat, replayed=True) for beat in beats])
        assert np.loadtxt(path).tolist() == list(range(800, 809))


def test_packets_that_the_broker_did_not_keep_are_reported(new_broker, start):
    broker = new_broker("allow_anonymous true", "max_queued_messages 20")
    command, client = ("run", broker.url, "--name", "pi"), broker.client()
    start(*command).says("listening").interrupt()
    client.send("a", SIGNAL[:7200])
    gateway = start(*command).says("listening")
    until(gateway.events)
    client.send("a", SIGNAL[7200:9000], first=7200, size=360)
    assert "max_queued_messages" in gateway.says("a gap of 1").err


def test_two_gateways_cannot_share_a_name(broker, start):
    start("run", broker.url, "--name", "pi").says("listening")
    assert "another --name" in start("run", broker.url, "--name", "pi").ends(1).err


def test_eight_hours_sent_at_once_are_all_kept(broker, start, tmp_path):
    gateway = start("run", broker.url, "--to", "beats.csv", "--to", "-").says("listening")
    client, piece = broker.client(), ecg(250, 600)[0].astype("<f4")
    for i in range(48):
        fields = {"fs": 250, "n": i * len(piece), "dtype": "f4", "samples": piece.tobytes()}
        client.publish("beatgraph/night/ecg", msgpack.packb(fields))
    until(lambda: f"silent{48 * len(piece)}@" in gateway.out[-300:])
    gateway.interrupt()
    assert [int(row["sample"]) for row in rows_of(tmp_path / "beats.csv")] == find_beats(
        np.tile(piece, 48), 250
    ).tolist()


def test_the_journal_stays_small(bench, monkeypatch):
    monkeypatch.setattr(resume, "_BYTES_A_STREAM", 100_000)
    sizes = []

    async def play(feed):
        for minute in range(4):
            await device("a", SIGNAL, start_s=60 * minute, numbered=False)(feed)
            sizes.append(sum(path.stat().st_size for path in bench.spool.rglob("*.msgpack")))

    bench.run(play, name="pi")
    assert 0 < min(sizes) < max(sizes) < 250_000


def plant(bench, name):
    """A released gateway's journal, which is never made again. It had got the first 20 s of SIGNAL."""
    bench.run(name="pi")
    (folder,) = bench.spool.glob("journal-*")
    for path in folder.glob("*.msgpack"):
        path.unlink()
    return Path(shutil.copy(STORED / name, folder / f"{1:016}.msgpack"))


@pytest.fixture
def stored(bench):
    return plant(bench, "journal-1.msgpack")


def test_a_stopped_gateways_journal_of_version_1_keeps_its_leads_rate_labels_and_how_packets_are_numbered(bench):
    plant(bench, "journal-1-stopped.msgpack")
    leads, sink = np.c_[SIGNAL, -SIGNAL], Sink("sink")
    sink.extras = ["label"]

    async def play(feed):
        for n in range(7200, len(SIGNAL), 36):
            feed.take("a", "a", given(Packet("a", Chunk(leads[n : n + 36], n // 36, 5000 + n / 0.36), 360)))

    beats = bench.run(play, sinks=[sink], name="pi").events()
    assert [beat["sample"] for beat in beats] == pytest.approx(TRUTH[TRUTH > 7200], abs=2)
    assert [beat["time"] for beat in beats] == pytest.approx(5 + TRUTH[TRUTH > 7200] / 360, abs=0.01)
    assert beats[0]["heart_rate"] == pytest.approx(72, abs=2)
    assert all(label["nn"] for label in sink.events(kind="label"))


def test_a_journal_of_version_1_still_resumes_even_with_a_torn_end(bench, stored):
    stored.write_bytes(stored.read_bytes() + b"\x94\x01\xa3jo")
    beats = bench.run(device("a", SIGNAL[7200:], numbered=False), name="pi").events()
    assert [beat["sample"] for beat in beats] == pytest.approx(TRUTH[TRUTH > 7150], abs=2)
    assert all(beat["rr"] for beat in beats)


@pytest.mark.parametrize("name", ["journal-1-snapshot-3.msgpack", "journal-2.msgpack"])
def test_a_later_releases_journal_goes_on_with_its_rate(bench, name):
    plant(bench, name)
    beats = bench.run(device("a", SIGNAL[7200:], numbered=False), name="pi").events()
    expected = [beat for beat in EXPECTED if beat.sample > 7200]
    assert [beat["heart_rate"] for beat in beats[:9]] == pytest.approx([b.heart_rate for b in expected[:9]], abs=0.1)


@pytest.mark.parametrize("how", ["killed", "stopped"])
def test_a_journal_of_version_3_goes_on_with_its_session_and_its_history(bench, tmp_path, how):
    """That gateway had got the first 75 s of the night."""
    folder, sent = tmp_path / "h", night()[0][: 100 * FS]
    plant(bench, f"journal-3-{how}.msgpack")
    if how == "stopped":
        shutil.copytree(STORED / "history-1-stopped", folder)
    bench.now = 90.0
    bench.run(live(sent[75 * FS :], first=75 * FS, t0=EPOCH), name="pi", history=folder)
    [session] = beatgraph.sessions(folder)
    n_gone = round(sum(each["stop"] for each in session.dropped) * FS)  # the killed one's history is not at hand
    assert (n_gone > 0, n_gone < 75 * FS) == (how == "killed", True)
    assert (session.id, np.array_equal(session.read().signal[n_gone:], sent[n_gone:])) == ("sitc7ftbph", True)
    assert session.beats().sample[-25:] == pytest.approx(find_beats(sent, FS)[-25:], abs=1)


def test_a_released_spool_with_checksums_and_list_of_streams_open_whole(tmp_path):
    events, _ = Spool(Path(shutil.copy(STORED / "spool-1-checked.sqlite", tmp_path)), 10).oldest(10)
    assert [event.type for event in events] == ["session", "status", "beat", "label", "summary", "episode"]
    assert Roll(STORED / "roll-1.json", None).missing_from(()).keys() == {"ICU-7", "strap"}


def test_a_gateway_that_only_shows_its_beats_leaves_nothing_behind_and_others_no_lasting_queue(
    broker, start, own_state
):
    start("run", broker.url).says("listening").interrupt()
    assert not own_state.exists()
    wishes = []
    link = Link(broker.port, wishes.append).mend()
    start("run", link.url, "--to", "a.csv").says("listening").interrupt()
    link.cut()
    assert b"\x11" + (86400).to_bytes(4) in wishes[0]  # the session's expiry, in MQTT 5


@pytest.mark.parametrize("numbered", [True, False])
def test_after_a_long_absence_old_packets_keep_their_time_or_are_dropped_and_counted(bench, caplog, numbered):
    async def queued(feed):
        for n in range(7200, 14400, 36):
            chunk = Chunk(SIGNAL[n : n + 36], n if numbered else None, arrival=time.monotonic())
            feed.take("a", "a", given(Packet("a", chunk, 360, queued_s=8000)))
        await asyncio.sleep(5)

    caplog.set_level("INFO")
    bench.run(device("a", SIGNAL[:7200], numbered=numbered))
    bench.now += 8000
    times = [beat["time"] - EPOCH for beat in bench.run(queued).events() if beat["sample"] > 7200]
    expected = TRUTH[(TRUTH > 7200) & (TRUTH < 14400)] / 360 if numbered else []
    assert (times, "200 late" in caplog.text) == (pytest.approx(expected, abs=0.02), not numbered)


def test_a_newer_journal_is_left_alone(bench, stored):
    stored.write_bytes(msgpack.packb([1, "version", "", 5]))
    with pytest.raises(UserError, match="version 5"):
        bench.run(name="pi")
    assert stored.exists()
