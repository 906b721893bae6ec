"""The routes of the viewer."""

import json
import math
import re
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from aiohttp import web

from beatgraph.device.errors import UserError

_DOWNLOADS = {"html": "text/html", "csv": "text/csv", "edf": "application/octet-stream"}


class Sessions:
    def __init__(self, ask: Callable[..., Awaitable[bytes]]) -> None:
        """`ask` gives `Viewer.answer`."""
        self._ask = ask

    def routes(self) -> list[web.RouteDef]:
        names = ("sessions", "notices", "session", "details", "part")
        questions = [web.get(f"/page/{name}", self._json) for name in names]
        return [*questions, web.get("/page/download", self._download)]

    async def _answer(self, *question: Any) -> bytes:
        try:
            return await self._ask(*question)
        except UserError as problem:
            raise web.HTTPNotFound(text=str(problem).encode(errors="replace").decode()) from None

    async def _json(self, request: web.Request) -> web.StreamResponse:
        question, query = request.path.rpartition("/")[2], request.query
        try:
            span = [float(query[key]) for key in ("from", "to") if question == "part"]
        except (KeyError, ValueError):
            span = [math.nan]
        if not all(map(math.isfinite, span)):
            raise web.HTTPBadRequest(text="from and to must be seconds")
        session = [] if question in ("sessions", "notices") else [query.get("session", "")]
        body = await self._answer(question, *session, *span)
        return web.Response(body=body, content_type="application/json")

    async def _download(self, request: web.Request) -> web.StreamResponse:
        if (ending := request.query.get("as", "")) not in _DOWNLOADS:
            raise web.HTTPBadRequest(text=f"as must be one of {', '.join(_DOWNLOADS)}")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"session.{ending}")
            name = json.loads(await self._answer("download", request.query.get("session", ""), path))
            name = re.sub("[^A-Za-z0-9]+", "-", name).strip("-") or "session"
            saved = f'attachment; filename="{name}.{ending}"'
            response = web.StreamResponse(headers={"Content-Type": _DOWNLOADS[ending], "Content-Disposition": saved})
            response.content_length = path.stat().st_size
            await response.prepare(request)
            with path.open("rb") as file:
                while block := file.read(2**16):
                    await response.write(block)
        return response
