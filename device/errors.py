"""Mistakes that a user can put right. They are shown as one line, never as a traceback."""

import contextlib
import errno
import importlib
import logging
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType

#: The file that some library is reading for us.
BEING_READ: ContextVar[object] = ContextVar("file", default=None)


class UserError(Exception):
    """The message names the cause and, where there is one, the way out."""


class BadInputError(Exception):
    """One packet, frame or line cannot be used. It is counted and logged, and the stream goes on."""


@contextlib.contextmanager
def as_python_errors() -> Iterator[None]:
    """For the library: a ValueError, which names arguments in place of flags."""
    try:
        yield
    except UserError as problem:
        named = re.sub(
            r"(?<![\w-])--([a-z][a-z-]*)(?: (?=[\dA-Z]))?", lambda flag: f"{flag[1].replace('-', '_')}=", str(problem)
        )
        raise ValueError(named) from None


def log_warnings() -> None:
    """For a process of our own: a warning is one line, which names the file that it is about."""

    def show(message: object, *_: object, **__: object) -> None:
        place = f"{BEING_READ.get()}: " * bool(BEING_READ.get())
        logging.getLogger("beatgraph").warning("%s%s", place, printable(message, 400))

    warnings.showwarning = show
    warnings.filterwarnings("default", category=UserWarning, append=True)  # which also forgets those already shown


def _for_windows(words: list[str]) -> str:
    return " ".join(f'"{word}"' if re.search(r"[ <>,]", word) else word for word in words)


def missing_package(package: str, extra: str, purpose: str) -> UserError:
    """Names the extra's own packages, since beatgraph may have come from a wheel or a URL."""
    packages = [package]
    with contextlib.suppress(ImportError):
        needs = importlib.import_module("importlib.metadata").requires("beatgraph") or []
        packages = [
            n.partition(";")[0] for n in needs if f'extra == "{extra}"' in n and "beatgraph" not in n
        ] or packages
    command = (_for_windows if sys.platform == "win32" else shlex.join)(
        [sys.executable, "-m", "pip", "install", *packages]
    )
    of_extra = f", of beatgraph's extra `{extra}`" * bool(extra)
    return UserError(f"{purpose} needs the package {package}{of_extra}; run: {command}")


def need(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as problem:
        raise missing_package(problem.name or module, extra, purpose) from None


def is_disk_full(problem: Exception) -> bool:
    return getattr(problem, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def printable(text: object, longest: int = 200) -> str:
    """A sender's text with nothing in it that could steer a terminal or forge a log line."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[: longest + 1])
    return shown if len(shown) <= longest else shown[:longest] + "..."
