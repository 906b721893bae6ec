"""Every trainer, for a round, on simulated patients. What comes out must work as weights."""

import importlib.util
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import wfdb
from conftest import require
from signals import ecg, errors, run

from beatgraph.stream import Detector, Graph
from beatgraph.stream.engines import weights, weights_file

CHECKOUT, FS = Path(__file__).absolute().parents[2], 250
pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def patients(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("patients"), np.random.default_rng(0)

    def write(database, name, leads, names):
        (root / database).mkdir(exist_ok=True)
        n, where = len(names), {"write_dir": str(root / database)}
        wfdb.wrsamp(name, FS, ["mV"] * n, names, np.column_stack(leads), fmt=["16"] * n, **where)
        return lambda ending, samples, symbols: wfdb.wrann(name, ending, np.array(samples), symbols, **where)

    for i in range(4):
        signal, peaks = ecg(FS, 100, 55 + 8 * i)
        write("mitdb", f"10{i}", [signal, -0.5 * signal], ["a", "b"])("atr", peaks, ["N"] * len(peaks))
        marks = (peaks[1:9, None] + np.array([-55, -42, -30, -10, 0, 12, 45, 68, 92])).ravel()
        write("ludb", str(i + 1), [signal[: 10 * FS]], ["ii"])("ii", marks, list("(p)(N)(t)") * 8)
    write("noise", "em1", rng.standard_normal((2, 60 * FS)).cumsum(axis=1) / 100, ["a", "b"])
    (root / "healthy").mkdir()
    ms = np.round(900 + 80 * np.sin(np.arange(1200) / 1.3)).astype(int)
    about = {"ends": 300 * np.arange(1, 5), "name": list("abcd"), "person": list("abcd")}
    np.savez(root / "healthy" / "beats.npz", ms=ms, kind=np.full(len(ms), "N"), **about)
    return root


@pytest.fixture
def train(patients, monkeypatch):
    require(importlib.util.find_spec("torch"), "PyTorch, of the extra `train`")
    from beatgraph.learn.costs import kinds, leads, review, training, trust
    from beatgraph.learn.train import main

    monkeypatch.setattr(review, "_WINDOWS_PER_ROUND", 10)
    monkeypatch.setattr("beatgraph.learn.timing._STEPS", 12)
    for trainer in (training, leads):
        monkeypatch.setattr(trainer, "_EXAMPLES_PER_ROUND", 300)
    for trainer in (kinds, trust):
        monkeypatch.setattr(trainer, "_BEATS_PER_ROUND", 1200)
    return lambda model, *more: main([model, str(patients), "--rounds", "1", *map(str, more)])


def test_one_command_trains_every_model_and_resumes(train, tmp_path, capsys):
    from beatgraph.stream.waves import network

    command = "all", "-o", tmp_path, "--start", CHECKOUT, "--without-fold", 1
    train(*command)
    costs = tmp_path / "benchmarks" / "folds" / "beats-without-1.npz"
    for path in (costs, *(weights.named(costs, part) for part in ("review", "leads", "kinds", "trust"))):
        new, old = weights_file.read(path), weights.read(CHECKOUT / path.relative_to(tmp_path))
        assert new.without == [1]
        assert any((new.layers[name] != old[name]).any() for name in old)
    signal, peaks = ecg(FS, 30)
    for leads in (signal, np.c_[signal, -signal]):
        detector = Detector(FS, replace(Graph.load("default"), costs=costs))
        assert errors(peaks, [beat.sample for beat in run(detector, leads)], FS) == (0, 0)
        assert sum(bool(label.nn) for label in detector.labels()) > 25
    for model in ("waves", "timing"):
        made, shipped = np.load(costs.with_name(f"{model}-without-1.npz")), np.load(network.SHIPPED.with_stem(model))
        assert {name: made[name].shape for name in made} == {name: shipped[name].shape for name in shipped}

    lost = weights.named(costs, "leads")
    before = weights.read(lost)
    lost.unlink()
    capsys.readouterr()
    train(*command)
    assert {line.partition(",")[0] for line in capsys.readouterr().out.splitlines() if "round" in line} == {"leads"}
    assert all((layer == before[name]).all() for name, layer in weights.read(lost).items())


def test_it_can_start_from_nothing(train, tmp_path):
    train(
        "all",
        "-o",
        tmp_path,
        "--without-fold",
        2,
        "--only",
        "leads",
        "kinds",
        "--rounds",
        "review=1,beats=12,leads=1,kinds=1",
    )
    costs, (signal, peaks) = tmp_path / "benchmarks" / "folds" / "beats-without-2.npz", ecg(FS, 30)
    beats = run(Detector(FS, replace(Graph.load("default"), costs=costs)), signal)
    assert sum(errors(peaks, [beat.sample for beat in beats], FS)) < len(peaks) / 4


@pytest.mark.parametrize("model", ["review", "beats", "leads", "kinds", "trust", "all"])
def test_a_start_that_saw_the_fold_is_refused_whatever_its_name(train, tmp_path, capsys, model):
    for folder in ("stream/graphs", "benchmarks/folds"):
        shutil.copytree(CHECKOUT / folder, tmp_path / "start" / folder)
    part = ".review" * (model == "review")
    start = tmp_path / "start" / "benchmarks" / "folds" / f"beats-without-1{part}.npz"
    shutil.copy(start.with_name(f"beats-without-2{part}.npz"), start)
    with pytest.raises(SystemExit):
        train(
            model,
            "-o",
            tmp_path / "out",
            "--without-fold",
            1,
            "--start",
            tmp_path / "start" if model == "all" else start,
        )
    assert "has seen the patients of fold 1" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
