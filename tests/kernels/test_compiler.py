"""Our cut-down compiler against Numba's own, and what a first start shows and keeps."""

import itertools
import os
import pty
import re
import signal
import subprocess
import sys

import numba
import numpy as np
import pytest

from beatgraph.kernels.compiler.linking import KernelCompiler
from beatgraph.kernels.compiler.steps import steps_of
from beatgraph.kernels.learned import detect
from beatgraph.stream import Graph
from beatgraph.stream.engines.kernels import kernels_of

RECORD = np.dtype([("n", np.int32), ("row", np.float32, (4,)), ("table", np.int16, (2, 3))], align=True)


def _mixed(records, x, i, out):
    record = records[0]
    record.row[i] = max(x, record.row[0], 1) / 3
    record.table[1, i] = int(x) * record.n
    out[0] = min(record.row[-1], x) + min(x, record.row[i - 1]) + len(record.table[0])
    out[1] = int(record.n) // 4 + bool(x) + (record.n > x) + x**2 + record.row[np.uint64(2)]
    out[-1] = max(i, -1) % 2 + record.table[1][i]


def test_indexing_fields_and_builtins_mean_what_they_do_to_numba():
    def results(function):
        for x, i in itertools.product([-2.75, 0.0, 7.5], [-2, 0, 2]):
            records, out = np.array([(-7, [0.1, 9, -3, 4], [[1, 2, 3], [4, 5, 6]])], RECORD), np.zeros(3)
            function(records, x, i, out)
            yield records.tobytes(), out.tolist()

    ours = numba.njit(pipeline_class=KernelCompiler, _nrt=False)(_mixed)
    assert list(results(ours)) == list(results(numba.njit(_mixed)))


def test_the_progress_counts_steps_that_are_reached_only_through_others():
    assert {"take_block", "smooth", "_section"} <= {step.py_func.__name__ for step in steps_of(detect.advance.py_func)}


_USED = """
import sys
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.kernels.jit import KERNELS
ready_graph(Settings(graph=sys.argv[1], channel="all"), 250, int(sys.argv[2]))
print(*(kernel.py_func.__module__ + kernel.__name__ for kernel in KERNELS if kernel.signatures))
"""


@pytest.mark.parametrize(("graph", "n_leads"), [("default", 1), ("default", 3), ("gccd", 1)])
def test_only_the_kernels_that_a_recording_needs_are_made_ready(graph, n_leads):
    used = subprocess.check_output([sys.executable, "-c", _USED, graph, str(n_leads)], text=True).split()
    assert set(used) == {each.py_func.__module__ + each.__name__ for each in kernels_of(Graph.load(graph), n_leads)}


def test_a_first_start_shows_one_bar_and_keeps_its_work_when_interrupted(tmp_path):
    empty, (screen, terminal) = tmp_path / "cache", pty.openpty()
    env = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], str(empty)) | {"TERM": "xterm"}
    only_there = "from beatgraph.kernels import cache; del cache._candidates()[1:]"
    script = f"{only_there}; from beatgraph.cli.main import main; main(['demo', '--graph', 'gccd', '--seconds', '0.1'])"
    command, shown = [sys.executable, "-c", script], b""
    with subprocess.Popen(command, env=os.environ | env, stderr=terminal) as first:
        os.close(terminal)
        while not (list(empty.glob("*/commit.*.nbc")) and b"%" in shown):
            shown += os.read(screen, 4096)
        first.send_signal(signal.SIGINT)
        with pytest.raises(OSError):  # when it has ended
            while True:
                shown += os.read(screen, 4096)
    os.close(screen)
    assert shown.count(b"compiling for") == 1 and b"Traceback" not in shown
    assert re.search(r"compiling .*[━-].*\d+%", shown.decode())
    kept = {path: path.stat().st_mtime_ns for path in empty.glob("*/*.nbc")}
    start_again = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    assert "stopped: " in start_again.stderr
    assert {path: path.stat().st_mtime_ns for path in kept} == kept


_INTERRUPTED = """
import os, signal, sys, time, numba
from beatgraph.cli import doctor, main
from beatgraph.kernels.compiler import linking
class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
def in_a_finaliser():
    Finalised()
def as_llvm_ends():
    linking._Library._optimize_final_module = lambda _: engine.set_object_cache(lambda *_: Finalised.__del__(0))
    engine = numba.core.registry.cpu_target.target_context.codegen()._engine
    sys.unraisablehook = sys.__unraisablehook__  # as in a library call
    numba.njit(pipeline_class=linking.KernelCompiler, _nrt=False)(lambda x: x)(1)
doctor.run = lambda *_: globals()[sys.argv[1]]() or time.sleep(60) or os._exit(0)
sys.exit(main.main(["doctor"]))
"""


@pytest.mark.parametrize("when", ["in_a_finaliser", "as_llvm_ends"])
def test_ctrl_c_is_not_lost_where_python_would_drop_it(when):
    done = subprocess.run([sys.executable, "-c", _INTERRUPTED, when], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "")
