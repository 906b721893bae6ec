"""Formats other than text, their limits, and the commands that look at files."""

import csv
import gzip
import io
import json
import zipfile

import numpy as np
import pytest
from conftest import CASES
from signals import ecg

from beatgraph.device.errors import UserError
from beatgraph.device.files import open_recording
from beatgraph.device.settings import Settings
from beatgraph.stream import find_beats

FS = 250
SIGNAL = ecg(FS, 12)[0].round(3)
BREATH = np.sin(np.arange(len(SIGNAL)) / 150).round(3)
PULSE = np.convolve(np.isin(np.arange(len(SIGNAL)), ecg(FS, 12)[1]), np.hanning(90))[: len(SIGNAL)].round(3)
CSV = "time,ecg\n" + "".join(f"{i / FS},{x}\n" for i, x in enumerate(SIGNAL))


def read(path, **settings):
    recording = open_recording(str(path), Settings(**settings))
    return recording.fs, recording.signal()


def matlab_7_3(path, **variables):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file.create_dataset(name.replace("__", "/"), data=np.atleast_2d(value).T, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def brainvision(path, rows, kind="IEEE_FLOAT_32", orientation="MULTIPLEXED", markers=""):
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=renamed.eeg\nDataFormat=BINARY\n"
        f"DataOrientation={orientation}\nNumberOfChannels=2\nSamplingInterval=4000\n"
        f"[Binary Infos]\nBinaryFormat={kind}\n"
        "[Channel Infos]\nCh1=Cz,,0.001,uV\nCh2=Aux,,0.001,uV\n[Coordinates]\nCh1=1,0,0\nCh2=1,90,0\n"
    )
    path.with_suffix(".vmrk").write_text(f"Brain Vision Data Exchange Marker File\n[Marker Infos]\n{markers}")
    rows = (1000 * rows).round().astype("<i2" if kind == "INT_16" else "<f4")
    path.with_suffix(".eeg").write_bytes((rows if orientation == "MULTIPLEXED" else rows.T).tobytes())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    import edfio
    import openpyxl
    import pandas
    import soundfile
    import wfdb
    from scipy.io import savemat

    to, both = tmp_path_factory.mktemp("formats"), np.c_[BREATH, SIGNAL]
    (to / "a.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    edfio.Edf([edfio.EdfSignal(x, FS, label=f"Aux{i}") for i, x in enumerate([PULSE, SIGNAL])]).write(to / "e.edf")
    (to / "e.edf.gz").write_bytes(gzip.compress((to / "e.edf").read_bytes()))
    (to / "sub-1").mkdir()
    (to / "task-a_physio.json").write_text(json.dumps({"SamplingFrequency": FS, "Columns": ["respiratory", "cardiac"]}))
    np.savetxt(to / "sub-1" / "sub-1_task-a_physio.tsv.gz", both, "%.3f", "\t")
    savemat(to / "plain.mat", {"x": SIGNAL, "t": np.arange(len(SIGNAL)) / FS, "peaks": np.arange(400) * 7})
    savemat(to / "struct.mat", {"EEG": {"data": both.T, "srate": FS, "labels": ["Cz ", "EKG"]}}, do_compression=True)
    savemat(to / "rates.mat", {"resp": BREATH[::10], "fs_resp": 25, "ecg": SIGNAL, "fs_ecg": FS})
    ends = {"datastart": [[1], [len(SIGNAL) + 1]], "dataend": [[len(SIGNAL)], [2 * len(SIGNAL)]]}
    savemat(to / "labchart.mat", {"data": both.T.ravel(), "titles": ["Air", "ECG"], "samplerate": [[FS], [FS]], **ends})
    matlab_7_3(to / "new.mat", study__signals=both, study__Fs=FS)
    brainvision(to / "b.vhdr", both)
    brainvision(to / "v.vhdr", both, "INT_16", "VECTORIZED")
    book = openpyxl.Workbook()
    book.active.append(["notes", 1])
    sheet = book.create_sheet()
    for row in [["Study 4"], [], ["time", "value", "note"], *([i / FS, x] for i, x in enumerate(SIGNAL))]:
        sheet.append(row)
    book.save(to / "s.xlsx")
    soundfile.write(to / "w.wav", both, FS, "FLOAT")
    dates = pandas.Timestamp("2026-03-01") + pandas.to_timedelta(np.arange(len(SIGNAL)) / FS, "s")
    pandas.DataFrame({"note": "a;b", "ECG": SIGNAL}, dates).to_parquet(to / "p.parquet")
    both.astype("<f4").tofile(to / "lab.fdt")
    savemat(to / "lab.set", {"data": "renamed.fdt", "srate": FS, "nbchan": 2, "xmax": np.arange(999) % 7})
    short = edfio.Edf([edfio.EdfSignal(SIGNAL, FS, label="ECG")], annotations=(), data_record_duration=0.1)
    short.write(to / "short.edf")
    options = {"e_p_signal": [PULSE[::2], SIGNAL], "samps_per_frame": [1, 2], "fmt": ["16"] * 2, "write_dir": str(to)}
    wfdb.wrsamp("frames", FS / 2, ["mmHg", "mV"], ["ABP", "MCL1"], **options)
    wfdb.wrann("frames", "atr", ecg(FS, 12)[1] // 2, ["N"] * len(ecg(FS, 12)[1]), write_dir=str(to))
    return to


@pytest.mark.parametrize(
    "name",
    [
        *("a.csv.gz", "e.edf", "e.edf.gz", "sub-1/sub-1_task-a_physio.tsv.gz", "s.xlsx", "frames"),
        *("plain.mat", "struct.mat", "rates.mat", "labchart.mat", "new.mat", "b.vhdr", "b.eeg", "b.vmrk", "v.vhdr"),
        *("w.wav", "p.parquet", "lab.set", "lab.fdt", "short.edf"),
    ],
)
def test_each_format_gives_its_ecg_with_no_flag(folder, name):
    fs, signal = read(folder / name)
    assert fs == FS
    assert signal == pytest.approx(SIGNAL, abs=1e-3)


def test_the_cases_that_once_failed(cli):
    for path in (CASES / "files").iterdir():
        beats = list(csv.DictReader(io.StringIO(cli("detect", path)[1])))
        assert [int(beat["sample"]) for beat in beats] == list(range(125, 2800, 200)), path.name
        assert [float(beat["rr"]) for beat in beats[1:]] == pytest.approx([0.8] * 13, abs=0.002), path.name


@pytest.mark.parametrize("name", ["version-3", "version-5-compressed"])
def test_biopac_files_give_what_bioread_does(data, name):
    import bioread

    fs, signal = read(path := data / "biopac" / f"{name}.acq")
    assert signal == pytest.approx(bioread.read(str(path)).channels[0].data)
    assert 50 < 60 * len(find_beats(signal, fs)) * fs / len(signal) < 110


def test_opensignals_hdf5_gives_its_ecg_and_start(data):
    recording = open_recording(str(data / "opensignals" / "ecg.h5"), Settings())
    assert (recording.fs, recording.start.year, len(find_beats(recording.signal(), 200))) == (200, 2017, 11)


def test_a_thirteenth_lead_is_not_left_out_silently(cli, tmp_path):
    np.save(tmp_path / "a.npy", np.tile(SIGNAL, (13, 1)).T)
    assert "the limit of 12" in cli("inspect", tmp_path / "a.npy", "--fs", FS, "--channel", "all")[2]


def test_labels_that_count_frames_are_scored_as_samples(folder, cli):
    assert json.loads(cli("score", folder / "frames", "--json")[1])["total"]["f1"] == 100


def test_a_paused_recording_has_a_gap(tmp_path):
    markers = "Mk1=New Segment,,1,1,0,20260201100000000000\nMk2=New Segment,,1001,1,0,20260201100006000000\n"
    brainvision(tmp_path / "p.vhdr", np.c_[BREATH, SIGNAL], markers=markers)
    assert np.flatnonzero(np.isnan(read(tmp_path / "p.vhdr")[1])).tolist() == list(range(1000, 1500))


def test_a_pulse_wave_is_no_heartbeat_to_choose_by(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[PULSE, BREATH, SIGNAL > 0.5])
    with pytest.raises(UserError, match="a heartbeat in none"):
        read(tmp_path / "a.npy", fs=FS)


def test_what_unpacks_too_far_is_refused(tmp_path):
    from scipy.io import savemat

    zeros = np.zeros(5_000_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0.00000000000000000\n" * 2_000_000))
    savemat(tmp_path / "a.mat", {"s": {"ecg": zeros}}, do_compression=True)
    matlab_7_3(tmp_path / "b.mat", ecg=zeros)
    np.savez_compressed(tmp_path / "a.npz", ecg=zeros)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", zeros.tobytes())
    for path in tmp_path.iterdir():
        with pytest.raises(UserError, match="200 times its size"):
            read(path, fs=FS)


@pytest.mark.parametrize("name", ["a.csv.gz", "struct.mat", "new.mat", "s.xlsx", "b.vhdr", "p.parquet"])
def test_a_file_that_was_cut_short_says_so(folder, tmp_path, name):
    content = (folder / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(UserError, match="damaged or cut short"):
        read(tmp_path / name)


def test_inspect_says_what_was_understood_and_nothing_personal(cli, tmp_path):
    rows = [f"{i / FS},{b},{x},ECG\n" for i, (b, x) in enumerate(zip(BREATH, SIGNAL, strict=True))]
    (tmp_path / "a.csv").write_text("".join(["Name: Erika\ntime,a,b,type\n", *rows[:500], "2,0,71,HR\n", *rows[750:]]))
    _, out, err = cli("inspect", tmp_path / "a.csv")
    assert {key: value.strip() for key, _, value in (line.partition(":") for line in out.splitlines())} == {
        "format": "text, utf-8",
        "channels": "0 (time), 1 (a), 2 (b), 3 (type)",
        "chosen": "2 (b)",
        "rate": "250 Hz, from its times",
        "length": "12 s (0:00:12), 3000 samples",
        "gaps": "1, of 1 s in all",
        "rows passed over": "1",
    }
    assert "the only one with a heartbeat" in err
    assert "Erika" not in err


def test_a_folder_is_done_whole_in_spite_of_a_bad_file(cli, tmp_path):
    study, n_beats = tmp_path / "study", str(len(find_beats(SIGNAL, FS)))
    (study / "day 2").mkdir(parents=True)
    for name in ("a.csv", "a.txt", "day 2/=b.csv", "summary.csv", "README.md"):
        (study / name).write_text(CSV)
    (study / "bad.csv").write_text("nothing")
    brainvision(study / "c.vhdr", np.c_[BREATH, SIGNAL])
    code, out, err = cli("detect", study, "-o", study / "out", "--ending", "csv", "--ending", ".nn")
    assert (code, "bad.csv: it holds no numbers" in err, out.count("failed")) == (1, True, 1)
    rows = {
        row["file"]: row["beats"] for row in csv.DictReader((study / "out" / "summary.csv").read_text().splitlines())
    }
    assert rows == dict.fromkeys(["a.csv", "a.txt", "c.vhdr", "summary.csv", "day 2/=b.csv"], n_beats) | {"bad.csv": ""}
    made = {str(path.relative_to(study / "out")) for path in (study / "out").rglob("*.nn")}
    assert made == {"a.csv.nn", "a.txt.nn", "c.nn", "summary.csv.nn", "day 2/=b.nn"}
    assert "holds the recordings" in cli("detect", study, "-o", study)[2]
