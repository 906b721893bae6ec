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
from beatgraph.stream.normal import NormalIntervals, Setting

_DELAY_S = 0.6
# Unread labels are packed, since a program that wants none never reads them.
_PACKED = struct.Struct("<qBdfq")
_MOST_UNREAD, _MOST_SAVED, _MOST_BEATS_A_DELAY = 2**16, 256, 4


class Labeller:
    """A graph without learned costs has no model of beats, so all of its labels are Q."""

    def __init__(self, graph: Graph, fs: float, keeps: bool) -> None:
        self.model = weights.load(weights.beside(graph.costs, "kinds"), KINDS_MODEL) if graph.costs else None
        self._delay = int(_DELAY_S * fs - 1e-9) if graph.costs else 0
        self.keeps = keeps  # its labels, until they are read
        self._waiting: deque[tuple[Beat, float, Setting]] = deque()  # as `take` got them
        self._unread = bytearray()
        self.due_at: float = math.inf
        #: Training sets this to a list, which gets what the network read for each beat.
        self.features: list[Array] | None = None
        self.start(1)

    def start(self, n_leads: int) -> None:
        self.history, self.morphologies = np.zeros(1, HISTORY), np.zeros(n_leads, MORPHOLOGY)
        self._normal = NormalIntervals()

    def take(self, beat: Beat, clutter: float, setting: Setting) -> None:
        self._waiting.append((beat, clutter, setting))
        self._set_due()

    def _set_due(self) -> None:
        first = self._waiting[0][0] if self._waiting else None
        self.due_at = max(first.sample + self._delay, first.decided_at) if first else math.inf

    def label(self, engine: Engine, origin: int, newest: int, n_pushed: int) -> None:
        """Label the beats that are due by sample `newest`. None of one push's labels is dropped, however long it is."""
        while self.due_at <= newest:
            self._label_first(engine, origin, int(self.due_at))
        if len(self._unread) > _PACKED.size * (
            most := _MOST_UNREAD + n_pushed * _MOST_BEATS_A_DELAY // max(self._delay, 1)
        ):
            del self._unread[: -_PACKED.size * most]

    def finish(self, engine: Engine, origin: int, newest: int) -> None:
        while self._waiting:
            self._label_first(engine, origin, int(min(self.due_at, newest)))
        self.start(len(self.morphologies))

    def _label_first(self, engine: Engine, origin: int, now: int) -> None:
        (beat, clutter, setting), waiting = self._waiting.popleft(), self._waiting
        kind, confidence, chance = UNKNOWN, 0.0, 0.0
        if isinstance(engine, LearnedEngine) and self.model is not None:
            after = waiting[0][0].position if waiting and waiting[0][0].decided_at <= now else math.nan
            about = beat.position - origin, after - origin, beat.confidence, clutter, now - origin
            kind, confidence, chance = classify(self.history, self.morphologies, engine.stream, self.model, *about)
        if self.features is not None:
            self.features.append(self.history["features"][0].copy())
        rr = beat.rr or 0.0
        is_normal = self._normal.is_normal(rr, kind, chance, setting)
        if self.keeps:
            self._unread += _PACKED.pack(beat.sample, kind, rr * is_normal, confidence, now)
        self._set_due()

    def read(self) -> list[Label]:
        unread, self._unread = self._unread, bytearray()
        return [
            Label(sample, cast(Kind, KINDS[kind]), nn or None, confidence, decided_at)
            for sample, kind, nn, confidence, decided_at in _PACKED.iter_unpack(unread)
        ]

    def arrays(self) -> dict[str, Array]:
        return {"beat_history": self.history, "morphologies": self.morphologies}

    def save(self) -> dict[str, Any]:
        waiting = [(astuple(beat), clutter, *setting) for beat, clutter, setting in self._waiting]
        unread = list(_PACKED.iter_unpack(self._unread[-_PACKED.size * _MOST_SAVED :]))
        return {"keeps": self.keeps, "waiting": waiting, "unread": unread, "normal": asdict(self._normal)}

    def restore(self, saved: dict[str, Any], arrays: dict[str, Array]) -> None:
        for beat, clutter, *setting in saved["waiting"]:
            self.take(Beat(*beat), clutter, Setting(*setting))
        self._unread += b"".join(_PACKED.pack(*label) for label in saved["unread"])
        self._normal = NormalIntervals(**saved["normal"])
        for name, array in self.arrays().items():
            snapshot.copy_fields(array, arrays.get(name, array))  # an old detector may have told no kinds
