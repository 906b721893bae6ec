"""The last moments of each stream, and its trend, for the terminal and the web page."""

import math
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from beatgraph.device.channels import first_lead
from beatgraph.device.packet import BEATS_FS
from beatgraph.device.sink import Event, present_figures
from beatgraph.stream.arrays import Array

TRACE_S = 8.0
#: For people. They claim no cause: a heart in fibrillation is `noisy` or `absent`, just as a loose electrode is.
STATE_WORDS = {"noisy": "unclear", "absent": "no beats", "silent": "no signal"}
_KEPT_S, _MOST_KEPT = 120.0, 2**18  # of signal
_MEASURED_EVERY_S, _MOST_RELEASED = 10.0, 10_000
_MOST_BEATS, _MOST_WAVES = 400, 96
_TREND_POINTS, _TREND_STEPS_S = 1080, (5.0, 80.0)  # a day at the longest step


@dataclass(slots=True)
class SeenBeat:
    sample: int
    time: float
    rr: float | None
    kind: str | None = None  # until its label comes
    nn: float | None = None


class Trend:
    """Rows of time, heart rate and RMSSD. When they fill up, every other one goes."""

    def __init__(self) -> None:
        self._rows, self._n, self._step_s, self.due = np.empty((_TREND_POINTS, 3)), 0, _TREND_STEPS_S[0], -math.inf

    @property
    def rows(self) -> Array:
        return self._rows[: self._n]

    def break_at(self, time: float) -> None:
        """Its rows mean nothing on a clock that has gone back."""
        if self._n and time < self.rows[-1, 0]:
            self._n, self.due = 0, -math.inf
        elif self._n:
            self.add(time, None, None)

    def add(self, time: float, rate: float | None, rmssd: float | None) -> None:
        if self._n == _TREND_POINTS:
            kept = self._rows[::2] if self._step_s < _TREND_STEPS_S[1] else self._rows[2:]
            self._rows[: len(kept)], self._n = kept.copy(), len(kept)
            self._step_s = min(2 * self._step_s, _TREND_STEPS_S[1])
        self._rows[self._n], self._n, self.due = (time, rate, rmssd), self._n + 1, time + self._step_s


