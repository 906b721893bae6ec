"""Where samples come from. A source checks its settings when it is made, and feeds the gateway until it ends."""

import importlib
from typing import Protocol

from beatgraph.device.address import scheme_of
from beatgraph.device.errors import UserError
from beatgraph.device.messages import Feed
from beatgraph.device.settings import Settings

#: The module for each scheme. Each has a class `Source`, and is imported only if it is used.
_MODULES = {"": "file", "lsl": "lsl", "mqtt": "mqtt", "mqtts": "mqtt", "hl7": "hl7", "serial": "serial"}


class Source(Protocol):
    #: Whether it has reached what it reads from.
    up: bool

    async def run(self, feed: Feed) -> None: ...


def open_source(settings: Settings) -> Source:
    scheme = scheme_of(settings.source)
    if scheme not in _MODULES:
        raise UserError(f"cannot read from {scheme}://; use {'://, '.join(filter(None, _MODULES))}://, a path or -")
    source: Source = importlib.import_module(f"{__name__}.{_MODULES[scheme]}").Source(settings)
    return source
