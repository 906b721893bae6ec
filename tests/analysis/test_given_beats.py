"""Beats as input: logs, lists, annotations and corrections; and the figures that a paper needs."""

import csv
from datetime import datetime, timedelta

import numpy as np
import pytest
import timing
from hearts import beating

import beatgraph

FS = 250
RR = (0.85 + 0.04 * np.sin(np.arange(400) * 1.2) + 0.03 * np.sin(np.arange(400) / 5)).round(3)
RMSSD = 1000 * np.sqrt(np.mean(np.diff(RR) ** 2))
START, ENDS = datetime(2026, 3, 1, 23, 0), np.cumsum(RR)


def stamped(form):
    return [form.format(date=START + timedelta(seconds=t), ms=1000 * rr, t=t) for t, rr in zip(ENDS, RR, strict=True)]


LISTS = {
    "a.rr": stamped("{ms:.2f}"),
    "seconds.rr": [f"{rr:.3f}".replace(".", ",") for rr in RR],
    "one line.rr": [" ".join(stamped("{ms:.0f}"))],
    "titled.csv": ["RR (ms)", *stamped("{ms:.0f}")],
    "with a unit and a total.csv": ["RR", "ms", *stamped("{ms:.0f}"), f"{1000 * ENDS[-1]:.0f}", "end"],
    "kubios.txt": [f"{t:.3f}\t{rr:.3f}" for t, rr in zip(ENDS, RR, strict=True)],
    "polar.txt": ["Phone timestamp;RR-interval [ms]", *stamped("{date:%Y-%m-%dT%H:%M:%S.%f};{ms:.0f}")],
    "older polar.txt": ["Phone timestamp;RR-interval [ms]", *stamped("{date:%H:%M:%S.%f};{ms:.0f}")],
    "logger.csv": ["date, rr, since_start", *stamped("{date:%Y-%m-%d %H:%M:%S} +0100, {ms:.0f}, {t:.0f}")],
    "unix.csv": [
        "timestamp, rr, since_start",
        *(f"{1.77e12 + 1000 * t:.0f},{1000 * x:.0f},{1000 * t:.0f}" for t, x in zip(ENDS, RR, strict=True)),
    ],
}


def row_of(cli, *arguments):
    code, out, err = cli("hrv", *arguments)
    assert code == 0, err
    [row] = csv.DictReader(out.splitlines())
    return row


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", LISTS)
def test_lists_as_apps_write_them(cli, tmp_path, name, encoding):
    (path := tmp_path / name).write_text("\r\n".join(LISTS[name]), encoding)
    assert beatgraph.analyze(path).rr[1:] == pytest.approx(RR)
    row = row_of(cli, path)
    assert (float(row["rmssd"]), bool(row["date"])) == (pytest.approx(RMSSD, abs=0.01), name[:4] in "polalogg unix")
    assert cli("report", path, "-o", tmp_path / "a.html")[0] == 0


def test_a_dropout_shows_in_a_phones_stamps(tmp_path):
    (path := tmp_path / "a.txt").write_text("\n".join(LISTS["polar.txt"][:200] + LISTS["polar.txt"][230:]))
    beats = beatgraph.analyze(path)
    assert (np.isnan(beats.rr).sum(), beats.time[-1]) == (2, pytest.approx(ENDS[-1], abs=0.01))


def test_a_bare_column_names_both_flags(cli, tmp_path):
    (path := tmp_path / "a.txt").write_text("\n".join(LISTS["a.rr"]))
    code, _, err = cli("hrv", path)
    assert (code, "--fs" in err, "--intervals" in err) == (1, True, True)
    assert float(row_of(cli, path, "--intervals")["rmssd"]) == pytest.approx(RMSSD, abs=0.01)
    assert len(beatgraph.analyze(path, intervals=True)) == 401
    with pytest.raises(ValueError, match="divide"):
        beatgraph.from_intervals(1000 * RR)


