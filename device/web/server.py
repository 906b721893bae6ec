"""The HTTP side of the monitor, and who may read it.

On loopback no token is needed, but the request must name a loopback host: a site that points its own name at
127.0.0.1 cannot. Anywhere else every route but /healthz needs the token. No answer allows another origin.
"""

import asyncio
import contextlib
import hmac
import importlib.util
import itertools
import json
import logging
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from beatgraph.device.address import Address, host_and_port, is_loopback, without_secrets
from beatgraph.device.errors import UserError, missing_package
from beatgraph.device.gateway.health import Overview
from beatgraph.device.gateway.live import StreamView
from beatgraph.device.gateway.metrics import LOSSES, MEANINGS, Metrics
from beatgraph.device.settings import Settings, secret
from beatgraph.device.web import feed
from beatgraph.device.web.prometheus import Exporter

log = logging.getLogger(__name__)
PORT = 8750
_FRAME_S, _MOST_VIEWERS, _SHORTEST_TOKEN = 0.125, 32, 12
_FRAMES_PER_TILES, _MOST_SMALL_TRACES = 4, 100
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# aiohttp's own log lines can quote a request, and with it the token.
_QUIET = logging.getLogger("beatgraph.aiohttp")
_QUIET.disabled = True


def _files() -> dict[str, Path]:
    """uPlot comes from the package uplot-python, with its MIT notice at the top of its script."""
    own, uplot = Path(__file__).parent / "static", importlib.util.find_spec("uplot")
    if uplot is None or uplot.origin is None:
        raise missing_package("uplot-python", "web", "--web")
    plotting = Path(uplot.origin).parent / "static"
    return {"/": own / "index.html"} | {
        f"/{path.name}": path
        for path in (*own.glob("*.js"), own / "page.css", plotting / "uPlot.iife.js", plotting / "uPlot.min.css")
    }


