"""The commands and the code of docs/recipes.md, as they are written there, but for addresses on loopback."""

import csv
import json
import re
import shlex
import shutil
import sqlite3
import subprocess
from pathlib import Path

import numpy as np
import pytest
from bluez import Polar
from conftest import require
from processes import free_port, get, until
from signals import ecg
from xdf import write_xdf

from beatgraph.device.lsl.library import pylsl

_SECTIONS = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text().split("\n## ")[1:]
RECIPES = {section.partition("\n")[0]: section for section in _SECTIONS}
SIGNAL, TRUTH = ecg(130, 73 * 80 / 130)


def code(title, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", RECIPES[title], re.DOTALL))


def commands(title):
    return [shlex.split(line.removeprefix("beatgraph ")) for line in code(title, "sh").splitlines()]


@pytest.fixture(autouse=True)
def in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_recipe_has_a_test():
    assert [title for title in RECIPES if f'commands("{title}")' not in Path(__file__).read_text()] == []


def test_a_nights_hrv(bluez, start, cli):
    (strap,), (run, report, export) = bluez(Polar("Polar H10 0A1B2C3D", 1)), commands("A night's HRV from a strap")
    gateway = start(*run)
    strap.play(SIGNAL, range(80))
    gateway.has_read(len(SIGNAL)).interrupt()
    assert cli(*export)[0] == 0
    assert np.loadtxt("night.nn")[-45:] == pytest.approx(1000 * np.diff(TRUTH)[-45:] / 130, abs=9)
    assert cli(*report)[0] == 0
    assert "RMSSD" in Path("night.html").read_text()


def test_markers_for_an_experiment(start):
    lsl, experiment, peaks = pylsl(), {}, []
    amplifier = lsl.StreamOutlet(lsl.StreamInfo("amplifier", "ECG", 1, 130, "double64", "amplifier"))
    [run] = commands("Markers for a PsychoPy or LSL experiment")
    start(*run).says("reading")
    exec(code("Markers for a PsychoPy or LSL experiment", "python"), experiment)
    times = lsl.local_clock() - 100 + np.arange(len(SIGNAL) + 130) / 130
    amplifier.push_chunk(np.r_[SIGNAL, np.zeros(130)][:, None], times.tolist())
    until(lambda: peaks.extend(experiment["new_r_peaks"]()) or len(peaks) >= len(TRUTH))
    assert peaks == pytest.approx(times[TRUTH], abs=0.015)
    # Of the next peaks, the first five are too old for the stimulus, and are skipped.
    later = times[-1] + np.arange(1, len(SIGNAL) + 1) / 130
    amplifier.push_chunk(SIGNAL[:, None], later.tolist())
    seconds = lsl.local_clock() - later[TRUTH[5]]
    peak = experiment["wait_until_after_r"](seconds)
    assert np.abs(later[TRUTH[5:]] - peak).min() < 0.015
    assert lsl.local_clock() >= peak + seconds


def test_home_assistant(bluez, broker, start):
    (strap,), [run], client = bluez(Polar("Polar H10 1", 1)), commands("Home Assistant"), broker.client("#")
    start(*(word.replace("mqtt://localhost:1883", broker.url) for word in run))
    strap.play(SIGNAL, range(40))
    until(lambda: any(each.topic.endswith("heart_rate/config") for each in list(client.messages)))
    until(lambda: any(re.search(rb'"heart_rate": 7\d.*"battery": 87', each.payload) for each in list(client.messages)))


def test_grafana(bluez, start):
    (strap,), [run], port = bluez(Polar("Polar H10 1", 1)), commands("Grafana"), free_port()
    Path("token").write_text("a token of some length\n")
    gateway = start(*(word.replace("8750", str(port)) for word in run))
    strap.play(SIGNAL, range(80))
    gateway.has_read(len(SIGNAL))
    metrics = get(port, "/metrics", Authorization="Bearer a token of some length")[1]
    assert all(name.encode() in metrics for name in re.findall(r"beatgraph_\w+", RECIPES["Grafana"]))
    gateway.interrupt()
    [(_, rate, _, stream)] = sqlite3.connect("nights/history.sqlite").execute(code("Grafana", "sql"))
    assert (rate, stream) == (pytest.approx(72, abs=1), strap.address)
    Path("prometheus.yml").write_text(code("Grafana", "yaml"))
    subprocess.run([require(shutil.which("promtool"), "promtool"), "check", "config", "prometheus.yml"], check=True)


def test_an_esp32(broker, start):
    [run], client = commands("An ESP32 with an AD8232"), broker.client()
    gateway = start(*(word.replace("mqtt://localhost:1883", broker.url) for word in run)).says("listening")
    payload, (signal, truth) = json.loads(code("An ESP32 with an AD8232", "json")), ecg(250, 10)
    counts = [None if 1200 <= n < 1290 else round(1900 + 600 * value) for n, value in enumerate(signal)]
    for n in range(0, len(counts), 25):
        client.publish("beatgraph/board/ecg", json.dumps(payload | {"n": n, "samples": counts[n : n + 25]}))
    beats = gateway.has_read(len(counts)).interrupt().events()
    assert [beat["sample"] for beat in beats] == pytest.approx([n for n in truth if counts[n]], abs=1)


def test_an_xdf_file_to_a_table_by_condition(cli):
    title, experiment = "From an XDF file to a table by condition", {}
    (rest, peaks), task = ecg(250, 70, 60), ecg(250, 70, 90)[0]
    marks = {0.0: "rest", peaks[9] / 250 + 0.25: "tone", 70.0: "task 1"}
    write_xdf(
        Path("session.xdf"), np.r_[rest, task], 500 + np.arange(35000) / 250, {500 + t: x for t, x in marks.items()}
    )
    listing, _ = (cli(*command) for command in commands("From an XDF file to a table by condition"))
    assert "task 1, at 70.000 s" in listing[1]
    rows = list(csv.DictReader(Path("conditions.csv").read_text().splitlines()))
    assert [(row["marker"], round(float(row["mean_rate"]), -1)) for row in rows] == [("rest", 60), ("task 1", 90)]
    exec(code(title, "python"), experiment)
    assert experiment["phases"] == pytest.approx([0.25], abs=0.02)


def test_a_ward_to_a_broker(broker, start, cli):
    [run], monitors = commands("A ward to a broker"), f"hl7://127.0.0.1:{free_port()}"
    here, client = {"hl7://0.0.0.0:2575": monitors, "mqtt://localhost:1883": broker.url}, broker.client("beatgraph/#")
    assert {word for word in run if "://" in word} == set(here)
    start(*(here.get(word, word) for word in run)).says("listening").says("connected")
    np.save("bed.npy", np.r_[SIGNAL, np.zeros(130)])
    assert cli("replay", "bed.npy", "--fs", 130, "--to", f"{monitors}/7", "--speed", 0)[0] == 0
    until(lambda: len(client.on("beatgraph/7/beats")) >= len(TRUTH) and client.on("beatgraph/7/status"))
    assert [beat["sample"] for beat in client.on("beatgraph/7/beats")] == pytest.approx(TRUTH, abs=1)


def test_a_folder_of_recordings(cli):
    Path("study").mkdir()
    for name in ("ann", "bob"):
        np.savetxt(f"study/{name}.csv", SIGNAL, header="fs=130\necg", comments="")
    assert [cli(*command)[0] for command in commands("A folder of recordings")] == [0, 0]
    rows = csv.DictReader(Path("hrv.csv").read_text().splitlines())
    assert [float(row["mean_nn"]) for row in rows] == pytest.approx([1000 * np.diff(TRUTH).mean() / 130] * 2, rel=0.01)
    assert {path.name for path in Path("beats").iterdir()} == {"ann.csv", "ann.nn", "bob.csv", "bob.nn", "summary.csv"}
    summary = csv.DictReader(Path("beats/summary.csv").read_text().splitlines())
    assert [int(row["beats"]) for row in summary] == [len(TRUTH)] * 2
