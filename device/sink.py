"""What a sink is, and the events that it is given."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple, Protocol

#: Of the fields of events, in logs and on the wire.
EVENT_VERSION = 1
#: The types of event that only some sinks ask for.
EXTRAS = ("label", "trace", "episode", "summary", "session", "page", "packet")
#: These look back, so their times say nothing of the present.
_NOTES = ("episode", "summary")


class SessionMark(NamedTuple):
    id: str
    person: str | None
    zero: float  # the time of its first sample, on the stream's clock as that is now
    date: float | None  # the same, as a Unix time
    is_dated_by_us: bool  # by our own wall clock, which may yet be set
    is_another: bool  # it may be another person's than the stream's last, or is known to follow one
    split_from: Sequence[Any] | None = None  # the ID of a session that has its first samples, and their seconds there


class Event(NamedTuple):
    fields: dict[str, Any]
    encoding: str = "json"
    location: tuple[str, ...] = ()
    beat: dict[str, Any] | None = None  # of a label: its beat's fields, for a table with both in one row
    replayed: bool = False  # made again from the journal, so a sink may have had it
    session: SessionMark | None = None  # a spool does not keep it

    @property
    def type(self) -> str:
        return str(self.fields["type"])

    @property
    def ends_an_episode(self) -> bool:
        """One that has been told before. A pause is told only once."""
        return self.type == "episode" and self.fields["stop"] is not None and self.fields["kind"] != "pause"

    @property
    def key(self) -> tuple[str, str, bool]:
        """The same only for a repeat. An episode's two events share their id."""
        return self.fields["stream"], self.fields["id"], self.ends_an_episode


def present_figures(summary: dict[str, Any], state: str, rhythm: str | None) -> dict[str, float | None]:
    """Those of a stream's last summary that may still stand for now, in a place that shows no time beside them."""
    has_hrv = state == "good" and rhythm != "irregular"
    stands = {"heart_rate": state in ("good", "noisy"), "rmssd": has_hrv, "dfa_a1": has_hrv}
    return {name: summary.get(name) if stands[name] else None for name in stands}


class Receipt(NamedTuple):
    """What the other side said to a batch. A refused event is not sent again: it would hold up the rest."""

    accepted: int
    refused: int = 0
    cause: str = ""  # it names no stream, since /healthz shows it
    unretained: int = 0
    warning: str | None = None  # takes the place of the connection's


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
        newest = last if event.type in _NOTES else own + event.fields.get("delay", 0)
        if offset is None or newest < last - 5:  # new, or rebooted
            offset = time.time() - newest
        self._offsets[event.fields["stream"]] = offset, newest
        if len(self._offsets) > 2**16:
            del self._offsets[next(iter(self._offsets))]
        return own + offset