@pytest.mark.parametrize("name", ["a.csv", "a.labels.csv", "a.jsonl", "a.rr", "a.nn", "a.qrs"])
def test_our_own_outputs_give_the_figures_of_their_ecg(cli, data, tmp_path, name):
    record, flags = data / "mitdb" / "100", ["--labels"] * (name == "a.jsonl")
    assert cli("detect", record, "-o", tmp_path / name, *flags)[0] == 0
    ours, again = beatgraph.analyze(record, max_delay=0.25), beatgraph.analyze(tmp_path / name)
    is_exact = name in ("a.labels.csv", "a.jsonl")
    assert again.hrv()["rmssd"] == pytest.approx(ours.hrv()["rmssd"], rel=1e-6 if is_exact else 0.06)
    assert not is_exact or (again.kind.tolist(), again.sample.tolist()) == (ours.kind.tolist(), ours.sample.tolist())


def test_a_log_never_pools_two_streams_or_sessions_and_counts_a_repeat_once(cli, tmp_path):
    for name, pace in (("ann", 1.0), ("bob", 0.7), ("ann", 1.2)):
        np.save(tmp_path / f"{name}.npy", beating(pace * RR[:60], FS))
        cli("run", tmp_path / f"{name}.npy", "--fs", FS, "--to", log := tmp_path / "log.csv")
    lines = log.read_text().splitlines(True)
    log.write_text("".join([*lines[:30], *lines[20:], "12,torn"]))
    assert "--channel: 0 (ann), 1 (bob)" in cli("hrv", log)[2]
    rows = csv.DictReader(cli("hrv", log, "--channel", "ann")[1].splitlines())
    assert [float(row["mean_nn"]) for row in rows] == pytest.approx([850, 1020], rel=0.01)


def test_experts_annotations_keep_their_kinds_and_rhythm(data):
    beats = beatgraph.analyze(data / "mitdb" / "119.atr")
    assert ((beats.kind == "V").sum(), len(beats), beats.fs) == (444, 1987, 360)
    assert "irregular" in beatgraph.analyze(data / "mitdb" / "210.atr").hrv()["reason"]


def test_timing_alone_tells_early_missed_and_extra_beats_and_fibrillation():
    rr = np.r_[
        RR[:50], RR[50] - 0.25, RR[51] + 0.25, RR[52:150], RR[150:152].sum(), RR[152:250], 0.3, RR[250] - 0.3, RR[251:]
    ]
    beats = beatgraph.from_intervals(rr)
    assert {i: kind for i, kind in enumerate(beats.kind) if kind != "N"} == {51: "S", 250: "Q"}
    assert np.flatnonzero(np.isnan(beats.nn)).tolist() == [0, 51, 52, 151, 250, 251]
    assert (beats.hrv()["rmssd"], beats.episodes()) == (pytest.approx(RMSSD, rel=0.02), [])
    spell = beatgraph.from_intervals(np.r_[RR, np.random.default_rng(0).uniform(0.4, 1.1, 400), RR]).episodes()
    [(kind, start, stop)] = [(each["kind"], each["start"] - ENDS[-1], each["stop"] - ENDS[-1]) for each in spell]
    assert (kind, -5 < start < stop < 310, stop - start > 0.8 * 300) == ("irregular", True, True)


@pytest.mark.slow
def test_rmssd_from_the_timing_of_people_that_it_never_saw(data):
    windows = timing.clean(data)
    assert timing.right(windows) >= 95
    assert timing.right(timing.one_in_40(windows)) >= 90
    assert timing.right(timing.fibrillation(data)) >= 95


@pytest.fixture
def recording(tmp_path):
    np.savez(tmp_path / "a.npz", ecg=beating(RR[:120], FS), fs=FS)
    return tmp_path / "a.npz"


def test_editing_a_kind_changes_the_figures(recording):
    beats, whole = beatgraph.analyze(recording), beatgraph.analyze(recording).hrv()
    beats.kind[40] = "V"
    assert (np.isnan(beats.nn[39:43]).tolist(), beats.hrv()["coverage"] < whole["coverage"]) == ([0, 1, 1, 0], True)
    beats.kind = ["N"] * len(beats)
    assert beats.hrv()["rmssd"] == whole["rmssd"]
    beats.kind[3] = "x"
    with pytest.raises(ValueError, match="N, S, V"):
        beats.hrv()


