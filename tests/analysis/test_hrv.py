"""HRV against hearts whose variability is known, against neurokit2, and as a study's table."""

import base64
import csv
import json
import math
import re

import numpy as np
import pytest
from conftest import CASES
from hearts import beating
from signals import ecg

import beatgraph
from beatgraph.analysis.hrv.figures import FIGURES, figures_of
from beatgraph.stream.hrv import Span

FS = 130


def modulated(mean, lf, hf, hf_hz, seconds=300):
    """Intervals in which each of two sines has that amplitude, and so half its square as power."""
    times = [0.0]
    while times[-1] < seconds:
        times.append(
            times[-1] + mean + lf * np.sin(0.2 * np.pi * times[-1]) + hf * np.sin(2 * np.pi * hf_hz * times[-1])
        )
    return np.diff(times)


def of_intervals(rr, left_out=()):
    nn = np.where(np.isin(np.arange(len(rr)), left_out), np.nan, rr)
    return figures_of(Span(rr.sum(), np.cumsum(rr), nn, np.zeros(len(rr), bool)))[0]


def table(text):
    return list(csv.DictReader(text.splitlines()))


# Not 0.2 Hz, where the slow swing has a harmonic of its own.
@pytest.mark.parametrize(("mean", "hf_hz"), [(0.6, 0.23), (0.8, 0.25), (1.0, 0.25), (1.0, 0.35), (1.2, 0.3)])
@pytest.mark.parametrize(("lf", "hf"), [(0.04, 0.02), (0.015, 0.04), (0.06, 0.01)])
def test_lf_and_hf_are_those_of_known_modulations_with_or_without_holes(mean, hf_hz, lf, hf):
    rr = modulated(mean, lf, hf, hf_hz)
    for left_out in ((), [i + k for i in range(17, len(rr), 40) for k in (0, 1)]):
        figures = of_intervals(rr, left_out)
        assert [figures["lf"], figures["hf"]] == pytest.approx([5e5 * lf**2, 5e5 * hf**2], rel=0.1)


def test_from_an_ecg_with_one_beat_in_forty_early():
    rr = modulated(0.85, 0.04, 0.025, 0.25)
    early = np.arange(20, len(rr) - 1, 40)
    rr[early], rr[early + 1] = rr[early] - 0.3, rr[early + 1] + 0.3
    figures = beatgraph.analyze(beating(rr, FS), FS).hrv()
    assert [figures["lf"], figures["hf"]] == pytest.approx([800, 312.5], rel=0.1)
    assert (figures["coverage"], figures["reason"]) == (pytest.approx(0.945, abs=0.01), None)


def test_on_unbroken_intervals_it_agrees_with_neurokit2():
    import neurokit2

    rr = modulated(0.8, 0.04, 0.03, 0.25) + 0.01 * np.random.default_rng(0).standard_normal(376)
    given, ours = {"RRI": 1000 * rr, "RRI_Time": np.cumsum(rr)}, of_intervals(rr)
    theirs = neurokit2.hrv_time(given).join(neurokit2.hrv_nonlinear(given)).iloc[0]
    names = {"mean_nn": "MeanNN", "sdnn": "SDNN", "rmssd": "RMSSD", "pnn50": "pNN50", "sd1": "SD1", "sd2": "SD2"}
    assert [ours[key] for key in names] == pytest.approx([theirs[f"HRV_{name}"] for name in names.values()])
    assert ours["dfa_a1"] == pytest.approx(theirs["HRV_DFA_alpha1"], abs=0.03)
    assert ours["lf_hf"] == pytest.approx(neurokit2.hrv_frequency(given)["HRV_LFHF"][0], rel=0.15)


def test_neurokit2_gets_our_rmssd_when_the_intervals_keep_their_times(data):
    import neurokit2

    beats = beatgraph.analyze(data / "mitdb" / "208")
    kept = np.isfinite(beats.nn)
    theirs = neurokit2.hrv_time({"RRI": 1000 * beats.nn[kept], "RRI_Time": beats.time[kept]})
    assert theirs["HRV_RMSSD"][0] == pytest.approx(beats.hrv()["rmssd"])


