"""A history with a size, and on a disk that is full, read-only or gone."""

import asyncio
import json
import os

import numpy as np
import pytest
from hearts import beating
from nights import FS, T0, imported, live, night, steady

import beatgraph
from beatgraph.history import frames
from beatgraph.history.reading import all_rows

PLAIN = np.round(1000 * beating(steady(66, 601), FS))[: 600 * FS]


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def standing(feed):
    [history] = [each for each in feed._dispatcher.deliveries if "history" in each.sink.name]
    return history.problem or history.warning


def test_the_newest_wins_the_oldest_ecg_goes_first_and_all_that_goes_is_recorded(bench, cli, tmp_path, monkeypatch):
    folder, sizes, sync, stages, warnings = tmp_path / "kept", [], frames.sync, [], []
    monkeypatch.setattr(frames, "sync", lambda path: sizes.append(size_of(folder)) or sync(path))
    with_pauses = np.r_[np.tile(night()[0][: 60 * FS], 2), PLAIN[: 180 * FS]]
    pause = round(night()[1][0][1] * FS)

    async def tonight(feed):
        await live(signal, size=10 * FS)(feed)
        warnings.append(standing(feed))

    for day in range(16):
        signal, bench.now = with_pauses if day == 0 else PLAIN[: 300 * FS] + day, 86400.0 * day
        bench.run(tonight, history=folder, history_size=500_000 if day == 0 else None)
        first, *_ = sessions = beatgraph.sessions(folder)
        assert np.array_equal(sessions[-1].read().signal, signal)
        stages.append((*np.isfinite(first.read().signal[[250 * FS, pause]]).tolist(), len(first.beats()) > 300))
        assert not first.dropped or warnings[day - 3]
    # The first night's plain ECG, its ECG at a pause, and its beats.
    assert list(dict.fromkeys(stages))[:3] == [(1, 1, 1), (0, 1, 1), (0, 0, 1)]
    assert (len(sessions), "will be full within" in warnings[1], 300_000 < max(sizes) <= 500_000) == (16, True, True)
    for session in sessions:
        is_reported = np.zeros(len(session.read().signal), bool)
        for each in session.dropped:
            is_reported[round(each["start"] * FS) : round(each["stop"] * FS)] = True
        assert np.array_equal(is_reported, np.isnan(session.read().signal))
    assert all(word in cli("history", folder)[2] for word in ("--history-size", "dropped"))
    for output in ("csv:-", f"record:{tmp_path}/raw.csv"):
        assert "dropped to make room" in cli("history", folder, "--session", first.id, "-o", output)[2]
    assert "dropped to make room" in (tmp_path / "raw.csv").read_text()
    cli("report", folder, "--session", first.id, "-o", tmp_path / "a.html")
    assert "dropped to make room" in (tmp_path / "a.html").read_text()


def test_an_import_that_does_not_fit_is_refused_and_the_original_restores_what_was_dropped(bench, cli, tmp_path):
    folder = imported(cli, tmp_path / "kept", PLAIN, flags=["--history-size", "500kB"])
    np.save(tmp_path / "large.npy", np.tile(PLAIN, 4))
    before = size_of(folder), all_rows(folder)
    code, _, said = cli("run", tmp_path / "large.npy", "--fs", FS, "--history", folder, "--to", os.devnull)
    assert (code, "does not fit" in said, (size_of(folder), all_rows(folder))) == (1, True, before)
    bench.wall_step_s = 8e7
    bench.run(live(np.tile(PLAIN + 1, 4), size=20 * FS), history=folder)
    assert np.isnan(beatgraph.sessions(folder)[0].read().signal).all()
    assert cli("history", folder, "--session", "last", "-o", f"record:{tmp_path}/raw.csv")[0] == 0
    assert "dropped to make room" in (tmp_path / "raw.csv").read_text()
    assert np.array_equal(beatgraph.read(tmp_path / "raw.csv").signal[-len(PLAIN) :], PLAIN + 1)
    imported(cli, folder, PLAIN, flags=["--history-size", "none"])
    restored = beatgraph.sessions(folder)[0]
    assert (np.array_equal(restored.read().signal, PLAIN), restored.dropped) == (True, [])
    assert len(restored.beats()) == len(beatgraph.find_beats(PLAIN, FS))


