"""The library in someone else's program, and commands that must not be silent."""

import csv
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import edfio
import numpy as np
import pytest
from signals import ecg

import beatgraph
from beatgraph.cli.replay import _Played
from beatgraph.device.files import open_recording
from beatgraph.device.settings import Settings

SIGNAL, PEAKS = ecg(250, 20)


@pytest.fixture
def recording(tmp_path):
    edfio.Edf([edfio.EdfSignal(SIGNAL, 250, label="ECG")]).write(tmp_path / "a.edf")
    return tmp_path / "a.edf"


def test_polling_until_closed_raises_the_sources_failure(tmp_path):
    heart = beatgraph.listen(tmp_path / "missing.csv", fs=250)
    heart._gateway._thread.join()
    with pytest.raises(ValueError, match=r"missing\.csv"):
        while not heart.closed:
            heart.poll()
    assert heart.closed


def test_the_events_before_a_failure_are_polled_first(recording):
    heart = beatgraph.listen(recording)
    heart._gateway._thread.join()
    heart._gateway.failure = OSError("the card has gone")
    assert sum(event["type"] == "beat" for event in heart.poll()) == len(PEAKS)
    with pytest.raises(OSError, match="card"):
        heart.poll()


@pytest.mark.parametrize("is_lsl", [False, True])
def test_listening_leaves_no_thread(recording, is_lsl):
    before = set(threading.enumerate())
    with beatgraph.listen("lsl://nothing-here" if is_lsl else recording):
        while not (helpers := [each for each in set(threading.enumerate()) - before if "helper" in each.name]):
            threading.Event().wait(0.001)
    for helper in helpers:
        helper.join(60)
    assert [each for each in set(threading.enumerate()) - before if each.name.startswith("beatgraph")] == []


def test_a_forked_child_can_exit(tmp_path):
    code = """import os, sys, time, beatgraph
heart = beatgraph.listen("-", fs=250)
while not heart._gateway._serving.locked(): time.sleep(0.01)
if not (child := os.fork()): sys.exit(7)
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)"""
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"7\n"


def test_reading_on_several_threads_leaves_the_callers_warnings_on(recording):
    beatgraph.read(recording)
    with warnings.catch_warnings(record=True, action="always") as heard:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(beatgraph.read, [recording] * 200))
        warnings.warn("mine", stacklevel=1)
    assert [str(each.message) for each in heard] == ["mine"]


def test_a_command_gives_a_librarys_warning_one_line_that_names_the_file(start, recording):
    recording.write_bytes(recording.read_bytes()[:-700])
    lines = start("detect", recording).ends().err.splitlines()
    assert any(line.startswith(f"beatgraph: {recording}: ") and "record" in line for line in lines)
    assert all(line.startswith("beatgraph: ") for line in lines)


def test_a_folders_unreadable_recordings_each_get_a_row(cli, recording):
    folder = recording.parent
    (folder / "holter.ecg").write_bytes(b"ISHNE1.0" + bytes(600))
    (folder / "holter2").write_bytes(b"ISHNE1.0" + bytes(600))
    (folder / "resting.xml").write_text('<?xml version="1.0"?>\n<AnnotatedECG xmlns="urn:hl7-org:v3"/>\n')
    (folder / "a-stages.xml").write_text('<?xml version="1.0"?>\n<Stages/>\n')
    (folder / "notes.pdf").write_bytes(b"%PDF-1.4")
    code, out, _ = cli("hrv", folder)
    reasons = {row["file"]: row["reason"] for row in csv.DictReader(out.splitlines())}
    assert (code, sorted(reasons)) == (1, ["a.edf", "holter.ecg", "holter2", "resting.xml"])
    assert ("ISHNE" in reasons["holter.ecg"], "XML" in reasons["resting.xml"]) == (True, True)


@pytest.mark.parametrize(("name", "warns"), [("x.sqlite", True), ("x.db", True), ("x.jsonl", False), ("x", False)])
def test_an_ending_that_we_do_not_write_is_pointed_out(cli, recording, name, warns):
    assert ("will hold JSON lines" in cli("run", recording, "--to", recording.with_name(name))[2]) == warns


def test_a_replayed_texts_share_keeps_step_with_its_time(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.tile(SIGNAL, 60), "%7.4f")
    played = _Played(open_recording(str(tmp_path / "a.txt"), Settings(fs=250)))
    shares = {n / 250: played.share_at(n / 250) for c in played.chunks() for n in range(c.n, c.n + len(c.samples), 250)}
    assert list(shares.values()) == pytest.approx([seconds / 1200 for seconds in shares], abs=0.03)
