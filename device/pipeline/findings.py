"""What a pipeline gives out. `event()` rounds and names a finding's fields for the wire, which analysis skips."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from beatgraph.device.packet import BEATS_FS, Packet
from beatgraph.device.page import Page
from beatgraph.device.sink import EVENT_VERSION, Event, SessionMark
from beatgraph.stream import Beat, Label, Wave
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Episode
from beatgraph.stream.summaries import Summary


class Run(NamedTuple):
    """What the findings of one run of a detector share."""

    stream: str
    fs: float
    clock: str
    encoding: str
    location: tuple[str, ...]
    session: SessionMark
    unit: str = ""
    signal: str = "ecg"


@dataclass(slots=True)
class Finding:
    type: ClassVar[str]
    run: Run
    time: float

    @property
    def fields(self) -> dict[str, Any]:
        raise NotImplementedError

    def event(self, replayed: bool = False) -> Event:
        return Event(self.fields, self.run.encoding, self.run.location, None, replayed, self.run.session)

    def _framed(self, mark: str, position: float, own: dict[str, Any]) -> dict[str, Any]:
        return self._named(f"{mark}{round(position)}@{self.time:.3f}", own)

    def _named(self, name: str, own: dict[str, Any]) -> dict[str, Any]:
        run, session = self.run, self.run.session
        fields = {"type": self.type, "stream": run.stream, "time": round(self.time, 6), **own, "clock": run.clock}
        fields["id"], fields["version"], fields["session"] = name, EVENT_VERSION, session.id
        if session.person:
            fields["person"] = session.person
        if run.signal != "ecg":
            fields["ecg"] = False
        return fields


def _rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None else round(value, decimals)


@dataclass(slots=True)
class FoundBeat(Finding):
    type: ClassVar[str] = "beat"
    beat: Beat
    quality: str
    seconds: float = 0.0  # from its session's start, where notes are taken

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
        return self.fields | {"time": self.time, "seconds": self.seconds}

    @classmethod
    def restore(cls, run: Run, saved: dict[str, Any]) -> "FoundBeat":
        decided_at, position = saved["sample"] + round(saved["delay"] * run.fs), int(saved["id"][1:].partition("@")[0])
        told = saved["rr"], saved["confidence"], position, saved["path"], saved["heart_rate"], saved.get("rhythm")
        seconds = saved.get("seconds") or saved["time"] - run.session.zero
        return cls(run, saved["time"], Beat(saved["sample"], decided_at, *told), saved["quality"], seconds)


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
        return Event(self.fields, self.run.encoding, self.run.location, self.of.fields, replayed, self.run.session)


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
        run = self.run
        samples = {"index": self.index, "samples": self.samples, "after": self.after, "unit": run.unit}
        head = {"type": self.type, "stream": run.stream, "session": run.session.id, "fs": run.fs, "gaps": self.gaps}
        return {**head, **samples, "time": self.time, "clock": run.clock, "delay": len(self.samples) / run.fs}


@dataclass(slots=True)
class FoundPacket(Finding):
    """Tells a live view that a stream with no ECG is sending, long before its beats are labelled."""

    type: ClassVar[str] = "packet"
    gaps: int
    battery: int | None

    @classmethod
    def of(cls, packet: Packet, gaps: int) -> "FoundPacket":
        no_session = SessionMark("", None, 0.0, None, False, False)
        run = Run(packet.stream, BEATS_FS, packet.clock, packet.encoding, (), no_session, "", packet.signal)
        return cls(run, packet.chunk.arrival or 0.0, gaps, packet.battery)

    @property
    def fields(self) -> dict[str, Any]:
        return self._framed("packet", 0, {"gaps": self.gaps, "battery": self.battery})


@dataclass(slots=True)
class FoundSession(Finding):
    """It comes before all else of its session."""

    type: ClassVar[str] = "session"

    @property
    def fields(self) -> dict[str, Any]:
        return self._named(self.run.session.id, {})


@dataclass(slots=True)
class FoundEpisode(Finding):
    type: ClassVar[str] = "episode"
    episode: Episode  # in its session's seconds

    @property
    def fields(self) -> dict[str, Any]:
        (kind, start, stop, beats, rate), session = self.episode, self.run.session
        times = {"start": round(session.zero + start, 6), "stop": _rounded(stop and session.zero + stop, 6)}
        own = {"kind": kind, **times, "beats": beats, "heart_rate": _rounded(rate, 1)}
        return self._named(f"{kind}@{session.id}+{start:.3f}", own)


@dataclass(slots=True)
class FoundSummary(Finding):
    type: ClassVar[str] = "summary"
    summary: Summary  # in its session's seconds
    battery: int | None

    @property
    def fields(self) -> dict[str, Any]:
        summary, session = self.summary, self.run.session
        own = summary._asdict() | {
            "start": round(session.zero + summary.start, 6),
            "stop": round(self.time, 6),
            "heart_rate": _rounded(summary.heart_rate, 1),
            "rmssd": _rounded(summary.rmssd, 2),
            "dfa_a1": _rounded(summary.dfa_a1, 3),
            "usable": round(summary.usable, 3),
            "battery": self.battery,
        }
        return self._named(f"summary@{session.id}+{summary.stop:.3f}", own)


@dataclass(slots=True)
class FoundPage(Finding):
    type: ClassVar[str] = "page"
    page: Page

    @property
    def fields(self) -> dict[str, Any]:
        own = {"page": self.page, "fs": self.run.fs, "unit": self.run.unit, "signal": self.run.signal}
        return self._named(f"page@{self.run.session.id}+{self.page.end}", own)

    def event(self, replayed: bool = False) -> Event:
        return Event(self.fields, session=self.run.session)  # never dropped as a repeat: a history sees to those