@pytest.mark.parametrize(
    ("signal", "reason", "given"),
    [
        (ecg(FS, 6)[0], "too short", ()),
        (ecg(FS, 30)[0], "too short for hf", FIGURES[:6]),
        (ecg(FS, 90)[0], "too short for lf", (*FIGURES[:6], "hf", "dfa_a1")),
        (np.r_[ecg(FS, 30)[0], np.zeros(90 * FS)], "76% of the signal is unusable", ()),
        (beating(np.random.default_rng(0).uniform(0.5, 1.1, 100), FS), "irregular", ()),
    ],
    ids=range(5),
)
def test_a_figure_is_withheld_with_its_reason(signal, reason, given):
    figures = beatgraph.analyze(signal, FS).hrv()
    assert figures["reason"].startswith(reason)
    assert tuple(name for name in FIGURES if not math.isnan(figures[name])) == given
    assert 0 <= figures["coverage"] <= 1


def test_a_folder_gives_one_table_in_spite_of_a_bad_file(cli, tmp_path):
    for name, bpm in (("=ann", 60), ("bob", 80)):
        np.savez(tmp_path / f"{name}.npz", ecg=ecg(FS, 130, bpm)[0], fs=FS)
    (tmp_path / "bad.csv").write_text("nothing")
    (tmp_path / "hrv.csv").write_text(cli("hrv", tmp_path / "bob.npz")[1])
    assert cli("hrv", tmp_path, "--window", 60, "-o", tmp_path / "hrv.csv")[0] == 1
    rows = table((tmp_path / "hrv.csv").read_text())
    assert [(row["file"], row["start"]) for row in rows] == [
        *(("'=ann.npz", start) for start in ("0.0", "60.0", "120.0")),
        ("bad.csv", ""),
        *(("bob.npz", start) for start in ("0.0", "60.0", "120.0")),
    ]
    assert "no numbers" in rows[3]["reason"]
    assert [float(rows[i]["mean_nn"]) for i in (0, 4)] == pytest.approx([1000, 750], abs=10)


def test_the_command_gives_the_librarys_figures_as_json(cli, tmp_path):
    np.savez(path := tmp_path / "a.npz", ecg=ecg(FS, 100)[0], fs=FS)
    assert cli("hrv", path, "--from", 10, "--until", "0:01:30", "-o", tmp_path / "a.json")[0] == 0
    [row], figures = json.loads((tmp_path / "a.json").read_text()), beatgraph.analyze(path).hrv(10, 90)
    assert (row["lf"], row["version"], row["rmssd"]) == (None, 1, pytest.approx(figures["rmssd"], abs=0.001))
    assert "no signal between" in cli("hrv", path, "--from", 500)[2]
    assert "expected seconds" in cli("hrv", path, "--from", "soon")[2]
    assert ".csv or a .json" in cli("hrv", path, "-o", tmp_path / "a.xlsx")[2]


@pytest.fixture
def two_nights(cli, tmp_path):
    for bpm in (60, 90):
        np.save(tmp_path / "strap.npy", ecg(FS, 40, bpm)[0])
        said = cli("run", tmp_path / "strap.npy", "--fs", FS, "--record", tmp_path / "night.csv", "--to", "-")[2]
    assert "as a new session" in said
    return tmp_path / "night.csv"


