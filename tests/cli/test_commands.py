"""The command line: demo, run on files and pipes, settings, score, bench and doctor."""

import contextlib
import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from signals import ecg

from beatgraph.cli import bench
from beatgraph.cli.arguments import build_parser
from beatgraph.cli.config import settings_from
from beatgraph.stream import find_beats
from beatgraph.stream.graph_file import SHIPPED

SIGNAL, TRUTH = ecg(seconds=20)


@pytest.fixture
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("strap.npy", SIGNAL)
    return "strap.npy"


def test_help_does_not_import_numba_or_numpy():
    shown = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "beatgraph.cli", "run", "--help"], capture_output=True
    )
    assert b"--max-delay" in shown.stdout
    assert b"argparse" in shown.stderr
    assert b" num" not in shown.stderr


def test_the_demo_draws_a_trace_with_beats_rate_and_delay(start):
    screen, terminal = os.openpty()
    demo, shown = start("demo", stdout=terminal, env={"TERM": "xterm", "COLUMNS": "80"}), ""
    os.close(terminal)
    while shown.count("♥ ") < 60:
        shown += os.read(screen, 65536).decode(errors="ignore")
    demo.popen.terminate()
    with contextlib.suppress(OSError):
        while os.read(screen, 65536):
            pass
    demo.ends()
    assert all(word in shown for word in ("bpm", "good", "delay ", "⣀"))


def test_the_demo_stops_after_its_seconds(start):
    assert start("demo", "--seconds", 3).ends().out.count("beat at sample") >= 3


def test_standard_input_is_answered_as_it_comes_and_ctrl_c_flushes(start):
    gateway, signal = start("run", "-", "--fs", 360, stdin=subprocess.PIPE), SIGNAL[: TRUTH[-1] + 4]
    gateway.popen.stdin.write("".join(f"{value!r}\n" for value in signal.tolist()).encode())
    gateway.popen.stdin.flush()
    assert len(gateway.has_read(len(signal)).events()) == len(TRUTH) - 1
    assert [beat["sample"] for beat in gateway.interrupt().events()] == find_beats(signal, 360).tolist()


def test_logs_are_added_to_and_never_overwritten(cli, recording, tmp_path):
    for _ in range(2):
        assert (
            cli("run", recording, "--fs", 360, "--to", "b.csv", "--to", "b.jsonl", "--to", "b.waves.csv", "--waves")[0]
            == 0
        )
    with open("b.csv") as file:
        assert [int(row["sample"]) for row in csv.DictReader(file)] == 2 * find_beats(SIGNAL, 360).tolist()
    events = [json.loads(line) for line in (tmp_path / "b.jsonl").read_text().splitlines()]
    assert {(event["type"], event["version"]) for event in events} == {("beat", 1), ("status", 1), ("wave", 1)}
    (tmp_path / "mine.csv").write_text("my,notes\n")
    assert "holds something else" in cli("run", recording, "--fs", 360, "--to", "mine.csv")[2]


def test_a_reader_that_has_had_enough_ends_the_run_quietly(start, tmp_path):
    np.save(tmp_path / "long.npy", np.tile(SIGNAL, 200))
    for command in ("run", "detect"):
        process = start(command, "long.npy", "--fs", 360, stdout=subprocess.PIPE)
        assert process.popen.stdout.readline()
        process.popen.stdout.close()
        process.ends()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run", "name a source"),
        ("run ftp://x", "cannot read from ftp://"),
        ("run nothing.csv", "nothing.csv"),
        ("run mqtt://127.0.0.1:99999", "port from 1 to 65535"),
        ("run mqtt://127.0.0.1:1/a#b", "no MQTT topic"),
        ("run strap.npy --fs 360 --to no/such/folder.csv", "cannot write"),
        ("run strap.npy --fs 360 --to strap.npy", "both the source and a sink"),
        ("detect strap.npy", "--fs"),
        ("detect strap.npy --fs 20", "cannot work at 20 Hz"),
        ("detect strap.npy --fs -1", "above zero"),
        ("detect strap.npy --fs 360 --graph nonsense", "nonsense"),
        ("detect strap.npy --fs 360 --max-delay 0.001", "max_delay"),
        ("replay strap.npy --fs 360 --to out.csv", "replay plays to"),
        ("score strap.npy --fs 360", "has no labels"),
        ("plot default -o picture.gif", ".png or .svg"),
    ],
)
def test_a_mistake_gets_its_cause_and_an_exit_code(cli, recording, arguments, cause):
    code, _, message = cli(*arguments.split())
    assert code in (1, 2)
    assert cause in message


