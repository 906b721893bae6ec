"""Whose a session is, and when it was: given at the start, or put right later."""

import asyncio
import csv
import json
import os
import shutil
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from conftest import require
from hearts import beating
from nights import FS, T0, imported, live, steady
from simulated import EPOCH

import beatgraph
from beatgraph.device.errors import UserError
from beatgraph.history import edits
from beatgraph.history.store import Store

SLOW, QUICK = (np.round(1000 * beating(steady(bpm, 151), FS))[: 150 * FS] for bpm in (55, 95))
STORED = Path(__file__).parents[1] / "stored"


def listed(cli, folder, *flags):
    return json.loads(cli("history", folder, "--json", *flags)[1])


def signals(folder, **options):
    return [session.read().signal.tolist() for session in beatgraph.sessions(folder, **options)]


def test_a_person_is_given_at_the_start_or_later_and_outlives_the_tables(cli, tmp_path):
    import edfio

    folder = imported(cli, tmp_path / "kept", SLOW[: 30 * FS], flags=["--person", "Zoë Ann"])
    imported(cli, folder, QUICK[: 30 * FS], T0 + 86400, "other")
    assert [each.person for each in beatgraph.sessions(folder)] == ["Zoë Ann", None]
    assert cli("history", folder, "--session", "last", "--person", "=Bob")[0] == 0
    (folder / "history.sqlite").write_bytes(b"damaged")
    assert [each.person for each in beatgraph.sessions(folder)] == ["Zoë Ann", "=Bob"]
    [anns] = listed(cli, folder, "--person", "Zoë Ann")
    assert cli("history", folder, "--session", anns["id"], "-o", tmp_path / "a.edf")[0] == 0
    assert edfio.read_edf(tmp_path / "a.edf").patient.code == "Zoe_Ann"
    exported = csv.DictReader(cli("history", folder, "--session", "last", "-o", "csv:-")[1].splitlines())
    assert {row["person"] for row in exported} == {"'=Bob"}
    assert [row["person"] for row in csv.DictReader(cli("hrv", folder)[1].splitlines())] == ["Zoë Ann", "'=Bob"]


@pytest.mark.parametrize("moment", ["150", f"{datetime.fromtimestamp(T0 + 150):%H:%M:%S}"])
def test_a_split_gives_each_person_their_own_ecg_beats_and_figures(cli, tmp_path, moment):
    folder = imported(cli, tmp_path / "kept", np.r_[SLOW, QUICK])
    whole = beatgraph.sessions(folder)[0].beats()
    assert "within the session" in cli("history", folder, "--session", "last", "--split", 400)[2]
    assert cli("history", folder, "--session", "last", "--split", moment)[0] == 0
    for _ in range(2):
        first, second = beatgraph.sessions(folder)
        assert signals(folder) == [SLOW.tolist(), QUICK.tolist()]
        assert (first.stop.timestamp(), second.start.timestamp()) == pytest.approx((T0 + 150, T0 + 150), abs=0.01)
        assert np.r_[first.beats().sample, second.beats().sample + len(SLOW)].tolist() == whole.sample.tolist()
        assert np.isnan(second.beats().rr[0])
        rows = listed(cli, folder)
        assert [row["beats"] for row in rows] == [each.beats().usable.sum() for each in (first, second)]
        for key in ("mean_rate", "lowest_rate", "highest_rate"):
            assert [row[key] for row in rows] == pytest.approx([55, 95], abs=1.5)
        (folder / "history.sqlite").unlink()
        assert "has it already" in cli("run", tmp_path / "night.csv", "--history", folder, "--fs", FS)[2]


def test_what_root_changes_in_a_services_history_stays_the_services(cli, tmp_path):
    require(hasattr(os, "geteuid") and os.geteuid() == 0, "to be root")
    folder = imported(cli, tmp_path / "kept", SLOW[: 40 * FS])
    for path in (folder, *folder.rglob("*")):
        os.chown(path, 999, 999)
    assert cli("history", folder, "--session", "last", "--split", 20)[0] == 0
    imported(cli, folder, QUICK[: 20 * FS], T0 + 86400)
    assert {path.stat().st_uid for path in folder.rglob("*")} == {999}


