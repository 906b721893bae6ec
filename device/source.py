"""What a source is, and a player, which plays the device that a source reads."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable
from zlib import crc32

from beatgraph.device.address import Address
from beatgraph.device.packet import Chunk, Packet

#: Sends a chunk whose `t` is a Unix time. A `player.py` has `connect`, which gives one, and `PACKET_S`.
Play = Callable[[Chunk], Awaitable[None]]


class Feed(Protocol):
    """The gateway, as a source sees it. Call it from the event loop only."""

    #: A secret that is the same in each run of this gateway. None if no later run will resume this one.
    identity: str | None
    #: For how long the gateway had been away when it started.
    away_s: float

    def explain_gaps(self, advice: str) -> None:
        """From now on each gap is logged, with this."""

    def take(
        self,
        stream: str,
        origin: str,
        decode: Callable[[], Packet],
        size: int = 0,
        kept: Callable[[], None] | None = None,
    ) -> None:
        """`decode` works on `size` bytes, on another thread if they are many, and may raise BadInputError.

        `kept` is called once the sender may forget the packet.
        """

    def reject(self, origin: str, cause: str, count: str = "rejected") -> None: ...

    @property
    def full(self) -> bool:
        """Whether the sender should be slowed."""

    async def room(self) -> None:
        """Wait until it is not `full`."""

    async def caught_up(self) -> None:
        """Wait until every sink has caught up: for sources that lose nothing by waiting."""


class Source(Protocol):
    """It checks its settings when it is made, and feeds the gateway until it ends."""

    live: bool  # whether its streams go on while the gateway restarts

    @property
    def up(self) -> bool:
        """Whether it has reached what it reads from."""

    @property
    def problem(self) -> str:
        """Why it is not up."""

    async def run(self, feed: Feed) -> None: ...


@dataclass(frozen=True)
class Share:
    """A part of a source, for one worker of a cluster: one in `count` of the streams on a topic filter."""

    run: str  # the same for all the shares of one run, and for no other
    topic: str = ""
    index: int = 0
    count: int = 1

    @property
    def label(self) -> str:
        """The same in the next run."""
        return f"\n{self.topic}\n{self.index}"

    def holds(self, stream: str) -> bool:
        return crc32(stream.encode(errors="replace")) % self.count == self.index


class IndivisibleError(Exception):
    """It says why a source has no shares."""


@runtime_checkable
class Divisible(Protocol):
    """A source whose class also takes a `Share`, after the settings, and then reads only that."""

    server: Address | None  # what a worker must reach; None if it must be on this machine

    def shares(self, n_workers: int) -> list[Share]:
        """Raises IndivisibleError if it has none."""


def given(packet: Packet) -> Callable[[], Packet]:
    return lambda: packet
