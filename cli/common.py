"""Showing progress and tables."""

import argparse
import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from beatgraph.device.errors import UserError
from beatgraph.device.settings import Settings

log = logging.getLogger(__name__)
_PLAIN_PROGRESS_S = 5.0


@contextlib.contextmanager
def progress(what: str) -> Iterator[Callable[..., None]]:
    """Gives `show(share, note="")`: a bar on a terminal, else a line every few seconds."""
    if not sys.stderr.isatty():
        next_line = time.monotonic() + _PLAIN_PROGRESS_S

        def show(share: float, note: str = "") -> None:
            nonlocal next_line
            if time.monotonic() > next_line:
                log.info("%s: %.0f%%%s", what, 100 * share, note and f" {note}")
                next_line = time.monotonic() + _PLAIN_PROGRESS_S

        yield show
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(what), total=1)
        yield lambda share, note="": bar.update(task, completed=share, description=escape(f"{what} {note}"))


class CompileProgress(logging.Handler):
    """Shows the records of `warmup.PROGRESS_LOG`."""

    def __init__(self) -> None:
        super().__init__()
        self._open = contextlib.ExitStack()
        self._show: Callable[[float], None] | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if (share := vars(record)["share"]) < 1:
            self._show = self._show or self._open.enter_context(progress(record.msg))
            self._show(share)
        else:
            self._show = None
            self._open.close()


def with_hindsight(args: argparse.Namespace, settings: Settings) -> Settings:
    """A whole recording has no deadline, unless one is asked for."""
    return replace(settings, max_delay=math.inf) if args.max_delay is None else settings


def names_a_history(args: argparse.Namespace, settings: Settings) -> bool:
    from beatgraph.history.tables import is_history

    if not (it_does := is_history(settings.source)) and args.session:
        raise UserError(f"--session chooses from a history, and {settings.source} is none; use --from and --until")
    if it_does and settings.beats:
        raise UserError("--beats corrects a recording; export the session with `beatgraph history`, and give that")
    return it_does


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        print(
            "  ".join(
                cell.rjust(w) if i else cell.ljust(w) for i, (cell, w) in enumerate(zip(row, widths, strict=True))
            )
        )
