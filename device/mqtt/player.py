"""Plays a wearable."""

import contextlib
from collections.abc import AsyncIterator

from beatgraph.device.mqtt.broker import Broker
from beatgraph.device.mqtt.payloads import encode
from beatgraph.device.mqtt.topics import ECG_TOPIC, topic_for
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import Settings
from beatgraph.device.source import Play

PACKET_S = 0.1


@contextlib.asynccontextmanager
async def connect(url: str, name: str, fs: float, n_leads: int, settings: Settings) -> AsyncIterator[Play]:
    broker = Broker(url, settings, ECG_TOPIC).for_publishing()

    async def play(chunk: Chunk) -> None:
        fields = {"fs": fs, "n": chunk.n, "t": chunk.t, "samples": chunk.samples.tolist()}
        fields |= {"channels": [f"ECG {i + 1}" for i in range(n_leads)]} if n_leads > 1 else {}
        await client.send([(topic_for(broker.topic, name), encode(fields, "msgpack"), False)])

    async with broker.connect(identifier=broker.identifier()) as client:
        yield play