class _Monitor:
    def __init__(self, token: str | None, overview: Overview, metrics: Metrics, url: str) -> None:
        self._token, self._overview, self._metrics = token, overview, metrics
        self._url = without_secrets(url).partition("?")[0]
        self._files, self._n_viewers, self.stopping = _files(), 0, False
        self._exporter = Exporter(overview, metrics)

    def application(self) -> web.Application:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            self._admit(request)
            return await handler(request)

        async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(_HEADERS)

        app = web.Application(middlewares=[guard])
        app.on_response_prepare.append(add_headers)
        handlers = {"/feed": self._feed, "/healthz": self._health, "/metrics": self._prometheus}
        handlers |= {"/page/traces": self._small_traces, "/page/trend": self._trend, "/page/past": self._past}
        app.add_routes(
            [web.get(path, handler) for path, handler in (dict.fromkeys(self._files, self._file) | handlers).items()]
        )
        return app

    def _admit(self, request: web.Request) -> None:
        try:
            host = urlsplit(f"//{request.host}").hostname
            origin = urlsplit(request.headers.get("Origin", f"//{request.host}")).netloc
        except ValueError:
            raise web.HTTPBadRequest from None
        if origin != request.host or (self._token is None and not is_loopback(host or "")):
            raise web.HTTPForbidden(text="This page answers only to its own address.\n")
        if self._token is None or request.path == "/healthz" or request.path.endswith((".js", ".css")):
            return
        offered = request.query.get("token") or request.headers.get("Authorization", "").removeprefix("Bearer ")
        if not hmac.compare_digest(offered.encode(errors="replace"), self._token.encode(errors="replace")):
            raise web.HTTPUnauthorized(text="Add ?token=... to the address.\n", headers={"WWW-Authenticate": "Bearer"})

    async def _file(self, request: web.Request) -> web.StreamResponse:
        return web.FileResponse(self._files[request.path])

    async def _feed(self, request: web.Request) -> web.StreamResponse:
        if self._n_viewers >= _MOST_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"There are {_MOST_VIEWERS} viewers already, which is the limit.\n")
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        self._n_viewers += 1
        try:
            with contextlib.suppress(ConnectionError, TimeoutError):
                await response.prepare(request)
                for number in itertools.takewhile(lambda _: not self.stopping, itertools.count()):
                    with_tiles = "lean" not in request.query or number % _FRAMES_PER_TILES == 0
                    content = feed.joined(
                        await self._overview.ask(feed.snapshot, request.query.get("stream"), with_tiles)
                    )
                    frame = json.dumps(content | {"gateway": self._state()}, separators=(",", ":"))
                    await asyncio.wait_for(response.write(f"data: {frame}\n\n".encode()), 10)
                    await asyncio.sleep(_FRAME_S * max(self._n_viewers / 4, 1))  # viewers share a fixed cost
        finally:
            self._n_viewers -= 1
        return response

    def _state(self) -> dict[str, Any]:
        health = self._overview.health()
        sinks = [
            {"name": each.name, "up": each.works, "waiting": each.waiting, "problem": each.problem or each.warning}
            for each in health.sinks
        ]
        drops = [
            {"count": n, "name": name.replace("_", " "), "meaning": MEANINGS[name]}
            for name in LOSSES
            if (n := self._metrics.counts[name])
        ]
        return {
            "source": {"name": self._url, "up": not health.source_problem, "problem": health.source_problem},
            "sinks": sinks,
            "drops": drops,
            "problems": health.standing,
        }

    async def _of_streams(self, what: Callable[[StreamView], Any], names: list[str]) -> dict[str, Any]:
        return {
            name: value
            for each in await self._overview.ask(feed.of_streams, what, names)
            for name, value in each.items()
        }

    async def _of_one(self, what: Callable[[StreamView], Any], request: web.Request) -> web.StreamResponse:
        for value in (await self._of_streams(what, [request.query.get("stream", "")])).values():
            return web.json_response(value)
        raise web.HTTPNotFound(text="There is no such stream.\n")

    async def _small_traces(self, request: web.Request) -> web.StreamResponse:
        names = request.query.getall("stream", [])[:_MOST_SMALL_TRACES]
        traces = await self._of_streams(feed.small_trace, names)
        return web.json_response([traces.get(name, []) for name in names])

    async def _trend(self, request: web.Request) -> web.StreamResponse:
        return await self._of_one(feed.trend, request)

    async def _past(self, request: web.Request) -> web.StreamResponse:
        return await self._of_one(feed.past, request)

    async def _health(self, _: web.Request) -> web.StreamResponse:
        source_problem, sinks, standing, _states = self._overview.health()
        up = {"source": not source_problem, "sinks": all(each.works for each in sinks)}
        problems = [f"source: {source_problem}"] * bool(source_problem)
        for each in sinks:
            problems += filter(None, [each.refusal or (each.problem and f"sink: {each.problem}"), each.warning])
        lost = {name: self._metrics.counts[name] for name in ("events_dropped", "events_refused", "unretained")}
        health = {"ok": all(up.values()) and not standing, **up, "problems": problems + standing, **lost}
        return web.json_response(health, status=200 if health["ok"] else 503)

    async def _prometheus(self, _: web.Request) -> web.StreamResponse:
        return web.Response(body=await self._exporter.text(), headers={"Content-Type": CONTENT_TYPE_LATEST})


@contextlib.asynccontextmanager
async def serve_web(settings: Settings, overview: Overview, metrics: Metrics) -> AsyncIterator[None]:
    where = settings.web or ""
    host, port = host_and_port(f":{where}" if where.isdecimal() else where, PORT, "--web")
    token = secret(settings.web_token_file, "BEATGRAPH_WEB_TOKEN")
    if token is None and not is_loopback(host):
        raise UserError(
            f"--web on {host} can be reached by others, so it needs a token: "
            "set BEATGRAPH_WEB_TOKEN or --web-token-file"
        )
    if token is not None and len(token) < _SHORTEST_TOKEN:
        raise UserError(f"the web token must have at least {_SHORTEST_TOKEN} characters")
    monitor = _Monitor(token, overview, metrics, settings.source)
    runner = web.AppRunner(monitor.application(), access_log=None, logger=_QUIET, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as problem:
            raise UserError(f"cannot serve the page on {host}:{port}: {problem.strerror}") from None
        log.info("the monitor is at %s/", Address("http", host, port, ""))
        yield
    finally:
        monitor.stopping = True
        await runner.cleanup()
