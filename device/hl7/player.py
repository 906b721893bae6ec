"""Plays a bedside monitor."""

import contextlib
import logging
from collections.abc import AsyncIterator

from beatgraph.device.address import Address
from beatgraph.device.hl7 import mllp
from beatgraph.device.hl7.waveforms import waveform_message
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import Settings
from beatgraph.device.source import Play

log = logging.getLogger(__name__)
PACKET_S = 1.0


@contextlib.asynccontextmanager
async def connect(url: str, name: str, fs: float, n_leads: int, settings: Settings) -> AsyncIterator[Play]:
    address = Address.parse(url, mllp.PORT)

    async def play(chunk: Chunk) -> None:
        assert chunk.t and chunk.n is not None
        answer = await send(waveform_message(address.path or name, chunk.n, chunk.t, fs, chunk.samples))
        if answer.code not in mllp.ACCEPTED:
            log.warning("%s refused the message that starts at sample %d", address, chunk.n)

    async with mllp.connect(address) as send:
        yield play
