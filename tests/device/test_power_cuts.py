"""What a power cut or a bad card leaves: zeros, torn headers, and files that lie about themselves."""

import csv
import os
import shutil
import struct
import subprocess
import sys
import warnings

import edfio
import mne
import numpy as np
import pyarrow
import pytest
from pyarrow import parquet
from signals import ecg

import beatgraph
from beatgraph.device.files.formats import record
from beatgraph.kernels.cache import folder_for
from beatgraph.kernels.kinds.classify import classify
from beatgraph.stream import Detector

SIGNAL, PEAKS = ecg(250, 20)


def peak_megabytes(path, statement):
    """Above what a process holds once it has its libraries."""
    code = f"""import beatgraph.device.files as files, edfio, pyarrow.parquet, pyarrow.compute
from beatgraph.device.settings import Settings
peak = lambda: int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]) / 1024
before, path = peak(), {str(path)!r}
{statement}
print(peak() - before)"""
    return float(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout)


def test_zeros_in_a_kept_kernel_cost_a_compile_and_nothing_else(start, tmp_path):
    Detector(250).push(SIGNAL)
    kept = folder_for(classify.py_func)
    copy = shutil.copytree(kept, tmp_path / "cache" / kept.name)
    for path in copy.glob("classify.classify-*.nbc"):
        with path.open("r+b") as file:
            file.seek(4096)
            file.write(bytes(4096))
    np.save(tmp_path / "a.npy", SIGNAL)
    command, env = ("run", "a.npy", "--fs", 250), {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    runs = [start(*command, env=env).ends() for _ in range(2)]
    assert [(len(run.events()), "compiling for" in run.err) for run in runs] == [
        (len(PEAKS), True),
        (len(PEAKS), False),
    ]


@pytest.mark.parametrize("flag", ["--to", "--record"])
@pytest.mark.parametrize(
    ("n_kept", "then"), [(0, bytes(9000)), (9, b""), (12, bytes(5000)), (35, b""), (0, bytes(4096) + b"1,2,3\n")]
)
def test_a_log_whose_start_is_lost_is_begun_again_and_nothing_else_is_lost(cli, tmp_path, flag, n_kept, then):
    np.save(tmp_path / "a.npy", SIGNAL)
    header = record.HEADER if flag == "--record" else "sample,time,rr,confidence,heart_rate,delay"
    (log := tmp_path / "night.csv").write_bytes(left := header.encode()[:n_kept] + then)
    code, _, err = cli("run", tmp_path / "a.npy", "--fs", 250, flag, log)
    assert (code, "power cut" in err) == (0, True)
    rows = csv.DictReader((cli("detect", log)[1] if flag == "--record" else log.read_text()).splitlines())
    assert [int(row["sample"]) for row in rows] == pytest.approx(PEAKS, abs=1)
    assert [path.read_bytes() for path in tmp_path.glob("*.damaged")] == [left] * then.endswith(b"\n")


def test_another_kind_of_file_that_starts_with_a_zero_is_left_alone(cli, tmp_path):
    np.save(tmp_path / "a.npy", SIGNAL)
    (other := tmp_path / "theirs.csv").write_bytes(content := "sample,note\n".encode("utf-16-be"))
    assert cli("run", tmp_path / "a.npy", "--fs", 250, "--to", other)[0] == 1
    assert other.read_bytes() == content


def test_a_bdf_is_read_in_pieces_and_as_edfio_reads_it(tmp_path, caplog):
    signals = [edfio.BdfSignal(gain * SIGNAL, 250, label=name) for name, gain in (("EEG", 3), ("ECG", -1))]
    edfio.Bdf(signals, annotations=[edfio.EdfAnnotation(1, None, "go")]).write(path := tmp_path / "a.bdf")
    assert beatgraph.read(path).signal == pytest.approx(edfio.read_bdf(path).signals[1].data, abs=1e-12)
    edfio.Bdf(signals).write(path)
    os.truncate(path, 200_000_000)
    assert peak_megabytes(path, "for _ in files.open_recording(path, Settings()).chunks: pass") < 60


@pytest.mark.parametrize("encoding", [{}, {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}}])
def test_a_parquet_that_repeats_a_long_text_is_read_in_little_memory(tmp_path, encoding):
    notes = pyarrow.array(["x" * 100_000]).take(np.zeros(500, int))
    table = pyarrow.table({"ecg": SIGNAL, "note": pyarrow.chunked_array([notes] * 10)})
    parquet.write_table(table, path := tmp_path / "a.parquet", **encoding)
    read = "assert len(files.open_recording(path, Settings(fs=250)).signal()) == 5000"
    assert peak_megabytes(path, read) < 400


@pytest.mark.parametrize("way", [beatgraph.read, beatgraph.analyze])
def test_an_absurd_onset_of_edf_plus_is_a_value_error(tmp_path, way):
    note = edfio.EdfAnnotation(1, None, "room for a long onset" * 3)
    content = edfio.Edf([edfio.EdfSignal(SIGNAL, 250, label="ECG")], annotations=[note]).to_bytes()
    at, onset = content.index(b"+5\x14\x14"), b"+1" + b"0" * 30 + b"\x14\x14"
    (path := tmp_path / "a.edf").write_bytes(
        (content[:at] + onset + content[at + len(onset) :]).replace(b"F+C", b"F+D")
    )
    with pytest.raises(ValueError, match="damaged"):
        way(path)


def test_a_fif_whose_tag_points_at_itself_is_refused(tmp_path):
    raw = mne.io.RawArray(SIGNAL[None], mne.create_info(["ECG"], 250, "ecg"), verbose="error")
    raw.save(path := tmp_path / "a_raw.fif", verbose="error")
    content = bytearray(path.read_bytes())
    struct.pack_into(">i", content, 56 + 12, 56)  # the third tag's
    path.write_bytes(content)
    with pytest.raises(ValueError, match="circle"):
        beatgraph.read(path)


def test_a_damaged_snapshot_is_a_value_error_or_else_is_whole():
    detector, rng = Detector(250), np.random.default_rng(0)
    detector.push(SIGNAL[:2500])
    saved, expected = detector.save(), detector.push(SIGNAL[2500:])
    for i in range(400):
        damaged, at = (
            bytearray(saved),
            rng.integers(*((0, len(saved)), (len(saved) - 500, len(saved)), (0, 200))[i % 3]),
        )
        damaged[at] ^= 1 << rng.integers(8)
        try:
            with warnings.catch_warnings(action="error"):
                restored = Detector.restore(bytes(damaged))
        except ValueError:
            continue
        assert restored.push(SIGNAL[2500:]) == expected
