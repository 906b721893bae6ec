"""A stream's row of stages: conventions -> rate meter -> order -> clock -> detection -> events."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from beatgraph.device.errors import BadInputError, printable
from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.detection import Detection, Recipe, check_rate
from beatgraph.device.pipeline.diagnosis import Diagnosis
from beatgraph.device.pipeline.events import Events
from beatgraph.device.pipeline.findings import Finding
from beatgraph.device.pipeline.hindsight import RehearsedDetection
from beatgraph.device.pipeline.shortcut import SLICE, Shortcut
from beatgraph.device.stage import Saved
from beatgraph.device.timing.clock import Clock
from beatgraph.device.timing.continuity import Counts, Placed
from beatgraph.device.timing.conventions import Conventions
from beatgraph.device.timing.meter import RateMeter, is_same_rate
from beatgraph.device.timing.order import Order
from beatgraph.device.timing.timeline import SILENCE_S
from beatgraph.stream import graph_file

log = logging.getLogger(__name__)
_LOWEST_TESTED_HZ = 99.5  # with room for a slow clock
_AWAY_S = 30.0


def _goes_on(first: Packet, packet: Packet) -> bool:
    """Whether it can belong to the run that began with `first`."""
    is_other_clock = packet.clock != first.clock and packet.chunk.t is not None and first.chunk.t is not None
    has_same_leads = packet.chunk.samples.shape[1:] == first.chunk.samples.shape[1:]
    has_same_sender = (packet.run, packet.wearer, packet.person) == (first.run, first.wearer, first.person)
    return has_same_sender and has_same_leads and not is_other_clock


class Pipeline:
    def __init__(self, stream: str, recipe: Recipe) -> None:
        self.stream, self.recipe, self.counts = stream, recipe, Counts()
        self.conventions, self.rate = Conventions(stream, recipe.fs), RateMeter(stream, recipe.fs)
        self.order: Order | None = None
        self.detection: Detection | None = None
        self.events = Events(stream, self.counts, recipe)
        self.diagnosis = Diagnosis(stream, self.counts, recipe.species)
        self._causes: list[str] = []
        self.n_samples = 0
        self._queued_s = 0.0  # of the newest packet
        self._stepped_at = -math.inf  # the arrival of the newest packet that took the long way
        self._shortcut: Shortcut | None = None

    def push(self, packet: Packet) -> list[Finding]:
        """All steps at once. Raises BadInputError if a packet could not be used."""
        findings = [found for step in self.steps("push", packet) for found in step]
        if rejected := self.rejected():
            raise BadInputError(rejected[0])
        return findings

    def rejected(self) -> list[str]:
        """Why packets could not be used, since the last call."""
        causes, self._causes = self._causes, []
        return causes

    def close(self) -> list[Finding]:
        return [found for step in self.steps("close") for found in step]

    def steps(self, action: str, packet: Packet | None = None, arrival_to_unix: float = 0.0) -> Iterator[list[Finding]]:
        """Of a `Job`. A stream that has fallen silent keeps its detector: packets may only be held up."""
        events, diagnosis, self._shortcut = self.events, self.diagnosis, None
        battery_is_news, closing = packet and events.hear(packet.battery), action in ("close", "suspend")
        if packet:
            self._queued_s, self._stepped_at = packet.queued_s, packet.chunk.arrival or -math.inf
            self._set_our_clock(arrival_to_unix)
            if not diagnosis.done:
                diagnosis.hear(packet.chunk)
            work = self._place(self.conventions.take(packet) if len(packet.chunk.samples) else ())
            self.n_samples += len(packet.chunk.samples)
        else:
            work = self._pause(action)
        for _ in work:
            yield self._made()
        if battery_is_news and self.detection and events.state:
            events.status(events.state, self.detection.end, again=True)
        if events.made:
            yield self._made()
        self._judge(packet, closing)
        self._shortcut = self._shortcut_after(packet) if packet else None

    def at_once(self, packet: Packet, arrival_to_unix: float = 0.0) -> list[Finding] | None:
        """The findings of an ordinary packet. None, with nothing done, if it needs its `steps`."""
        events = self.events
        is_ordinary = packet.signal == "ecg" and arrival_to_unix == events.arrival_to_unix
        if not (is_ordinary and self._shortcut and self._shortcut.take(packet)):
            return None
        self.n_samples += len(packet.chunk.samples)
        if not self.diagnosis.done:
            self.diagnosis.hear(packet.chunk)
        made = self._made() if events.made else []
        if not (self.diagnosis.done and events.quality == "good"):
            self._judge(packet, False)
        return made

    def _set_our_clock(self, arrival_to_unix: float) -> None:
        events, step_s = self.events, arrival_to_unix - self.events.arrival_to_unix
        if step_s and self.detection:
            if events.sessions.restart and self.clock.timeline.by_arrival and step_s > SILENCE_S:
                self._flush()  # so that the time in which the machine was off counts as a gap
            else:
                events.set_our_clock(step_s, self.detection.end)
        events.arrival_to_unix = arrival_to_unix

    def _shortcut_after(self, packet: Packet) -> Shortcut | None:
        if not (self.detection and self.order) or self.recipe.hindsight or self.is_holding or self.rate.held:
            return None
        timeline, first, fs = self.clock.timeline, self.first_packet, self.recipe.fs or packet.fs or self.order.fs
        is_of_this_run = (
            _goes_on(first, packet)
            and self.rate.fs == self.order.fs
            and is_same_rate(fs, self.order.fs)
            and (packet.chunk.t is None) == timeline.by_arrival
        )
        if is_of_this_run and self.conventions.are_plain and self.events.state != "silent":
            return Shortcut(packet, self.conventions, self.rate, self.order, timeline, self.detection, self.events)
        return None

    def _judge(self, packet: Packet | None, closing: bool) -> None:
        events, diagnosis = self.events, self.diagnosis
        if not diagnosis.done:
            diagnosis.judge(self.rate.fs, stopped=packet is None)
        if closing:
            events.readability.judge(ended=True)
            diagnosis.judge_intervals()
        elif events.quality != "good" and self.detection and packet and packet.chunk.arrival is not None:
            events.reach(self.detection.end)
            events.readability.judge(ended=False)

    def release(self) -> Iterator[None]:
        """Stop waiting for packets that would tell more about those that are held."""
        self._shortcut = None
        yield from self._place(self.conventions.release())
        yield from self._empty_order()

    def _pause(self, action: str) -> Iterator[None]:
        yield from self.release()
        if action in ("restart", "reboot"):
            self.events.sessions.note_restart(action)
        elif action == "rest":
            if self.detection:
                self.events.note_end(self.detection.end)
            self.events.settle_session(is_stopping=False)
        elif action in ("close", "suspend"):
            yield from self._end_run()
            if action == "suspend":
                self.events.settle_session(is_stopping=True)
            else:
                self.events.end_session()
            if self.rate.held:
                log.warning("%s: ended before its rate could be measured; give it with --fs", printable(self.stream))
        elif action == "silent" and self.detection:
            self.events.status("silent", self.detection.end)

    def _place(self, packets: Iterable[Packet]) -> Iterator[None]:
        for packet in packets:
            try:
                last = self.first_packet if self.order else self.rate.held[-1] if self.rate.held else packet
                if not _goes_on(last, packet):
                    yield from self._end_run()
                    self.counts.restarts += 1
                    self.order = None
                    self.events.state = None  # its first state is reported, even if that is the last one's
                    self.rate.reset()
                for ready in self.rate.take(packet):
                    if not self.order or self.order.fs != self.rate.fs:
                        yield from self._change_rate(ready)
                    assert self.order
                    for placed in self.order.place(ready.chunk, self._was_away(ready)):
                        yield from self._detect(self.clock.take(placed, self._queued_s))
            except BadInputError as problem:
                self._causes.append(str(problem))

    def _was_away(self, packet: Packet) -> bool:
        """Tell whether the gateway has restarted, or no packet has fitted for a while, before this one."""
        last, arrival = self.events.arrival, packet.chunk.arrival
        return bool(self.events.sessions.restart) or bool(last and arrival and arrival > last + _AWAY_S)

    def _change_rate(self, packet: Packet) -> Iterator[None]:
        fs = self.rate.fs
        assert fs
        try:
            if packet.chunk.samples.ndim > 1 and not self.recipe.graph.costs:
                raise BadInputError(
                    "this graph reads one lead; choose it with --channel, or fuse them with --graph default"
                )
            check_rate(self.recipe, fs)
        except ValueError as problem:
            self.rate.reset(self.order.fs if self.order else None)
            measured = not (packet.fs or self.recipe.fs)
            raise BadInputError(f"{problem}{'; check --time-unit, or give --fs' * measured}") from None
        if fs < _LOWEST_TESTED_HZ and self.recipe.graph.costs:
            log.warning("%s: %g Hz is under the 100 Hz that beatgraph is tested from", printable(self.stream), fs)
        yield from self._end_run()
        self._begin(packet, fs)

    def _begin(self, first_packet: Packet, fs: float) -> None:
        self.order, self.clock, self.first_packet = Order(fs, self.counts), Clock(fs, self.counts), first_packet

    def _detect(self, timed: Iterable[Placed]) -> Iterator[None]:
        for placed in timed:
            if not self.detection or placed.after not in ("previous", "bridge"):
                self._pass_a_break(placed)
            assert self.detection
            self.events.arrival = placed.arrival
            self.events.sessions.note_samples()
            if placed.start > self.detection.end:
                self.events.readability.missing_s += (placed.start - self.detection.end) / self.clock.timeline.fs
            if self.events.state == "silent":
                self.events.status(self.events.quality, placed.start)
            while len(placed.samples) > SLICE:
                self.events.take(self.detection.take(placed._replace(samples=placed.samples[:SLICE])))
                placed = placed._replace(samples=placed.samples[SLICE:], start=placed.start + SLICE, after="previous")
                yield
            if found := self.detection.take(placed):
                self.events.take(found)
            if self.events.made:
                yield

    def _pass_a_break(self, placed: Placed) -> None:
        """Here a session may begin, or a run of the detector."""
        assert self.order
        events, timeline, packet = self.events, self.clock.timeline, self.first_packet
        if self.detection and self.detection.reaches(placed):
            events.note_end(self.detection.end)
        else:
            self._flush()
        # Where the transport loses nothing, as with a strap, the numbers are ours and count the time that it was off.
        events.is_counted = placed.numbered and not packet.chunk.in_order
        now, fs = events.moment(timeline, packet.clock, placed.start, placed.arrival), self.order.fs
        first = replace(packet, queued_s=self._queued_s)
        if cause := events.sessions.cause_of_end(first, fs, now, len(placed.samples) / fs, placed.after == "restart"):
            self._flush()
            events.end_session()
            events.sessions.begin(packet, fs, now, placed.samples, cause)
        if self.detection:
            events.take_mark(placed.start)
        else:
            kind = RehearsedDetection if self.recipe.hindsight else Detection
            self.detection = kind(self.recipe, self.order.fs, placed.start)
            events.begin(packet, self.order.fs, timeline, placed.start, bool(cause))
            events.pass_the_gap()

    def _empty_order(self) -> Iterator[None]:
        if self.order:
            for placed in self.order.release():
                yield from self._detect(self.clock.take(placed))
            yield from self._detect(self.clock.release())

    def _end_run(self) -> Iterator[None]:
        yield from self._empty_order()
        self._flush()

    def _flush(self) -> None:
        if self.detection:
            self.events.take(self.detection.flush())
            self.events.reach(self.detection.end)
            self.events.note_end(self.detection.end)
        self.detection = None

    def _made(self) -> list[Finding]:
        made = self.events.drain()
        self.diagnosis.see(made)
        return made

    @property
    def heard_at(self) -> float:
        """When its newest samples arrived."""
        return max(self._stepped_at, self.events.arrival or -math.inf)

    @property
    def is_running(self) -> bool:
        return self.detection is not None

    @property
    def is_holding(self) -> bool:
        """Held packets are not saved, so such a pipeline cannot be."""
        return bool(self.conventions.held or (self.order and (self.order.held or self.clock.held)))

    def _settings(self) -> list[object]:
        return [graph_file.dumps(self.recipe.graph), self.recipe.max_delay, self.recipe.species]

    def save(self) -> Saved:
        """Only its session if it has no detector, and empty if it has never had one."""
        if not (self.detection and self.order):
            return self.events.save_session() if self.events.sessions.mark else {}
        self.events.note_end(self.detection.end)
        own = {"settings": self._settings(), "fs": self.order.fs, "like": self.first_packet.save(with_samples=False)}
        stages = {name: stage.save() for name, stage in self._stages().items()}
        return own | self.events.save() | self.events.save_session() | stages

    def restore(self, saved: Saved) -> None:
        """Only its session goes on if the graph, the delay or the species has changed."""
        events = self.events
        if "session" in saved:
            events.restore_session(saved)
        if saved.get("settings", ())[:3] != self._settings():  # a fourth once said whether labels were wanted
            return
        self.diagnosis = Diagnosis(self.stream, self.counts, self.recipe.species, done=True)
        self.rate.reset(fs := saved["fs"])
        self._begin(packet := Packet.restore(saved["like"]), fs)
        self.detection = Detection(self.recipe, fs, 0)
        saved = saved | {"detection": saved["detection"] | {"intervals": saved.get("intervals", [])}}
        for name, stage in self._stages().items():
            stage.restore(saved[name])
        timeline, end, events.arrival_to_unix = (
            self.clock.timeline,
            self.detection.end,
            saved["events"]["arrival_to_unix"],
        )
        if is_new := not events.sessions.mark:  # a journal from before there were sessions
            now = events.moment(timeline, packet.clock, end, None)
            now = now._replace(heard=now.time if packet.clock == "unix" else None)
            events.sessions.begin(packet, fs, now, packet.chunk.samples, "an upgrade")
            events.sessions.note_usable_beat(0.0)
        events.begin(packet, fs, timeline, end, is_new)
        events.restore(saved, self.detection.detector.n_unlabelled)
        if events.notes and not saved.get("notes"):
            events.notes.change(events.sessions.seconds, events.quality)

    def _stages(self) -> Saved:
        timing = {"counts": self.counts, "marks": self.conventions, "order": self.order}
        return timing | {"timeline": self.clock.timeline, "detection": self.detection}
