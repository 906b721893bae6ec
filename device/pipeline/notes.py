"""The stage that keeps notes on a session: its episodes, its summaries and, for a history, its pages.

All of its times are the session's own seconds.
"""

import copy
import math

from beatgraph.device.pipeline.detection import Recipe, Trace
from beatgraph.device.pipeline.findings import Finding, FoundEpisode, FoundLabel, FoundPage, FoundSummary, Run
from beatgraph.device.pipeline.paging import Paging
from beatgraph.device.stage import Saved
from beatgraph.stream.episodes import Episode, Episodes, LabelledBeat
from beatgraph.stream.quality import ABSENT_AFTER_S
from beatgraph.stream.summaries import Summaries, Summary

_LABEL_S, _LONGEST_HELD_S = 0.7, 3.5  # after its peak, that a beat's label may come; and the beat, with no deadline
_MINUTE_S = 60.0


class Notes:
    def __init__(
        self, recipe: Recipe, run: Run, start: float, made: list[Finding], paging: Paging | None = None
    ) -> None:
        """Findings are added to `made`. A session that begins amid the samples is given its `paging`."""
        self.run, self._made, self._tells_episodes = run, made, recipe.episodes
        self._lag_s = max(_LABEL_S, min(recipe.max_delay, _LONGEST_HELD_S) + 0.1)
        self._episodes = Episodes(recipe.thresholds, start) if recipe.episodes or recipe.history else None
        self._summaries = Summaries(recipe.summary, start) if recipe.summary else None
        self._minutes = Summaries(_MINUTE_S, start) if recipe.history else None
        self._periodic = [each for each in (self._summaries, self._minutes) if each]
        self.paging = paging or Paging(run.session.id) if recipe.history else None
        self.battery: int | None = None

    def take_samples(self, trace: Trace, seconds: float, keep_since: float) -> None:
        """The samples from `keep_since` on stay in hand, since they may turn out to be the next session's."""
        if self.paging and self.paging.take_samples(trace, seconds, self.run.fs):
            self.turn_page(keep_since)

    def take_beat(self, found: FoundLabel) -> None:
        of, label = found.of, found.label
        beat, seconds = of.beat, of.seconds
        has_rate, usable = beat.heart_rate is not None, of.quality == "good"
        labelled = LabelledBeat(seconds, beat.rr, label.nn, label.kind, has_rate, beat.rhythm, usable)
        for each in self._periodic:
            if seconds >= each.due:
                self._tell_summaries(each, each.reach(seconds))
            each.take(labelled)
        if self._episodes and (episodes := self._episodes.take(labelled)):
            self._tell_episodes(episodes)
        if self.paging and self.run.signal == "ecg":
            self.paging.take_beat(found)
        elif self.paging and self.paging.take_beat_alone(found):
            self.turn_page()

    def change(self, seconds: float, state: str) -> None:
        for each in self._periodic:
            each.change(seconds, state)

    def reach(self, seconds: float) -> None:
        """Samples have come up to here."""
        seconds -= self._lag_s
        for each in self._periodic:
            if seconds >= each.due:
                self._tell_summaries(each, each.reach(seconds))
        if self._episodes and (episodes := self._episodes.reach(seconds)):
            self._tell_episodes(episodes)

    def skip(self, since: float, until: float) -> None:
        """There were no samples in between, and a detector starts afresh."""
        self.change(since + ABSENT_AFTER_S, "absent")  # as it would have been told
        for each in self._periodic:
            self._tell_summaries(each, each.reach(since) + each.skip_to(until))
        if self._episodes:
            self._tell_episodes(self._episodes.reach(until))

    def finish(self, seconds: float) -> None:
        """End the notes where the samples do."""
        for each in self._periodic:
            self._tell_summaries(each, each.finish(seconds, with_rest=each is self._minutes))
        if self._episodes:
            self._tell_episodes(self._episodes.finish(seconds))
        self.turn_page()

    def settle(self, seconds: float, is_stopping: bool) -> None:
        """Give the last minute and the open episodes as if the session ended here, though it may yet go on.

        If it does, they are given again in full. The ends of episodes become events only if the gateway is stopping.
        """
        if self._summaries and is_stopping:
            self._tell_summaries(self._summaries, self._summaries.finish(seconds))
        if self._minutes:
            self._tell_summaries(self._minutes, copy.deepcopy(self._minutes).finish(seconds, with_rest=True))
        episodes = copy.deepcopy(self._episodes).finish(seconds) if self._episodes else []
        if is_stopping:
            self._tell_episodes(episodes)
        elif self.paging:
            self.paging.episodes += episodes
        self.turn_page()

    def turn_page(self, keep_since: float = math.inf) -> None:
        if self.paging and (page := self.paging.turn(keep_since)):
            self._made.append(FoundPage(self.run, self.run.session.zero + page.start, page))

    def _tell_summaries(self, source: Summaries, summaries: list[Summary]) -> None:
        if source is self._summaries:
            zero = self.run.session.zero
            self._made += [FoundSummary(self.run, zero + each.stop, each, self.battery) for each in summaries]
        elif self.paging:
            self.paging.minutes += summaries

    def _tell_episodes(self, episodes: list[Episode]) -> None:
        if self.paging:
            self.paging.episodes += episodes
        for each in episodes if self._tells_episodes else ():
            self._made.append(FoundEpisode(self.run, self.run.session.zero + (each.stop or each.start), each))

    def _parts(self) -> Saved:
        parts = {"episodes": self._episodes, "summaries": self._summaries, "minutes": self._minutes}
        return {name: part for name, part in (parts | {"paging": self.paging}).items() if part}

    def save(self) -> Saved:
        return {name: part.save() for name, part in self._parts().items()}

    def restore(self, saved: Saved) -> None:
        """A part that was not wanted then starts now."""
        for name, part in self._parts().items():
            if name in saved:
                part.restore(saved[name])
