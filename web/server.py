"""The HTTP server of the page, and who may read it.

On loopback no token is needed, but the request must name a loopback host: a site that points its own name at
127.0.0.1 cannot. Anywhere else every route but /healthz needs the token. No answer allows another origin.
"""

import contextlib
import hmac
import importlib.util
import logging
from collections.abc import AsyncIterator
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from beatgraph.device.address import Address, host_and_port, is_loopback
from beatgraph.device.errors import UserError, missing_package
from beatgraph.device.settings import Settings, secret

log = logging.getLogger(__name__)
PORT = 8750
_SHORTEST_TOKEN = 12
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


def _admit(request: web.Request, token: str | None) -> None:
    try:
        host = urlsplit(f"//{request.host}").hostname
        origin = urlsplit(request.headers.get("Origin", f"//{request.host}")).netloc
    except ValueError:
        raise web.HTTPBadRequest from None
    if origin != request.host or (token is None and not is_loopback(host or "")):
        raise web.HTTPForbidden(text="This page answers only to its own address.\n")
    if token is None or request.path == "/healthz" or request.path.endswith((".js", ".css")):
        return
    offered = request.query.get("token") or request.headers.get("Authorization", "").removeprefix("Bearer ")
    # In an address that is typed, a + is read as a space.
    if not hmac.compare_digest(*(each.replace("+", " ").encode(errors="replace") for each in (offered, token))):
        raise web.HTTPUnauthorized(text="Add ?token=... to the address.\n", headers={"WWW-Authenticate": "Bearer"})


def _application(token: str | None, routes: list[web.RouteDef]) -> web.Application:
    files, paths = _files(), {route.path for route in routes}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        _admit(request, token)
        return await handler(request)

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
async def serving(settings: Settings, name: str, routes: list[web.RouteDef]) -> AsyncIterator[str]:
    """Gives its address."""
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
    runner = web.AppRunner(_application(token, routes), access_log=None, logger=_QUIET, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as problem:
            cause = f"cannot serve the page on {host}:{port}: {problem.strerror}"
            raise UserError(f"{cause}; --web PORT chooses another") from None
        log.info("the %s is at %s", name, address := f"{Address('http', host, port, '')}/")
        yield address
    finally:
        await runner.cleanup()
