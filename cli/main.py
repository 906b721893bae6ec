"""Runs a command, and turns a user's mistake into one line and an exit code."""

import importlib
import io
import logging
import os
import signal
import sys
import threading
from types import FrameType

from beatgraph.cli.arguments import build_parser
from beatgraph.cli.common import CompileProgress
from beatgraph.cli.config import settings_from
from beatgraph.device.errors import UserError, log_warnings

_INTERRUPTED = 130
_UNTIL_STOPPED = ("run", "demo", "replay", "view")  # for these, Ctrl-C is the usual way to end


class _ToStandardError(logging.Handler):
    """Looks up `sys.stderr` for each line, since a live display puts its own in that place."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(f"beatgraph: {self.format(record)}", file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def _interrupt(_number: int, _frame: FrameType | None) -> None:
    raise KeyboardInterrupt


def _interrupt_the_main_thread() -> None:
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGINT)
    else:  # a signal to this thread would end no wait of that one
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def _interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that is raised in a finaliser, and the compiler runs thousands of those."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.01, _interrupt_the_main_thread).start()
    else:
        sys.__unraisablehook__(lost)


def _is_mistake(problem: Exception) -> bool:
    graph = sys.modules.get("beatgraph.stream.graph_parts")
    return isinstance(problem, UserError | OSError) or (graph is not None and isinstance(problem, graph.GraphError))


def main(arguments: list[str] | None = None) -> int:
    parser = build_parser()
    args = parser.parse_args(arguments)
    if args.version:
        print("beatgraph", importlib.import_module("importlib.metadata").version("beatgraph"))
        return 0
    if args.command is None:
        parser.error("name a command; `beatgraph demo` is a good first one")
    log = logging.getLogger("beatgraph")
    log.handlers, log.propagate = [_ToStandardError()], False
    log.setLevel(logging.INFO)
    compiling = log.getChild("compiling")
    compiling.handlers, compiling.propagate = [CompileProgress()], False
    compiling.setLevel(logging.DEBUG)
    log_warnings()
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), _interrupt)
    if sys.platform == "win32":  # where a pipe or a file would get the local code page, and a second carriage return
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
                stream.reconfigure(encoding="utf-8", errors="replace", newline="\n")
    sys.unraisablehook = _interrupt_again
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads cost memory, and our matrices are tiny
    try:
        code: int = importlib.import_module(f"beatgraph.cli.{args.command}").run(args, settings_from(args))
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 0 if args.command in _UNTIL_STOPPED else _INTERRUPTED
    except BrokenPipeError:  # as when piped into `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as problem:
        if not _is_mistake(problem):
            raise
        log.error("%s", problem)
        return 1
    return code
