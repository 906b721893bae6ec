"""The stage that gives what was detected its time, and tells which changes of state are news."""

import math
from collections import deque
from collections.abc import Iterable

from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.detection import Detected, Status, Trace
from beatgraph.device.pipeline.findings import Finding, FoundBeat, FoundLabel, FoundSamples, FoundStatus, FoundWave, Run
from beatgraph.device.pipeline.readability import Readability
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
        #: The beats that wait for their labels; None for one that is not given out again.
        self.unlabelled: deque[FoundBeat | None] = deque(maxlen=None if labelled else 0)
        self.battery: int | None = None
        self.made: list[Finding] = []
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
        self._run = Run(self._stream, fs, first_packet.clock, first_packet.encoding, first_packet.location)
        self._fs, self._timeline, self.quality = fs, timeline, "absent"
        self.rhythm = self._last_rhythm = None
        self.unlabelled.clear()
        self.given_through = self.newest_beat = -math.inf

    def reach(self, sample: int) -> None:
        """The run has got this far."""
        self.readability.pass_time(sample / self._fs)

    def save(self) -> Saved:
        last = {"rhythm": self.rhythm, "last_beat": self._last_beat}
        return {"events": super().save(), "unlabelled": [each and each.save() for each in self.unlabelled], **last}

    def restore(self, saved: Saved) -> None:
        super().restore(saved["events"])
        self.rhythm, self._last_beat = saved.get("rhythm"), saved.get("last_beat")
        self.unlabelled.extend(each and FoundBeat.restore(self._run, each) for each in saved["unlabelled"])

    def mark_as_given(self, saved: Saved) -> None:
        """Amend what was saved earlier, so that the beats given out since are not given again when it is restored."""
        saved["events"]["given_through"] = max(self.newest_beat + _SAME_BEAT_S * self._fs, self.given_through)
        saved["unlabelled"] = [None] * len(saved["unlabelled"])

    def drain(self) -> list[Finding]:
        made, self.made = self.made, []
        return made

    def new_session(self) -> None:
        """Its first state is reported, even if that is the last one's."""
        self.state = None

    def hear(self, battery: int | None, arrival_to_unix: float) -> bool:
        """True if the battery's level is news."""
        is_news, self.battery, self.arrival_to_unix = battery != self.battery, battery, arrival_to_unix
        return is_news

    def take(self, detected: Iterable[Detected]) -> None:
        run = self._run
        for each in detected:
            if isinstance(each, Beat):
                self._beat(each)
            elif isinstance(each, Label):
                if beat := self.unlabelled.popleft():
                    self.made.append(FoundLabel(run, beat.time, each, beat))
            elif isinstance(each, Status):
                self.quality, self.rhythm = each.state, each.rhythm
                self.status(each.state, each.sample)
                self.readability.change(each.sample / run.fs, each.state)
            elif isinstance(each, Trace):
                self.made.append(FoundSamples(run, self._time_of(each.start), *each, self._counts.gaps))
            else:
                self.made.append(FoundWave(run, self._time_of(each.peak), each))

    def status(self, state: str, sample: int, again: bool = False) -> None:
        if state != self.state or again:
            self.state, about = state, (None if state == "silent" else self.rhythm, self._counts.gaps, self.battery)
            self.made.append(FoundStatus(self._run, self._time_of(sample), sample, state, *about))

    def _beat(self, beat: Beat) -> None:
        if beat.rhythm != self._last_rhythm:
            self._last_rhythm, self._rhythm_since = beat.rhythm, beat.sample
        if beat.rhythm != self.rhythm and (
            "irregular" in (beat.rhythm, self.rhythm) or beat.sample > self._rhythm_since + _SETTLED_S * self._fs
        ):
            self.rhythm = beat.rhythm
            self.status(self.quality, beat.decided_at, again=True)
        found = FoundBeat(self._run, self._rising_time_of(beat.position), beat, self.quality)
        self.newest_beat = beat.position
        if is_new := beat.position > self.given_through:
            self.made.append(found)
        self.unlabelled.append(found if is_new else None)

    def _time_of(self, position: float) -> float:
        return self._timeline.time_of(position) + self.arrival_to_unix * self._timeline.by_arrival

    def _rising_time_of(self, position: float) -> float:
        time = self._time_of(position)
        if self._last_beat:
            earliest = self._last_beat[1] + _CATCHING_UP * max(position - self._last_beat[0], 1) / self._fs
            if time < earliest - _LONGEST_STEP_BACK_S:
                self._counts.restarts += 1
            elif time < earliest:
                time = earliest
        self._last_beat = [position, time]
        return time
