"""What a sink is, and the events that it is given."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple, Protocol

#: Of the fields of events, in logs and on the wire.
EVENT_VERSION = 1
#: The types of event that only some sinks ask for.
EXTRAS = ("label", "trace")


class Event(NamedTuple):
    fields: dict[str, Any]
    encoding: str = "json"
    location: tuple[str, ...] = ()
    beat: dict[str, Any] | None = None  # of a label: its beat's fields, for a table with both in one row
    replayed: bool = False  # made again from the journal, so a sink may have had it

    @property
    def type(self) -> str:
        return str(self.fields["type"])


class Receipt(NamedTuple):
    """What the other side said to a batch. A refused event is not sent again: it would hold up the rest."""

    accepted: int
    refused: int = 0
    cause: str = ""  # it names no stream, since /healthz shows it
    unretained: int = 0


class RefusedError(ConnectionError):
    """The other side takes nothing from us, so events are kept until that is put right."""


class NarrowedDownError(ConnectionError):
    """The other side hung up on one event, which the sink is singling out. It need not wait long to try again."""


class Connection(NamedTuple):
    send: Callable[[list[Event]], Awaitable[Receipt | None]]
    lost: asyncio.Future[Any] | None = None  # done when the other side has gone
    warning: str = ""  # of something that it cannot do


class Sink(Protocol):
    name: str
    #: Whether it is reached over a network, and so has a spool.
    remote: bool
    #: Those of EXTRAS that it is given.
    extras: Sequence[str]

    def connect(self) -> AbstractAsyncContextManager[Connection]:
        """Sending returns when the events are safe. Either step raises OSError to be tried again later."""


class ReaderGoneError(Exception):
    """Standard output was closed, as `head` does when it has had enough."""


class UnixTimes:
    """An event's time on the wall clock. A clock that has no date is pinned to now at its stream's first event."""

    def __init__(self) -> None:
        self._offsets: dict[str, tuple[float, float]] = {}

    def of(self, event: Event) -> float:
        own: float = event.fields["time"]
        if event.fields["clock"] == "unix":
            return own
        offset, last = self._offsets.pop(event.fields["stream"], (None, own))
        if offset is None or own < last - 5:  # new, or rebooted
            offset = time.time() - own - event.fields.get("delay", 0)
        self._offsets[event.fields["stream"]] = offset, own
        if len(self._offsets) > 2**16:
            del self._offsets[next(iter(self._offsets))]
        return own + offset
