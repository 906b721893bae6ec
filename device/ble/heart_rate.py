"""The measurement of Bluetooth's standard heart rate service, which every strap has."""

from typing import NamedTuple

import numpy as np

from beatgraph.device.errors import BadInputError
from beatgraph.stream.arrays import Array

_WIDE_RATE, _CONTACT, _CONTACT_TOLD, _ENERGY, _INTERVALS = (1 << bit for bit in range(5))  # the flags in byte 0
_TICKS_A_SECOND = 1024


class Measurement(NamedTuple):
    rate: int  # bpm
    has_contact: bool | None  # with the skin; None if the strap does not say
    intervals: Array  # seconds, the oldest first


def measurement_in(message: bytes) -> Measurement:
    flags = message[0] if message else 0
    rate_ends = 3 if flags & _WIDE_RATE else 2
    if len(message) < rate_ends:
        raise BadInputError(f"a heart rate of {len(message)} bytes is cut short")
    rest = message[rate_ends + (2 if flags & _ENERGY else 0) :] if flags & _INTERVALS else b""
    ticks = np.frombuffer(rest[: len(rest) // 2 * 2], "<u2")  # an odd byte may trail
    has_contact = bool(flags & _CONTACT) if flags & _CONTACT_TOLD else None
    return Measurement(int.from_bytes(message[1:rate_ends], "little"), has_contact, ticks[ticks > 0] / _TICKS_A_SECOND)
