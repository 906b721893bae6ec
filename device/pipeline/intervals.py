"""The pipeline of a stream that has no ECG: beat clock -> interval stage -> events.

From the labelled beats on, all is shared with an ECG's pipeline. Positions count milliseconds from a run's first beat.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from beatgraph.device.errors import printable
from beatgraph.device.packet import BEAT_COLUMNS, BEATS_FS, Packet
from beatgraph.device.pipeline.detection import Detected, Reached, Recipe, Status
from beatgraph.device.pipeline.events import Events
from beatgraph.device.pipeline.findings import Finding, FoundPacket
from beatgraph.device.stage import Saved
from beatgraph.device.timing.arrivals import ArrivalStamps
from beatgraph.device.timing.beat_clock import BeatClock, Placed
from beatgraph.device.timing.continuity import Counts
from beatgraph.device.timing.conventions import units_a_second
from beatgraph.device.timing.timeline import Timeline
from beatgraph.stream import Beat, Label
from beatgraph.stream.arrays import Array
from beatgraph.stream.events import Rhythm
from beatgraph.stream.quality import ABSENT_AFTER_S
from beatgraph.stream.rr.stage import IntervalStage
from beatgraph.stream.summaries import BEAT_KINDS

log = logging.getLogger(__name__)
_TELLING_COUNT = 20
_RUN_ENDS_AFTER_S = 60.0  # between two stamps; what the stages have learned is then of no more use
_RHYTHMS: tuple[Rhythm | None, ...] = (None, "regular", "irregular")


def _rows_of(beats: Array) -> Array:
    """Turn the stage's records into rows of BEAT_COLUMNS."""
    codes = {"kind": list(map(BEAT_KINDS.index, beats["kind"])), "rhythm": 1 + beats["is_irregular"]}
    return np.column_stack([codes[name] if name in codes else beats[name] for name in BEAT_COLUMNS]).astype(float)


