"""The stage that gives what was detected its time and its session, and tells which changes of state are news."""

import math
from collections import deque
from collections.abc import Iterable

from beatgraph.device.packet import Packet
from beatgraph.device.pipeline.detection import Detected, Recipe, Status, Trace
from beatgraph.device.pipeline.findings import (
    Finding,
    FoundBeat,
    FoundLabel,
    FoundSamples,
    FoundSession,
    FoundStatus,
    FoundWave,
    Run,
)
from beatgraph.device.pipeline.notes import Notes
from beatgraph.device.pipeline.readability import Readability
from beatgraph.device.pipeline.sessions import Sessions
from beatgraph.device.stage import Saved, Stage
from beatgraph.device.timing.continuity import Counts
from beatgraph.device.timing.gaps import LONGEST_STEP_BACK_S, Moment
from beatgraph.device.timing.timeline import Timeline
from beatgraph.stream import Beat, Label, Wave

_SAME_BEAT_S = 0.1
# When a sender's clock steps back a little, beats catch up with it at this pace, so that their times still rise.
_CATCHING_UP = 0.5
_SETTLED_S = 10.0  # a regular rhythm is the usual one, and gets a status event of its own only once it has lasted
_LEAD_IN_S = 15.0  # a session that begins after a break has up to this much ECG from before its first usable beat


