"""Samples in, beats out."""

import math
import os
import sys
import warnings
from dataclasses import astuple
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beatgraph.kernels.jit import Array
from beatgraph.kernels.learned.state import TICK_HZ
from beatgraph.kernels.trust.state import LONGEST_LAG
from beatgraph.stream import graph_file, snapshot
from beatgraph.stream.engines import as_samples, read_beats, start_engine, weights
from beatgraph.stream.engines.learned import LearnedEngine
from beatgraph.stream.events import Beat, Label, Rhythm, SignalState, StateChange
from beatgraph.stream.graph import Graph, from_text
from beatgraph.stream.intervals import Intervals
from beatgraph.stream.judges import LearnedJudge, PlainJudge, Sighting, Verdict
from beatgraph.stream.labeller import Labeller
from beatgraph.stream.quality import Quality
from beatgraph.stream.species import slowdown

GraphLike: TypeAlias = Graph | str | os.PathLike[str]
DEFAULT_DELAY_S = 0.25
#: The trust model sees an early beat this long after its peak. It learned from beats that were given out at the glance,
#: and calls a sound rhythm irregular more often when it sees less of the complex than that.
_JUDGED_AFTER_S = 0.075
_FEWEST_ROWS = 3  # a first push of no more samples than this, and more leads, was probably meant the other way round


def as_graph(graph: GraphLike) -> Graph:
    return graph if isinstance(graph, Graph) else Graph.load(graph)


