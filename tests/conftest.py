import logging
import os
import shutil
import tempfile
import time
from pathlib import Path

import pytest
from bluez import BlueZ
from disks import Disk
from hypothesis import HealthCheck, configuration, settings
from processes import Amqtt, Mosquitto, Processes, confine_lsl, free_port
from simulated import Bench

# Nothing is written into the checkout or the install. A child with a full disk would leave half a .pyc there.
os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
_SCRATCH = tempfile.TemporaryDirectory()
configuration.set_hypothesis_home_dir(_SCRATCH.name)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

CASES = Path(__file__).absolute().with_name("cases")  # made-up hearts, in the forms of real files
DATA = Path(os.environ.get("BEATGRAPH_DATA", Path(__file__).absolute().parents[2] / "shared" / "data"))


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also the installs, the cluster and the longest tests")


def pytest_collection_modifyitems(config, items):
    left_out = [item for item in items if item.get_closest_marker("slow") and not config.getoption("slow")]
    config.hook.pytest_deselected(items=left_out)
    # The slow ones first, or one worker would end up running them alone.
    items[:] = sorted((item for item in items if item not in left_out), key=lambda x: not x.get_closest_marker("slow"))


def require(present, what):
    """Away from CI, a test may do without what is not there."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
    return present


@pytest.fixture(scope="session", autouse=True)
def confined(tmp_path_factory):
    """LSL discovery stays on loopback, among this run's own streams, and spools stay out of the home folder."""
    folder = tmp_path_factory.mktemp("confined")
    confine_lsl(folder)
    os.environ["XDG_STATE_HOME"] = str(folder)
    os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = f"unix:path={folder}/no-bus"  # nor is this machine's Bluetooth used


@pytest.fixture(autouse=True)
def own_state(tmp_path_factory, monkeypatch):
    """A gateway resumes what the same command left, which must not be another test's."""
    monkeypatch.setenv("XDG_STATE_HOME", str(folder := tmp_path_factory.mktemp("state")))
    return folder / "beatgraph"


@pytest.fixture(scope="session")
def data():
    require((DATA / "mitdb" / "100.hea").exists(), "the PhysioNet records; set BEATGRAPH_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def mitdb(data):
    """Signal 0 of a record, in mV."""
    import wfdb

    return lambda name, seconds=None: (
        wfdb.rdrecord(str(data / "mitdb" / name), sampto=seconds and 360 * seconds).p_signal[:, 0].copy()
    )


@pytest.fixture
def start(tmp_path):
    """Starts `beatgraph` with these arguments, and ends it after the test."""
    with Processes(tmp_path) as processes:
        yield processes.beatgraph


@pytest.fixture
def bench(monkeypatch, tmp_path):
    """A gateway in this process, on a clock that only the test and the work done can turn."""
    return Bench(monkeypatch, tmp_path)


@pytest.fixture
def new_broker(tmp_path):
    require(Mosquitto.program(), "mosquitto")
    brokers = []

    def make(*config, kind=Mosquitto):
        brokers.append(kind(tmp_path / f"broker{len(brokers)}", config))
        return brokers[-1].start()

    yield make
    for broker in brokers:
        broker.close()


@pytest.fixture
def broker(new_broker, request):
    return new_broker(kind=Amqtt if getattr(request, "param", "") == "amqtt" else Mosquitto)


@pytest.fixture
def bluez(tmp_path, monkeypatch):
    require(shutil.which("dbus-daemon"), "dbus-daemon")
    made = []

    def make(*straps, **options):
        made.append(BlueZ(tmp_path, straps, **options))
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", made[-1].address)
        return straps

    yield make
    for each in made:
        each.close()


@pytest.fixture
def chromium():
    return require(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")


@pytest.fixture
def cli(capfd):
    """Runs a command in this process, and gives its exit code, output and messages."""
    import signal

    from beatgraph.cli.main import main

    def call(*arguments):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return code, *capfd.readouterr()

    yield call
    for log in map(logging.getLogger, ("beatgraph", "beatgraph.compiling")):  # as a program that imports it has them
        log.handlers, log.propagate = [], True
        log.setLevel(logging.NOTSET)


@pytest.fixture
def disk(tmp_path):
    """A small disk of its own, which can be filled, made read-only and pulled out."""
    made = Disk(tmp_path / "disk")
    if require(made.mount(), "the right to mount a tmpfs"):
        yield made
    made.remove()


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def page(chromium):
    """Of a real browser. A script's error, a dialog or a request to another host fails the test."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        context, problems = playwright.chromium.launch(executable_path=chromium).new_context(), []
        context.set_default_timeout(60_000)
        context.on("weberror", lambda error: problems.append(error.error))
        context.on("dialog", lambda dialog: problems.append(dialog.message))
        context.on("request", lambda request: "//127.0.0.1:" in request.url or problems.append(request.url))
        yield context.new_page()
        assert not problems


@pytest.fixture
def berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()
