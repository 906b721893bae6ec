"""Markers in each format, what they say of the signal, and a lab's misreads."""

import csv
import json
import re
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
import pyxdf
import scipy.io
from conftest import CASES
from signals import ecg
from xdf import write_xdf

import beatgraph

FS, LAB = 250, CASES / "lab"
SIGNAL = np.r_[ecg(FS, 40, 60)[0], ecg(FS, 40, 90)[0]]
MARKERS = [(2.0, 30.0, "rest"), (44.0, 0.0, "task")]


def raw_of(markers=MARKERS, first_samp=0, date=0):
    raw = mne.io.RawArray(SIGNAL[None] / 1000, mne.create_info(["ECG"], FS, "ecg"), first_samp, verbose="error")
    return raw.set_meas_date(date).set_annotations(mne.Annotations(*zip(*markers, strict=True)))


def as_fif(folder):
    raw_of(first_samp=777).save(path := folder / "a_raw.fif", verbose="error")
    return path


def as_edf(folder):
    notes = [edfio.EdfAnnotation(time, duration or None, text) for time, duration, text in MARKERS]
    edfio.Edf([edfio.EdfSignal(SIGNAL, FS, label="ECG")], annotations=notes).write(path := folder / "a.edf")
    return path


def as_brainvision(folder):
    SIGNAL.astype("<f4").tofile(folder / "a.eeg")
    marks = [
        f"Mk{i}=Comment,{x},{round(t * FS) + 1},{max(round(s * FS), 1)},0" for i, (t, s, x) in enumerate(MARKERS, 2)
    ]
    (folder / "a.vmrk").write_text("\n".join(["[Marker Infos]", "Mk1=New Segment,,1,1,0", *marks]))
    common = "DataFile=a.eeg\nMarkerFile=a.vmrk\nDataFormat=BINARY\nNumberOfChannels=1\nSamplingInterval=4000"
    rest = "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=ECG,,1"
    (folder / "a.vhdr").write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\n{common}\n{rest}"
    )
    return folder / "a.vhdr"


def as_eeglab(folder):
    events = np.array(
        [(x, t * FS + 1, s * FS) for t, s, x in MARKERS], [(x, "O") for x in ("type", "latency", "duration")]
    )
    scipy.io.savemat(path := folder / "a.set", {"data": SIGNAL[None], "srate": FS, "nbchan": 1, "event": events})
    return path


def as_bids(folder):
    np.savetxt(path := folder / "sub-01_task-a_recording-ecg_physio.tsv.gz", SIGNAL)
    about = {"SamplingFrequency": FS, "StartTime": -1.5, "Columns": ["cardiac"]}
    (folder / "sub-01_task-a_recording-ecg_physio.json").write_text(json.dumps(about))
    rows = [f"{time - 1.5}\t{duration or 'n/a'}\t{text}" for time, duration, text in MARKERS]
    (folder / "sub-01_task-a_events.tsv").write_text("\n".join(["onset\tduration\ttrial_type", *rows]))
    (folder / "sub-01_task-b_events.tsv").write_text("onset\tduration\ttrial_type\n1\t1\tanother task's")
    return path


@pytest.mark.parametrize("saved", [as_fif, as_edf, as_brainvision, as_eeglab, as_bids, lambda _: raw_of(first_samp=9)])
def test_markers_give_a_row_for_each_stretch(saved, tmp_path):
    beats = beatgraph.analyze(source := saved(tmp_path))
    assert [text.removeprefix("Comment/") for _, _, text in beats.markers] == ["rest", "task"]
    assert not isinstance(source, Path) or beatgraph.read(source).markers == beats.markers
    told = [[row[key] for key in ("start", "stop", "mean_nn")] for row in beats.hrv_by_marker()]
    assert np.allclose(told, [[2, 32, 1000], [44, 80, 667]], rtol=0.01)
    assert [row["start"] for row in beats.hrv_by_marker("ta.k")] == pytest.approx([44])


def test_an_xdf_files_markers_are_on_the_clock_of_its_beats_also_after_a_dropout(tmp_path):
    recording = beatgraph.read(LAB / "markers.xdf")
    assert (recording.origin, [each.time for each in recording.markers]) == (
        pytest.approx(1000),
        pytest.approx([-5, 10]),
    )
    came = np.r_[:5000, 7000 : len(SIGNAL)]
    path = write_xdf(tmp_path / "a.xdf", SIGNAL[came], 500 + came / FS, {550.0: "go"})
    beats, stream = beatgraph.analyze(path), pyxdf.load_xdf(path, dejitter_timestamps=False)[0][0]
    assert (beats.origin, beats.markers[0].time) == pytest.approx((500, 50))
    rows = np.searchsorted(stream["time_stamps"], beats.origin + beats.time - 0.5 / beats.fs)  # as the docs say
    assert came[rows].tolist() == beats.sample.tolist()


def test_the_commands_take_and_show_markers(cli, tmp_path):
    raw_of([*MARKERS, (60.0, 0.0, "=end<b>"), (70.0, 0.0, "7")]).save(path := tmp_path / "a_raw.fif", verbose="error")
    rows = list(csv.DictReader(cli("hrv", path, "--by-marker")[1].splitlines()))
    assert [(row["marker"], row["stop"]) for row in rows[1:3]] == [("task", "60.0"), ("'=end<b>", "70.0")]
    [row] = csv.DictReader(cli("hrv", path, "--from", "task", "--until", "marker:7")[1].splitlines())
    assert (row["start"], row["stop"], "marker" in row) == ("44.0", "70.0", False)
    assert "its markers are rest, task" in cli("hrv", path, "--from", "sleep")[2]
    assert "no marker that has 'x'" in cli("hrv", path, "--by-marker", "x")[2]
    assert "no regular expression" in cli("hrv", path, "--by-marker", "(")[2]
    assert cli("report", path, "-o", tmp_path / "a.html")[0] == 0
    assert "<th>=end&lt;b&gt;</th><td>Thu 00:01:00" in (tmp_path / "a.html").read_text()


