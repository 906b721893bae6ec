"""MLLP: each message between a start byte and an end byte, on a TCP connection."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import NamedTuple

from beatgraph.device import limits
from beatgraph.device.address import Address
from beatgraph.device.errors import BadInputError
from beatgraph.device.hl7.message import Message, field

PORT = 2575
ACCEPTED = ("AA", "CA")
_CODES = (*ACCEPTED, "AE", "AR", "CE", "CR")
_ITS_OWN_FAULT = ("206", "207")  # a locked record, and an internal error
_START, _END = b"\x0b", b"\x1c"
_TIMEOUT_S = 10.0


class Answer(NamedTuple):
    code: str
    error: str  # of HL7's table 0357; empty if it gives none

    @property
    def may_pass(self) -> bool:
        """The receiver blames itself, so the same message may be taken later."""
        return self.code not in ACCEPTED and self.error in _ITS_OWN_FAULT


def _answer_in(message: Message) -> Answer:
    """The error is in ERR-3, or before version 2.5 in ERR-1 or MSA-6."""
    located = field(message.components(message.get("ERR", 1)), 3).partition(message.marks[4])[0]
    errors = message.components(message.get("ERR", 3))[0], located, message.components(message.get("MSA", 6))[0]
    code = message.get("MSA", 1)
    return Answer(code if code in _CODES else "no known code", next(filter(None, errors), "").strip())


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

    async def send(self, content: bytes) -> Answer:
        if not (answer := await self._exchange(content)) and self._has_answered:
            self.writer.close()
            await self.open()
            answer = await self._exchange(content)
        if not answer:
            raise ConnectionError("the connection was closed")
        self._has_answered = True
        return answer

    async def _exchange(self, content: bytes) -> Answer | None:
        """None if the connection ends first."""
        control_id = Message(content).get("MSH", 10)
        self.writer.write(frame(content))
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                while data := await self._reader.read(2**16):
                    for answer in map(Message, self._deframer.feed(data)):
                        if answer.get("MSA", 2) in (control_id, ""):
                            return _answer_in(answer)
        except (ConnectionResetError, BrokenPipeError):
            pass
        except TimeoutError:
            raise ConnectionError(f"no acknowledgement in {_TIMEOUT_S:g} s") from None
        except BadInputError as problem:
            raise ConnectionError(f"its answer cannot be read: {problem}") from None
        return None


@contextlib.asynccontextmanager
async def connect(address: Address) -> AsyncIterator[Callable[[bytes], Awaitable[Answer]]]:
    """Gives a function that sends a message and returns its acknowledgement."""
    await (line := _Line(address)).open()
    try:
        yield line.send
    finally:
        line.writer.close()
