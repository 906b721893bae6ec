"""All that the gateway knows of protocols. A folder is imported only if it is used."""

import importlib
import importlib.util
from typing import Any

from beatgraph.device.address import scheme_of
from beatgraph.device.errors import UserError

#: The folder for each URL scheme. It may hold a `source.py`, a `sink.py`, a `recorder.py` and a `player.py`.
FOLDERS = {"": "files", "lsl": "lsl", "mqtt": "mqtt", "mqtts": "mqtt", "hl7": "hl7", "serial": "serial", "ble": "ble"}
_REFUSALS = {
    "source": "cannot read from {0}://; use {1}, a path or -",
    "sink": "cannot send to {0}://; use {1}, terminal, a path or -",
    "recorder": "--record takes a file or {1}",
    "player": "replay plays to {1}",
}


def part_for(url: str, part: str) -> Any:
    names = {scheme: f"beatgraph.device.{folder}.{part}" for scheme, folder in FOLDERS.items()}
    name = names.get(scheme_of(url))
    if not (name and importlib.util.find_spec(name)):
        others = [f"{scheme}://" for scheme in names if scheme and importlib.util.find_spec(names[scheme])]
        raise UserError(_REFUSALS[part].format(scheme_of(url), ", ".join(others)))
    return importlib.import_module(name)
