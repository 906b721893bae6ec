"""What one make of strap must say of itself. Each make is a file, and a line in `radio.MAKES`."""

import re
from collections.abc import Callable
from typing import NamedTuple

from beatgraph.stream.arrays import Array


class Frame(NamedTuple):
    samples: Array
    start_s: float  # its first sample's time, on the strap's own clock
    unit: str = ""

    def end_s(self, fs: float) -> float:
        return self.start_s + len(self.samples) / fs


class Make(NamedTuple):
    advertised: re.Pattern[str]  # its name
    without_ecg: re.Pattern[str]  # the names of those that may offer its service all the same
    service: str
    control: str  # commands are written to this characteristic
    replies: str  # and answered on this one
    data: str
    fs: float
    start: bytes
    stop: bytes
    #: Why a start was refused, which is empty if it was not; None for any other message.
    refusal: Callable[[bytes], str | None]
    #: None for a message that is no ECG. Raises BadInputError for a damaged one.
    frame: Callable[[bytes], Frame | None]


#: The refusal of a strap whose last listener never stopped it.
RUNNING = "it is measuring already"
