"""What a history keeps comes back as it came, in every form."""

import csv
import json
import shutil
import sqlite3
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from nights import FS, T0, are_those_of_the_night, imported, night

import beatgraph
from beatgraph.device.packing import pack_lead, unpack_lead

SIGNAL = night()[0]
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def folder(cli, tmp_path):
    return imported(cli, tmp_path / "kept", SIGNAL)


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


@given(arrays(np.float64, st.integers(1, 300)))
def test_any_samples_come_back_to_the_last_bit(samples):
    assert unpack_lead(pack_lead(samples)).tobytes() == samples.tobytes()


@pytest.mark.parametrize("sent", [lambda x: 200 * x, lambda x: x, lambda x: (1.0037 * x + 0.3).astype("f4")])
def test_an_adcs_counts_pack_as_well_however_they_are_scaled(mitdb, sent):
    samples = sent(mitdb("100", 30)).astype(float)
    assert len(packed := pack_lead(samples)) < 0.6 * len(samples)
    assert unpack_lead(packed).tobytes() == samples.tobytes()


def test_a_session_has_its_date_ecg_beats_and_episodes(folder):
    [session], live = beatgraph.sessions(folder), beatgraph.analyze(SIGNAL, FS, max_delay=0.25)
    assert (session.stream, session.person, session.start.timestamp()) == ("night", None, T0)
    assert (session.stop - session.start).total_seconds() == pytest.approx(len(SIGNAL) / FS, abs=0.01)
    assert np.array_equal(session.read().signal, SIGNAL)
    part = session.read(session.start + timedelta(seconds=55), 65)
    assert np.array_equal(part.signal, SIGNAL[55 * FS : 65 * FS])
    assert (part.fs, part.start.timestamp()) == (FS, T0 + 55)
    beats = session.beats()
    for name in ("sample", "kind", "usable", "rhythm"):
        assert getattr(beats, name).tolist() == getattr(live, name).tolist()
    assert np.allclose(np.c_[beats.time, beats.rr, beats.nn], np.c_[live.time, live.rr, live.nn], 0, 1e-3, True)
    are_those_of_the_night(beats.episodes())


def test_several_leads_and_their_gaps_come_back(cli, tmp_path):
    leads = np.c_[SIGNAL, -0.37 * SIGNAL][: 60 * FS]
    leads[1000:1200], leads[3000:4000, 1] = np.nan, np.nan
    np.save(tmp_path / "a.npy", leads)
    assert cli("run", tmp_path / "a.npy", "--fs", FS, "--channel", "all", "--history", tmp_path / "kept")[0] == 0
    assert np.array_equal(beatgraph.sessions(tmp_path / "kept")[0].read().signal, leads, equal_nan=True)


def test_the_tables_are_plain_and_documented(folder):
    page = (Path(__file__).parents[2] / "docs" / "history.md").read_text()
    with sqlite3.connect(folder / "history.sqlite") as db:
        tables = [pd.read_sql(f"SELECT * FROM {name}", db) for name in ("sessions", "minutes", "episodes")]
    sessions, minutes, episodes = tables
    assert [column for table in tables for column in table if f"`{column}`" not in page] == []
    assert minutes["start"].tolist() == pytest.approx(T0 + 60 * np.arange(5))
    assert minutes[list("nsvpq")].sum().sum() == sessions["beats"][0] > 350
    assert minutes["heart_rate"].iloc[-1] < 66 < minutes["heart_rate"][1]
    are_those_of_the_night(episodes.to_dict("records"), T0)


def test_a_recording_comes_in_once_whatever_its_name_and_sessions_are_listed_oldest_first(cli, folder):
    imported(cli, folder, SIGNAL, name="copy")
    imported(cli, folder, SIGNAL[: 30 * FS], T0 - 86400, name="=earlier")
    listed = json.loads(cli("history", folder, "--json")[1])
    assert [(row["stream"], row["episodes"]) for row in listed] == [("=earlier", 0), ("night", 3)]
    assert all(row["id"] in cli("history", folder)[1] for row in listed)
    table = rows_of(cli("hrv", folder)[1])
    assert [(row["file"], row["session"]) for row in table] == [
        ("'=earlier", listed[0]["id"]),
        ("night", listed[1]["id"]),
    ]
    assert np.array_equal(beatgraph.sessions(folder)[1].read().signal, SIGNAL)


