"""Movesense, through its GATT SensorData protocol, which the stock firmware has from version 2.3."""

import re

import numpy as np

from beatgraph.device.ble.strap import RUNNING, Frame, Make
from beatgraph.device.errors import BadInputError

_FS, _REFERENCE = 250, 71  # any byte will do for that; it comes back in each answer
_SUBSCRIBE, _UNSUBSCRIBE = 1, 2
_REPLY, _DATA = 1, 2
_HEAD = 6  # the kind of message, the reference, and the milliseconds of its first sample
_NOTIFY = "34800002-7185-4d5d-b431-630e7050e8f0"
_REFUSALS = {404: "it has no ECG", 409: RUNNING}


def _refusal(message: bytes) -> str | None:
    """Its statuses are HTTP's."""
    if tuple(message[:2]) != (_REPLY, _REFERENCE) or len(message) < 4:
        return None
    status = int.from_bytes(message[2:4], "little")
    return "" if status < 300 else _REFUSALS.get(status, f"status {status}")


def _frame(message: bytes) -> Frame | None:
    if tuple(message[:2]) != (_DATA, _REFERENCE):
        return None
    if len(message) <= _HEAD or (len(message) - _HEAD) % 4:
        raise BadInputError(f"a frame of {len(message)} bytes holds no whole number of samples")
    return Frame(
        np.frombuffer(message, "<i4", offset=_HEAD).astype(float), int.from_bytes(message[2:6], "little") / 1e3
    )


MOVESENSE = Make(
    advertised=re.compile("Movesense"),
    without_ecg=re.compile("(?!)"),
    service="34802252-7185-4d5d-b431-630e7050e8f0",
    control="34800001-7185-4d5d-b431-630e7050e8f0",
    replies=_NOTIFY,
    data=_NOTIFY,
    fs=_FS,
    start=bytes([_SUBSCRIBE, _REFERENCE]) + f"/Meas/ECG/{_FS}".encode(),
    stop=bytes([_UNSUBSCRIBE, _REFERENCE]),
    refusal=_refusal,
    frame=_frame,
)
