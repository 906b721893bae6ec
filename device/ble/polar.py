"""The Polar H10, through its measurement service (PMD)."""

import re
import sys

import numpy as np

from beatgraph.device.ble.strap import RUNNING, Frame, Make
from beatgraph.device.errors import BadInputError

_FS, _HEAD = 130.0, 10  # a frame starts with its measurement, the nanoseconds of its last sample, and its type
_ECG, _MEASUREMENT_BITS = 0, 0x3F
_CONTROL, _DATA = (f"fb005c8{i}-02e7-f387-1cad-8acd2d8df0c8" for i in (1, 2))
_REFUSALS = {
    0: "",
    2: "it has no ECG",
    3: "it has no ECG",
    6: RUNNING,
    10: "the link's MTU is under the 232 bytes that it needs"
    + "; check ExchangeMTU in /etc/bluetooth/main.conf" * (sys.platform == "linux"),
    12: "it is busy; is another app using it?",
    13: "it is on its charger",
}


def _refusal(message: bytes) -> str | None:
    if message[:3] != b"\xf0\x02\x00" or len(message) < 4:
        return None
    return _REFUSALS.get(message[3], f"Polar's error {message[3]}")


def _frame(message: bytes) -> Frame | None:
    if message and message[0] & _MEASUREMENT_BITS != _ECG:
        return None
    if len(message) <= _HEAD or (len(message) - _HEAD) % 3:
        raise BadInputError(f"a frame of {len(message)} bytes holds no whole number of samples")
    if message[_HEAD - 1]:
        raise BadInputError(f"a frame is of type {message[_HEAD - 1]}, and only type 0 is known")
    low, middle, high = np.frombuffer(message, np.uint8, offset=_HEAD).reshape(-1, 3).T
    microvolts = low + 256.0 * middle + 65536.0 * high.astype(np.int8)
    return Frame(microvolts, int.from_bytes(message[1:9], "little") / 1e9 - (len(microvolts) - 1) / _FS, "µV")


POLAR = Make(
    advertised=re.compile(r"Polar H\d\d"),
    without_ecg=re.compile(r"Polar (H\d\b|OH1|Sense|Verity)"),
    service="fb005c80-02e7-f387-1cad-8acd2d8df0c8",
    control=_CONTROL,
    replies=_CONTROL,
    data=_DATA,
    fs=_FS,
    start=bytes.fromhex("02 00 00 01 82 00 01 01 0e 00"),  # ECG at 130 Hz, in 14 bits
    stop=bytes.fromhex("03 00"),
    refusal=_refusal,
    frame=_frame,
)
