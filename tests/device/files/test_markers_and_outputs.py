"""Which markers speak of the ECG, and which files are never written over."""

import shutil

import numpy as np
import pytest
from conftest import CASES
from signals import ecg

import beatgraph

FS = 250
SIGNAL, PEAKS = ecg(FS, 12)
RUN = "sub-01_task-a"


def brainvision(folder, markers=""):
    (folder / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=other.eeg\nDataFormat=BINARY\n"
        "NumberOfChannels=2\nSamplingInterval=4000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\nCh1=Fp1,,1,uV\nCh2=ECG,,1,uV\n"
    )
    (folder / "a.vmrk").write_text(f"Brain Vision Data Exchange Marker File\n[Marker Infos]\n{markers}")
    np.c_[0 * SIGNAL, SIGNAL].astype("<f4").tofile(folder / "other.eeg")
    return folder / "a.vhdr"


@pytest.mark.parametrize(("channel", "blanks"), [("Fp1", False), ("ECG", True), ("", True)])
def test_a_bad_span_blanks_the_ecg_only_if_it_is_for_that_or_for_all(tmp_path, channel, blanks):
    import edfio

    signals = [edfio.EdfSignal(SIGNAL, FS, label=label) for label in ("Fp1", "ECG")]
    marked = edfio.EdfAnnotation(4, 4, f"BAD_x@@{channel}" if channel else "BAD_x")
    edfio.Edf(signals, annotations=[marked]).write(tmp_path / "a.edf")
    header = brainvision(tmp_path, f"Mk1=Bad Interval,Userdefined,1001,1000,{['', 'Fp1', 'ECG'].index(channel)}\n")
    for path in (tmp_path / "a.edf", header):
        assert (len(beatgraph.analyze(path)) < len(PEAKS) - 2) == blanks, path.name
    assert len(beatgraph.analyze(CASES / "markers" / "bad-eeg-channel.edf")) == 49


def test_a_bids_condition_is_no_bad_span_and_may_be_inherited(tmp_path):
    (run := tmp_path / "sub-01" / "beh").mkdir(parents=True)
    for name in (f"{RUN}_physio.tsv.gz", f"{RUN}_physio.json"):
        shutil.copy(CASES / "markers" / name, run)
    events = shutil.copy(CASES / "markers" / f"{RUN}_events.tsv", tmp_path / "task-a_events.tsv")
    (tmp_path / "task-b_events.tsv").write_text("onset\tduration\ttrial_type\n1\t1\tanother task\n")
    for folder in (CASES / "markers", run):
        beats = beatgraph.analyze(beatgraph.read(folder / f"{RUN}_physio.tsv.gz"))
        assert (len(beats), [each["marker"] for each in beats.hrv_by_marker()]) == (49, ["good_news", "bad_news"])
    events.write_text("onset\tduration\ttrial_type\n2\t17\trest\n21\t17\tBAD_movement\n")
    assert len(beatgraph.analyze(run / f"{RUN}_physio.tsv.gz")) == 28


def test_eeglabs_numeric_boundary_is_a_gap(tmp_path):
    from scipy.io import savemat

    join = (PEAKS[5] + PEAKS[6]) // 2
    events = np.array([(7, 100), (-99, join + 0.5)], [("type", object), ("latency", object)])
    savemat(tmp_path / "a.set", {"data": SIGNAL[None], "srate": FS, "nbchan": 1, "event": events})
    beats = beatgraph.analyze(tmp_path / "a.set")
    assert ([each.text for each in beats.markers], np.isnan(beats.rr).sum()) == (["7", "boundary"], 2)


def test_no_output_replaces_a_file_of_the_recording(cli, tmp_path):
    import wfdb

    wfdb.wrsamp("100", FS, ["mV"], ["II"], SIGNAL[:, None], fmt=["16"], write_dir=str(tmp_path))
    for annotator in ("atr", "qrs", "ecg"):
        wfdb.wrann("100", annotator, PEAKS, ["N"] * len(PEAKS), write_dir=str(tmp_path))
    shutil.copytree(CASES / "markers", tmp_path, dirs_exist_ok=True)
    (tmp_path / "link.csv").hardlink_to(tmp_path / "100.dat")
    own = {
        "100": ["100.atr", "100.qrs", "100.ecg", "100.dat", "100.hea", "link.csv"],
        brainvision(tmp_path).name: ["a.vmrk", "other.eeg"],
        f"{RUN}_physio.tsv.gz": [f"{RUN}_physio.json", f"{RUN}_events.tsv"],
    }
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for source, outputs in own.items():
        for output in outputs:
            code, _, err = cli("detect", tmp_path / source, "-o", tmp_path / output)
            assert (code, "the recording" in err) == (1, True), output
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    (tmp_path / "100.qrs").unlink()
    for _ in range(2):
        assert cli("detect", tmp_path / "100", "-o", tmp_path / "100.qrs", "-o", tmp_path / "100.csv")[0] == 0