def test_on_a_full_disk_a_history_is_listed_exported_and_forgotten(cli, disk, tmp_path):
    (folder := tmp_path / "kept").symlink_to(disk.path)
    for day in range(2):
        imported(cli, folder, PLAIN[: 20 * FS] + day, T0 + 86400 * day)
    disk.fill()
    code, out, said = cli("history", folder, "--json")
    assert (code, len(json.loads(out)), "disk is full" in said, "damaged" in said) == (0, 2, True, False)
    assert cli("history", folder, "--session", "last", "-o", tmp_path / "a.edf")[0] == 0
    assert cli("history", folder, "--forget", "last")[0] == 0
    assert [each.start.timestamp() for each in beatgraph.sessions(folder)] == [T0]


def test_near_the_disks_reserve_old_ecg_makes_way_and_no_more_than_is_needed(bench, cli, disk, tmp_path):
    (folder := tmp_path / "kept").symlink_to(disk.path)
    for day in range(4):
        imported(cli, folder, PLAIN + day, T0 + 86400 * day)
    disk.fill()
    bench.wall_step_s = 8e7
    bench.run(live(sent := np.tile(PLAIN, 2), size=5 * FS), history=folder)
    *earlier, tonight = beatgraph.sessions(folder)
    assert np.array_equal(tonight.read().signal, sent)
    assert [bool(each.dropped) for each in earlier][::3] == [True, False]


def test_a_read_only_mount_of_a_live_history_shows_its_newest_part(bench, disk, caplog):
    view, seen = disk.mount_read_only() / "h", []

    async def look(_):
        await asyncio.sleep(100)
        seen.extend(np.isfinite(each.read().signal).sum() / FS for each in beatgraph.sessions(view))

    bench.run(live(PLAIN[: 110 * FS]), look, history=disk.path / "h")
    assert (seen, "damaged" in caplog.text) == ([pytest.approx(85, abs=16)], False)
    assert np.array_equal(beatgraph.sessions(view)[0].read().signal, PLAIN[: 110 * FS])
    assert len(bench.run(live(PLAIN[: 20 * FS]), history=view).events()) == 22


@pytest.mark.parametrize("restarts", [False, True])
def test_a_disk_that_drops_off_is_waited_for_and_nothing_is_lost(bench, disk, restarts):
    folder, problems = disk.path / "h", []

    async def meanwhile(feed):
        await asyncio.sleep(100)
        disk.pull_out()
        await asyncio.sleep(90)
        problems.append((standing(feed), list(disk.path.iterdir())))

    async def plug_in(feed):
        await asyncio.sleep(60)
        problems.append((standing(feed), list(disk.path.iterdir())))
        disk.plug_in()

    async def both(feed):
        await meanwhile(feed)
        await plug_in(feed)

    if restarts:
        before = bench.run(live(PLAIN[: 200 * FS], t0=T0), meanwhile, history=folder)
        after = bench.run(live(PLAIN[200 * FS : 300 * FS], first=200 * FS, t0=T0), plug_in, history=folder)
        assert before.samples() + after.samples() == beatgraph.find_beats(PLAIN[: 300 * FS], FS).tolist()
    else:
        bench.run(live(PLAIN[: 300 * FS]), both, history=folder)
    assert [("has gone" in said, made) for said, made in problems] == [(True, [])] * 2
    [session] = beatgraph.sessions(folder)
    assert (np.array_equal(session.read().signal, PLAIN[: 300 * FS]), session.dropped) == (True, [])