def test_a_session_that_is_split_while_it_goes_on_goes_on_in_its_second_half(bench, tmp_path):
    async def split_and_forget(_):
        await asyncio.sleep(250)
        store, [session] = Store(folder), beatgraph.sessions(folder)
        store.transact(lambda writer: edits.split(writer, session.id, *edits.halves_at(writer, session.id, 150)))
        store.transact(lambda writer: edits.forget(writer, session.id))
        store.close()

    bench.run(live(np.r_[SLOW, QUICK]), split_and_forget, history=(folder := tmp_path / "h"))
    assert signals(folder) == [QUICK.tolist()]


def test_one_persons_files_that_follow_on_are_one_session_in_any_order(cli, tmp_path):
    folder, parts = tmp_path / "kept", np.split(SLOW, 3)
    for i in (0, 2, 1, 1):
        imported(cli, folder, parts[i], T0 + [0, 50, 1890][i], f"part{i}", ["--person", "Ann"])
    imported(cli, folder, QUICK[: 20 * FS], T0 + 1950, "bobs", ["--person", "Bob"])
    anns, _ = beatgraph.sessions(folder)
    signal = anns.read().signal
    assert (signal[np.isfinite(signal)].tolist(), len(signal)) == (SLOW.tolist(), 1940 * FS)
    assert listed(cli, folder)[0]["beats"] == anns.beats().usable.sum() > 130


def test_a_file_that_fills_a_gap_between_two_others_joins_them(cli, tmp_path):
    for i in (2, 0, 1):
        imported(cli, tmp_path / "kept", np.split(SLOW, 3)[i], T0 + 50 * i, f"part{i}", ["--person", "Ann"])
    assert signals(tmp_path / "kept") == [SLOW.tolist()]


def test_a_new_name_is_not_given_to_what_waited_at_the_broker(broker, start, tmp_path):
    command, client = ("run", broker.url, "--history", "kept", "--person"), broker.client()
    start(*command, "Ann").says("listening").interrupt()
    client.send("a", SLOW[: 20 * FS], FS, t0=5)
    gateway = start(*command, "Bob").has_read(20 * FS)
    returned_at = time.time()
    client.send("a", QUICK[: 10 * FS], FS, t0=5)
    gateway.has_read(10 * FS).interrupt()
    waited, bobs = beatgraph.sessions(tmp_path / "kept")
    assert (waited.person, bobs.person, bobs.read().signal.tolist()) == (None, "Bob", QUICK[: 10 * FS].tolist())
    assert waited.stop.timestamp() < returned_at  # its clock has no date, and its arrival is no date either


def test_an_import_with_a_corrected_rate_takes_the_place_of_the_wrong_one_and_stays_undated(cli, tmp_path):
    folder = imported(cli, tmp_path / "kept", QUICK[: 20 * FS])
    imported(cli, folder, QUICK[: 20 * FS] + 1, time.time() + 3e8, "future")
    np.save(tmp_path / "a.npy", SLOW[: 60 * FS])
    assert cli("run", tmp_path / "a.npy", "--fs", 200, "--history", folder, "--person", "Ann")[0] == 0
    assert "is now at 130 Hz" in cli("run", tmp_path / "a.npy", "--fs", FS, "--history", folder)[2]
    future, undated, night = listed(cli, folder)
    assert (future["start"], undated["start"], undated["seconds"], undated["person"]) == (None, None, 60, "Ann")
    assert listed(cli, folder, "--session", "last") == [night]
    assert beatgraph.sessions(folder)[1].start is None
    for command in (["hrv", folder], ["history", folder, "--session", undated["id"], "-o", tmp_path / "a.edf"]):
        assert cli(*command)[0] == 0


