"""Samples from a board that prints one line for each."""

import asyncio
import time
from typing import Any

from beatgraph.device import limits
from beatgraph.device.channels import warn_unless_ecg
from beatgraph.device.errors import UserError, need
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.retry import Backoff
from beatgraph.device.serial.lines import LineReader
from beatgraph.device.settings import Settings
from beatgraph.device.source import Feed, given
from beatgraph.device.threads import Helper

_GATHER_S = 0.01  # lines are taken in small batches, which is far cheaper than waking for each


class Source:
    live = True

    def __init__(self, settings: Settings) -> None:
        self._serial, self._settings = need("serial", "devices", "serial://"), settings
        self._path = settings.source.split("://", 1)[1]
        if not self._path:
            raise UserError(
                "name the port, as in serial:///dev/ttyUSB0 or serial://COM3; `beatgraph sources` lists them"
            )
        if settings.fs is None:
            raise UserError("a serial line does not say its sampling rate; give it with --fs")
        warn_unless_ecg(self._path, (settings.channel or "").split(","))
        self.up, self._backoff = False, Backoff(settings.source)

    @property
    def problem(self) -> str:
        return self._backoff.cause

    @staticmethod
    def _read(port: Any) -> bytes:
        first: bytes = port.read(1)
        time.sleep(_GATHER_S)
        try:
            return first + bytes(port.read(port.in_waiting))
        except OSError:  # unplugged just now: the next read will say so
            return first

    async def run(self, feed: Feed) -> None:
        backoff, helper, name = self._backoff, Helper(), self._path.rpartition("/")[2]
        while True:
            try:
                with self._serial.Serial(self._path, self._settings.baud) as port:
                    self.up, lines = True, LineReader(self._settings.channel)
                    backoff.succeeded(f"open at {self._settings.baud} baud")
                    run = str(time.monotonic())
                    while True:
                        values = lines.feed(await helper.call(self._read, port))
                        self._complain(feed, lines)
                        if len(values):
                            chunk = Chunk(values, arrival=time.monotonic(), in_order=True)
                            feed.take(name, self._path, given(Packet(name, chunk, run=run)))
                            await feed.room()
            except (OSError, ValueError) as problem:
                self.up = False
                await asyncio.sleep(min(backoff.failed(problem), 1))

    def _complain(self, feed: Feed, lines: LineReader) -> None:
        if lines.n_overlong:
            feed.reject(self._path, f"a line is over the limit of {limits.LINE_BYTES} bytes; is --baud right?")
            lines.n_overlong = 0
        if lines.n_unreadable > 500:
            feed.reject(
                self._path, "500 lines with no number; check the leads, --baud and, for several columns, --channel"
            )
            lines.n_unreadable = 0
