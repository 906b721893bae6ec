"""Where events go. A sink checks its settings when it is made; `delivery` connects it, and again if it fails."""

import importlib

from beatgraph.device.address import scheme_of
from beatgraph.device.errors import UserError
from beatgraph.device.settings import Settings
from beatgraph.device.sinks.base import Sink

#: The module for each scheme. Each has a class `Sink`, and is imported only if it is used.
_MODULES = {"": "file", "mqtt": "mqtt", "mqtts": "mqtt", "lsl": "lsl", "hl7": "hl7"}


def open_sink(url: str, settings: Settings) -> Sink:
    scheme = scheme_of(url)
    if scheme not in _MODULES:
        raise UserError(
            f"cannot send to {scheme}://; use {'://, '.join(filter(None, _MODULES))}://, terminal, a path or -"
        )
    sink: Sink = importlib.import_module(f"{__name__}.{_MODULES[scheme]}").Sink(url, settings)
    return sink
