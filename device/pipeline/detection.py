"""The stage that runs the detector: it bridges short gaps, starts afresh after long ones, and keeps the numbering."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from beatgraph.device.channels import first_lead
from beatgraph.device.settings import USUAL_SUMMARY_S, Settings
from beatgraph.device.timing.continuity import Placed
from beatgraph.device.timing.stamps import bridged
from beatgraph.stream import Beat, Delineator, Graph, Label, StateChange, Wave
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Thresholds
from beatgraph.stream.piped import PipedDetector
from beatgraph.stream.species import slowdown

_BRIDGED_GAP_S = 5.0  # across a longer gap, what the detector has learned is not worth keeping


@dataclass(frozen=True)
class Recipe:
    graph: Graph
    max_delay: float = 0.25
    fs: float | None = None  # overrides what packets say
    waves: bool = False
    trace: bool = False  # also give the samples as events, for a live view
    species: str = "human"
    labels: bool = False
    hindsight: bool = False  # for a finished recording
    episodes: bool = False
    thresholds: Thresholds = field(default_factory=Thresholds)
    summary: float | None = None  # seconds
    history: bool = False  # give its pages

    @classmethod
    def of(cls, settings: Settings, graph: Graph) -> "Recipe":
        """What it gives beyond beats and states is left to `giving`."""
        detection = graph, settings.max_delay, settings.fs, settings.waves
        return cls(*detection, species=settings.species, thresholds=settings.thresholds)

    def giving(self, extras: Collection[str], summary_s: float | None) -> "Recipe":
        wanted: dict[str, Any] = {"trace": "trace", "labels": "label", "episodes": "episode", "history": "page"}
        wanted = {name: kind in extras for name, kind in wanted.items()}
        return replace(self, **wanted, summary=float(summary_s or USUAL_SUMMARY_S) if "summary" in extras else None)

    @property
    def takes_notes(self) -> bool:
        return self.episodes or self.history or self.summary is not None

    @property
    def needs_labels(self) -> bool:
        return self.labels or self.takes_notes


class Trace(NamedTuple):
    start: int
    samples: Array
    after: str  # `start` of a run, a `cut` of unknown length, or nothing


class Status(NamedTuple):
    sample: int
    state: str
    rhythm: str | None


class Reached(NamedTuple):
    """Once in each second of signal, so that time passes even with no beats."""

    end: int


Detected = Beat | Label | Status | Wave | Trace | Reached


@functools.lru_cache(maxsize=16)
def check_rate(recipe: Recipe, fs: float) -> None:
    """Raises ValueError if detection cannot work at it."""
    Detection(recipe, fs, 0)


class Detection:
    """One unbroken run of a stream. What it finds is in the sender's numbering, but for labels, which go by turn."""

    def __init__(self, recipe: Recipe, fs: float, start: int) -> None:
        self.detector = PipedDetector(fs, recipe.graph, recipe.max_delay, recipe.species, recipe.needs_labels)
        self._delineator = Delineator(fs / slowdown(recipe.species, fs), recipe.graph) if recipe.waves else None
        self._fs, self._traced, self._labelled = fs, recipe.trace or recipe.history, recipe.needs_labels
        self._second = math.ceil(fs) if recipe.takes_notes else 0
        self._start = self._origin = self._waves_origin = self.end = start
        self._last: Array | None = None  # samples

    def save(self) -> dict[str, Any]:
        return {"detector": self.detector.save(), "origin": self._origin, "end": self.end}

    def restore(self, saved: dict[str, Any]) -> None:
        """The delineator starts afresh."""
        self.detector, self._origin = PipedDetector.restore(saved["detector"]), saved["origin"]
        self._start, self._waves_origin, self.end = self._origin, saved["end"], saved["end"]
        # Earlier journals kept these two beside the detector.
        for sample in saved.get("cuts", ()):
            self.detector.note_cut(sample - self._origin)
        self.detector.resume_rate(saved.get("intervals", []))
        self.detector.keep_labels(self._labelled)

    def reaches(self, placed: Placed) -> bool:
        return placed.after != "restart" and placed.start - self.end <= _BRIDGED_GAP_S * self._fs

    def take(self, placed: Placed) -> list[Detected]:
        samples, start = placed.samples, self.end
        after = "start" if start == self._start else "cut" * (placed.start == start and placed.after != "previous")
        if placed.after == "bridge" and self._last is not None:
            lost = np.zeros(len(samples) + 1, int)
            lost[1] = placed.start - start
            samples = bridged(np.concatenate([self._last[-1:], samples]), lost)[1:]
        elif placed.start > start:
            samples = np.concatenate([np.full((placed.start - start, *samples.shape[1:]), np.nan), samples])
        if after == "cut":
            self.detector.note_cut(start - self._origin)
        return self.go_on(samples, after)

    def go_on(self, samples: Array, after: str = "") -> list[Detected]:
        """Take the samples that come next."""
        found: list[Detected] = [Trace(self.end, samples, after)] if self._traced else []
        self.end, self._last = self.end + len(samples), samples
        waves = self._delineator.push(first_lead(samples)) if self._delineator else []
        beats, changes = self.detector.push(samples), self.detector.state_changes()
        if beats or changes or waves or self.detector.has_labels:
            found += self._found(beats, changes, waves)
        if self._second and self.end % self._second < len(samples):
            found.append(Reached(self.end))
        return found

    def flush(self) -> list[Detected]:
        waves = self._delineator.flush() if self._delineator else []
        return self._found(self.detector.flush(), self.detector.state_changes(), waves)

    def _found(self, beats: list[Beat], changes: list[StateChange], waves: list[Wave]) -> list[Detected]:
        found: list[Detected] = []
        origin = self._origin
        for beat in beats:
            while changes and changes[0].sample <= beat.decided_at:
                change = changes.pop(0)
                rhythm = beat.rhythm if change.state != "absent" and change.sample >= beat.sample else None
                found.append(Status(change.sample + origin, change.state, rhythm))
            found.append(_moved(beat, origin) if origin else beat)
        for change in changes:
            found.append(Status(change.sample + origin, change.state, None))
        if self._labelled:
            found += self.detector.labels()
        found += [_moved_wave(wave, self._waves_origin) for wave in waves] if self._waves_origin else waves
        return found


def _moved(beat: Beat, by: int) -> Beat:
    told = beat.path, beat.heart_rate, beat.rhythm
    return Beat(beat.sample + by, beat.decided_at + by, beat.rr, beat.confidence, beat.position + by, *told)


def _moved_wave(wave: Wave, by: int) -> Wave:
    return Wave(wave.kind, wave.onset + by, wave.peak + by, wave.offset + by, wave.decided_at + by)