class IntervalPipeline:
    def __init__(self, stream: str, recipe: Recipe) -> None:
        self.stream, self.recipe, self.counts = stream, recipe, Counts()
        self.events = Events(stream, self.counts, recipe)
        self._units_a_second: int | None = None  # of the sender's stamps, which its first two packets show
        self._held: Packet | None = None
        self._n_empty: int | None = 0  # packets, until the first that has an interval
        self._has_warned = False
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._arrivals, self._clock, self._stage = ArrivalStamps(), BeatClock(), IntervalStage(self.recipe.species)
        self._first: Packet | None = None  # of the run
        self._timeline = Timeline(BEATS_FS)  # has no line until the run's first beat
        self._newest = -math.inf  # stamp or arrival, of a packet that had intervals
        self._position = -1  # of the last beat

    @property
    def is_running(self) -> bool:
        return self._first is not None

    @property
    def is_holding(self) -> bool:
        return self._held is not None

    def at_once(self, _packet: Packet, _arrival_to_unix: float) -> None:
        """No packet of intervals has a shorter way."""

    def rejected(self) -> list[str]:
        return []

    def steps(self, action: str, packet: Packet | None = None, arrival_to_unix: float = 0.0) -> Iterator[list[Finding]]:
        """Run one job on this stream, and yield its findings."""
        events = self.events
        for ready in self._in_seconds(packet):
            self._take(ready, arrival_to_unix if packet else events.arrival_to_unix)
        if packet:
            self._diagnose(packet)
        elif action in ("restart", "reboot"):
            events.sessions.note_restart(action)
        else:
            self._flush()
            if action == "silent" and self._timeline.lines:
                events.status("silent", self._position)
            elif action in ("rest", "suspend"):
                events.settle_session(is_stopping=action == "suspend")
            elif action == "close":
                events.end_session()
            if action in ("close", "suspend"):
                self._start_afresh()
        yield events.drain()

    def _in_seconds(self, packet: Packet | None) -> list[Packet]:
        """Give the packets that can go on. The first with a stamp waits for the next, which shows the stamps' unit."""
        held, self._held = self._held, None
        t = packet.chunk.t if packet else None
        if packet and t is not None and not self._units_a_second and len(packet.chunk.samples):
            if not held:
                self._held = packet
                return []
            self._units_a_second = units_a_second(t - (held.chunk.t or 0), float(packet.chunk.samples.sum()))
        elif packet and t is not None and not self._units_a_second:
            self._held, held = held, None
        ready = [each for each in (held, packet) if each]
        for i, each in enumerate(ready):
            if each.chunk.t is not None and (self._units_a_second or 1) > 1:
                chunk = replace(each.chunk, t=each.chunk.t / (self._units_a_second or 1))
                ready[i] = replace(each, chunk=chunk, clock="device")
        return ready

    def _diagnose(self, packet: Packet) -> None:
        """Say once why a stream gives no figures."""
        self._n_empty = None if len(packet.chunk.samples) or self._n_empty is None else self._n_empty + 1
        if self._n_empty == _TELLING_COUNT:
            log.warning("%s: its packets hold no intervals; a heart rate alone cannot be used", printable(self.stream))
        if self._clock.n_outrunning > _TELLING_COUNT and not self._has_warned:
            self._has_warned = True
            said = "%s: its intervals add up to more time than has passed, so they are unusable; are some sent twice?"
            log.warning(said, printable(self.stream))

    def _take(self, packet: Packet, arrival_to_unix: float) -> None:
        events, chunk, first = self.events, packet.chunk, self._first
        step_s = arrival_to_unix - events.arrival_to_unix
        when = (chunk.arrival or 0.0) if chunk.t is None else chunk.t
        is_alike = first and _sender_of(first) == _sender_of(packet)
        has_paused = chunk.samples.ndim == 1 and abs(when - self._newest) > _RUN_ENDS_AFTER_S + chunk.samples.sum()
        if first and (
            not is_alike or has_paused or (events.sessions.restart and step_s) or events.sessions.restart == "reboot"
        ):
            self._flush()
            self._start_afresh()
        elif step_s and self._timeline.lines:
            events.set_our_clock(step_s, self._position + 1)
        events.arrival_to_unix = arrival_to_unix
        events.hear(packet.battery)
        if self.recipe.trace:
            events.made.append(FoundPacket.of(packet, self.counts.gaps))
        if not len(chunk.samples):
            if when > self._newest + 2 * ABSENT_AFTER_S and self._first:
                self._flush()
                self._change_state("absent", self._position + round(ABSENT_AFTER_S * BEATS_FS), None)
            return
        self._first, self._newest, events.arrival = self._first or packet, when, chunk.arrival
        if chunk.samples.ndim > 1:  # a file's beats, which are labelled already
            self._give(chunk.samples)
            return
        stamp = self._arrivals.stamp(when, float(chunk.samples.sum())) if chunk.t is None else chunk.t
        self._label(self._clock.push(chunk.samples, stamp, packet.is_flagged))

    def _label(self, placed: Placed) -> None:
        if len(placed.rr):
            self._give(_rows_of(self._stage.push(*placed).beats))
        self.counts.gaps += self._clock.n_gaps
        self.counts.repeated += self._clock.n_repeats
        self._clock.n_gaps = self._clock.n_repeats = 0

    def _flush(self) -> None:
        if self._first and self._first.chunk.samples.ndim == 1:
            self._label(self._clock.flush())
            self._give(_rows_of(self._stage.flush().beats))
        if self._timeline.lines:
            self.events.note_end(self._position + 1)

    def _begin_run(self, time: float) -> None:
        events, first = self.events, self._first
        assert first
        by_arrival = first.chunk.t is None and first.chunk.arrival is not None
        self._timeline.draw(0, 0, time, by_arrival)
        events.is_counted = False
        now = events.moment(self._timeline, first.clock, 0, first.chunk.arrival)
        if cause := events.sessions.cause_of_end(first, BEATS_FS, now, 0.0, has_restarted=False):
            events.end_session()
            events.sessions.begin(first, BEATS_FS, now, np.zeros(0), cause)
        events.begin(first, BEATS_FS, self._timeline, 0, bool(cause))
        events.pass_the_gap()

    def _change_state(self, state: str, position: int, rhythm: Rhythm | None) -> None:
        if self._timeline.lines and (state != self.events.quality or self.events.state == "silent"):
            self.events.take([Status(position, state, rhythm)])

    def _give(self, rows: Array) -> None:
        for row in rows.tolist():
            time, rr, nn, rate, kind, rhythm_code, usable = (None if math.isnan(x) else x for x in row)
            assert time is not None
            if not self._timeline.lines:
                self._begin_run(time)
            self.events.sessions.note_samples()
            last, zero = self._position, self._timeline.time_of(0)
            position = self._position = max(round((time - zero) * BEATS_FS), last + 1)
            if rr is None and last >= 0 and position > last + ABSENT_AFTER_S * BEATS_FS:
                self._change_state("absent", last + round(ABSENT_AFTER_S * BEATS_FS), None)
            rhythm = _RHYTHMS[int(rhythm_code or 0)] if usable else None
            since = position if self.events.quality == "absent" else last  # the verdict is on the interval before it
            self._change_state("good" if usable else "noisy", since, rhythm)
            is_live = self.events.arrival is not None
            decided_at = max(round((self._newest - zero) * BEATS_FS), position) if is_live else position
            confidence = float(bool(usable))
            beat = Beat(position, decided_at, rr, confidence, position, "no ECG", rate, rhythm)
            found: list[Detected] = [beat]
            if self.recipe.needs_labels:
                found.append(Label(position, BEAT_KINDS[int(kind or 0)], nn, confidence, decided_at))  # type: ignore[arg-type]
            self.events.take([*found, Reached(position + 1)])

    def save(self) -> Saved:
        events = self.events
        if self._timeline.lines:
            events.note_end(self._position + 1)
        session = events.save_session() if events.sessions.mark else {}
        if not self._first:
            return session
        stages = {"arrivals": self._arrivals, "clock": self._clock, "stage": self._stage, "timeline": self._timeline}
        own = {"first": self._first.save(), "newest": self._newest, "position": self._position}
        own["units_a_second"] = self._units_a_second
        return session | events.save() | {"interval_run": own | {name: x.save() for name, x in stages.items()}}  # type: ignore[attr-defined]

    def restore(self, saved: Saved) -> None:
        events = self.events
        if "session" in saved:
            events.restore_session(saved)
        if not (own := saved.get("interval_run")):
            return
        self._first, self._newest, self._position = Packet.restore(own["first"]), own["newest"], own["position"]
        self._units_a_second = own["units_a_second"]
        self._arrivals.restore(own["arrivals"])
        self._clock.restore(own["clock"])
        self._stage.restore(own["stage"])
        self._timeline.restore(own["timeline"])
        events.arrival_to_unix = saved["events"]["arrival_to_unix"]
        if self._timeline.lines:
            events.begin(self._first, BEATS_FS, self._timeline, self._position + 1, False)
        events.restore(saved)
        events.given_through = -math.inf  # a stop gives every beat before it saves


def _sender_of(packet: Packet) -> tuple[object, ...]:
    return packet.wearer, packet.person, packet.clock, packet.signal, packet.chunk.t is None
