"""Who may read the page. Every route but /healthz needs the token, and a browser that has shown it stays signed in.

Loopback is no protection: every user of the machine can reach it, though the history's folder is private.
"""

import hmac
import secrets
from urllib.parse import urlsplit

from aiohttp import web

from beatgraph.device.address import is_loopback
from beatgraph.device.errors import UserError
from beatgraph.device.settings import Settings, secret
from beatgraph.device.state import Note
from beatgraph.device.system import state_folder

_SHORTEST_TOKEN = 12
_SIGNED_IN_S = 365 * 86400
_SIGN_IN = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,"><title>beatgraph</title></head>
<body><h1>beatgraph</h1>{refusal}
<p>This page needs its token. It is in the link that beatgraph printed when it started, or in the file that you gave it.
A service prints the link to its log: <code>journalctl -u beatgraph</code>.</p>
<form><label>Token <input name="token" type="password" size="36" autofocus required></label>
<button>Sign in</button></form></body></html>
"""


def _is_same(offered: str, wanted: str) -> bool:
    """In an address that is typed, a + is read as a space."""
    return hmac.compare_digest(*(each.replace("+", " ").encode(errors="replace") for each in (offered.strip(), wanted)))


def _own_token(settings: Settings) -> str:
    """Give the token that this user's pages share, which is made the first time."""
    note = Note((settings.spool or state_folder()) / "web-token.json")
    if not (token := note.read().get("token")):
        note.write({"token": (token := secrets.token_urlsafe(24))})
    return str(token)


class Access:
    def __init__(self, settings: Settings, host: str, port: int) -> None:
        given = secret(settings.web_token_file, "BEATGRAPH_WEB_TOKEN")
        if given is not None and len(given) < _SHORTEST_TOKEN:
            raise UserError(f"the web token must have at least {_SHORTEST_TOKEN} characters")
        self._token = given or _own_token(settings)
        #: What a printed link ends in. A token that the user gave is never printed.
        self.query = "" if given else f"?token={self._token}"
        #: Is good for one request. A browser is started with it, since other users can read a command line.
        self.ticket: str | None = None
        self._needs_loopback_name = not given and is_loopback(host)
        # A browser sends a cookie to every port of a host, so it holds only what is good for this port.
        self._cookie = (
            f"beatgraph-{port}",
            hmac.new(self._token.encode(errors="replace"), b"%d" % port, "sha256").hexdigest(),
        )

    def new_ticket(self) -> str:
        self.ticket = secrets.token_urlsafe(24)
        return self.ticket

    def admit(self, request: web.Request) -> bool:
        """Raise the refusal, if there is one. Otherwise tell whether the browser is to be signed in."""
        try:
            host = urlsplit(f"//{request.host}").hostname
            origin = urlsplit(request.headers.get("Origin", f"//{request.host}")).netloc
        except ValueError:
            raise web.HTTPBadRequest from None
        if origin != request.host or (self._needs_loopback_name and not is_loopback(host or "")):
            raise web.HTTPForbidden(text="This page answers only to its own address.\n")
        offered = request.query.get("token") or request.headers.get("Authorization", "").removeprefix("Bearer ")
        if self.ticket and _is_same(offered, self.ticket):
            self.ticket = None
            return True
        if _is_same(offered, self._token):
            return request.path == "/"
        name, value = self._cookie
        if request.path == "/healthz" or _is_same(request.cookies.get(name, ""), value):
            return False
        challenge = {"WWW-Authenticate": "Bearer"}
        if request.path != "/":
            raise web.HTTPUnauthorized(text="Add ?token=... to the address.\n", headers=challenge)
        form = _SIGN_IN.format(refusal='<p role="alert"><b>That is not the token.</b></p>' if offered else "")
        raise web.HTTPUnauthorized(text=form, content_type="text/html", headers=challenge)

    def sign_in(self, response: web.StreamResponse) -> None:
        response.set_cookie(*self._cookie, max_age=_SIGNED_IN_S, httponly=True, samesite="Lax")
