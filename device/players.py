"""Plays a recording as a device would."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from dataclasses import replace

from beatgraph.device.address import Address, scheme_of, without_secrets
from beatgraph.device.errors import UserError
from beatgraph.device.files.recording import Recording
from beatgraph.device.hl7 import mllp
from beatgraph.device.hl7.waveforms import waveform_message
from beatgraph.device.lsl import pylsl, stream_name
from beatgraph.device.retry import Backoff
from beatgraph.device.settings import Settings
from beatgraph.stream.clock import Chunk

log = logging.getLogger(__name__)
#: Sends a chunk whose `t` is a Unix time.
Play = Callable[[Chunk], Awaitable[None]]
_LINGER_S = 1.0


@contextlib.asynccontextmanager
async def _mqtt(url: str, recording: Recording, settings: Settings) -> AsyncIterator[Play]:
    import aiomqtt

    from beatgraph.device.mqtt import ECG_TOPIC, Broker, topic_for
    from beatgraph.device.payloads import encode

    broker = Broker(url, settings, ECG_TOPIC).for_publishing()
    topic = topic_for(broker.topic, recording.name)

    async def play(chunk: Chunk) -> None:
        fields = {"fs": recording.fs, "n": chunk.n, "t": chunk.t, "samples": chunk.samples.tolist()}
        await client.publish(topic, encode(fields, "msgpack"), qos=1)

    try:
        async with broker.client() as client:
            yield play
    except aiomqtt.MqttError as problem:
        raise ConnectionError(str(problem)) from None


@contextlib.asynccontextmanager
async def _lsl(url: str, recording: Recording, settings: Settings) -> AsyncIterator[Play]:
    lsl, name = pylsl(), stream_name(url) or recording.name
    info = lsl.StreamInfo(name, "ECG", 1, recording.fs, lsl.cf_double64, f"beatgraph-replay-{name}")
    info.set_channel_labels(["ECG"])
    outlet = lsl.StreamOutlet(info, max_buffered=3600)
    log.info("lsl://%s: waiting for a reader", name)
    while not outlet.have_consumers():  # so that the reader's first sample is the recording's
        await asyncio.sleep(0.05)
    unix_to_lsl = lsl.local_clock() - time.time()

    async def play(chunk: Chunk) -> None:
        assert chunk.t
        outlet.push_chunk(
            chunk.samples[:, None].copy(), chunk.t + unix_to_lsl + (len(chunk.samples) - 1) / recording.fs
        )

    yield play
    await asyncio.sleep(_LINGER_S)


@contextlib.asynccontextmanager
async def _hl7(url: str, recording: Recording, settings: Settings) -> AsyncIterator[Play]:
    address = Address.parse(url, mllp.PORT)

    async def play(chunk: Chunk) -> None:
        assert chunk.t and chunk.n is not None
        if not await send(
            waveform_message(address.path or recording.name, chunk.n, chunk.t, recording.fs, chunk.samples)
        ):
            log.warning("%s refused the message that starts at sample %d", address, chunk.n)

    async with mllp.connect(address) as send:
        yield play


#: For each scheme, how to connect, and the seconds of signal in a packet.
_PLAYERS = {"mqtt": (_mqtt, 0.1), "mqtts": (_mqtt, 0.1), "lsl": (_lsl, 0.04), "hl7": (_hl7, 1.0)}


def _packets(recording: Recording, seconds: float) -> Iterator[Chunk]:
    size = max(round(seconds * recording.fs), 1)
    for chunk in recording.chunks:
        assert chunk.n is not None
        start_s = chunk.n / recording.fs if chunk.t is None else chunk.t
        for i in range(0, len(chunk.samples), size):
            yield Chunk(chunk.samples[i : i + size], chunk.n + i, start_s + i / recording.fs)


async def replay(
    recording: Recording, url: str, speed: float, settings: Settings, on_packet: Callable[[float], None]
) -> None:
    """Each packet leaves when its last sample is due. At any `speed`, its times are those of the recording."""
    if scheme_of(url) not in _PLAYERS:
        raise UserError(f"replay plays to {'://, '.join(_PLAYERS)}://")
    connect, seconds = _PLAYERS[scheme_of(url)]
    packets, backoff = _packets(recording, seconds), Backoff(without_secrets(url))
    chunk, started = next(packets, None), None
    while chunk:
        try:
            async with connect(url, recording, settings) as play:
                backoff.succeeded(f"playing {recording.name}")
                started = started or (time.monotonic(), time.time())
                while chunk:
                    assert chunk.t is not None
                    await asyncio.sleep(
                        started[0] + (chunk.t + len(chunk.samples) / recording.fs) / speed - time.monotonic()
                    )
                    await play(replace(chunk, t=started[1] + chunk.t))
                    on_packet(chunk.t)
                    chunk = next(packets, None)
        except (OSError, TimeoutError) as problem:
            await asyncio.sleep(backoff.failed(problem))