class Detector:
    """Finds the beats of an ECG, in one lead or several, as its samples arrive.

    `fs` is the sampling rate in Hz. No beat is reported more than `max_delay` seconds after its peak;
    `math.inf` waits for certainty. The beats do not depend on how the samples are cut into chunks.
    A `species` such as "rat" or "mouse" rescales time for hearts that are too quick to be human.
    Without `labels` it keeps none for `labels()`.
    """

    def __init__(
        self,
        fs: float,
        graph: GraphLike = "default",
        max_delay: float = DEFAULT_DELAY_S,
        species: str = "human",
        labels: bool = True,
    ) -> None:
        self._graph = as_graph(graph)
        self._engine = start_engine(self._graph, fs, max_delay, species)
        self._weights = weights.fingerprints(self._graph.costs) if self._graph.costs else {}
        slower = slowdown(species, fs)
        self._labeller = Labeller(self._graph, fs / slower, labels)
        self._judge = (
            LearnedJudge(self._graph, self._labeller, fs / slower) if self._graph.costs else PlainJudge(fs / slower)
        )
        self._longest_push = int(LONGEST_LAG / TICK_HZ * fs / slower) if self._graph.costs else sys.maxsize
        self._judged_after = round(_JUDGED_AFTER_S * fs / slower)
        self._lead_shape: tuple[int, ...] | None = None  # of one sample
        self._fs, self._max_delay, self._species = float(fs), max_delay, species
        self._paths = self._graph.states
        self._quality = Quality(self._fs, slower, max_delay)
        self._n_samples = 0
        self._origin = 0  # the engine's first sample
        self._intervals = Intervals(self._fs)
        self._owed: list[Beat] = []  # decided while an old snapshot was being restored
        self._verdict: Verdict = (0.0, 0.0, math.nan)  # the newest, which also stands for an early beat
        #: An early beat that the trust model has yet to see: as it will see it, as it was given, and `stayed_good`.
        self._unjudged: tuple[Sighting, Beat, bool] | None = None
        self._judged_at: float = math.inf  # the sample at which it will

    def push(self, samples: ArrayLike) -> list[Beat]:
        """Take the next samples, in any unit, and return the beats they decide. NaN marks a missing sample.

        Their shape is (n,), or (n, leads). The first samples fix the number of leads.
        """
        array = as_samples(samples, True)
        if array.shape[1:] != self._lead_shape:
            if not len(array):
                return self._beats(None)
            if self._lead_shape is None and array.ndim > 1 and len(array) <= min(_FEWEST_ROWS, array.shape[1] - 1):
                said = (
                    f"samples of shape {array.shape} are taken as {array.shape[1]} leads, since the shape is (n, leads)"
                )
                warnings.warn(f"{said}; if the leads are the rows, push samples.T", stacklevel=2)
            self._fix_leads(array.shape[1:])
        if len(array) <= self._longest_push:
            return self._push(array)
        starts = range(0, len(array), self._longest_push)
        return [beat for start in starts for beat in self._push(array[start : start + self._longest_push], len(array))]

    @property
    def _n_leads(self) -> int:
        return math.prod(self._lead_shape or ())

    def _fix_leads(self, shape: tuple[int, ...]) -> None:
        n_leads = math.prod(shape)
        if self._lead_shape is not None:
            raise ValueError(f"samples must be of {self._n_leads} lead(s), as the first were, not of {n_leads}")
        if n_leads > 1:
            self._engine = start_engine(self._graph, self._fs, self._max_delay, self._species, n_leads)
        self._lead_shape = shape
        self._labeller.start(n_leads)

    def _push(self, array: Array, part_of: int = 0) -> list[Beat]:
        rows = self._engine.advance(array)
        if self._engine.saw_missing:
            self._intervals.note_missing(array, self._n_samples)
        self._n_samples += len(array)
        beats = [] if rows is None and not self._owed else self._beats(rows, part_of)
        if self._n_samples > self._judged_at:
            self._judge_the_early_beat(part_of)
        if self._n_samples > self._labeller.due_at:
            self._labeller.label(self._engine, self._origin, self._n_samples - 1, part_of)
        if self._n_samples > self._quality.absent_at:
            self._quality.pass_time(self._n_samples - 1)
        if self._engine.saw_missing:
            self._intervals.merge_old_gaps()
        return beats

    def flush(self) -> list[Beat]:
        """End the stream and return its last beats. A later push starts afresh, and goes on counting samples."""
        beats = self._beats(self._engine.advance(np.zeros((0, *(self._lead_shape or ()))), True))
        if self._unjudged:
            sighting, beat, stayed_good = self._unjudged
            self._defer((*sighting[:4], self._n_samples - 1 - self._origin), beat, stayed_good)
            self._judge_the_early_beat(0)
        self._labeller.finish(self._engine, self._origin, self._n_samples - 1)
        self._judge.start()
        self._quality.finish(self._n_samples - 1)
        self._engine = start_engine(self._graph, self._fs, self._max_delay, self._species, self._n_leads)
        self._origin, self._intervals = self._n_samples, Intervals(self._fs)
        return beats

    def labels(self) -> list[Label]:
        """Those decided since the last call: one for each beat, in order, at most 0.6 s after its peak."""
        if not self._labeller.keeps:
            raise ValueError("this detector was made with labels=False")
        return self._labeller.read()

    @property
    def state(self) -> SignalState:
        """`good`; `noisy` when it is hard to read; or `absent` after 3 s with no beat, or before the first."""
        return self._quality.state

    @property
    def heart_rate(self) -> float | None:
        """Beats a minute, over at most the last eight intervals. None while it cannot be trusted."""
        return self._quality.heart_rate

    @property
    def rhythm(self) -> Rhythm | None:
        """`regular`, `irregular`, or None while it cannot tell. It is not a diagnosis."""
        return self._quality.rhythm

    def state_changes(self) -> list[StateChange]:
        """The changes of `state` since the last call; the newest 1,024 at most."""
        if not self._quality.changes:
            return []
        changes = list(self._quality.changes)
        self._quality.changes.clear()
        return changes

    def save(self) -> bytes:
        """Everything that this detector has learned and not yet decided, for `restore`."""
        values = {
            "fs": self._fs,
            "max_delay": float(self._max_delay),
            "species": self._species,
            "owed": [astuple(beat) for beat in self._owed],
            "graph": graph_file.dumps(self._graph),
            "weights": self._weights,
            "n_samples": self._n_samples,
            "origin": self._origin,
            **self._intervals.save(),
            "quality": self._quality.save(),
            "n_leads": None if self._lead_shape is None else self._n_leads,
            "labels": self._labeller.save(),
            "verdict": self._verdict,
            "unjudged": self._unjudged and (self._unjudged[0], astuple(self._unjudged[1]), self._unjudged[2]),
        }
        return snapshot.dumps(values, self._engine.arrays() | self._labeller.arrays() | self._judge.arrays())

    @classmethod
    def restore(cls, saved: bytes) -> Self:
        """A detector that goes on as the saved one would have. Raises ValueError if `saved` is damaged.

        It warns if the graph's weights are no longer those that it was saved under.
        """
        values, arrays = snapshot.loads(saved)
        try:
            graph = from_text(values["graph"], "the snapshot's graph")
            detector = cls(values["fs"], graph, values["max_delay"], values["species"], values["labels"]["keeps"])
            if n_leads := values["n_leads"]:
                detector._fix_leads((n_leads,) if n_leads > 1 else ())
            detector._labeller.restore(values["labels"], arrays)
            detector._judge.restore(arrays)
            detector._n_samples, detector._origin = values["n_samples"], values["origin"]
            detector._intervals.restore(values)
            detector._quality.restore(values["quality"])
            detector._owed = [Beat(*beat) for beat in values["owed"]]
            detector._verdict = tuple(values["verdict"])
            if values["unjudged"]:
                sighting, beat, stayed_good = values["unjudged"]
                detector._defer(tuple(sighting), Beat(*beat), stayed_good)
            if "replay" in arrays:
                detector._replay(arrays["replay"])
            else:
                for name, array in detector._engine.arrays(sized_as=arrays).items():
                    snapshot.copy_fields(array, arrays[name])
            detector._warn_of_other_weights(values["weights"])
        except KeyError as missing:
            raise ValueError(f"this snapshot lacks {missing}") from None
        except (TypeError, IndexError, AttributeError):
            raise ValueError("this snapshot is damaged") from None
        return detector

    def _warn_of_other_weights(self, saved: dict[str, int] | None) -> None:
        """Older snapshots name none. The shipped weights have changed since then, and a user's own may not have."""
        if saved is None:
            saved = {} if self._graph.costs == weights.shipped() else self._weights
        used = [part for part in self._weights if part != "leads" or self._n_leads > 1]
        if changed := [part for part in used if saved.get(part) != self._weights[part]]:
            said = f"this snapshot was saved under other weights (for {', '.join(changed)})"
            warnings.warn(f"{said}; it goes on, but not quite as it would have", stacklevel=3)

    def __reduce__(self) -> tuple[object, ...]:
        """Copying a detector, or sending it to another process, goes through `save`."""
        return self.restore, (self.save(),)

    def _replay(self, samples: Array) -> None:
        """Play the newest samples into a fresh engine, to find the beat that was still undecided."""
        if not isinstance(self._engine, LearnedEngine):
            raise ValueError("this snapshot's arrays do not fit its graph")
        self._origin = self._n_samples - len(samples)
        last_beat = (self._intervals.last_position or -math.inf) - self._origin
        self._engine.forbid_beats(len(samples) - 1 - self._max_delay * self._fs, last_beat)
        self._owed = self._beats(self._engine.advance(samples))

    def _judge_beat(self, sighting: Sighting, part_of: int) -> None:
        now = sighting[4] + self._origin
        if now > self._labeller.due_at:  # the judge reads the kinds, so they come in their turn
            self._labeller.label(self._engine, self._origin, now - 1, part_of)
        self._verdict = self._judge.verdict(self._engine, sighting)

    def _defer(self, sighting: Sighting, beat: Beat, stayed_good: bool) -> None:
        self._unjudged = sighting, beat, stayed_good
        self._judged_at = sighting[4] + self._origin

    def _judge_the_early_beat(self, part_of: int) -> None:
        """The beat went out with the verdict on the one before it. The state and its label get its own."""
        assert self._unjudged
        sighting, beat, stayed_good = self._unjudged
        self._unjudged = None
        self._judged_at = math.inf
        self._judge_beat(sighting, part_of)
        self._quality.revise(sighting[4] + self._origin, self._verdict)
        to_main = sighting[0] + self._origin - beat.position
        self._labeller.take(beat, sighting[3], stayed_good and self._quality.state == "good", self._verdict[2], to_main)

    def _beats(self, rows: Array | None, part_of: int = 0) -> list[Beat]:
        beats, self._owed, origin = self._owed, [], self._origin
        intervals, quality = self._intervals, self._quality
        for peak, confidence, clutter, state, sign, decided_at, early, to_main in read_beats(
            b"" if rows is None else rows
        ):
            if not sign:
                continue
            if self._unjudged:
                self._judge_the_early_beat(part_of)
            last = math.nan if intervals.last_position is None else intervals.last_position - origin
            sample, main = int(peak + 0.5), peak + to_main
            sighting = main, last, confidence, clutter, int(main + 0.5) + self._judged_after if early else decided_at
            if not early:
                self._judge_beat(sighting, part_of)
            sample, position, decided_at = sample + origin, peak + origin, decided_at + origin
            rr = quality.take_beat(position, decided_at, intervals.until(position), self._verdict)
            path = self._paths[state]
            beat = Beat(sample, decided_at, rr, confidence, position, path, quality.heart_rate, quality.rhythm)
            beats.append(beat)
            if early:
                self._defer(sighting, beat, quality.stayed_good)
            else:
                self._labeller.take(beat, clutter, quality.stayed_good, self._verdict[2], to_main)
        return beats


def find_beats(
    signal: ArrayLike,
    fs: float,
    graph: GraphLike = "default",
    max_delay: float = DEFAULT_DELAY_S,
    species: str = "human",
) -> NDArray[np.int64]:
    """The samples of the beats that a `Detector` finds in a whole recording."""
    samples = as_samples(signal, True)
    rows = start_engine(as_graph(graph), fs, max_delay, species, math.prod(samples.shape[1:])).advance(samples, True)
    if rows is None:
        return np.zeros(0, np.int64)
    peaks: NDArray[np.int64] = (rows["peak"][rows["sign"] != 0] + 0.5).astype(np.int64)
    return peaks
