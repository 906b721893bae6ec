"""Plays a recording as a device would."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from beatgraph.device.address import without_secrets
from beatgraph.device.gateway.protocols import part_for
from beatgraph.device.packet import Chunk
from beatgraph.device.retry import Backoff
from beatgraph.device.settings import Settings


def _packets(chunks: Iterable[Chunk], fs: float, size: int) -> Iterator[Chunk]:
    for chunk in chunks:
        assert chunk.n is not None
        start_s = chunk.n / fs if chunk.t is None else chunk.t
        for i in range(0, len(chunk.samples), size):
            yield Chunk(chunk.samples[i : i + size], chunk.n + i, start_s + i / fs)


async def replay(
    name: str, fs: float, chunks: Iterable[Chunk], speed: float, settings: Settings, on_packet: Callable[[float], None]
) -> None:
    """Each packet leaves when its last sample is due. At any `speed`, its times are those of the recording."""
    player, backoff = part_for(url := settings.to[0], "player"), Backoff(without_secrets(url))
    packets = _packets(chunks, fs, max(round(player.PACKET_S * fs), 1))
    chunk, started = next(packets, None), None
    while chunk:
        try:
            async with player.connect(url, name, fs, chunk.samples[0].size, settings) as play:
                backoff.succeeded(f"playing {name}")
                started = started or (time.monotonic(), time.time())
                while chunk:
                    assert chunk.t is not None
                    await asyncio.sleep(started[0] + (chunk.t + len(chunk.samples) / fs) / speed - time.monotonic())
                    await play(replace(chunk, t=started[1] + chunk.t))
                    on_packet(chunk.t)
                    chunk = next(packets, None)
        except (OSError, TimeoutError) as problem:
            await asyncio.sleep(backoff.failed(problem))