def test_a_plain_name_stays_with_the_first_stream_of_a_broker_also_after_a_restart(bench, tmp_path):
    settings = {"history": tmp_path / "h", "person": ["Ann"], "source": "mqtt://broker"}
    bench.run(live(SLOW[: 10 * FS], "a"), **settings)
    sink = bench.run(live(QUICK[: 10 * FS], "b"), live(SLOW[: 10 * FS] + 1, "a", after_s=5), **settings)
    assert {(beat["stream"], beat.get("person")) for beat in sink.events()} == {("a", "Ann"), ("b", None)}
    with pytest.raises(UserError, match="STREAM=NAME"):
        bench.run(person=["Ann", "Bob"])


@pytest.mark.parametrize("faint", [np.nan, 2.0])
def test_the_time_off_the_body_is_in_neither_night_and_is_kept(bench, cli, tmp_path, faint):
    off = np.round(faint * np.random.default_rng(0).standard_normal(400 * FS))
    bench.run(live(sent := np.r_[SLOW, off, QUICK]), history=(folder := tmp_path / "h"), source="serial://board")
    assert np.array_equal(np.concatenate(signals(folder, interludes=True)), sent, equal_nan=True)
    first, second = signals(folder)
    assert (first[: len(SLOW)], second[-len(QUICK) :]) == (SLOW.tolist(), QUICK.tolist())
    assert [row["seconds"] for row in listed(cli, folder)] == [pytest.approx(270, abs=2), pytest.approx(157, abs=8)]
    assert beatgraph.sessions(folder)[1].beats().hrv()["mean_nn"] == pytest.approx(60_000 / 95, rel=0.01)
    assert (len(listed(cli, folder, "--all")), "--all" in cli("history", folder)[2]) == (3, True)


@pytest.mark.parametrize("notices", [True, False], ids=["a reboot", "only a leap of the clock"])
def test_a_pi_that_was_off_all_day_keeps_tonight_apart_and_dates_it_once_it_hears_the_time(bench, tmp_path, notices):
    async def hear_the_time(_):
        await asyncio.sleep(70)
        bench.wall_step_s += 43_200

    bench.run(live(SLOW), history=(folder := tmp_path / "h"))
    bench.boot, bench.now = "second" if notices else bench.boot, 180.0
    bench.run(live(QUICK), hear_the_time, history=folder)
    assert signals(folder) == [SLOW.tolist(), QUICK.tolist()]
    starts = [each.start.timestamp() - EPOCH for each in beatgraph.sessions(folder)]
    assert starts == pytest.approx([0, 43_380], abs=0.6)
    assert [round(each.beats().hrv()["mean_nn"]) for each in beatgraph.sessions(folder)] == pytest.approx(
        [60_000 / 55, 60_000 / 95], abs=3
    )


def test_a_released_history_opens_whole_before_and_after_its_upgrade(cli, tmp_path):
    """It has a recording whose ECG was dropped, one that is dated 2036, and one with no date."""
    folder = shutil.copytree(STORED / "history-1-mixed", tmp_path / "kept")
    before = listed(cli, folder)
    assert (folder / "history.sqlite").read_bytes() == (STORED / "history-1-mixed" / "history.sqlite").read_bytes()
    by_name = {row["stream"]: row for row in before}
    assert (before[-1]["stream"], by_name["undated"]["start"], by_name["future"]["start"][:4]) == (
        "thinned",
        None,
        "2036",
    )
    assert by_name["thinned"]["dropped"] == [{"start": 0, "stop": 40, "what": "ecg", "cause": "room"}]
    assert cli("history", folder, "--session", "last", "--person", "Ann")[0] == 0
    assert listed(cli, folder) == [*before[:2], before[2] | {"person": "Ann"}]
    held = {
        each.stream: (np.isfinite(each.read().signal).sum(), len(each.beats())) for each in beatgraph.sessions(folder)
    }
    assert held == {"future": (20 * FS, 22), "undated": (30 * FS, 33), "thinned": (0, 44)}
