"""What sources give the gateway, and what the gateway gives sinks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from beatgraph.stream.clock import Chunk

#: Of the fields of events, in logs and on the wire.
EVENT_VERSION = 1
Clock = Literal["unix", "lsl", "device", "file"]


@dataclass(slots=True)
class Packet:
    stream: str
    chunk: Chunk
    fs: float | None = None
    clock: Clock = "unix"
    encoding: str = "json"  # in which the stream's events go out over MQTT
    session: object = None  # when this changes, the signal is someone else's, or has been cut
    location: tuple[str, ...] = ()  # HL7's PV1-3


class Event(NamedTuple):
    fields: dict[str, Any]
    encoding: str = "json"
    location: tuple[str, ...] = ()

    @property
    def type(self) -> str:
        kind: str = self.fields["type"]
        return kind


def given(packet: Packet) -> Callable[[], Packet]:
    """For `Feed.take`, when there is nothing left to decode."""
    return lambda: packet


class Feed(Protocol):
    """The gateway, as a source sees it. Call it from the event loop only."""

    def take(self, stream: str, origin: str, decode: Callable[[], Packet]) -> None:
        """`decode` may raise BadInputError, which is logged with `origin`. A flooding stream's is not called."""

    def reject(self, origin: str, cause: str, count: str = "rejected") -> None: ...

    async def room(self) -> None:
        """Wait until the sinks have caught up: for sources that can be made to wait."""
