"""Marker streams with each R peak's own time, so that they line up in a lab recording; and numbers, for biofeedback."""

import asyncio
import contextlib
import logging
import math
import socket
import time
from collections.abc import AsyncIterator, Sequence
from typing import Any

from beatgraph.device.errors import printable
from beatgraph.device.lsl.library import OWN_SOURCE_IDS, pylsl, stream_name
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Connection, Event, UnixTimes, present_figures

log = logging.getLogger(__name__)
_LINGER_S = 0.3  # an outlet that closes drops what it has not sent yet
_NUMBERS = {"RR": "milliseconds", "heart rate": "bpm", "RMSSD": "milliseconds"}
_TIMES = UnixTimes()  # one for all sinks, so that a stream's markers and its ECG agree


class Outlets:
    remote = False  # an outlet cannot be down: it is inlets that come and go
    extras: Sequence[str]

    def __init__(self, name: str, settings: Settings) -> None:
        self._lsl, self._name, self.name, self._idle_s = pylsl(), name, f"lsl://{name}", settings.idle_seconds
        self._own: dict[str, list[Any]] = {}  # by stream: its outlet's shape, the outlet, and when it was last used

    def take(self, event: Event, stamp: float) -> None:
        raise NotImplementedError

    def _info(self, name: str, kind: str, n_channels: int, fs: float, numbers: int) -> Any:
        OWN_SOURCE_IDS.add(source_id := f"beatgraph-{socket.gethostname()}-{name}")
        return self._lsl.StreamInfo(name, kind, n_channels, fs, numbers, source_id)

    def outlet_of(self, stream: str, kind: str, channels: dict[str, str], fs: float) -> Any:
        """`channels` has each one's unit. None if the system has no room for another."""
        own, now = self._own.get(stream), time.monotonic()
        if not own or own[0] != (channels, fs):
            self._own = {name: each for name, each in self._own.items() if now < each[2] + self._idle_s}
            name = f"{self._name}-{kind.lower()}-{printable(stream)}"
            info = self._info(name, kind, len(channels), fs, self._lsl.cf_double64)
            described = info.desc().append_child("channels")
            for label, unit in channels.items():
                channel = described.append_child("channel").append_child_value("label", label)
                channel.append_child_value("type", kind).append_child_value("unit", unit)
            own = self._own[stream] = [(channels, fs), None, now]
            try:
                own[1] = self._lsl.StreamOutlet(info)
            except RuntimeError as problem:
                log.warning("lsl://%s: %s", name, problem)
        own[2] = now
        return own[1]

    async def _send(self, events: list[Event]) -> None:
        unix_to_lsl = self._lsl.local_clock() - time.time()
        for event in events:
            self.take(event, event.fields["time"] if event.fields["clock"] == "lsl" else _TIMES.of(event) + unix_to_lsl)

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[Connection]:
        try:
            yield Connection(self._send)
        finally:
            await asyncio.sleep(_LINGER_S)


class Sink(Outlets):
    def __init__(self, url: str, settings: Settings) -> None:
        super().__init__(name := stream_name(url) or "beatgraph", settings)
        self.extras, self._summaries = settings.extras, dict[str, dict[str, Any]]()
        # Beats have a stream to themselves, so that every marker in it can trigger something.
        others = {"wave": settings.waves, "label": settings.labels, "episode": settings.episodes}
        names = {"beat": name, "status": f"{name}-status"} | {
            kind: f"{name}-{kind}s" for kind in others if others[kind]
        }
        self._markers = {kind: self._marker_outlet(kind, name) for kind, name in names.items()}

    def _marker_outlet(self, kind: str, name: str) -> Any:
        lsl, stream_type = self._lsl, "Markers" if kind == "beat" else f"beatgraph-{kind}"
        return lsl.StreamOutlet(self._info(name, stream_type, 1, lsl.IRREGULAR_RATE, lsl.cf_string))

    def take(self, event: Event, stamp: float) -> None:
        fields, stream = event.fields, event.fields["stream"]
        if event.type == "summary":
            self._summaries[stream] = fields
            return
        mark = fields.get("state") or fields.get("kind") or fields.get("wave", "R")
        self._markers[event.type].push_sample([f"{mark}{'-ended' * event.ends_an_episode} {stream}"], stamp)
        if event.type == "status" and fields["state"] == "silent":
            self._summaries.pop(stream, None)
        elif event.type == "beat" and "summary" in self.extras:
            summary = self._summaries.get(stream, {})
            known = summary if summary.get("session") == fields["session"] else {}
            rmssd = present_figures(known, fields["quality"], fields["rhythm"])["rmssd"]
            numbers = fields["rr"] and 1000 * fields["rr"], fields["heart_rate"], rmssd
            if outlet := self.outlet_of(stream, "HRV", _NUMBERS, self._lsl.IRREGULAR_RATE):
                outlet.push_sample([math.nan if each is None else each for each in numbers], stamp)