def test_sessions_are_listed_and_never_pooled(cli, two_nights):
    beats = beatgraph.analyze(two_nights)
    assert "2 sessions" in beats.hrv()["reason"]
    assert beats.sample == pytest.approx(beatgraph.analyze(beatgraph.read(two_nights)).sample, abs=1)
    rows = table(cli("hrv", two_nights)[1])
    assert [float(row["mean_nn"]) for row in rows] == pytest.approx([1000, 667], abs=10)
    flags = re.search(r"session 2:.*(--from.*)", cli("inspect", two_nights)[1])[1].split()
    assert table(cli("hrv", two_nights, *flags)[1]) == rows[1:]

    page = two_nights.with_suffix(".html")
    assert cli("report", two_nights, "-o", page)[0] == 0
    shown = dict(re.findall(r'<b id="([\w-]+)">([^<]*)', page.read_text()))
    assert [float(shown[key]) for key in ("rate", "rate-2", "usable", "usable-2")] == pytest.approx(
        [60, 90, 99, 99], abs=1
    )
    offered = table(base64.b64decode(re.search(r"base64,([^\"]+)", page.read_text())[1]).decode())
    assert [row["rmssd"] for row in offered] == [row["rmssd"] for row in rows]


def test_nights_with_dates_are_chosen_by_date_or_time_of_day(cli, tmp_path):
    lines = [
        f"2026-03-0{day}T23:{59 + i // (60 * FS):02}:{i % (60 * FS) / FS:07.4f},{x:.3f}"
        for day, bpm in ((1, 60), (2, 90))
        for i, x in enumerate(ecg(FS, 40, bpm)[0])
    ]
    (path := tmp_path / "a.csv").write_text("\n".join(["time,ecg", *lines]))
    assert [row["date"] for row in table(cli("hrv", path)[1])] == ["2026-03-01T23:59:00", "2026-03-02T23:59:00"]
    assert [row["session"] for row in table(cli("hrv", path, "--from", "2026-03-02T12:00")[1])] == ["2"]
    rows = table(cli("hrv", path, "--from", "23:59:10", "--until", "23:59:30")[1])
    assert [float(row[key]) for row in rows for key in ("start", "stop")] == pytest.approx([10, 30, 86410, 86430])


def test_a_report_leaves_unusable_time_out_and_says_what_it_withholds(cli, tmp_path):
    signal = ecg(FS, 60)[0]
    shown = {}
    for name, lost_s in (("some", 25), ("most", 400)):
        np.savez(tmp_path / "a.npz", ecg=np.r_[signal, np.zeros(lost_s * FS), signal], fs=FS)
        said = cli("report", tmp_path / "a.npz", "-o", tmp_path / "a.html")[2]
        shown[name] = dict(re.findall(r'<b id="([\w-]+)">([^<]*)', page := (tmp_path / "a.html").read_text()))
    assert [float(shown["some"][key]) for key in ("rate", "usable")] == [
        pytest.approx(72, abs=1),
        pytest.approx(80, abs=4),
    ]
    assert (shown["some"]["rhythm"], shown["most"]["rate"], shown["most"]["rmssd"]) == ("regular", "-", "-")
    assert "of the signal is unusable, which leaves" in page
    assert re.findall(r"(\d+)% of the signal is unreadable", said) in (["77"], ["78"])


def test_mistakes_with_files_say_what_is_wrong(cli, tmp_path):
    np.savez(path := tmp_path / "a.npz", ecg=ecg(FS, 5)[0], fs=FS)
    (tmp_path / "a.nn").write_text("812.50\n" * 300)
    assert "is HTML, not .pdf" in cli("report", path, "-o", tmp_path / "a.pdf")[2]
    assert "a list of intervals" in cli("detect", tmp_path / "a.nn")[2]
    assert "two outputs" in cli("run", path, "--to", tmp_path / "a.csv", "--record", tmp_path / "." / "a.csv")[2]
    assert {each.name for each in tmp_path.iterdir()} == {"a.npz", "a.nn"}


@pytest.mark.parametrize("command", ["detect", "run", "report"])
@pytest.mark.parametrize(("name", "said"), [("pulse-wave", "is unreadable"), ("footsteps", "acc_z is not an ECG")])
def test_what_is_no_ecg_gets_one_warning(cli, tmp_path, command, name, said):
    output = ["-o", tmp_path / "a.html"] * (command == "report")
    assert cli(command, CASES / "hearts" / f"{name}.csv", *output)[2].count(said) == 1
