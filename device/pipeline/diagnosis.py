"""The stage that says, once, why a live stream gives no heart rate, or an unlikely one."""

import logging
import statistics

import numpy as np

from beatgraph.device.errors import printable
from beatgraph.device.packet import Chunk
from beatgraph.device.pipeline.findings import Finding, FoundBeat
from beatgraph.device.timing.continuity import Counts
from beatgraph.stream.species import SPECIES

log = logging.getLogger(__name__)
_PATIENCE_S, _ENOUGH_S = 7.0, 4.0  # of waiting; and of signal, once the stream has stopped
_RATE_BEATS, _LIKELY_BPM = 8, (38, 185)  # a wrong rate is likelier than a heart that starts outside these
_MANY_BEATS = 30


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

    def see(self, findings: list[Finding]) -> None:
        beats = [found.beat for found in findings if isinstance(found, FoundBeat)]
        self._n_beats += len(beats)
        self._n_without_rr += [beat.rr for beat in beats].count(None)
        if self._n_beats > _MANY_BEATS and self._since is not None:
            self.judge_intervals()
        if len(self._intervals) < _RATE_BEATS:
            self._intervals += [beat.rr for beat in beats if beat.heart_rate and beat.rr]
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
