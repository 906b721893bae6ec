"""Some samples of one stream, as any source gives them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from beatgraph.device.stage import Saved
from beatgraph.stream.arrays import Array

#: An earlier time is on a device's own clock.
EARLIEST_UNIX_S = 1e9
_SAVED_OF_CHUNK = ("n", "t", "arrival", "in_order", "key", "t_step")
_SAVED_OF_PACKET = ("stream", "fs", "clock", "encoding", "session", "location", "battery")


@dataclass(slots=True, eq=False)
class Chunk:
    samples: Array
    n: int | None = None
    t: float | None = None
    arrival: float | None = None  # on a clock that never steps; None for a recording
    in_order: bool = False  # the transport neither repeats nor reorders
    key: int | None = None  # the same in a repeat; by default made of `n`, `t` and the samples
    t_step: float = 0.0  # `t` is rounded up to a multiple of this


@dataclass(slots=True)
class Packet:
    stream: str
    chunk: Chunk
    fs: float | None = None
    clock: Literal["unix", "lsl", "device", "file"] = "unix"
    encoding: str = "json"  # in which the stream's events go out over MQTT
    session: str | None = None  # when this changes, the signal is someone else's, or has been cut
    location: tuple[str, ...] = ()  # HL7's PV1-3
    battery: int | None = None  # percent

    def save(self, with_samples: bool = True) -> Saved:
        return {name: getattr(self, name) for name in _SAVED_OF_PACKET} | {
            "chunk": {name: getattr(self.chunk, name) for name in _SAVED_OF_CHUNK},
            "samples": self.chunk.samples.astype("<f8").tobytes() if with_samples else b"",
            "leads": self.chunk.samples.shape[1:],
        }

    @classmethod
    def restore(cls, saved: Saved) -> "Packet":
        fields: Saved = {name: saved[name] for name in _SAVED_OF_PACKET} | {"location": tuple(saved["location"])}
        samples = np.frombuffer(saved["samples"], "<f8").astype(float).reshape(-1, *saved["leads"])
        return cls(chunk=Chunk(samples, **saved["chunk"]), **fields)
