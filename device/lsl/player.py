"""Plays a lab's amplifier."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator

from beatgraph.device.lsl.library import REPLAY_BUFFER, REPLAY_ID, pylsl, replay_buffer_s, stream_name
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import Settings
from beatgraph.device.source import Play

log = logging.getLogger(__name__)
PACKET_S, _LINGER_S = 0.04, 1.0
# Closing an outlet loses what its reader has not taken, and LSL does not tell how much that is.
_SLOWEST_READER = 10_000  # samples a second


@contextlib.asynccontextmanager
async def connect(url: str, name: str, fs: float, n_leads: int, settings: Settings) -> AsyncIterator[Play]:
    lsl, name = pylsl(), stream_name(url) or name
    info = lsl.StreamInfo(name, "ECG", n_leads, fs, lsl.cf_double64, REPLAY_ID + name)
    info.set_channel_labels([f"ECG {i + 1}" for i in range(n_leads)] if n_leads > 1 else ["ECG"])
    outlet = lsl.StreamOutlet(info, max_buffered=replay_buffer_s(fs))
    log.info("lsl://%s: waiting for a reader", name)
    while not outlet.have_consumers():  # so that the reader's first sample is the recording's
        await asyncio.sleep(0.05)
    unix_to_lsl = lsl.local_clock() - time.time()

    read_by = 0.0

    async def play(chunk: Chunk) -> None:
        nonlocal read_by
        assert chunk.t
        read_by = max(read_by, time.monotonic()) + len(chunk.samples) / _SLOWEST_READER
        if (too_far_ahead := read_by - time.monotonic() - REPLAY_BUFFER / _SLOWEST_READER) > 0:
            await asyncio.sleep(too_far_ahead)
        outlet.push_chunk(
            chunk.samples.reshape(-1, n_leads).copy(), chunk.t + unix_to_lsl + (len(chunk.samples) - 1) / fs
        )

    yield play
    while outlet.have_consumers() and time.monotonic() < read_by:
        await asyncio.sleep(0.05)
    await asyncio.sleep(_LINGER_S)
