"""Gives each beat its label, once the signal after it has been seen."""

import math
import struct
from collections import deque
from dataclasses import asdict, astuple
from typing import Any, cast

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.kernels.kinds.classify import classify
from beatgraph.kernels.kinds.state import HISTORY, KINDS, KINDS_MODEL, MORPHOLOGY, UNKNOWN
from beatgraph.stream import snapshot
from beatgraph.stream.engines import Engine, weights
from beatgraph.stream.engines.learned import LearnedEngine
from beatgraph.stream.events import Beat, Kind, Label
from beatgraph.stream.graph import Graph
from beatgraph.stream.normal import NormalIntervals

_DELAY_S, _KINDS = 0.6, cast(tuple[Kind, ...], tuple(KINDS))
# Unread labels are packed, since a program that wants none never reads them.
_PACKED = struct.Struct("<qBdfq")
_MOST_UNREAD_BYTES, _MOST_SAVED, _MOST_BEATS_A_DELAY = 2**16 * _PACKED.size, 256, 4


class Labeller:
    """A graph without learned costs has no model of beats, so all of its labels are Q."""

    def __init__(self, graph: Graph, fs: float, keeps: bool) -> None:
        self.model = weights.load(weights.beside(graph.costs, "kinds"), KINDS_MODEL) if graph.costs else None
        self._delay = int(_DELAY_S * fs - 1e-9) if graph.costs else 0
        self.keeps = keeps  # its labels, until they are read
        self.waiting: deque[tuple[Beat, float, bool, float, float]] = deque()  # as `take` got them
        self.unread = bytearray()
        self.due_at: float = math.inf
        #: Training sets this to a list, which gets what the network read for each beat.
        self.features: list[Array] | None = None
        self.start(1)

    def start(self, n_leads: int) -> None:
        self.history, self.morphologies = np.zeros(1, HISTORY), np.zeros(n_leads, MORPHOLOGY)
        self._normal = NormalIntervals()

    def take(self, beat: Beat, clutter: float, stayed_good: bool, irregular: float, to_main: float = 0.0) -> None:
        """The beat's main swing lies `to_main` samples after its mark."""
        if not self.waiting:
            self._wait_for(beat)
        self.waiting.append((beat, clutter, stayed_good, irregular, to_main))

    def _wait_for(self, beat: Beat) -> None:
        due_at = beat.sample + self._delay
        self.due_at = due_at if due_at > beat.decided_at else beat.decided_at

    def label(self, engine: Engine, origin: int, newest: int, n_pushed: int) -> None:
        """Label the beats that are due by sample `newest`. None of one push's labels is dropped, however long it is."""
        while self.due_at <= newest:
            self._label_first(engine, origin, int(self.due_at))
        if len(self.unread) > _MOST_UNREAD_BYTES:
            of_this_push = _PACKED.size * (n_pushed * _MOST_BEATS_A_DELAY // max(self._delay, 1))
            del self.unread[: -_MOST_UNREAD_BYTES - of_this_push]

    def finish(self, engine: Engine, origin: int, newest: int) -> None:
        while self.waiting:
            self._label_first(engine, origin, int(min(self.due_at, newest)))
        self.start(len(self.morphologies))

    def _label_first(self, engine: Engine, origin: int, now: int) -> None:
        (beat, clutter, stayed_good, irregular, to_main), waiting = self.waiting.popleft(), self.waiting
        kind, confidence, chance = UNKNOWN, 0.0, 0.0
        if isinstance(engine, LearnedEngine) and self.model is not None:
            has_next = waiting and waiting[0][0].decided_at <= now
            after = waiting[0][0].position + waiting[0][4] if has_next else math.nan
            about = beat.position + to_main - origin, after - origin, beat.confidence, clutter, now - origin
            kind, confidence, chance = classify(self.history, self.morphologies, engine.stream, self.model, *about)
        if self.features is not None:
            self.features.append(self.history["features"][0].copy())
        rr = beat.rr or 0.0
        is_normal = self._normal.is_normal(rr, kind, chance, stayed_good, irregular)
        if self.keeps:
            self.unread += _PACKED.pack(beat.sample, kind, rr * is_normal, confidence, now)
        if waiting:
            self._wait_for(waiting[0][0])
        else:
            self.due_at = math.inf

    def read(self) -> list[Label]:
        if not self.unread:
            return []
        unread, self.unread = self.unread, bytearray()
        return [
            Label(sample, _KINDS[kind], nn or None, confidence, decided_at)
            for sample, kind, nn, confidence, decided_at in _PACKED.iter_unpack(unread)
        ]

    def arrays(self) -> dict[str, Array]:
        return {"beat_history": self.history, "morphologies": self.morphologies}

    def save(self) -> dict[str, Any]:
        waiting = [(astuple(beat), *about) for beat, *about in self.waiting]
        unread = list(_PACKED.iter_unpack(self.unread[-_PACKED.size * _MOST_SAVED :]))
        return {"keeps": self.keeps, "waiting": waiting, "unread": unread, "normal": asdict(self._normal)}

    def restore(self, saved: dict[str, Any], arrays: dict[str, Array]) -> None:
        for beat, *about in saved["waiting"]:
            self.take(Beat(*beat), *about)
        self.unread += b"".join(_PACKED.pack(*label) for label in saved["unread"])
        self._normal = NormalIntervals(**saved["normal"])
        for name, array in self.arrays().items():
            snapshot.copy_fields(array, arrays.get(name, array))  # an old detector may have told no kinds
