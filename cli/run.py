"""`beatgraph run`: the main job."""

import argparse
import contextlib
import logging
import os
import sys
from dataclasses import replace
from pathlib import Path

from beatgraph.analysis.given.files import open_source
from beatgraph.analysis.given.source import packets_of
from beatgraph.analysis.study import is_folder, recordings_in
from beatgraph.device.address import scheme_of
from beatgraph.device.errors import UserError, need
from beatgraph.device.files import check_apart
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.outputs import check_distinct, path_of
from beatgraph.device.files.source import Source as FileSource
from beatgraph.device.files.source import digest_of
from beatgraph.device.gateway.protocols import part_for
from beatgraph.device.gateway.service import Display, Monitor, serve, tune_python
from beatgraph.device.gateway.shares.head import serve_cluster
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.device.source import Source
from beatgraph.device.system import run_async
from beatgraph.history.sink import ImportSink, sink_for

log = logging.getLogger(__name__)


def run_gateway(settings: Settings, source: Source, piped_default: str) -> int:
    sinks = settings.to or ["terminal" if sys.stdout.isatty() else piped_default]
    display: Display | None = None
    if "terminal" in sinks and sys.stdout.isatty():
        from beatgraph.cli.terminal import show_live

        display = show_live
    sinks = [sink if sink != "terminal" else "text:-" for sink in sinks if not (sink == "terminal" and display)]
    sinks += [f"record:{settings.record}"] if settings.record and not scheme_of(settings.record) else []
    urls = [settings.source, *sinks]
    if (settings.ca_file or settings.cert_file) and "mqtts" not in map(scheme_of, urls):
        raise UserError("certificates are given, but no address starts with mqtts://, so nothing would be encrypted")
    if settings.home_assistant and not any(scheme_of(sink).startswith("mqtt") for sink in sinks):
        raise UserError("--home-assistant needs its broker among the sinks, as in --to mqtt://localhost")
    if settings.person_key_file and scheme_of(settings.source) != "hl7":
        log.warning("--person-key-file has no effect: only an hl7:// source says who its patients are")
    if settings.history_size and not settings.history:
        log.warning("--history-size has no effect without --history")
    if settings.share and not settings.cluster:
        raise UserError("--share divides a topic among the workers of a --cluster; alone, put the filter in the source")
    check_distinct([sink for sink in sinks if not scheme_of(sink)])
    files = [os.path.realpath(path_of(sink)) for sink in sinks if not scheme_of(sink)]
    if settings.source != "-" and os.path.realpath(settings.source) in files:
        raise UserError(f"{settings.source} is both the source and a sink")
    for path in files if settings.source != "-" and not scheme_of(settings.source) else ():
        check_apart(settings.source, path, "events")
    web: Monitor | None = None
    if settings.web is not None:
        need("aiohttp", "web", "--web")
        from beatgraph.web.monitor import serve_web

        web = serve_web
    recipe = Recipe.of(settings, ready_graph(settings))
    tune_python()
    job = serve_cluster if settings.cluster else serve
    # Sinks write to the descriptor itself. What a library prints, as Ray does, must not land among their lines.
    with contextlib.redirect_stdout(sys.stdout if display else sys.stderr), contextlib.ExitStack() as stack:
        history = [stack.enter_context(sink_for(settings.history, settings))] if settings.history else []
        has_lost_nothing = run_async(job(replace(settings, to=sinks), recipe, source, display, web, *history))
        if (
            isinstance(source, FileSource)
            and not source.is_finished
            and any(isinstance(x, ImportSink) for x in history)
        ):
            log.warning("%s was not read to its end, so the history keeps none of it", settings.source)
            raise KeyboardInterrupt
        return 0 if has_lost_nothing else 1


def _source_for(settings: Settings) -> Source:
    path = Path(settings.source)
    if scheme_of(settings.source) or not (path.is_file() or settings.intervals):
        source: Source = part_for(settings.source, "source").Source(settings)
        return source
    opened = open_source(settings)
    return FileSource(settings, packets_of(opened, settings, digest_of(path)) if isinstance(opened, Given) else opened)


def _import_folder(settings: Settings) -> int:
    """A file that cannot be read is named, and stops nothing."""
    if not settings.history:
        raise UserError(f"{settings.source} is a folder; bring it into a --history, or use `detect` or `hrv`")
    n_failed, paths = 0, recordings_in(Path(settings.source), settings.history, with_lists=True)
    for path in paths:
        own = replace(settings, source=str(path), to=settings.to or [os.devnull])
        try:
            n_failed += run_gateway(own, _source_for(own), "-")
        except (UserError, OSError) as problem:
            log.error("%s: %s", path, str(problem).removeprefix(str(path)).lstrip(": "))
            n_failed += 1
    log.info("%d of %d files are in %s", len(paths) - n_failed, len(paths), settings.history)
    return int(n_failed > 0)


def run(args: argparse.Namespace, settings: Settings) -> int:
    if not settings.source:
        raise UserError("name a source, such as ble://, lsl:// or mqtt://localhost, or give --config")
    if not scheme_of(settings.source) and is_folder(settings.source):
        return _import_folder(settings)
    return run_gateway(settings, _source_for(settings), "-")
