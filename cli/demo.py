"""`beatgraph demo`: a simulated wearable through the real pipeline."""

import argparse
import asyncio
import math
import time
from dataclasses import replace

from beatgraph.cli.run import run_gateway
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.settings import Settings
from beatgraph.device.simulator import wearable
from beatgraph.device.source import Feed, given

_FS, _PACKET = 250, 10


class _Wearable:
    up, live, problem = True, False, ""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    async def run(self, feed: Feed) -> None:
        started, n = time.monotonic(), 0
        for second in wearable(_FS):
            for samples in second.reshape(-1, _PACKET):
                if n >= self._seconds * _FS:
                    return
                await asyncio.sleep(started + (n + _PACKET) / _FS - time.monotonic())
                feed.take("demo", "demo", given(Packet("demo", Chunk(samples, n, arrival=time.monotonic()), _FS)))
                n += _PACKET


def run(args: argparse.Namespace, settings: Settings) -> int:
    waves = settings.waves or settings.web is not None
    return run_gateway(
        replace(settings, source="demo://", waves=waves), _Wearable(args.seconds or math.inf), "terminal"
    )
