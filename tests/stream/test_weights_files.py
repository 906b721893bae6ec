"""A weights file names its features, and a snapshot names its weights."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from signals import ecg, run

from beatgraph.kernels.inputs import TABLES
from beatgraph.stream import Detector, GraphError
from beatgraph.stream.engines import weights, weights_file

STORED = Path(__file__).parents[1] / "stored"
SIGNAL, PEAKS = ecg(seconds=20)


@pytest.fixture
def own(tmp_path):
    """A user's copy of the shipped graph."""
    for name in ("default.toml", "default.npz"):
        shutil.copy(weights.shipped().with_name(name), tmp_path)
    return tmp_path / "default.toml"


def rewrite(path, change):
    """`change` gets the sift's first layer and its features' names, and gives others."""
    layers = dict(np.load(path))
    about = json.loads(layers["about"].tobytes())
    layers["sift_0"], about["features"]["sift_0"] = change(layers["sift_0"], about["features"]["sift_0"])
    np.savez(path, **layers | {"about": np.frombuffer(json.dumps(about).encode(), np.uint8)})


def test_no_two_features_of_a_network_have_one_name():
    assert [name for name, table in TABLES.items() if len({each.name for each in table}) < len(table)] == []


def test_features_are_matched_by_name_and_one_that_is_not_listed_gets_no_weight(own):
    expected = weights.read(path := own.with_suffix(".npz"))["sift_0"]
    rewrite(path, lambda rows, names: (np.r_[rows[-2:0:-1], rows[-1:]], names[:0:-1]))
    expected[0] = 0
    assert (weights_file.read(path).layers["sift_0"] == expected).all()


def test_weights_that_read_an_unknown_feature_are_refused(own):
    rewrite(own.with_suffix(".npz"), lambda rows, names: (rows, ["moon", *names[1:]]))
    with pytest.raises(GraphError, match="they read moon"):
        Detector(360, own)


def test_a_snapshot_says_when_it_is_restored_under_other_weights_and_only_then(own):
    detector = Detector(360, own)
    detector.push(SIGNAL[:3600])
    with warnings.catch_warnings(action="error"):
        Detector.restore(detector.save())
    shutil.copy(STORED / "copied-3" / "default.kinds.npz", own.parent)
    with pytest.warns(UserWarning, match=r"other weights \(for kinds\)"):
        assert len(run(Detector.restore(detector.save()), SIGNAL[3600:])) == len(run(detector, SIGNAL[3600:]))


@pytest.mark.parametrize("n_leads", [1, 2])
def test_a_snapshot_of_version_4_goes_on_with_its_rate_and_normal_intervals(n_leads):
    """It was saved 30 ms after the thirteenth peak, under the weights of its day."""
    with pytest.warns(UserWarning, match="other weights"):
        detector = Detector.restore((STORED / f"snapshot-4-{n_leads}-leads.npz").read_bytes())
    beats = run(detector, np.c_[SIGNAL, -SIGNAL][PEAKS[12] + 11 :, :n_leads])
    assert [beat.sample for beat in beats] == pytest.approx(PEAKS[12:], abs=1)
    assert {(round(beat.heart_rate, -1), beat.rhythm) for beat in beats} == {(70, "regular")}
    assert [label.nn for label in detector.labels()[12:]] == pytest.approx(np.diff(PEAKS[11:]) / 360, abs=0.003)
