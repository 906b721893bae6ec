"""Some samples of one stream, as any source gives them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from beatgraph.device.stage import Saved
from beatgraph.stream.arrays import Array

#: An earlier time is on a device's own clock.
EARLIEST_UNIX_S = 1e9
#: No session survives a longer break; `pipeline/sessions.py` has the whole rule.
BETWEEN_SESSIONS_S = 1800.0
#: Of a stream with no ECG, whose positions count milliseconds.
BEATS_FS = 1000.0
#: Of a packet of labelled beats. `kind` indexes NSVPQ, and `rhythm` is 1 for regular, 2 for irregular, or else 0.
BEAT_COLUMNS = ("time", "rr", "nn", "heart_rate", "kind", "rhythm", "usable")
_SAVED_SAMPLE = np.dtype("<f8")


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
    run: str | None = None  # when this changes, the signal has been cut
    location: tuple[str, ...] = ()  # HL7's PV1-3
    battery: int | None = None  # percent
    wearer: str | None = None  # when this changes, the signal is another patient's or sender's; it is never given out
    person: str | None = None  # the name that the user gave, or else a keyed pseudonym
    epoch: float | None = None  # of a recording: the Unix time at which `t` is zero
    unit: str = ""  # of its samples, where the source knows it
    has_patient_id: bool = False  # `wearer` stands for one
    queued_s: float = 0.0  # the longest that it may have waited at a broker while we were away
    #: With no `ecg`, the samples are intervals in seconds, and `t` is the end of the last; or, from a file, rows of
    #: BEAT_COLUMNS. The kinds of `beats` were told from an ECG, and those of `intervals` from the timing alone.
    signal: Literal["ecg", "intervals", "beats"] = "ecg"
    is_flagged: bool = False  # the strap itself distrusts these intervals

    @property
    def n_leads(self) -> int:
        if self.signal != "ecg":
            return 0
        return self.chunk.samples.shape[1] if self.chunk.samples.ndim > 1 else 1

    def save(self, with_samples: bool = True) -> Saved:
        c = self.chunk  # spelled out, since a gateway saves every packet
        return {
            "stream": self.stream,
            "fs": self.fs,
            "clock": self.clock,
            "encoding": self.encoding,
            "run": self.run,
            "location": self.location,
            "battery": self.battery,
            "wearer": self.wearer,
            "person": self.person,
            "unit": self.unit,
            "has_patient_id": self.has_patient_id,
            "queued_s": self.queued_s,
            "signal": self.signal,
            "is_flagged": self.is_flagged,
            "chunk": {
                "n": c.n,
                "t": c.t,
                "arrival": c.arrival,
                "in_order": c.in_order,
                "key": c.key,
                "t_step": c.t_step,
            },
            "samples": c.samples.astype(_SAVED_SAMPLE, copy=False).tobytes() if with_samples else b"",
            "leads": c.samples.shape[1:],
        }

    @classmethod
    def restore(cls, saved: Saved) -> "Packet":
        fields: Saved = saved | {"location": tuple(saved["location"])}
        fields.setdefault("run", fields.pop("session", None))  # its name before version 3 of the journal
        samples = np.frombuffer(fields.pop("samples"), _SAVED_SAMPLE).astype(float).reshape(-1, *fields.pop("leads"))
        return cls(chunk=Chunk(samples, **fields.pop("chunk")), **fields)
