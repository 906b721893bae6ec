"""Installs as users make them, outside the checkout: a wheel, a git URL, and the service. They need a package index."""

import configparser
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from conftest import require
from processes import Process, free_port, until
from signals import ecg

from beatgraph.kernels import morph
from beatgraph.kernels.cache import folder_for
from beatgraph.stream import find_beats

CHECKOUT = Path(__file__).absolute().parents[1]
SIGNAL = ecg(seconds=20)[0]
pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def call(*command, **options):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def source(tmp_path):
    """A repository of the checkout as it is now, committed or not."""
    left_out = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__", "benchmarks")
    folder = shutil.copytree(CHECKOUT, tmp_path / "source", ignore=left_out)
    git = require(shutil.which("git"), "git"), "-C", folder, "-c", "user.name=test", "-c", "user.email=test@invalid"
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]):
        call(*git, *command)
    return folder


def test_a_wheel_and_a_git_url_each_run_the_main_job_with_no_extras(source, tmp_path, broker, start):
    call(sys.executable, "-m", "venv", tmp_path / "venv")
    python, client = tmp_path / "venv" / "bin" / "python", broker.client()
    call(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
    for what in (next(tmp_path.glob("beatgraph-*.whl")), f"git+{source.as_uri()}"):
        call(python, "-m", "pip", "install", what)
        gateway = start("run", broker.url, python=python).says("listening")
        client.send("strap", SIGNAL)
        gateway.has_read(len(SIGNAL))
        assert [beat["sample"] for beat in gateway.interrupt().events()] == find_beats(SIGNAL, 360).tolist()
        np.save(tmp_path / "strap.npy", SIGNAL)
        assert "pip install" in start("plot", "strap.npy", "--fs", 360, "-o", "a.png", python=python).ends(1).err
        call(python, "-m", "pip", "uninstall", "--yes", "beatgraph")


def test_the_service_verifies_and_runs_from_a_read_only_install_and_home(tmp_path, broker):
    analyze = require(shutil.which("systemd-analyze"), "systemd-analyze")
    root, home = tmp_path / "root", tmp_path / "home"
    # As in an upgrade, most kernels are there already. That saves minutes, and it still has one to compile.
    kept = folder_for(morph.advance.py_func)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": root / "opt" / "beatgraph"}))
    cache = packages / "beatgraph" / "kernels" / "__pycache__" / kept.name
    shutil.copytree(kept, cache, ignore=shutil.ignore_patterns("morph.*"))
    call(CHECKOUT / "deploy" / "install", "--into", root, env=os.environ | {"PYTHON": sys.executable})
    assert list(cache.glob("morph.*"))
    unit = root / "etc" / "systemd" / "system" / "beatgraph.service"
    assert "beatgraph" not in call(analyze, "verify", unit)
    config = root / "etc" / "beatgraph" / "beatgraph.toml"
    own = config.read_text().replace("mqtt://localhost:1883", broker.url).replace("8750", str(free_port()))
    config.write_text(own.replace("/var/lib/beatgraph", str(tmp_path)))
    home.mkdir()
    call("chmod", "-R", "a-w", root, home)
    # Without that capability, even root heeds the permissions.
    confined = ["setpriv", "--bounding-set", "-dac_override"] * (os.geteuid() == 0)
    env = {"HOME": str(home), "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": "", "STATE_DIRECTORY": str(tmp_path)}
    settings = configparser.ConfigParser(strict=False)
    settings.read(unit)
    program, *arguments = shlex.split(settings["Service"]["ExecStart"])
    service, client = Process([*confined, program, *arguments], tmp_path / "service", env), broker.client("beatgraph/#")
    try:
        service.says("listening").says("connected")
        client.send("strap", SIGNAL)
        until(lambda: len(client.on("beatgraph/strap/beats")) >= 20)
        assert (tmp_path / "history" / "history.sqlite").exists()
        call(Path(program).with_name("python"), "-c", "import edfio, scipy")  # for the page's downloads
        assert f"loaded from {root}" in call(*confined, program, "doctor", "--config", config, env=os.environ | env)
    finally:
        service.kill()
        call("chmod", "-R", "u+w", root, home)
