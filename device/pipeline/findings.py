"""What a pipeline gives out. `event()` rounds and names a finding's fields for the wire, which analysis skips."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from beatgraph.device.sink import EVENT_VERSION, Event
from beatgraph.stream import Beat, Label, Wave
from beatgraph.stream.arrays import Array


class Run(NamedTuple):
    """What the findings of one run of a detector share."""

    stream: str
    fs: float
    clock: str
    encoding: str
    location: tuple[str, ...]


@dataclass(slots=True)
class Finding:
    type: ClassVar[str]
    run: Run
    time: float

    @property
    def fields(self) -> dict[str, Any]:
        raise NotImplementedError

    def event(self, replayed: bool = False) -> Event:
        return Event(self.fields, self.run.encoding, self.run.location, None, replayed)

    def _framed(self, mark: str, position: float, own: dict[str, Any]) -> dict[str, Any]:
        head = {"type": self.type, "stream": self.run.stream, "time": round(self.time, 6)}
        tail = {"clock": self.run.clock, "id": f"{mark}{round(position)}@{self.time:.3f}", "version": EVENT_VERSION}
        return head | own | tail


@dataclass(slots=True)
class FoundBeat(Finding):
    type: ClassVar[str] = "beat"
    beat: Beat
    quality: str

    @property
    def fields(self) -> dict[str, Any]:
        beat = self.beat
        own = {
            "sample": beat.sample,
            "rr": None if beat.rr is None else round(beat.rr, 6),
            "confidence": round(beat.confidence, 4),
            "heart_rate": beat.heart_rate and round(beat.heart_rate, 1),
            "delay": round((beat.decided_at - beat.sample) / self.run.fs, 6),
            "quality": self.quality,
            "rhythm": beat.rhythm,
            "path": beat.path,
        }
        return self._framed("R", beat.position, own)

    def save(self) -> dict[str, Any]:
        return self.fields | {"time": self.time}

    @classmethod
    def restore(cls, run: Run, saved: dict[str, Any]) -> "FoundBeat":
        decided_at, position = saved["sample"] + round(saved["delay"] * run.fs), int(saved["id"][1:].partition("@")[0])
        told = saved["rr"], saved["confidence"], position, saved["path"], saved["heart_rate"], saved.get("rhythm")
        return cls(run, saved["time"], Beat(saved["sample"], decided_at, *told), saved["quality"])


@dataclass(slots=True)
class FoundLabel(Finding):
    """It has its beat's sample and time, so that a reader can join the two."""

    type: ClassVar[str] = "label"
    label: Label  # in the detector's own numbering
    of: FoundBeat

    @property
    def fields(self) -> dict[str, Any]:
        label, beat = self.label, self.of.beat
        own = {
            "sample": beat.sample,
            "kind": label.kind,
            "nn": label.nn and beat.rr and round(beat.rr, 6),
            "confidence": round(label.confidence, 4),
            "delay": round((label.decided_at - label.sample) / self.run.fs, 6),
        }
        return self._framed("L", beat.position, own)

    def event(self, replayed: bool = False) -> Event:
        return Event(self.fields, self.run.encoding, self.run.location, self.of.fields, replayed)


@dataclass(slots=True)
class FoundStatus(Finding):
    type: ClassVar[str] = "status"
    sample: int
    state: str
    rhythm: str | None
    gaps: int
    battery: int | None

    @property
    def fields(self) -> dict[str, Any]:
        own: dict[str, Any] = {"state": self.state, "rhythm": self.rhythm, "gaps": self.gaps}
        return self._framed(self.state, self.sample, own if self.battery is None else own | {"battery": self.battery})


@dataclass(slots=True)
class FoundWave(Finding):
    type: ClassVar[str] = "wave"
    wave: Wave

    @property
    def fields(self) -> dict[str, Any]:
        points = {name: getattr(self.wave, name) for name in ("onset", "peak", "offset", "decided_at")}
        return self._framed(self.wave.kind, self.wave.peak, {"wave": self.wave.kind, **points})


@dataclass(slots=True)
class FoundSamples(Finding):
    type: ClassVar[str] = "trace"
    index: int
    samples: Array
    after: str  # `start` of a run, a `cut` of unknown length, or nothing
    gaps: int

    @property
    def fields(self) -> dict[str, Any]:
        head = {"type": self.type, "stream": self.run.stream, "fs": self.run.fs, "gaps": self.gaps}
        return head | {"index": self.index, "time": self.time, "samples": self.samples, "after": self.after}
