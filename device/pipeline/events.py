"""The stage that turns what was found into the fields that sinks are given."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.detection import Finding, Status, Trace
from beatgraph.device.pipeline.diagnosis import Readability
from beatgraph.device.sink import EVENT_VERSION, Event
from beatgraph.device.stage import Saved, Stage
from beatgraph.device.timing.continuity import Counts
from beatgraph.device.timing.timeline import Timeline
from beatgraph.stream import Beat, Label

_SAME_BEAT_S = 0.1
# When a sender's clock steps back, beats catch up with it at this pace, so that their times still rise. After a longer
# step it is another clock, which counts as a restart.
_CATCHING_UP, _LONGEST_STEP_BACK_S = 0.5, 10.0
_SETTLED_S = 10.0  # a regular rhythm is the usual one, and gets a status event of its own only once it has lasted


class Events(Stage):
    _timeline: Timeline
    SAVED = ("state", "quality", "arrival_to_unix", "given_through")

    def __init__(self, stream: str, counts: Counts, labelled: bool) -> None:
        self._stream, self._counts, self.readability = stream, counts, Readability(stream)
        #: The fields of the beats that wait for their labels; None for one that is not given out again.
        self.unlabelled: deque[dict[str, Any] | None] = deque(maxlen=None if labelled else 0)
        self.battery: int | None = None
        self.made: list[Event] = []
        self.state: str | None = None  # as last reported
        self.quality = "absent"  # the detector's own, which is never `silent`
        self.rhythm: str | None = None  # as last reported
        self._last_rhythm: str | None = None
        self._rhythm_since = 0
        #: Added to times taken from arrival, to make them Unix times.
        self.arrival_to_unix = 0.0
        #: Beats up to this position were given out when the gateway last stopped.
        self.given_through = self.newest_beat = -math.inf
        self._last_beat: list[float] | None = None  # its position and time

    def begin(self, first_packet: Packet, fs: float, timeline: Timeline, start: int) -> None:
        """A run of the detector starts."""
        self.readability.begin(start / fs)
        self._last_beat = self._last_beat if self._last_beat and timeline is self._timeline else None
        self._first_packet, self._fs, self._timeline, self.quality = first_packet, fs, timeline, "absent"
        self.rhythm = self._last_rhythm = None
        self.unlabelled.clear()
        self.given_through = self.newest_beat = -math.inf

    def reach(self, sample: int) -> None:
        """The run has got this far."""
        self.readability.pass_time(sample / self._fs)

    def save(self) -> Saved:
        last = {"rhythm": self.rhythm, "last_beat": self._last_beat}
        return {"events": super().save(), "unlabelled": list(self.unlabelled), **last}

    def restore(self, saved: Saved) -> None:
        super().restore(saved["events"])
        self.rhythm, self._last_beat = saved.get("rhythm"), saved.get("last_beat")
        self.unlabelled.extend(saved["unlabelled"])

    def mark_as_given(self, saved: Saved) -> None:
        """Amend what was saved earlier, so that the beats given out since are not given again when it is restored."""
        saved["events"]["given_through"] = max(self.newest_beat + _SAME_BEAT_S * self._fs, self.given_through)
        saved["unlabelled"] = [None] * len(saved["unlabelled"])

    def drain(self) -> list[Event]:
        made, self.made = self.made, []
        return made

    def new_session(self) -> None:
        """Its first state is reported, even if that is the last one's."""
        self.state = None

    def hear(self, battery: int | None, arrival_to_unix: float) -> bool:
        """True if the battery's level is news."""
        is_news, self.battery, self.arrival_to_unix = battery != self.battery, battery, arrival_to_unix
        return is_news

    def take(self, findings: Iterable[Finding]) -> None:
        for found in findings:
            if isinstance(found, Beat):
                self._beat(found)
            elif isinstance(found, Label):
                self._label(found, self.unlabelled.popleft())
            elif isinstance(found, Status):
                self.quality, self.rhythm = found.state, found.rhythm
                self.status(found.state, found.sample)
                self.readability.change(found.sample / self._fs, found.state)
            elif isinstance(found, Trace):
                head = {"type": "trace", "stream": self._stream, "fs": self._fs, "gaps": self._counts.gaps}
                time = self._time_of(found.start)
                self.made.append(
                    Event(head | {"index": found.start, "time": time, "samples": found.samples, "after": found.after})
                )
            else:
                points = asdict(found)
                self._emit("wave", found.peak, {"wave": points.pop("kind"), **points})

    def status(self, state: str, sample: int, again: bool = False) -> None:
        if state != self.state or again:
            self.state, battery = state, {} if self.battery is None else {"battery": self.battery}
            rhythm = None if state == "silent" else self.rhythm
            self._emit("status", sample, {"state": state, "rhythm": rhythm, "gaps": self._counts.gaps, **battery})

    def _beat(self, beat: Beat) -> None:
        if beat.rhythm != self._last_rhythm:
            self._last_rhythm, self._rhythm_since = beat.rhythm, beat.sample
        is_news = "irregular" in (beat.rhythm, self.rhythm) or beat.sample > self._rhythm_since + _SETTLED_S * self._fs
        if beat.rhythm != self.rhythm and is_news:
            self.rhythm = beat.rhythm
            self.status(self.quality, beat.decided_at, again=True)
        fields = {
            "sample": beat.sample,
            "rr": None if beat.rr is None else round(beat.rr, 6),
            "confidence": round(beat.confidence, 4),
            "heart_rate": beat.heart_rate and round(beat.heart_rate, 1),
            "delay": round((beat.decided_at - beat.sample) / self._fs, 6),
            "quality": self.quality,
            "rhythm": beat.rhythm,
            "path": beat.path,
        }
        self.newest_beat = beat.position
        time = self._rising_time_of(beat.position)
        if is_new := beat.position > self.given_through:
            self._emit("beat", beat.position, fields, time)
        self.unlabelled.append(self.made[-1].fields if is_new else None)

    def _label(self, label: Label, beat: dict[str, Any] | None) -> None:
        """It has its beat's sample and time, so that a reader can join the two."""
        if beat:
            fields = {name: beat[name] for name in ("type", "stream", "time", "sample")} | {
                "type": "label",
                "kind": label.kind,
                "nn": label.nn and beat["rr"],
                "confidence": round(label.confidence, 4),
                "delay": round((label.decided_at - label.sample) / self._fs, 6),
                "clock": beat["clock"],
                "id": f"L{beat['id'][1:]}",
                "version": EVENT_VERSION,
            }
            self.made.append(Event(fields, self._first_packet.encoding, self._first_packet.location, beat))

    def _time_of(self, position: float) -> float:
        return self._timeline.time_of(position) + self.arrival_to_unix * self._timeline.by_arrival

    def _rising_time_of(self, position: float) -> float:
        time = self._time_of(position)
        if self._last_beat:
            earliest = self._last_beat[1] + _CATCHING_UP * max(position - self._last_beat[0], 1) / self._fs
            if time < earliest - _LONGEST_STEP_BACK_S:
                self._counts.restarts += 1
            else:
                time = max(time, earliest)
        self._last_beat = [position, time]
        return time

    def _emit(self, kind: str, position: float, fields: dict[str, Any], time: float | None = None) -> None:
        time = self._time_of(position) if time is None else time
        head = {"type": kind, "stream": self._stream, "time": round(time, 6)}
        mark = fields.get("state") or fields.get("wave", "R")
        tail = {
            "clock": self._first_packet.clock,
            "id": f"{mark}{round(position)}@{time:.3f}",
            "version": EVENT_VERSION,
        }
        self.made.append(Event(head | fields | tail, self._first_packet.encoding, self._first_packet.location))