def test_a_config_file_says_what_flags_say_and_flags_override_it(tmp_path):
    """This text is never changed: it stands for the version 1 files that users have stored."""
    (tmp_path / "pi.toml").write_text(
        'version = 1\nsource = "mqtts://broker"\nto = ["csv:beats.log", "-"]\nmax_delay = 0.1\nwaves = true\n'
        'web = 8000\nfield = ["samples=ecg"]\nca_file = "ca.pem"\nfs = 130\nchannel = 1\n'
    )
    flags = [
        "run",
        "mqtts://broker",
        "--max-delay",
        "0.1",
        "--waves",
        "--web",
        "8000",
        "--field",
        "samples=ecg",
        "--fs",
        "250",
        "--channel",
        "1",
    ]
    flags += ["--to", f"csv:{tmp_path}/beats.log", "--to", "-", "--ca-file", f"{tmp_path}/ca.pem"]
    from_file = ["run", "--config", f"{tmp_path}/pi.toml", "--fs", "250"]
    assert settings_from(build_parser().parse_args(from_file)) == settings_from(build_parser().parse_args(flags))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("max_dealy = 1", "max_dealy"),
        ('fs = "fast"', "`fs`"),
        ("max_streams = 0", "`max_streams`"),
        ('time_unit = "h"', "`time_unit`"),
        ('password = "hunter2"', "`password_file`"),
        ("version = 2", "version 2"),
        ("source = ", "line 1"),
    ],
)
def test_a_mistake_in_a_config_file_is_named_by_key(cli, tmp_path, line, cause):
    (tmp_path / "pi.toml").write_text(line + "\n")
    code, _, message = cli("run", "--config", tmp_path / "pi.toml")
    assert code == 1
    assert cause in message
    assert "hunter2" not in message


def test_score_counts_what_is_missed_and_false(cli, recording):
    np.savetxt("labels.csv", np.sort([*np.delete(TRUTH, [5, 6]), TRUTH[10] + 150]) / 360, header="time", comments="")
    total = json.loads(cli("score", recording, "--fs", 360, "--labels", "labels.csv", "--json")[1])["total"]
    hits = len(TRUTH) - 2
    assert (total["beats"], total["missed"], total["false"]) == (hits + 1, 1, 2)
    assert total["f1"] == pytest.approx(200 * hits / (2 * hits + 3))
    assert total["timing_error_ms"] < 3 < total["max_delay_ms"] <= 250


def test_score_gives_each_record_and_the_total(cli, data):
    table = [line.split()[:2] for line in cli("score", data / "mitdb" / "100", data / "mitdb" / "103")[1].splitlines()]
    assert table == [["record", "beats"], ["100", "2273"], ["103", "2084"], ["total", "4357"]]


def test_bench_reports_every_engine(cli, tmp_path):
    table = cli("bench", "--seconds", 5, "--json", tmp_path / "bench.json")[1]
    report = json.loads((tmp_path / "bench.json").read_text())
    assert list(report["engines"]) == list(SHIPPED)
    assert all(value > 0 for figures in report["engines"].values() for value in figures.values())
    assert report["board"] in table


def test_bench_loads_every_kernel_before_it_times_any():
    script = """
from beatgraph.cli import bench
from beatgraph.kernels.kinds.classify import classify
bench.find_beats = lambda *_: exit(0 if classify.signatures else 1)
bench._measure("default", 1)
exit(2)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_bench_notes_a_throttled_pi(monkeypatch):
    monkeypatch.setattr(bench, "_read", lambda path: "50001" * path.endswith("get_throttled"))
    assert bench.throttling() == ["under-voltage now", "throttled earlier"]


def test_doctor_passes_here_and_fails_without_its_broker(cli, broker):
    code, report, _ = cli("doctor", broker.url)
    assert (code, report.count("ok   ")) == (0, 4)
    broker.stop()
    code, report, _ = cli("doctor", broker.url)
    assert code == 1
    assert f"FAIL {broker.url}" in report
