"""Decodes large payloads on a helper thread, and keeps each stream's packets in order meanwhile."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from beatgraph.device.errors import BadInputError
from beatgraph.device.packet import Packet
from beatgraph.device.threads import Helper

LARGE = 2**16  # bytes


class Undecoded(NamedTuple):
    stream: str
    origin: str
    decode: Callable[[], Packet]
    size: int
    kept: Callable[[], None] | None


class BackgroundDecoder:
    def __init__(self, on_decoded: Callable[[Undecoded, Packet | BadInputError], None]) -> None:
        self._on_decoded, self._helper, self._tasks = on_decoded, Helper(), set[asyncio.Task[None]]()
        self.waiting: dict[str, deque[Undecoded]] = {}

    def add(self, payload: Undecoded) -> None:
        if payload.stream not in self.waiting:
            self._tasks.add(task := asyncio.create_task(self._work(payload.stream)))
            task.add_done_callback(self._tasks.discard)
        self.waiting.setdefault(payload.stream, deque()).append(payload)

    async def finished(self) -> None:
        await asyncio.gather(*self._tasks)

    async def _work(self, stream: str) -> None:
        while waiting := self.waiting[stream]:
            payload = waiting.popleft()
            try:
                self._on_decoded(payload, await self._helper.call(payload.decode))
            except BadInputError as problem:
                self._on_decoded(payload, problem)
        del self.waiting[stream]
