"""The stage that says, once, why a live stream gives no heart rate, or that a stream is unlikely or unreadable."""

import logging
import statistics

import numpy as np

from beatgraph.device.errors import printable
from beatgraph.device.packet import Chunk
from beatgraph.device.sink import Event
from beatgraph.device.timing.continuity import Counts
from beatgraph.stream.quality import ABSENT_AFTER_S
from beatgraph.stream.species import SPECIES

log = logging.getLogger(__name__)
_PATIENCE_S, _ENOUGH_S = 7.0, 4.0  # of waiting; and of signal, once the stream has stopped
_RATE_BEATS, _LIKELY_BPM = 8, (38, 185)  # a wrong rate is likelier than a heart that starts outside these
_MANY_BEATS = 30
# Worth a word is most of a stream, once it has lasted a while; and at its end a smaller share, if that is long.
_MOST, _JUDGED_AFTER_S, _MUCH, _LONG_S = 0.5, 20.0, 0.25, 10.0


class Readability:
    """Counts the seconds of signal whose state was not `good`."""

    def __init__(self, stream: str) -> None:
        self._name, self._said = printable(stream), False
        self.unreadable_s = self._total_s = 0.0
        self.missing_s = 0.0  # in gaps, which are no part of the signal
        self._until_s, self._is_good = 0.0, True  # the run's time that has been counted

    def begin(self, start_s: float) -> None:
        self._until_s, self._is_good = start_s, True

    def change(self, time_s: float, state: str) -> None:
        self.pass_time(time_s)
        self.unreadable_s += ABSENT_AFTER_S * (self._is_good and state == "absent")  # it took that long to tell
        self._is_good = state == "good"

    def pass_time(self, time_s: float) -> None:
        passed_s, self._until_s = max(time_s - self._until_s, 0.0), max(time_s, self._until_s)
        self._total_s += passed_s
        self.unreadable_s += passed_s * (not self._is_good)

    def judge(self, ended: bool) -> None:
        unreadable_s, total_s = self.unreadable_s - self.missing_s, self._total_s - self.missing_s
        most = _MUCH if ended and unreadable_s > _LONG_S else _MOST
        if unreadable_s > most * total_s > 0 and (ended or total_s > _JUDGED_AFTER_S) and not self._said:
            self._said, share = True, min(100 * unreadable_s / total_s, 100)
            said = "%s: %.0f%% of the signal%s is unreadable, or no ECG; check the electrodes, --channel and --fs"
            log.warning(said, self._name, share, "" if ended else " so far")


class Diagnosis:
    def __init__(self, stream: str, counts: Counts, species: str, done: bool = False) -> None:
        self._name, self._counts, self._pace = printable(stream), counts, SPECIES.get(species, 1.0)
        self._intervals: list[float] = []
        self.done, self._said_intervals = done, False
        self._n_beats = self._n_without_rr = 0
        self._since: float | None = None
        self._waited_s, self._n_packets, self._n_samples = 0.0, 0, 0
        self._low, self._high = np.inf, -np.inf

    def hear(self, chunk: Chunk) -> None:
        self.done |= chunk.arrival is None
        if chunk.arrival is not None:
            self._since = chunk.arrival if self._since is None else self._since
            self._waited_s = chunk.arrival - self._since
            self._n_packets, self._n_samples = self._n_packets + 1, self._n_samples + len(chunk.samples)
            if not self._low < self._high:
                self._low = np.fmin.reduce(chunk.samples, axis=None, initial=self._low)
                self._high = np.fmax.reduce(chunk.samples, axis=None, initial=self._high)

    def see(self, events: list[Event]) -> None:
        for event in events:
            if event.type == "beat":
                self._n_beats, self._n_without_rr = self._n_beats + 1, self._n_without_rr + (not event.fields["rr"])
        if self._n_beats > _MANY_BEATS and self._since is not None:
            self.judge_intervals()
        if len(self._intervals) < _RATE_BEATS:
            self._intervals += [
                event.fields["rr"] for event in events if event.fields.get("heart_rate") and event.fields["rr"]
            ]
            self.done |= bool(self._intervals)
            bpm = 60 / statistics.median(self._intervals) if len(self._intervals) >= _RATE_BEATS else None
            if bpm and not _LIKELY_BPM[0] < bpm / self._pace < _LIKELY_BPM[1]:
                said = (
                    "%s: its heart rate is %.0f bpm; if that cannot be, the sampling rate (--fs) or --species is wrong"
                )
                log.warning(said, self._name, bpm)

    def judge_intervals(self) -> None:
        if self._n_beats > _RATE_BEATS and 2 * self._n_without_rr > self._n_beats and not self._said_intervals:
            gaps, self._said_intervals = self._counts.gaps, True
            by_gaps = (
                f"its times show {gaps} gaps; if its clock is only rough, give --fs, and for a file --time-column none"
            )
            cause = (
                by_gaps
                if 2 * gaps > self._n_without_rr
                else "samples are missing between most of its beats, or it is unreadable"
            )
            log.warning("%s: %d of %d intervals are lost: %s", self._name, self._n_without_rr, self._n_beats, cause)

    def judge(self, fs: float | None, stopped: bool) -> None:
        if self._waited_s >= _PATIENCE_S or (stopped and fs and self._n_samples > _ENOUGH_S * fs):
            self.done = True
            log.warning("%s: no heart rate so far: %s", self._name, self._cause(fs))

    def _cause(self, fs: float | None) -> str:
        counts = self._counts
        if not fs:
            return "its sampling rate is not known; give it with --fs"
        if counts.gaps + counts.restarts + counts.late + counts.repeated > max(self._n_packets / 8, 2):
            return (
                "its packets do not follow on from each other. `n` must be the first sample's index and `t` its time: "
                "check --fs and --time-unit, or name other fields with --field n=PATH and --field t=PATH"
            )
        if self._n_samples < 0.5 * self._waited_s * fs:
            return f"only {self._n_samples / self._waited_s:.3g} samples a second arrive, not {fs:g}; check --fs"
        if not self._low < self._high:
            return "its samples are all missing or all the same; check the electrodes, or choose with --channel"
        return "its samples show no heartbeat; check the electrodes, --channel, --leads, --dtype, --fs and --species"
