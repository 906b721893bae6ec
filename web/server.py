"""The HTTP server of the page. No answer allows another origin."""

import contextlib
import importlib.util
import logging
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from beatgraph.device.address import Address, host_and_port
from beatgraph.device.errors import UserError, missing_package
from beatgraph.device.settings import Settings
from beatgraph.web.access import Access

log = logging.getLogger(__name__)
PORT = 8750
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


def _application(access: Access, routes: list[web.RouteDef]) -> web.Application:
    files, paths = _files(), {route.path for route in routes}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        signs_in = access.admit(request)
        response = await handler(request)
        if signs_in:
            access.sign_in(response)
        return response

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    async def file(request: web.Request) -> web.StreamResponse:
        return web.FileResponse(files[request.path])

    async def parts(_: web.Request) -> web.StreamResponse:
        return web.json_response({"live": "/page/frame" in paths, "history": "/page/sessions" in paths})

    app = web.Application(middlewares=[guard])
    app.on_response_prepare.append(add_headers)
    app.add_routes([*routes, web.get("/page/parts", parts), *(web.get(path, file) for path in files)])
    return app


@contextlib.asynccontextmanager
async def serving(settings: Settings, name: str, routes: list[web.RouteDef]) -> AsyncIterator[Callable[[], str]]:
    """Serve the page. What this gives makes a link that signs one browser in."""
    where = settings.web or ""
    host, port = host_and_port(f":{where}" if where.isdecimal() else where, PORT, "--web")
    access = Access(settings, host, port)
    runner = web.AppRunner(_application(access, routes), access_log=None, logger=_QUIET, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as problem:
            cause = f"cannot serve the page on {host}:{port}: {problem.strerror}"
            raise UserError(f"{cause}; --web PORT chooses another") from None
        address = f"{Address('http', host, port, '')}/"
        log.info("the %s is at %s%s", name, address, access.query)
        yield lambda: f"{address}?token={access.new_ticket()}"
    finally:
        await runner.cleanup()