def test_a_session_is_exported_as_edf_and_as_detect_writes(cli, folder, tmp_path):
    import mne

    targets = [tmp_path / name for name in ("a.edf", "a.labels.csv", "a.nn", "a.episodes.csv")]
    flags = [word for target in (*targets, f"record:{tmp_path}/raw.csv") for word in ("-o", target)]
    assert cli("history", folder, "--session", "last", *flags)[0] == 0
    beats, raw = beatgraph.sessions(folder)[0].beats(), mne.io.read_raw_edf(targets[0], verbose="error")
    assert np.array_equal(beatgraph.read(targets[0]).signal[: len(SIGNAL)], SIGNAL)
    marks = [each for each in raw.annotations if each["description"].startswith("beat/")]
    assert [round(each["onset"] * FS) for each in marks] == beats.sample.tolist()
    assert "episode/pause" in raw.annotations.description
    assert [row["kind"] for row in rows_of(targets[1].read_text())] == beats.kind.tolist()
    assert np.loadtxt(targets[2]) == pytest.approx(1000 * beats.nn[np.isfinite(beats.nn)], abs=0.01)
    assert [row["kind"] for row in rows_of(targets[3].read_text())] == ["pause", "fast", "slow"]
    again = beatgraph.read(tmp_path / "raw.csv")
    assert (np.array_equal(again.signal, SIGNAL), again.start.timestamp()) == (True, T0)


def test_the_report_of_a_session_lists_its_episodes(cli, folder, tmp_path):
    assert cli("report", folder, "--session", "last", "-o", tmp_path / "a.html")[0] == 0
    assert all(word in (tmp_path / "a.html").read_text().lower() for word in ("rmssd", "pause", "fast", "slow"))


def test_only_its_owner_may_read_it(folder):
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.rglob("*"))} == {0}


def test_a_forgotten_session_leaves_no_byte(cli, folder):
    imported(cli, folder, SIGNAL[: 70 * FS] + 1, T0 + 86400, name="someone-else")
    kept, gone = beatgraph.sessions(folder)
    assert cli("history", folder, "--forget", gone.id)[0] == 0
    everything = b"".join(bytes(path) + (path.read_bytes() if path.is_file() else b"") for path in folder.rglob("*"))
    assert [word.encode() in everything for word in (kept.id, gone.id, "someone-else")] == [True, False, False]
    assert np.array_equal(beatgraph.sessions(folder)[0].read().signal, SIGNAL)


def test_mistakes_are_named(cli, folder, tmp_path):
    assert "no session s1" in cli("history", folder, "--forget", "s1")[2]
    assert "--session" in cli("history", folder, "-o", tmp_path / "a.edf")[2]
    assert "is no history" in cli("history", tmp_path)[2]
    assert "cannot keep a history" in cli("run", tmp_path / "night.csv", "--history", tmp_path / "night.csv")[2]
    with sqlite3.connect(folder / "history.sqlite") as db:
        db.execute("PRAGMA user_version = 3")
    for command in (["history", folder], ["run", tmp_path / "night.csv", "--history", folder]):
        assert "version 3" in cli(*command)[2]


def test_a_history_of_version_1_opens_whole_and_is_added_to(cli, tmp_path):
    """The stored one is never made again. It has the first 100 s of the night."""
    folder = imported(cli, shutil.copytree(STORED / "history-1", tmp_path / "kept"), SIGNAL[: 20 * FS], T0 + 86400)
    old, _ = beatgraph.sessions(folder)
    assert (old.stream, old.start.timestamp()) == ("night", T0)
    assert np.array_equal(old.read().signal, SIGNAL[: 100 * FS])
    assert (len(old.beats()), [each["kind"] for each in old.beats().episodes()]) == (114, ["pause"])
    assert json.loads(cli("history", folder, "--json")[1])[0]["rmssd"] == 15.7
