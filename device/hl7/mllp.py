"""MLLP: each message between a start byte and an end byte, on a TCP connection."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

from beatgraph.device import limits
from beatgraph.device.address import Address
from beatgraph.device.errors import BadInputError
from beatgraph.device.hl7.message import Message

PORT = 2575
ACCEPTED = ("AA", "CA")
_CODES = (*ACCEPTED, "AE", "AR", "CE", "CR")
_START, _END = b"\x0b", b"\x1c"
_TIMEOUT_S = 10.0


def frame(content: bytes) -> bytes:
    return _START + content + _END + b"\r"


class Deframer:
    """Frames may be split or joined anyhow. Bytes outside a frame, and a frame cut short by the next, are dropped."""

    def __init__(self) -> None:
        self._pending = bytearray()

    def feed(self, data: bytes) -> list[bytes]:
        *ends, rest = data.split(_END)
        frames = []
        for end in ends:
            self._keep(end)
            if _START in self._pending:
                frames.append(bytes(self._pending.rpartition(_START)[2]))
            self._pending.clear()
        self._keep(rest)
        return frames

    def _keep(self, data: bytes) -> None:
        self._pending += data
        if len(self._pending) > limits.FRAME_BYTES:
            raise BadInputError(f"a frame is over the limit of {limits.FRAME_BYTES} bytes; closing the connection")


class _Line:
    """Some receivers close the connection after each acknowledgement. That is no failure, so it is opened again."""

    def __init__(self, address: Address) -> None:
        self._address = address

    async def open(self) -> None:
        opening = asyncio.open_connection(self._address.host, self._address.port)
        self._reader, self.writer = await asyncio.wait_for(opening, _TIMEOUT_S)
        self._deframer, self._has_answered = Deframer(), False

    async def send(self, content: bytes) -> str:
        if not (code := await self._exchange(content)) and self._has_answered:
            self.writer.close()
            await self.open()
            code = await self._exchange(content)
        if not code:
            raise ConnectionError("the connection was closed")
        self._has_answered = True
        return code

    async def _exchange(self, content: bytes) -> str:
        """Empty if the connection ends first."""
        control_id = Message(content).get("MSH", 10)
        self.writer.write(frame(content))
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                while data := await self._reader.read(2**16):
                    for answer in map(Message, self._deframer.feed(data)):
                        if answer.get("MSA", 2) in (control_id, ""):
                            return code if (code := answer.get("MSA", 1)) in _CODES else "no known code"
        except (ConnectionResetError, BrokenPipeError):
            pass
        except TimeoutError:
            raise ConnectionError(f"no acknowledgement in {_TIMEOUT_S:g} s") from None
        except BadInputError as problem:
            raise ConnectionError(f"its answer cannot be read: {problem}") from None
        return ""


@contextlib.asynccontextmanager
async def connect(address: Address) -> AsyncIterator[Callable[[bytes], Awaitable[str]]]:
    """Gives a function that sends a message and returns its acknowledgement code."""
    await (line := _Line(address)).open()
    try:
        yield line.send
    finally:
        line.writer.close()
