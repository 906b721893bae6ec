"""Several leads from every source, labels to every sink, and the raw ECG kept."""

import csv
import json

import numpy as np
import pytest
from processes import free_port, until
from signals import errors

from beatgraph.device.serial.lines import LineReader
from beatgraph.device.simulator import recording
from beatgraph.stream import Detector, find_beats

FS = 250
WHOLE = recording(FS, 24).round(4)
#: Neither lead has every beat.
LEADS = np.c_[WHOLE * (np.arange(len(WHOLE)) < 14 * FS), -WHOLE * (np.arange(len(WHOLE)) > 8 * FS)]
TRUTH = find_beats(WHOLE, FS)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def table(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[LEADS, WHOLE * 0], "%.4f", ",", header="fs=250\nII,V5,resp", comments="")
    return tmp_path / "a.csv"


@pytest.mark.parametrize("channel", ["all", "V5,II", "0,1"])
def test_a_files_leads_are_fused(cli, table, channel):
    beats = csv.DictReader(cli("detect", table, "--channel", channel)[1].splitlines())
    assert errors(TRUTH, [int(beat["sample"]) for beat in beats], FS) == (0, 0)


@pytest.mark.parametrize("protocol", ["mqtt", "lsl", "hl7"])
def test_live_leads_are_fused_and_recorded(broker, start, cli, table, tmp_path, protocol):
    url = {"mqtt": broker.url, "lsl": "lsl://two-leads", "hl7": f"hl7://127.0.0.1:{free_port()}"}[protocol]
    gateway = start("run", url, "--channel", "all", "--record", "raw.csv")
    gateway.says("still trying" if protocol == "lsl" else "listening")
    start("replay", table, "--channel", "all", "--to", url, "--speed", 0)
    beats = [beat["sample"] for beat in gateway.has_read(len(WHOLE)).interrupt().events()]
    assert errors(TRUTH, beats, FS) == (0, 0)
    assert [
        int(beat["sample"]) for beat in csv.DictReader(cli("detect", tmp_path / "raw.csv")[1].splitlines())
    ] == beats


def test_a_boards_columns_are_leads():
    assert LineReader("all").feed(b"boot\n" + b"I:1 temp:9 II:2\n" * 5 + b"!\n")[:5].tolist() == [[1, 2]] * 5
    assert LineReader("2,0").feed(b"1,2,3\n" * 5).tolist() == [[3, 1]] * 5


def test_labels_reach_only_the_sinks_that_ask(broker, start, table, tmp_path):
    detector, client = Detector(FS), broker.client("beatgraph/#")
    detector.push(WHOLE), detector.flush()
    labels = detector.labels()
    np.save(tmp_path / "b.npy", WHOLE)
    start("run", "b.npy", "--fs", FS, "--to", "old.csv", "--to", "plain.jsonl", "--to", "b.nn").ends()
    assert "label" not in (tmp_path / "plain.jsonl").read_text()
    assert np.loadtxt(tmp_path / "b.nn") == pytest.approx([1000 * label.nn for label in labels if label.nn], abs=0.01)

    sinks = "--to", broker.url, "--to", "-", "--to", "old.csv", "--to", "new.csv"
    gateway = start("run", "b.npy", "--fs", FS, "--labels", *sinks).ends()
    until(lambda: client.on("beatgraph/b/labels") == gateway.events("label"))
    expected = [(label.sample, label.kind) for label in labels]
    assert {kind for _, kind in expected} == {"N", "V"}
    assert [(label["sample"], label["kind"]) for label in gateway.events("label")] == expected
    assert [label["time"] for label in gateway.events("label")] == [beat["time"] for beat in gateway.events()]
    assert [(int(row["sample"]), row["kind"]) for row in rows_of(tmp_path / "new.csv")] == expected
    assert [row["sample"] for row in rows_of(tmp_path / "old.csv")] == 2 * [str(sample) for sample, _ in expected]
    assert "kind" not in rows_of(tmp_path / "old.csv")[0]
    assert "no columns for labels" in gateway.err


def test_annotations_have_the_kinds_symbols_and_score_counts_them(cli, data, tmp_path):
    import wfdb

    assert cli("detect", data / "mitdb" / "119", "-o", tmp_path / "119.qrs")[0] == 0
    ours, theirs = wfdb.rdann(str(tmp_path / "119"), "qrs"), wfdb.rdann(str(data / "mitdb" / "119"), "atr")
    assert ours.symbol.count("V") == pytest.approx(theirs.symbol.count("V"), abs=3)
    kinds = json.loads(cli("score", data / "mitdb" / "119", "--json")[1])["kinds"]
    assert (kinds["V"]["beats"], kinds["V"]["f1"] > 99) == (theirs.symbol.count("V"), True)
    assert "labelled \\ told" in cli("score", data / "mitdb" / "119", "--by-kind")[1]


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        (["--fs", 750], "the sampling rate (--fs)"),
        (["--fs", FS, "--max-delay", 250], "for milliseconds give 0.25"),
        (["--fs", FS, "-o", "beats.xlsx"], "will hold CSV, not .xlsx"),
        (["--fs", 97], "under the 100 Hz"),
    ],
)
def test_a_likely_slip_is_warned_of_and_not_refused(cli, tmp_path, monkeypatch, flags, warning):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", WHOLE)
    code, _, err = cli("detect", "a.npy", *flags)
    assert (code, warning in err) == (0, True)
