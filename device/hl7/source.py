"""Listens for bedside monitors that send HL7 v2 waveforms over MLLP, with a stream for each bed."""

import asyncio
import contextlib
import logging
import secrets
import socket
from pathlib import Path

from beatgraph.device import limits
from beatgraph.device.address import Address
from beatgraph.device.errors import BadInputError, UserError
from beatgraph.device.hl7.beds import Beds, Line
from beatgraph.device.hl7.message import Message, acknowledgement
from beatgraph.device.hl7.mllp import PORT, Deframer, frame
from beatgraph.device.hl7.waveforms import Keys, reports_of
from beatgraph.device.settings import Settings
from beatgraph.device.source import Feed

log = logging.getLogger(__name__)
_SHORTEST_KEY = 16


def _key_in(path: Path | None) -> bytes | None:
    try:
        key = path.read_bytes().removeprefix(b"\xef\xbb\xbf").strip() if path else None
    except OSError as problem:
        raise UserError(f"--person-key-file {path}: {problem.strerror}") from None
    if key is not None and len(key) < _SHORTEST_KEY:
        raise UserError(f"--person-key-file {path}: a key under {_SHORTEST_KEY} bytes could be guessed, and so the IDs")
    return key


class Source:
    live, problem = True, ""

    def __init__(self, settings: Settings) -> None:
        self._address, self._settings = Address.parse(settings.source, PORT), settings
        self._monitors: set[asyncio.StreamWriter] = set()
        self._key, self.up = _key_in(settings.person_key_file), False

    async def run(self, feed: Feed) -> None:
        self._beds = Beds(self._settings, feed)
        self._keys = Keys((feed.identity or secrets.token_hex()).encode(), self._key)
        try:
            server = await asyncio.start_server(
                lambda reader, writer: self._serve(feed, reader, writer),
                self._address.host,
                self._address.port,
                backlog=512,
            )
        except OSError as problem:
            raise UserError(f"cannot listen on {self._address}: {problem.strerror}") from None
        self.up = True
        log.info("%s: listening for monitors", self._address)
        try:
            await asyncio.Future()
        finally:
            server.close()
            self._beds.close()
            for writer in self._monitors:
                writer.close()

    async def _serve(self, feed: Feed, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        line, deframer = Line((writer.get_extra_info("peername") or ["?"])[0]), Deframer()
        origin = f"monitor at {line.host}"
        self._monitors.add(writer)
        try:
            with contextlib.suppress(OSError, asyncio.CancelledError):
                if len(self._monitors) > limits.CONNECTIONS:
                    raise BadInputError(
                        f"refused: there are {limits.CONNECTIONS} connections already, which is the limit"
                    )
                writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                while data := await reader.read(2**16):
                    for content in deframer.feed(data):
                        if answer := self._handle(feed, content, origin, line):
                            writer.write(frame(answer))
                        await asyncio.sleep(0)  # one busy monitor must not hold up the rest
                        await feed.room()
                    await writer.drain()
        except BadInputError as problem:
            feed.reject(origin, str(problem))
        finally:
            line.closed = True
            self._monitors.discard(writer)
            writer.close()

    def _handle(self, feed: Feed, content: bytes, origin: str, line: Line) -> bytes | None:
        message = None
        try:
            message = Message(content)
            for report in reports_of(message, self._keys):
                self._beds.take(report, line)
        except BadInputError as problem:
            feed.reject(origin, str(problem))
            return acknowledgement(message, str(problem))
        return acknowledgement(message)
