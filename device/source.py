"""What a source is, and a player, which plays the device that a source reads."""

from collections.abc import Awaitable, Callable
from typing import Protocol

from beatgraph.device.packet import Chunk, Packet

#: Sends a chunk whose `t` is a Unix time. A `player.py` has `connect`, which gives one, and `PACKET_S`.
Play = Callable[[Chunk], Awaitable[None]]


class Feed(Protocol):
    """The gateway, as a source sees it. Call it from the event loop only."""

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


def given(packet: Packet) -> Callable[[], Packet]:
    return lambda: packet
