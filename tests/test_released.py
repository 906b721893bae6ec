"""What was released keeps working. The files in `stored/` are never made again: they stand for what users have."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from processes import free_port, get, until
from signals import ecg, errors, run
from surface import surface

from beatgraph.stream import Detector, find_beats

STORED = Path(__file__).parent / "stored"


def events_in(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def fields_by_type(events):
    return {(event["type"], name) for event in events for name in event}


@pytest.mark.parametrize("release", [1, 2, 3, 4])
def test_every_released_name_signature_and_flag_is_still_there(release):
    assert set((STORED / f"surface-{release}.txt").read_text().splitlines()) - surface() == set()


def test_the_released_topics_fields_and_routes_are_still_there(broker, start):
    client, port = broker.client("beatgraph/#"), free_port()
    command = "run", broker.url, "--to", broker.url, "--waves", "--labels", "--name", "pi", "--web", port
    start(*command).says("listening").says("connected")
    client.send("a", ecg(seconds=5)[0])
    topics = [f"beatgraph/{rest}" for rest in ("a/beats", "a/status", "a/waves", "a/labels", "gateway/pi")]
    until(lambda: all(map(client.on, topics)))
    released = [*events_in(STORED / "events-1.jsonl"), *events_in(STORED / "events-2.jsonl")]
    released.append({"type": "gateway", "gateway": "", "state": "", "version": 1})
    sent = [event for topic in topics for event in client.on(topic)]
    assert fields_by_type(released) <= fields_by_type(sent)
    assert {event["type"] for event in sent} == {event["type"] for event in released}
    assert [get(port, route)[0] for route in ("/", "/feed", "/healthz", "/metrics")] == [200] * 4
    health = {"ok": True, "source": True, "sinks": True, "problems": [], "events_dropped": 0, "events_refused": 0}
    assert json.loads(get(port, "/healthz")[1]).items() >= (health | {"unretained": 0}).items()
    counters = "packets beats gaps restarts rejected repeated late retained flooding over_limit events_dropped"
    counters += " events_refused unretained sink_failures"
    gauges = "source_up", "streams", "sink_up", "events_waiting"
    names = [*(f"{name}_total" for name in counters.split()), *gauges]
    assert [name for name in names if f"\nbeatgraph_{name}".encode() not in get(port, "/metrics")[1]] == []


def test_a_released_config_with_its_graph_and_weights_adds_to_its_released_logs(cli, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    np.save(folder / "strap.npy", ecg(seconds=4)[0])
    assert cli("run", "--config", folder / "config-1.toml")[0] == 0
    for name, place in (("beats-1.csv", "sample"), ("waves-1.waves.csv", "peak")):
        old, both = (list(csv.DictReader((each / name).read_text().splitlines())) for each in (STORED, folder))
        assert both[: len(old)] == old
        assert [int(row[place]) for row in both[len(old) :]] == pytest.approx([int(row[place]) for row in old], abs=1)
        assert all(row.keys() == old[0].keys() and None not in row.values() for row in both)


def test_a_released_log_of_labels_is_added_to_with_its_own_columns(cli, tmp_path):
    log = Path(shutil.copy(STORED / "beats-2.labels.csv", tmp_path))
    old = list(csv.DictReader(log.read_text().splitlines()))
    np.save(tmp_path / "strap.npy", ecg(seconds=4)[0])
    assert cli("run", tmp_path / "strap.npy", "--fs", 360, "--labels", "--to", log)[0] == 0
    both = list(csv.DictReader(log.read_text().splitlines()))
    assert both[: len(old)] == old
    assert [(row.keys(), row["id"], row["kind"]) for row in both[len(old) :]] == [
        (row.keys(), row["id"], row["kind"]) for row in old
    ]


def test_a_folders_summary_is_as_it_was_released(cli, tmp_path):
    (tmp_path / "in").mkdir()
    np.save(tmp_path / "in" / "strap.npy", ecg(seconds=4)[0])
    assert cli("detect", tmp_path / "in", "--fs", 360, "-o", tmp_path / "out")[0] == 0
    assert (tmp_path / "out" / "summary.csv").read_text() == (STORED / "summary-1.csv").read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_leads", [1, 2])
@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_users_own_weights_give_the_beats_and_kinds_that_they_gave(version, n_leads):
    """The copy of version 3 has no review and no pooling of its own."""
    folder = STORED / f"copied-{version}"
    leads = np.column_stack([ecg(seconds=40, noise=noise)[0] for noise in (0.4, -0.5)])
    detector = Detector(360, folder / "default.toml")
    beats = run(detector, leads[:, :n_leads])
    samples, confidences, kinds = zip(*json.loads((folder / "beats.json").read_text())[str(n_leads)], strict=True)
    assert tuple(beat.sample for beat in beats) == samples
    assert [beat.confidence for beat in beats] == pytest.approx(confidences, abs=0.002)
    assert tuple(label.kind for label in detector.labels()) == kinds


@pytest.mark.filterwarnings("ignore:this snapshot was saved under other weights")
@pytest.mark.parametrize("n_leads", [1, 2])
def test_a_snapshot_of_version_5_goes_on_with_its_beats_rate_and_labels(n_leads):
    """It was saved 30 ms after the thirteenth peak, which that release had not yet decided."""
    signal, truth = ecg(seconds=20)
    detector = Detector.restore((STORED / f"snapshot-5-{n_leads}-leads.npz").read_bytes())
    beats = run(detector, np.c_[signal, -signal][truth[12] + 11 :, :n_leads])
    assert [beat.sample for beat in beats] == pytest.approx(truth[12:], abs=1)
    assert {(round(beat.heart_rate, -1), beat.rhythm) for beat in beats} == {(70, "regular")}
    assert [label.nn for label in detector.labels()[12:]] == pytest.approx(np.diff(truth[11:]) / 360, abs=0.003)


def test_a_recording_of_version_1_gives_its_beats(cli):
    beats = csv.DictReader(cli("detect", STORED / "record-1.csv")[1].splitlines())
    assert [int(beat["sample"]) for beat in beats] == pytest.approx(ecg(100, 3)[1], abs=1)


@pytest.mark.filterwarnings("error")
def test_a_copy_of_the_released_default_finds_beats():
    signal, truth = ecg()
    assert errors(truth, find_beats(signal, 360, STORED / "copied-1" / "default.toml")) == (0, 0)


def test_weights_trained_for_the_released_model_load_with_a_warning(tmp_path):
    folder, (signal, truth) = shutil.copytree(STORED / "copied-1", tmp_path / "own"), ecg()
    layers = dict(np.load(folder / "default.npz"))
    np.savez(folder / "default.npz", **layers | {"careful_0": -layers["careful_0"]})
    with pytest.warns(UserWarning, match="train again"):
        assert errors(truth, find_beats(signal, 360, folder / "default.toml")) == (0, 0)