def test_phase_runs_from_peak_to_peak_and_is_nan_where_the_interval_is_not_known():
    beats = beatgraph.from_intervals([1.0, 0.8, np.nan, 1.0])
    phases = beats.phase([-1, 0, 0.25, 1.4, 2.2, 3.3, 3.9, np.nan])
    assert np.allclose(phases, [np.nan, 0, 0.25, 0.5, np.nan, 0.5, np.nan, np.nan], equal_nan=True)
    assert beats.phase(0.5) == 0.5


@pytest.mark.parametrize(("first_samp", "date"), [(0, None), (0, 0), (777, 0)])
def test_the_documented_mne_line_keeps_the_users_annotations_and_edited_ones_come_back(first_samp, date):
    line = re.search(r"(?m)^raw\.set_annotations.*", (Path(__file__).parents[2] / "docs" / "library.md").read_text())[0]
    beats = beatgraph.analyze(raw := raw_of(first_samp=first_samp, date=date))
    exec(line, {"raw": raw, "beatgraph": beatgraph})
    again = beatgraph.analyze(raw, beats=raw.annotations)
    assert [each for each in again.markers if "beat" not in each.text] == beats.markers
    assert (again.sample.tolist(), again.hrv()["rmssd"]) == (beats.sample.tolist(), beats.hrv()["rmssd"])
    assert [row["marker"] for row in again.hrv_by_marker()] == ["rest", "task"]
    raw.annotations.delete(20)
    assert len(beatgraph.analyze(raw, beats=raw.annotations.copy())) == len(beats) - 1


@pytest.mark.parametrize("name", ["joined_raw.fif", "boundaries.set"])
def test_a_boundary_is_a_gap(name):
    recording = beatgraph.read(LAB / name)
    for beats in (beatgraph.analyze(LAB / name), beatgraph.analyze(recording)):
        assert (beats.hrv()["rmssd"], "S" in beats.kind) == (pytest.approx(12.2, abs=0.5), False)
        assert np.isnan(beats.rr[1:][np.diff(beats.time // 10) > 0]).all()
        assert (recording.signal[beats.sample] > 0.7 * recording.signal.max()).all()


def test_a_bad_span_is_in_no_figure_unless_it_is_another_channels(tmp_path):
    (raw := raw_of([(40.0, 40.0, "BAD_movement")])).save(path := tmp_path / "a_raw.fif", verbose="error")
    assert beatgraph.analyze(path).hrv(0, 50)["mean_nn"] == pytest.approx(1000, abs=10)
    assert np.isfinite(beatgraph.read(path).signal).all()
    raw.add_channels([raw.copy().rename_channels({"ECG": "Cz"})])
    raw.set_annotations(mne.Annotations([40], [40], ["BAD_blink"], ch_names=[["Cz"]]))
    assert beatgraph.analyze(raw).time[-1] > 79


def test_an_xdf_files_stamps_are_believed_as_far_as_they_can_be(cli):
    _, out, err = cli("hrv", LAB / "stated-256-true-250.xdf")
    assert (float(next(csv.DictReader(out.splitlines()))["mean_nn"]), "256 Hz" in err) == (
        pytest.approx(800, abs=2),
        True,
    )
    beats = beatgraph.analyze(LAB / "wandering-stamps.xdf")
    assert (len(beats), np.diff(beats.time).min() > 0.4, beats.hrv()["rmssd"]) == (
        216,
        True,
        pytest.approx(3.4, abs=0.4),
    )
    assert np.isfinite(beatgraph.read(LAB / "short-last-packet.xdf").signal).tolist() == [True] * 2560


def test_a_tables_columns_are_chosen_as_a_files_are():
    frame, expected = pd.read_csv(LAB / "table.csv"), beatgraph.analyze(LAB / "table.csv")
    dated = frame.assign(time=pd.to_datetime(frame["time"], unit="s", utc=True))
    more = frame.assign(subject="a", resp=np.sin(frame["time"]), n=range(len(frame)))
    tables = frame, frame.to_numpy(), frame.to_numpy()[:, ::-1], frame.set_index("time"), dated, more
    for beats in (
        *map(beatgraph.analyze, tables),
        beatgraph.analyze(frame, FS),
        beatgraph.analyze(more, channel="ecg"),
    ):
        assert (beats.sample.tolist(), "".join(beats.kind)) == (expected.sample.tolist(), "N" * 49)
    with pytest.raises(ValueError, match="no such channel"):
        beatgraph.analyze(frame, channel="II")


def test_a_sound_cards_wav_is_read():
    assert beatgraph.analyze(LAB / "sound-card.wav").time == pytest.approx([0.4, 1.2, 2.02, 2.8], abs=0.01)
    signal, peaks = ecg(48_000, 12)
    assert beatgraph.find_beats(signal, 48_000) == pytest.approx(peaks, abs=150)


def test_epochs_are_named_for_what_they_are(tmp_path):
    (epochs := mne.make_fixed_length_epochs(raw_of(), 5, verbose="error")).save(tmp_path / "a-epo.fif", verbose="error")
    for source in (epochs, tmp_path / "a-epo.fif"):
        with pytest.raises(ValueError, match="holds epochs"):
            beatgraph.analyze(source)
