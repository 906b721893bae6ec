"""Step 1: bytes in any encoding to whole lines of UTF-8, a block at a time."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO, TypeAlias

from beatgraph.device import limits
from beatgraph.device.errors import UserError
from beatgraph.device.files import foreign
from beatgraph.device.files.text import sideways

File: TypeAlias = BinaryIO | io.RawIOBase
_BLOCK_BYTES = 2**20
_FEWEST_LINES = 80  # to find the table by; only a pipe gives so few
_MOST_SIDEWAYS_LINES = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _encoding(start: bytes) -> str:
    """Numbers read the same in every code page, so one that is not UTF-8 costs only an accent in a title."""
    if what := foreign.as_binary(start):
        raise UserError(f"it is {what}")
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even, odd = start[:4096:2].count(0), start[1:4096:2].count(0)
    if max(even, odd) > len(start[:4096]) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", start[:4096])) > len(start[:4096]) / 50:
        raise UserError("it is neither text nor a format that beatgraph knows (samples need their .hea or .vhdr)")
    return "utf-8"


def lines_of(block: bytes) -> list[str]:
    return block.decode(errors="replace").split("\n")[:-1]


def check_length(line: str | bytes, number: int) -> None:
    if len(line) > limits.LINE_BYTES:
        raise UserError(
            f"line {number} is over the limit of {limits.LINE_BYTES} characters; put one sample on each line"
        )


@dataclass
class Text:
    encoding: str
    head: list[str] = field(repr=False)  # its first lines, which may name a person
    rest: Iterator[bytes] = field(repr=False)


def decode(file: File) -> Text:
    data = file.read(_BLOCK_BYTES) or b""
    while 0 < len(data) < 4 and (more := file.read(_BLOCK_BYTES)):
        data += more
    encoding = _encoding(data)
    if what := foreign.as_text(data[:4096].decode(encoding, "replace")):
        raise UserError(f"it is {what}")
    data, read_as = data.removeprefix(codecs.BOM_UTF8), encoding
    if data.count(b"\n") < _MOST_SIDEWAYS_LINES and sideways.may_be_sideways(data.decode(encoding, "replace").encode()):
        while len(data) <= sideways.MOST_BYTES and (more := file.read(_BLOCK_BYTES)):
            data += more
        if len(data) <= sideways.MOST_BYTES and (turned := sideways.upright(data.decode(encoding, "replace"))):
            data, read_as = turned.encode(), "utf-8"
    text = Text(encoding, [], _blocks_of_lines(file, data, read_as))
    while len(text.head) < _FEWEST_LINES and (block := next(text.rest, None)):
        text.head += lines_of(block)
    for number, line in enumerate(text.head, 1):
        check_length(line, number)
    return text


def _blocks_of_lines(file: File, data: bytes, encoding: str) -> Iterator[bytes]:
    """From a pipe, a block is whatever has arrived."""
    decoder, rest, n_lines, after_return = codecs.getincrementaldecoder(encoding)("replace"), b"", 0, False
    while data:
        data = data if encoding == "utf-8" else decoder.decode(data).encode(errors="replace")
        block, after_return = rest + data.removeprefix(b"\n" * after_return), data.endswith(b"\r")
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
        end = block.rfind(b"\n") + 1
        rest, n_lines = block[end:], n_lines + block.count(b"\n")
        check_length(rest, n_lines + 1)
        if end:
            yield block[:end]
        data = file.read(_BLOCK_BYTES) or b""
    if rest.strip(b"\x1a\0 "):
        yield rest + b"\n"
