"""A file's bytes as whole lines of text, a block at a time."""

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO, TypeAlias

from beatgraph.device import limits
from beatgraph.device.errors import UserError
from beatgraph.device.files import foreign
from beatgraph.device.files.text import sideways

File: TypeAlias = BinaryIO | io.RawIOBase
_START_BYTES, _BLOCK_BYTES, _SAMPLE_BYTES = 2**19, 2**17, 2**13
_FEWEST_LINES = 80  # to find the table by; only a pipe gives so few
#: Numbers read the same in every code page, so another one costs only an accent in a title. Left to choose among all
#: encodings, the library takes µV for Big5.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def check_length(line: str, number: int) -> None:
    if len(line) > limits.LINE_BYTES:
        raise UserError(
            f"line {number} is over the limit of {limits.LINE_BYTES} characters; put one sample on each line"
        )


@dataclass
class Text:
    encoding: str
    head: list[str] = field(repr=False)  # its first lines, which may name a person
    rest: Iterator[str] = field(repr=False)  # blocks of whole lines


def _with_line_feeds(pieces: Iterator[str]) -> Iterator[str]:
    """CR CR LF, which Python's `csv` leaves on Windows, ends one line. Universal newlines would make it two."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    held = ""
    for piece in pieces:
        text = held + piece
        ready = text.removesuffix("\r").removesuffix("\r")
        held = text[len(ready) :]
        yield newlines.decode(ready.replace("\r\r\n", "\n") if "\r" in ready else ready, final=True)


def pieces_of(file: File) -> tuple[str, Iterator[str]]:
    """Give a file's encoding, and its text with line feeds alone. From a pipe, a piece is whatever has arrived."""
    from charset_normalizer import from_bytes

    start = file.read(_START_BYTES) or b""
    while 0 < len(start) < 4 and (more := file.read(_BLOCK_BYTES)):
        start += more
    if what := foreign.as_binary(start):
        raise UserError(f"it is {what}")
    match = from_bytes(start[:_SAMPLE_BYTES], cp_isolation=_ENCODINGS, threshold=1.0).best()
    encoding = codecs.lookup(match.encoding if match else "latin_1").name
    blocks = itertools.chain([start], iter(lambda: file.read(_BLOCK_BYTES) or b"", b""))
    pieces = _with_line_feeds(map(codecs.getincrementaldecoder(encoding)("replace").decode, blocks))
    first = next(pieces).removeprefix("\ufeff")
    if len(re.findall("[\0-\x08\x0e-\x19]", first[:4096].rstrip("\0") or first)) > len(first[:4096]) / 50:
        raise UserError("it is neither text nor a format that beatgraph knows (samples need their .hea or .vhdr)")
    return encoding, itertools.chain([first], pieces)


def decode(file: File) -> Text:
    encoding, pieces = pieces_of(file)
    start = next(pieces)
    if what := foreign.as_text(start[:4096]):
        raise UserError(f"it is {what}")
    if sideways.may_be_sideways(start):
        while len(start) <= sideways.MOST_BYTES and (more := next(pieces, None)):
            start += more
        if len(start) <= sideways.MOST_BYTES:
            start = sideways.upright(start) or start
    text = Text(encoding, [], whole_lines(itertools.chain([start], pieces)))
    while len(text.head) < _FEWEST_LINES and (block := next(text.rest, None)):
        text.head += block.split("\n")[:-1]
    for number, line in enumerate(text.head, 1):
        check_length(line, number)
    return text


def whole_lines(pieces: Iterator[str]) -> Iterator[str]:
    """Give blocks that each end with a line feed. The zeros that a power cut leaves in a file are dropped."""
    rest = ""
    for piece in pieces:
        block = rest + (piece.replace("\0", "") if "\0" in piece else piece)
        end = block.rfind("\n") + 1
        rest = block[end:]
        if end:
            yield block[:end]
        if len(rest) > limits.LINE_BYTES:
            yield rest + "\n"  # so that its reader can refuse it by its number
            raise UserError(f"a line is over the limit of {limits.LINE_BYTES} characters")
    if rest.strip("\x1a "):
        yield rest + "\n"
