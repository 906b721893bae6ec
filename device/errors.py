"""Mistakes that a user can put right. They are shown as one line, never as a traceback."""

import importlib
from types import ModuleType


class UserError(Exception):
    """The message names the cause and, where there is one, the way out."""


class BadInputError(Exception):
    """One packet, frame or line cannot be used. It is counted and logged, and the stream goes on."""


def need(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as problem:
        advice = f"in beatgraph's folder, run: pip install '.[{extra}]'"
        raise UserError(f"{purpose} needs the package {problem.name or module}; {advice}") from None


def printable(text: object, longest: int = 200) -> str:
    """A sender's text with nothing in it that could steer a terminal or forge a log line."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[: longest + 1])
    return shown if len(shown) <= longest else shown[:longest] + "..."
