"""The URLs of sources and sinks."""

import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from beatgraph.device.errors import UserError

LOOPBACK = "127.0.0.1"
_HOST_PORT = re.compile(r"(?:\[(?P<six>[^\]]+)\]|(?P<host>[^:\[\]\s]*))(?::(?P<port>\d{1,5}))?")


def scheme_of(url: str) -> str:
    """Empty for a path."""
    found = re.match(r"([A-Za-z][A-Za-z0-9]+)://", url)
    return found[1].lower() if found else ""


def without_secrets(url: str) -> str:
    return re.sub(r"(?<=://)[^/@:]*:.*@", "", url)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def host_and_port(text: str, default_port: int | None, what: str) -> tuple[str, int]:
    found = _HOST_PORT.fullmatch(text)
    port = int(found["port"] or default_port or 0) if found else 0
    host = (found["six"] or found["host"] or LOOPBACK) if found else ""
    if not 0 < port < 65536 or not all(0 < len(label) < 64 for label in host.rstrip(".").split(".")):
        raise UserError(f"{what}: expected HOST:PORT, with a port from 1 to 65535")
    return host, port


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int
    path: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str, default_port: int) -> "Address":
        """`urlsplit` would take MQTT's wildcard `#` for a fragment."""
        place, _, path = url.split("://", 1)[1].partition("/")
        login, _, place = place.rpartition("@")
        username, _, password = map(unquote, login.partition(":"))
        host, port = host_and_port(place, default_port, without_secrets(url))
        return cls(scheme_of(url), host, port, unquote(path), username or None, password or None)

    def __str__(self) -> str:
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"