@dataclass
class StreamView:
    fs: float = 1.0
    end: int = 0  # the index after the newest sample
    time: float = 0.0  # that index's
    state: str = "starting"
    rhythm: str | None = None
    gaps: int = 0
    heard_at: float = 0.0
    battery: int | None = None
    delay_s: float | None = None
    last_rate: float | None = None
    beats: deque[SeenBeat] = field(default_factory=lambda: deque(maxlen=_MOST_BEATS))
    waves: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=_MOST_WAVES))
    trend: Trend = field(default_factory=Trend)
    session: str | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    unit: str = ""
    height: float | None = None  # of its complexes, when they were last good
    n_kept: int = 0
    has_ecg: bool = True
    _measured_at: float = 0.0
    _ring: Array = field(default_factory=lambda: np.zeros(0, np.float32))

    def extend(self, trace: dict[str, Any]) -> None:
        self.has_ecg = True
        index, fs, samples = trace["index"], trace["fs"], first_lead(trace["samples"])
        if is_new := trace["session"] != self.session:
            self.session, self.summary, self.trend = trace["session"], {}, Trend()
            self.unit, self.height = trace["unit"], None
        if is_new or fs != self.fs or index < self.end or (trace["after"] == "start" and index == self.end):
            self._ring = np.empty(round(max(min(_KEPT_S * fs, _MOST_KEPT), TRACE_S * fs)), np.float32)
            self.end, self.n_kept, self.last_rate = index, 0, None
            self.trend.break_at(trace["time"])
            self.beats.clear()
            self.waves.clear()
        elif index > self.end:
            samples = np.r_[np.full(min(index - self.end, len(self._ring)), np.nan), samples]
            self.trend.add(self.time, None, None)
        self.fs, self.end, self.heard_at = fs, index + len(trace["samples"]), time.monotonic()
        self.time, self.gaps = trace["time"] + len(trace["samples"]) / fs, trace["gaps"]
        samples, self.n_kept = samples[-len(self._ring) :], min(self.n_kept + len(samples), len(self._ring))
        np.put(
            self._ring, np.arange(self.end - len(samples), self.end) % len(self._ring), np.clip(samples, -1e30, 1e30)
        )
        if self.time >= self.trend.due:
            self.trend.add(self.time, self.heart_rate, self.figures["rmssd"])

    def hear(self, packet: dict[str, Any]) -> None:
        """Take note of a packet of intervals. Its beats come later."""
        self.heard_at, self.gaps, self.battery = time.monotonic(), packet["gaps"], packet["battery"]
        self.state = "starting" if self.state == "silent" else self.state

    def _reach(self, beat: dict[str, Any]) -> None:
        """With no ECG, a stream has got as far as its last beat."""
        if beat["session"] != self.session:
            self.session, self.summary, self.trend = beat["session"], {}, Trend()
        if beat["sample"] < self.end:
            self.beats.clear()
            self.trend.break_at(beat["time"])
        self.end, self.time = beat["sample"] + 1, beat["time"]
        if self.time >= self.trend.due:
            self.trend.add(self.time, beat["heart_rate"], self.figures["rmssd"])

    def trace(self, seconds: float = TRACE_S) -> Array:
        """The samples up to `end`, with NaN for those that are missing or came before the stream began."""
        n = round(seconds * self.fs)
        if not self.has_ecg:
            return np.full(n, np.nan)
        kept = self._ring[np.arange(self.end - min(n, self.n_kept), self.end) % len(self._ring)]
        return np.concatenate([np.full(n - len(kept), np.nan), np.where(np.abs(kept) < 1e29, kept, np.nan)])

    @property
    def heart_rate(self) -> float | None:
        """None unless beats are coming now: an old rate must not pass for the present one."""
        return self.last_rate if self.state in ("good", "noisy") else None

    @property
    def figures(self) -> dict[str, float | None]:
        """The last summary's HRV, and the last beat's rate."""
        return present_figures(self.summary, self.state, self.rhythm) | {"heart_rate": self.heart_rate}

    def _measure(self, peak: int) -> None:
        first, stop = peak - round(self.fs / 10), min(peak + round(self.fs / 10), self.end)
        if self.end - self.n_kept <= first < stop:
            height = float(np.ptp(self._ring[np.arange(first, stop) % len(self._ring)]))
            self.height, self._measured_at = height if 0 < height < 1e29 else self.height, self.heard_at

    def see(self, kind: str, fields: dict[str, Any]) -> None:
        if kind == "status":
            self.state, self.battery = fields["state"], fields.get("battery")
            self.rhythm = self.rhythm if self.state == "good" else None
            self.last_rate = self.heart_rate
        elif kind == "beat":
            if not self.has_ecg:
                self._reach(fields)
            self.beats.append(SeenBeat(fields["sample"], fields["time"], fields["rr"]))
            self.last_rate, self.delay_s = fields["heart_rate"], fields["delay"]
            lingers = self.rhythm == "irregular" and fields["quality"] == "good"  # through the judge's moments of doubt
            self.rhythm = fields["rhythm"] or (self.rhythm if lingers else None)
            self.state = fields["quality"]  # a stream that is resumed has no change of state to tell
            if self.state == "good" and not (self.height and self.heard_at < self._measured_at + _MEASURED_EVERY_S):
                self._measure(fields["sample"])
        elif kind == "summary":
            self.summary, self.battery = fields, fields["battery"]
            self.state = fields["state"] if self.state == "starting" else self.state
        elif kind == "wave":
            self.waves.append(fields)
        elif kind == "label" and (
            beat := next((x for x in reversed(self.beats) if x.sample == fields["sample"]), None)
        ):
            beat.kind, beat.nn = fields["kind"], fields["nn"]


class LiveView:
    extras = ("trace", "label", "summary", "packet")

    def __init__(self) -> None:
        self.streams: dict[str, StreamView] = {}
        #: When each was last heard, of those that the monitor has not yet been told of.
        self.released: dict[str, float] = {}

    def see(self, event: Event) -> None:
        name = event.fields["stream"]
        if event.type == "packet":
            if name not in self.streams or self.streams[name].has_ecg:
                self.streams[name] = StreamView(BEATS_FS, has_ecg=False)
            self.streams[name].hear(event.fields)
        elif event.type == "trace":
            (self.streams.get(name) or self.streams.setdefault(name, StreamView())).extend(event.fields)
        elif view := self.streams.get(name):
            view.see(event.type, event.fields)

    def forget(self, stream: str) -> None:
        if (view := self.streams.pop(stream, None)) and len(self.released) < _MOST_RELEASED:
            self.released[stream] = view.heard_at
