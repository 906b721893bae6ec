"""The routes of the live monitor."""

import asyncio
import contextlib
import itertools
import json
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from beatgraph.device.address import without_secrets
from beatgraph.device.gateway.health import Overview
from beatgraph.device.gateway.live import StreamView
from beatgraph.device.gateway.metrics import LOSSES, MEANINGS, Metrics
from beatgraph.device.settings import Settings
from beatgraph.device.state import state_path
from beatgraph.web import feed
from beatgraph.web.apart import ViewerApart
from beatgraph.web.prometheus import Exporter
from beatgraph.web.roll import Roll
from beatgraph.web.server import serving
from beatgraph.web.sessions import Sessions

_FRAME_S, _MOST_VIEWERS, _VIEWERS_AT_FULL_PACE = 0.125, 32, 4
_FRAMES_PER_TILES, _MOST_SMALL_TRACES = 4, 100


class _Monitor:
    def __init__(self, overview: Overview, metrics: Metrics, url: str, roll: Roll) -> None:
        self._overview, self._metrics, self._roll = overview, metrics, roll
        self._url = without_secrets(url).partition("?")[0]
        self._n_viewers, self._next_turn, self.stopping = 0, 0.0, False
        self._exporter = Exporter(overview, metrics, roll)

    def routes(self) -> list[web.RouteDef]:
        handlers = {"/feed": self._feed, "/healthz": self._health, "/metrics": self._prometheus}
        handlers |= {"/page/frame": self._frame, "/page/traces": self._small_traces}
        handlers |= {"/page/trend": self._trend, "/page/past": self._past}
        return [*itertools.starmap(web.get, handlers.items()), web.post("/page/dismiss", self._dismiss)]

    async def _snapshot(self, stream: str | None, with_tiles: bool) -> dict[str, Any]:
        content = feed.joined(await self._overview.ask(feed.snapshot, stream, with_tiles))
        return content | {"gateway": self._state()}

    async def _frame(self, request: web.Request) -> web.StreamResponse:
        """The page asks for each, since a browser has six connections for all its tabs. They share a fixed cost."""
        now = time.monotonic()
        turn = min(max(self._next_turn, now), now + 1)
        self._next_turn = turn + _FRAME_S / _VIEWERS_AT_FULL_PACE
        await asyncio.sleep(turn - now)
        content = await self._snapshot(request.query.get("stream"), "tiles" in request.query)
        if "tiles" in content:
            held = {tile["name"]: tile for tile in content["tiles"]}
            shown = [tile for name, tile in held.items() if not self._roll.is_dismissed(name, tile["age"])]
            gone = [feed.absent_tile(*each) for each in self._roll.missing_from(held).items()]
            content["tiles"] = feed.in_order(shown + gone) if gone else shown
        return web.json_response(content)

    async def _dismiss(self, request: web.Request) -> web.StreamResponse:
        await self._roll.dismiss(request.query.get("stream", ""))
        return web.json_response({})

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
                    content = await self._snapshot(request.query.get("stream"), with_tiles)
                    frame = json.dumps(content, separators=(",", ":"))
                    await asyncio.wait_for(response.write(f"data: {frame}\n\n".encode()), 10)
                    await asyncio.sleep(_FRAME_S * max(self._n_viewers / _VIEWERS_AT_FULL_PACE, 1))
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
            {"count": n, "name": name.replace("_", " "), "meaning": MEANINGS[name], "last": health.causes.get(name)}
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
        return web.json_response([traces.get(name) for name in names])

    async def _trend(self, request: web.Request) -> web.StreamResponse:
        return await self._of_one(feed.trend, request)

    async def _past(self, request: web.Request) -> web.StreamResponse:
        return await self._of_one(feed.past, request)

    async def _health(self, _: web.Request) -> web.StreamResponse:
        source_problem, sinks, standing, *_more = self._overview.health()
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
    roll = Roll(state_path(settings, "roll", "").with_suffix(".json"), overview)
    monitor = _Monitor(overview, metrics, settings.source, roll)
    viewer = ViewerApart(settings.history, settings) if settings.history else None
    routes = monitor.routes() + (Sessions(viewer.ask).routes() if viewer else [])
    async with serving(settings, "monitor", routes), roll.kept():
        try:
            yield
        finally:
            monitor.stopping = True
            if viewer:
                viewer.close()
