"""`beatgraph view`: a recording or a history in the browser."""

import argparse
import functools
import os
import socket
import sys
import tempfile
import threading
import webbrowser
from dataclasses import replace
from pathlib import Path

from beatgraph.analysis.analyze import beats_in
from beatgraph.cli.common import progress, with_hindsight
from beatgraph.device.errors import need
from beatgraph.device.settings import Settings
from beatgraph.device.system import run_async, set_by_signals
from beatgraph.device.threads import Helper
from beatgraph.history.tables import is_history
from beatgraph.web.viewer import HistoryViewer, RecordingViewer, Viewer


def _free_port() -> int:
    """The usual one, unless a gateway or another viewer has it."""
    from beatgraph.web.server import PORT

    try:
        probe = socket.create_server(("127.0.0.1", PORT))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return int(probe.getsockname()[1])


async def _serve(viewer: Viewer, settings: Settings) -> None:
    from beatgraph.web.server import serving
    from beatgraph.web.sessions import Sessions

    routes, interrupted = Sessions(functools.partial(Helper().call, viewer.answer)).routes(), set_by_signals()
    async with serving(replace(settings, web=settings.web or str(_free_port())), "viewer", routes) as new_link:
        has_screen = sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))
        if not settings.web and has_screen and sys.stderr.isatty():
            threading.Thread(target=webbrowser.open, args=[new_link()], daemon=True).start()
        await interrupted.wait()


def run(args: argparse.Namespace, settings: Settings) -> int:
    need("aiohttp", "web", "view")
    with tempfile.TemporaryFile() as store:
        if is_history(settings.source):
            viewer: Viewer = HistoryViewer(Path(settings.source), settings)
            viewer.sessions()
        else:
            viewer = RecordingViewer(*beats_in(with_hindsight(args, settings), progress, store), settings)
        run_async(_serve(viewer, settings))
    return 0
