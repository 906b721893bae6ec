"""The built wheel on the real Windows builds of Python, Numba and liblsl, under Wine. Wine has no Bluetooth."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from conftest import require
from test_install import call, source  # noqa: F401

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1100)]


def test_the_wheel_detects_a_file_and_takes_streams_through_mqtt_and_lsl(source, tmp_path):  # noqa: F811
    for program in ("wine", "micromamba", "mosquitto", "unshare", "ip"):
        require(shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin"), program)
    python, pip = tmp_path / "python", (sys.executable, "-m", "pip")
    create = "micromamba", "create", "--yes", "--platform", "win-64", "--override-channels", "--channel", "conda-forge"
    call(*create, "--root-prefix", tmp_path / "mamba", "--prefix", python, "python=3.11", "--no-pyc")
    call(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
    for_windows = "--platform", "win_amd64", "--python-version", "3.11", "--only-binary", ":all:", "--no-compile"
    call(*pip, "install", "--target", python / "Lib" / "site-packages", *for_windows, *tmp_path.glob("*.whl"))
    alone = "unshare", "--net", *["--map-root-user"] * (os.geteuid() != 0)
    call(*alone, sys.executable, Path(__file__).with_name("under_wine.py"), python, tmp_path / "work")