class Events(Stage):
    _timeline: Timeline
    SAVED = ("state", "quality", "arrival_to_unix", "given_through", "is_counted")

    def __init__(self, stream: str, counts: Counts, recipe: Recipe) -> None:
        self._stream, self._counts, self._recipe, self.readability = stream, counts, recipe, Readability(stream)
        self.sessions = Sessions(stream)
        self.notes: Notes | None = None
        self._saved_notes: Saved = {}  # of a session that has been restored, until its next run begins
        #: The beats that wait for their labels; None for one that is not given out again.
        self.unlabelled: deque[FoundBeat | None] = deque(maxlen=None if recipe.needs_labels else 0)
        self.battery: int | None = None
        self.made: list[Finding] = []
        self.state: str | None = None  # as last reported
        self.quality = "absent"  # the detector's own, which is never `silent`
        self.rhythm: str | None = None  # as last reported
        self._last_rhythm: str | None = None
        self._rhythm_since = 0
        #: Added to times taken from arrival, to make them Unix times.
        self.arrival_to_unix = 0.0
        self.arrival: float | None = None  # of the newest samples
        #: Beats up to this position were given out when the gateway last stopped.
        self.given_through = self.newest_beat = -math.inf
        self._last_beat: list[float] | None = None  # its position and time
        self.is_counted = False  # whether the positions are the sender's own count of samples

    def moment(self, timeline: Timeline, clock: str, position: float, arrival: float | None) -> Moment:
        time = timeline.time_of(position) + self.arrival_to_unix * timeline.by_arrival
        heard = None if arrival is None else arrival + self.arrival_to_unix
        return Moment(time, clock, heard, position / timeline.fs if self.is_counted else None, not timeline.by_arrival)

    def note_end(self, end: int) -> None:
        """The run's samples so far end here."""
        last, sample_s = self.moment(self._timeline, self._run.clock, end - 1, self.arrival), 1 / self._fs
        after = last._replace(time=last.time + sample_s, count_s=None if last.count_s is None else end / self._fs)
        self.sessions.note_end(after, self._seconds(end - 1, last.time) + sample_s)

    def end_session(self) -> None:
        if self.notes:
            self.notes.finish(self.sessions.seconds)

    def settle_session(self, is_stopping: bool) -> None:
        """Complete its notes for now. It may yet go on."""
        if self.notes:
            self.notes.settle(self.sessions.seconds, is_stopping)

    def begin(self, first_packet: Packet, fs: float, timeline: Timeline, start: int, is_new_session: bool) -> None:
        """A run of the detector starts."""
        mark = self.sessions.mark
        assert mark
        self.readability.begin(start / fs)
        self._last_beat = self._last_beat if self._last_beat and timeline is self._timeline else None
        sent = first_packet.clock, first_packet.encoding, first_packet.location
        self._run = Run(self._stream, fs, *sent, mark, first_packet.unit, first_packet.signal)
        self._fs, self._timeline, self.quality = fs, timeline, "absent"
        self.rhythm = self._last_rhythm = None
        self.unlabelled.clear()
        self.given_through = self.newest_beat = -math.inf
        self._newest: tuple[float, float] = start, self._time_of(start) - mark.zero  # a position, and its seconds
        self._earlier_zero = -math.inf, 0.0  # the session's, for the positions before this one
        if is_new_session:
            self.state, self.notes, self._saved_notes = None, None, {}
            self.made.append(FoundSession(self._run, mark.zero))
        if self._recipe.takes_notes and not self.notes:
            self.notes = Notes(self._recipe, self._notes_run(), self._newest[1], self.made)
            self.notes.restore(self._saved_notes)
        if self.notes:
            self.notes.run, self.notes.battery = self._notes_run(), self.battery

    def pass_the_gap(self) -> None:
        """Between the session's last run and the one that has just begun."""
        if self.notes and self.sessions.last:
            self.notes.skip(self.sessions.seconds, self._newest[1])

    def take_mark(self, since: float = -math.inf) -> None:
        """The session's clock has been set anew, for the samples from `since` on."""
        mark = self.sessions.mark
        if mark and mark != self._run.session:
            if mark.zero != self._run.session.zero:
                self._earlier_zero = since, self._run.session.zero
            self._run = self._run._replace(session=mark)
            if self.notes:
                self.notes.run = self._notes_run()

    def reach(self, sample: int) -> None:
        """The run has got this far."""
        self.readability.pass_time(sample / self._fs)

    def save(self) -> Saved:
        last = {"rhythm": self.rhythm, "last_beat": self._last_beat, "arrival": self.arrival}
        return {"events": super().save(), "unlabelled": [each and each.save() for each in self.unlabelled], **last}

    def restore(self, saved: Saved, n_unlabelled: int = 0) -> None:
        """Beats that wait for labels are not known if none were wanted then."""
        super().restore(saved["events"])
        self.rhythm, self._last_beat, self.arrival = saved.get("rhythm"), saved.get("last_beat"), saved.get("arrival")
        waiting = saved["unlabelled"] or [None] * n_unlabelled
        self.unlabelled.extend(each and FoundBeat.restore(self._run, each) for each in waiting)

    def save_session(self) -> Saved:
        return {"session": self.sessions.save(), "notes": self.notes.save() if self.notes else self._saved_notes}

    def restore_session(self, saved: Saved) -> None:
        self.sessions.restore(saved["session"])
        self._saved_notes = saved["notes"]

    def mark_as_given(self, saved: Saved) -> None:
        """Amend what was saved earlier, so that the beats given out since are not given again when it is restored."""
        saved["events"]["given_through"] = max(self.newest_beat + _SAME_BEAT_S * self._fs, self.given_through)
        saved["unlabelled"] = [None] * len(saved["unlabelled"])

    def drain(self) -> list[Finding]:
        made = self.made.copy()
        self.made.clear()
        return made

    def hear(self, battery: int | None) -> bool:
        """True if the battery's level is news."""
        is_news, self.battery = battery != self.battery, battery
        if self.notes:
            self.notes.battery = battery
        return is_news

    def take(self, detected: Iterable[Detected]) -> None:
        recipe = self._recipe
        for each in detected:
            notes = self.notes
            if isinstance(each, Trace):
                time = self._time_of(each.start)
                if recipe.trace:
                    self.made.append(FoundSamples(self._run, time, *each, self._counts.gaps))
                if notes and notes.paging:
                    seconds = self._seconds(each.start, time)
                    is_in_a_break = self.sessions.is_live and seconds > (self.sessions.usable_at or 0) + _LEAD_IN_S
                    notes.take_samples(each, seconds, seconds - _LEAD_IN_S if is_in_a_break else math.inf)
            elif isinstance(each, Beat):
                self._beat(each)
            elif isinstance(each, Label):
                if beat := self.unlabelled.popleft():
                    found = FoundLabel(beat.run, beat.time, each, beat)
                    if recipe.labels:
                        self.made.append(found)
                    if notes and beat.seconds >= 0:
                        notes.take_beat(found)
            elif isinstance(each, Status):
                if each.state == "good":
                    self._end_the_break(each.sample, self._time_of(each.sample))
                    notes = self.notes
                self.quality, self.rhythm = each.state, each.rhythm
                self.status(each.state, each.sample)
                self.readability.change(each.sample / self._fs, each.state)
                if notes:
                    notes.change(self._seconds(each.sample, self._time_of(each.sample)), each.state)
            elif isinstance(each, Wave):
                self.made.append(FoundWave(self._run, self._time_of(each.peak), each))
            elif notes:
                self._reach(notes, each.end - 1)

    def _reach(self, notes: Notes, position: int) -> None:
        seconds = self._seconds(position, self._time_of(position))
        if self.sessions.began_in_a_queue and self.arrival is not None:
            self.sessions.note_arrival(seconds, self.arrival + self.arrival_to_unix)
            self.take_mark()
        if self.sessions.has_lapsed(seconds):
            self._begin_within(position, seconds, min([seconds, *(x.seconds for x in self.unlabelled if x)]), True)
        else:
            notes.reach(seconds)

    def _end_the_break(self, position: float, time: float) -> float:
        """Note that the signal is usable here, which may begin a session. Give the seconds from the session's start."""
        seconds = self._seconds(position, time)
        if self.sessions.ends_before_beat(seconds):
            since = max(seconds - _LEAD_IN_S, 0.0)
            if self.notes and self.notes.paging:
                since = self.notes.paging.first_signal(since, seconds)
            self._begin_within(position, seconds, since, False)
            seconds -= since
        self.sessions.note_usable_beat(seconds)
        return seconds

    def _begin_within(self, position: float, seconds: float, since: float, is_interlude: bool) -> None:
        """Begin a session or an interlude `since` so many seconds of the last, which has reached `seconds` here."""
        now = self.moment(self._timeline, self._run.clock, position, self.arrival)
        self.sessions.begin_within(now._replace(time=self._run.session.zero + since), is_interlude)
        self._hand_over(position, seconds, since, since, 0.0)

    def set_our_clock(self, step_s: float, end: int) -> None:
        """Follow a leap of our wall clock, which came when the run had reached this position."""
        seconds = self._seconds(end, self._time_of(end))
        since = self.sessions.set_our_clock(step_s, self._timeline.by_arrival)
        if since is None:
            self.take_mark()
            return
        if self.notes:
            self.notes.turn_page()  # the history moves what it has been given
        self._hand_over(end, seconds, since, seconds, seconds - since)

    def _hand_over(self, position: float, seconds: float, since: float, old_stop: float, new_start: float) -> None:
        """Finish the notes at `old_stop`, and go on at `new_start` of the session that began at `since`."""
        old, mark = self.notes, self.sessions.mark
        assert mark
        paging = old.paging.hand_over(since, self._fs) if old and old.paging else None
        if old:
            old.finish(old_stop)
        self._run = self._run._replace(session=mark)
        self._newest, self._earlier_zero = (position, seconds - since), (-math.inf, 0.0)
        for beat in filter(None, self.unlabelled):
            beat.seconds -= since
            beat.run = self._run if beat.seconds >= 0 else beat.run
        if not self.sessions.is_interlude:
            self.made.append(FoundSession(self._run, mark.zero))
        if old:
            self.notes = Notes(self._recipe, self._notes_run(), new_start, self.made, paging)
            self.notes.battery = self.battery
            self.notes.change(seconds - since, self.quality)

    def _notes_run(self) -> Run:
        return self._run._replace(session=self.sessions.notes_mark)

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
        time = self._rising_time_of(beat.position)
        if self.quality == "good":
            seconds = self._end_the_break(beat.position, time)
        else:
            seconds = self._seconds(beat.position, time)
        found, self.newest_beat = FoundBeat(self._run, time, beat, self.quality, seconds), beat.position
        if is_new := beat.position > self.given_through:
            self.made.append(found)
        self.unlabelled.append(found if is_new else None)

    def _time_of(self, position: float) -> float:
        return self._timeline.time_of(position) + self.arrival_to_unix * self._timeline.by_arrival

    def _seconds(self, position: float, time: float) -> float:
        """From the session's start. They go on rising when the stream's clock steps back with no break."""
        if position < self._earlier_zero[0]:
            return time - self._earlier_zero[1]
        mark = self._run.session
        seconds, (newest, newest_s) = time - mark.zero, self._newest
        if position >= newest:
            if seconds < newest_s - LONGEST_STEP_BACK_S:
                seconds = newest_s + (position - newest) / self._fs
                self.sessions.move_zero(time - seconds)
                self.take_mark(position)
            self._newest = position, seconds
        return seconds

    def _rising_time_of(self, position: float) -> float:
        time = self._time_of(position)
        if self._last_beat:
            earliest = self._last_beat[1] + _CATCHING_UP * max(position - self._last_beat[0], 1) / self._fs
            if time < earliest - LONGEST_STEP_BACK_S:
                self._counts.restarts += 1
            elif time < earliest:
                time = earliest
        self._last_beat = [position, time]
        return time