def test_corrected_beats_in_any_form(recording, cli, tmp_path):
    found = beatgraph.analyze(recording)
    for same in (found.time, list(found.time), found.sample, found.to_pandas(), found.to_annotations(), found):
        again = beatgraph.analyze(recording, beats=same)
        assert np.array_equal(
            np.c_[again.sample, again.time, again.nn], np.c_[found.sample, found.time, found.nn], True
        )
    table = found.to_pandas().drop(60)
    table.loc[20, "kind"], table.loc[90, "sample"] = "v", found.sample[90] + 10
    table.to_csv(path := tmp_path / "edited.csv", sep=";", decimal=",", index=False)
    for edited in (beatgraph.analyze(recording, beats=table), beatgraph.analyze(recording, beats=path)):
        assert (len(edited), edited.kind[20], edited.sample[89]) == (len(found) - 1, "V", found.sample[90] + 10)
        assert set(np.flatnonzero(np.isnan(edited.nn))) - set(np.flatnonzero(np.isnan(found.nn))) == {20, 21, 60}
        assert edited.nn[89] == pytest.approx(found.nn[90] + 0.04, abs=0.003)
    assert row_of(cli, recording, "--beats", path)["beats_v"] == row_of(cli, path)["beats_v"] == "1"
    with pytest.raises(ValueError, match="the recording lasts"):
        beatgraph.analyze(recording, beats=found.time + 1000)


def test_a_beat_that_a_person_adds_mends_its_intervals_but_none_spans_a_gap():
    signal, times = beating(RR[:120], FS, blocked=[30]), 0.5 + np.r_[0, ENDS[:120]]
    signal[round(times[70] * FS) + 80 :][:50] = np.nan
    beats = beatgraph.analyze(signal, FS, beats=times)
    assert beats.time == pytest.approx(times, abs=1e-9)
    assert (beats.nn[30:32], np.isnan(beats.rr[71])) == (pytest.approx(RR[29:31]), True)


def test_the_figures_for_a_paper_are_right_and_withheld_where_the_span_is_too_short():
    times, rr = [0.0], []
    while times[-1] < 3600:
        rr.append(
            0.9
            + sum(
                a * np.sin(2 * np.pi * f * times[-1])
                for a, f in ((0.06, 1 / 1800), (0.03, 0.015), (0.02, 0.1), (0.01, 0.25))
            )
        )
        times.append(times[-1] + rr[-1])
    beats, parts = beatgraph.from_intervals(rr), np.split(rr, np.searchsorted(times[1:], 300 * np.arange(1, 12)))
    expected = {"vlf": 450, "lf_nu": 80, "hf_nu": 20, "sdann": 1000 * np.std(list(map(np.mean, parts)), ddof=1)}
    expected["sdnn_index"] = 1000 * np.mean([np.std(part, ddof=1) for part in parts])
    assert {key: beats.hrv()[key] for key in expected} == pytest.approx(expected, rel=0.05)
    withheld = [[key for key in expected if np.isnan(beats.hrv(0, seconds)[key])] for seconds in (900, 300, 200)]
    assert (withheld, beats.hrv(0, 200)["reason"]) == (
        [[], ["sdann", "sdnn_index"], ["vlf", "sdann", "sdnn_index"]],
        None,
    )


def test_a_rows_new_columns_come_after_the_released_ones(cli, tmp_path):
    np.savetxt(tmp_path / "a.rr", 1000 * np.r_[RR[:50], RR[50] - 0.25, RR[51] + 0.25, RR[52:]])
    released = (
        "file,session,date,start,stop,mean_nn,sdnn,rmssd,pnn50,sd1,sd2,lf,hf,lf_hf,dfa_a1,coverage,reason,version"
    )
    (tmp_path / "earlier.csv").write_text(f"{released}\n")
    row = row_of(cli, tmp_path)
    assert ",".join(row).startswith(f"{released},")
    assert [row[key] for key in ("beats_n", "beats_s", "left_out", "beatgraph")] == [
        "400",
        "1",
        "2",
        beatgraph.__version__,
    ]
    assert float(row["mean_rate"]) == pytest.approx(60 / RR.mean(), abs=0.01)
