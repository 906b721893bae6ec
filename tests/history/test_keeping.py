"""A history under a kill, damage, a full disk and a wrong clock."""

import asyncio
import errno
import os
import signal
import sqlite3
import time

import numpy as np
import pytest
from nights import FS, T0, are_those_of_the_night, imported, night
from processes import until
from signals import ecg
from simulated import EPOCH, device
from spoiling import spoil

import beatgraph
from beatgraph.history import frames
from beatgraph.history.reading import session_rows

SIGNAL = night()[0]


def count(folder, table):
    with sqlite3.connect(folder / "history.sqlite") as db:
        return db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["SIGTERM", "kill -9"])
def test_a_gateway_loses_nothing_and_repeats_nothing_and_an_episode_keeps_its_id(broker, start, tmp_path, how):
    command, client = ("run", broker.url, "--history", "kept", "--episodes"), broker.client()
    cuts, told = [0, 47 * FS, 130 * FS, 225 * FS, len(SIGNAL)], []  # each is within an episode
    for turn, (first, stop) in enumerate(zip(cuts, cuts[1:], strict=False)):
        gateway = start(*command).says("listening")
        client.send("a", SIGNAL[first:stop], FS, first, 260, T0)
        gateway.has_read(stop) if turn % 2 else until(gateway.events)
        gateway.popen.send_signal(how if stop < len(SIGNAL) else signal.SIGTERM)
        gateway.popen.wait()
        told += gateway.events("episode")
    [session] = beatgraph.sessions(tmp_path / "kept")
    assert np.array_equal(session.read().signal, SIGNAL)
    assert session.beats().sample == pytest.approx(beatgraph.find_beats(SIGNAL, FS), abs=1)
    are_those_of_the_night({each["id"]: each for each in told}.values(), T0)
    [row] = session_rows(tmp_path / "kept")
    assert (count(tmp_path / "kept", "minutes"), row["beats"]) == (5, session.beats().usable.sum())
    assert (count(tmp_path / "kept", "episodes"), {each["session"] for each in told}) == (3, {session.id})


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("pattern", ["sessions/*/*.part", "history.sqlite"])
def test_damage_costs_only_its_block_and_is_told(cli, tmp_path, capfd, seed, pattern):
    folder = imported(cli, tmp_path / "kept", SIGNAL)
    before, whole = cli("history", folder, "--json")[1], beatgraph.sessions(folder)[0].beats().sample
    spoil(next(folder.glob(pattern)), seed)
    for turn in range(2):
        session = beatgraph.sessions(folder)[0]
        samples, beats = session.read().signal, session.beats().sample
        is_kept = np.isfinite(samples)
        assert np.array_equal(samples[is_kept], SIGNAL[is_kept]) and np.isin(beats, whole).all()
        if pattern == "history.sqlite":
            assert (is_kept.all(), len(beats)) == (True, len(whole))
            assert cli("history", folder, "--json", "--session", session.id)[1] == before
        else:
            assert ((~is_kept).sum() <= 3 * 32 * FS, "damaged" in capfd.readouterr().err) == (True, True)
        imported(cli, folder, SIGNAL[: 10 * FS] + turn + 1, T0 + 86400 * (turn + 1))
    assert len(beatgraph.sessions(folder)) == 3


def test_it_is_written_once_in_half_a_minute_and_is_never_a_minute_behind(bench, tmp_path, monkeypatch):
    writes, behind, sync = set(), [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: writes.add(round(bench.now)) or sync(descriptor))

    async def read_meanwhile(_):
        for _ in range(15):
            await asyncio.sleep(10)
            behind.append(time.time() - max([EPOCH, *(x.stop.timestamp() for x in beatgraph.sessions(tmp_path / "h"))]))

    bench.run(device("a", ecg(seconds=155)[0]), read_meanwhile, history=tmp_path / "h")
    while_it_sends = sorted(at for at in writes if 0 < at < 155)
    assert (np.diff(while_it_sends).tolist(), max(behind) < 32) == ([30] * 4, True)


def test_a_full_disk_stops_no_beat_and_what_waited_is_kept_once_there_is_room(bench, tmp_path, monkeypatch):
    append, (samples, truth) = frames._append, ecg(seconds=130)

    def append_unless_full(path, content):
        if 20 < bench.now < 100:
            raise OSError(errno.ENOSPC, "No space left on device")
        return append(path, content)

    monkeypatch.setattr(frames, "_append", append_unless_full)
    beats = bench.run(device("a", samples), history=tmp_path / "h").events()
    assert (len(beats), max(beat["taken_at"] - beat["sample"] / 360 for beat in beats) < 0.7) == (len(truth), True)
    assert np.array_equal(beatgraph.sessions(tmp_path / "h")[0].read().signal, samples)


@pytest.mark.parametrize("learns_at", [50, 110], ids=["while it is worn", "after it is taken off"])
def test_a_pi_that_starts_in_1970_dates_its_session_once_it_learns_the_time(bench, tmp_path, learns_at):
    async def learn_the_time(_):
        await asyncio.sleep(learns_at)
        bench.wall_step_s = 0
        await asyncio.sleep(10)

    bench.wall_step_s = -EPOCH
    bench.run(device("a", samples := ecg(seconds=80)[0]), learn_the_time, history=tmp_path / "h")
    [session] = beatgraph.sessions(tmp_path / "h")
    assert (session.start.timestamp(), session.stop.timestamp()) == pytest.approx((EPOCH, EPOCH + 80), abs=0.5)
    assert np.array_equal(session.read().signal, samples)
    with sqlite3.connect(tmp_path / "h" / "history.sqlite") as db:
        assert db.execute("SELECT min(start) FROM minutes").fetchone()[0] == pytest.approx(EPOCH, abs=0.5)
