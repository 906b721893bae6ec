"""Numba's public decorators, with bounds checked, on the oldest Numba that we ask for."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

_BEATS = """
import json, numba, numpy
from signals import ecg, run
from beatgraph.kernels import jit
from beatgraph.stream import Detector
signal, found = ecg(seconds=40, noise=0.3)[0], []
for graph in ("default", "gccd"):
    detector = Detector(360, graph)
    beats = run(detector, signal, (50, 3000))
    found.append([(b.sample, b.decided_at, b.rhythm, label.kind) for b, label in zip(beats, detector.labels())])
checks = False
if not jit.IS_QUICK:
    try:
        jit.kernel(lambda values: jit.at(values, 3))(numpy.zeros(3))
    except IndexError:
        checks = True
print(json.dumps([numba.__version__, checks, found]))
"""
TESTS = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.timeout(1100)
def test_the_oldest_numba_gives_the_same_beats_the_plain_way_and_checks_bounds(tmp_path):
    needs = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())["project"]["dependencies"]
    oldest = next(need for need in needs if need.startswith("numba>=")).removeprefix("numba>=")
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--target", tmp_path / "old"]
    subprocess.run([*install, f"numba=={oldest}.*"], check=True)
    (tmp_path / "beats.py").write_text(_BEATS)

    def beats(*first, **env):
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [*first, TESTS]))} | env
        return json.loads(subprocess.check_output([sys.executable, tmp_path / "beats.py"], env=env))

    version, checks, found = beats(tmp_path / "old", NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert (version.startswith(oldest), checks) == (True, True)
    assert found == beats()[2]
    assert min(map(len, found)) > 30
