"""Settings from flags and from a config file, whose keys are the flags with underscores."""

import argparse
import logging
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from beatgraph.cli.arguments import gateway_arguments
from beatgraph.device.address import scheme_of
from beatgraph.device.errors import UserError
from beatgraph.device.settings import Settings

log = logging.getLogger(__name__)
VERSION = 1
_LONGEST_DELAY_S = 10.0


def _beside(folder: Path, key: str, value: Any) -> Any:
    """Paths in a config file are relative to it, not to wherever a service happens to start."""
    from beatgraph.device.files.logs import split_format
    from beatgraph.stream.graph_file import SHIPPED

    if isinstance(value, Path):
        return folder / value.expanduser()
    if key not in ("source", "to", "graph", "record") or scheme_of(value) or value in ("terminal", *SHIPPED):
        return value
    path = split_format(value, "")[1] if key == "to" else value
    return value if path == "-" else value.removesuffix(path) + str(folder / Path(path).expanduser())


def read_config(path: Path) -> dict[str, Any]:
    from beatgraph.stream.table import Table

    table, parser = Table.read(path, UserError), argparse.ArgumentParser(add_help=False)
    gateway_arguments(parser)
    if "version" in table:
        table.version(VERSION)
    values: dict[str, Any] = {}
    for action in parser._actions:
        key, convert = action.dest, action.type
        if isinstance(action, argparse._AppendAction):
            values[key] = [_beside(path.parent, key, text) for text in table.texts(key, [])] or None
        elif action.nargs == 0:
            values[key] = table.get(key, bool, "true or false", None)
        elif convert in (None, Path):
            value = table.get(key, (str, int) if key in ("channel", "time_column", "web") else str, "text", None)
            if action.choices and value is not None:
                table.text(key, among=list(action.choices))
            values[key] = None if value is None else _beside(path.parent, key, Path(value) if convert else str(value))
        elif (value := table.get(key, (int, float, *(str,) * (key == "history_size")), "a number", None)) is not None:
            try:
                values[key] = convert(str(value))  # type: ignore[operator]
            except argparse.ArgumentTypeError as problem:
                table.fail(f"`{key}` {problem}")
    for key in ("password", "web_token"):
        if key in table:
            table.fail(
                f"`{key}` does not belong in a config file; put it in a file of its own and name that as `{key}_file`"
            )
    table.finish()
    return values


def settings_from(args: argparse.Namespace) -> Settings:
    layers = [read_config(args.config) if getattr(args, "config", None) else {}, vars(args)]
    known = {field.name for field in fields(Settings)}
    settings = Settings(
        **{key: value for layer in layers for key, value in layer.items() if key in known and value is not None}
    )
    if _LONGEST_DELAY_S < settings.max_delay < math.inf:
        said = "--max-delay is in seconds, so %g is %g s; for milliseconds give %g"
        log.warning(said, settings.max_delay, settings.max_delay, settings.max_delay / 1000)
    return settings
