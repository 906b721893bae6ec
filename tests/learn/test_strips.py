"""The makers of `strips.npz`, on small made-up files that are laid out as the published databases are."""

import numpy as np
import pytest
import wfdb
from scipy.io import savemat
from signals import ecg

from beatgraph.analysis.labels import Rhythm
from beatgraph.learn import strips
from beatgraph.learn.databases import read_database

LEADS = ["I", "II", "III", "AVR", "AVL", "AVF", "V1", "V2", "V3", "V4", "V5", "V6"]
SIGNAL, PEAKS = ecg(500, 10)


def made(tmp_path, database):
    strips.main([database, str(tmp_path / "published"), "-o", str(tmp_path / "data")])
    return list(read_database(tmp_path / "data", database))


def as_matlab(path, fs, leads, names, *comments):
    """As PhysioNet's challenges have them: a MATLAB 4 file of counts, and a WFDB header."""
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(f"{path}.mat", {"val": np.round(1000 * leads).astype(np.int16)}, format="4")
    lines = [f"{path.name}.mat 16+24 1000/mV 16 0 0 0 0 {name}" for name in names]
    head = f"{path.name} {len(names)} {fs} {leads.shape[1]}"
    path.with_suffix(".hea").write_text("\n".join([head, *lines, *comments, ""]))


def test_cpsc(tmp_path):
    for folder, name, content in (
        ("data", "data", {"ecg": SIGNAL[:, None]}),
        ("ref", "R", {"R_peak": PEAKS[:, None] + 1}),
    ):
        (tmp_path / "published" / "train" / folder).mkdir(parents=True)
        savemat(tmp_path / "published" / "train" / folder / f"{name}_00001.mat", content)
    [case] = made(tmp_path, "cpsc")
    assert (case.fs, case.leads.shape) == (250, (1, 2500))
    assert case.labels[0].beats == pytest.approx(PEAKS / 2, abs=0.5)
    assert case.leads[0, case.labels[0].beats].min() > 1500


def test_handheld_takes_the_newest_labels(tmp_path):
    for name, seconds in (("A00001", 9), ("A00002", 12)):
        as_matlab(tmp_path / "published" / "A00" / name, 300, ecg(300, seconds)[0][None], ["ECG"])
    (tmp_path / "published" / "REFERENCE.csv").write_text("A00/A00001,N\nA00/A00002,O\n")
    (tmp_path / "published" / "REFERENCE-v3.csv").write_text("A00001,N\nA00002,A\n")
    first, second = made(tmp_path, "handheld")
    assert [(case.name, case.labels[0].rhythms[0][1]) for case in (first, second)] == [
        ("A00001", Rhythm.SINUS),
        ("A00002", Rhythm.AF),
    ]
    assert second.leads[0] == pytest.approx(1000 * ecg(300, 12)[0], abs=0.51)


def test_many_keeps_the_strips_on_whose_beats_two_detectors_agree(tmp_path):
    root, gains = tmp_path / "published", np.linspace(0.5, 1.6, 12)[:, None]
    as_matlab(root / "WFDBRecords/01/010/JS00002", 500, gains * SIGNAL, LEADS, "#Age: 59", "#Dx: 164889003,164934002")
    as_matlab(root / "WFDBRecords/01/010/JS00003", 500, np.random.default_rng(0).normal(size=(12, 5000)), LEADS)
    (folder := root / "records500" / "00000").mkdir(parents=True)
    wfdb.wrsamp("00001_hr", 500, ["mV"] * 12, LEADS, (gains * SIGNAL).T, fmt=["16"] * 12, write_dir=folder)
    (root / "ptbxl_database.csv").write_text(
        "ecg_id,patient_id,scp_codes,filename_hr\n1,15709.0,\"{'NORM': 100.0, 'SR': 0.0}\",records500/00000/00001_hr\n"
    )
    cases = made(tmp_path, "many")
    assert [(case.name, case.person, case.labels[0].rhythms[0][1]) for case in cases] == [
        ("JS00002", "chapman/2", Rhythm.AF),
        ("00001_hr", "ptbxl/15709", Rhythm.NO_AF),
    ]
    for case in cases:
        assert case.labels[0].beats == pytest.approx(PEAKS, abs=2)
        assert case.leads == pytest.approx(gains[[0, 1, 6, 7, 9, 11]] * SIGNAL, abs=0.001)


@pytest.mark.parametrize("database", ["cpsc", "many", "handheld"])
def test_a_folder_without_the_database_is_refused(tmp_path, capsys, database):
    with pytest.raises(SystemExit):
        made(tmp_path, database)
    assert "no record of" in capsys.readouterr().err
    assert not (tmp_path / "data").exists()
