"""Gives each beat its label, once the signal after it has been seen."""

import math
import struct
from collections import deque
from dataclasses import astuple
from typing import Any, cast

import numpy as np

from beatgraph.kernels.jit import Array
from beatgraph.kernels.kinds.classify import classify
from beatgraph.kernels.kinds.state import HISTORY, KINDS, KINDS_MODEL, MORPHOLOGY, NORMAL, UNKNOWN
from beatgraph.stream import snapshot
from beatgraph.stream.engines import Engine, weights
from beatgraph.stream.engines.learned import LearnedEngine
from beatgraph.stream.events import Beat, Kind, Label
from beatgraph.stream.graph import Graph

_DELAY_S = 0.6
_TRUE_INTERVAL = 0.6  # one early beat left in spoils RMSSD more than a normal one left out
_ALIKE = 0.25  # until two intervals in a row are, nothing says which of them are early
_PAUSE, _FORGETTING, _FORGETTING_IN_A_GAP = 1.6, 1.005, 1.25  # times the last normal interval
_SLOWEST_PACE_S = 60.0
# Unread labels are packed, since a program that wants none never reads them.
_PACKED = struct.Struct("<qBdfq")
_MOST_UNREAD, _MOST_SAVED, _MOST_BEATS_A_DELAY = 2**16, 256, 4


class Labeller:
    """A graph without learned costs has no model of beats, so all of its labels are Q."""

    def __init__(self, graph: Graph, fs: float, keeps: bool) -> None:
        self.model = weights.load(weights.beside(graph.costs, "kinds"), KINDS_MODEL) if graph.costs else None
        self._delay = int(_DELAY_S * fs - 1e-9) if graph.costs else 0
        self.keeps = keeps  # its labels, until they are read
        self._waiting: deque[tuple[Beat, float, bool]] = deque()  # as `take` got them
        self._unread = bytearray()
        self.due_at: float = math.inf
        #: Training sets this to a list, which gets what the network read for each beat.
        self.features: list[Array] | None = None
        self.start(1)

    def start(self, n_leads: int) -> None:
        self.history, self.morphologies = np.zeros(1, HISTORY), np.zeros(n_leads, MORPHOLOGY)
        self._last_kind, self._last_rr, self._pace = UNKNOWN, 0.0, 0.0

    def take(self, beat: Beat, clutter: float, is_steady: bool) -> None:
        """Only if the stream `is_steady` can the beat's interval be normal."""
        self._waiting.append((beat, clutter, is_steady))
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
        (beat, clutter, is_steady), waiting = self._waiting.popleft(), self._waiting
        kind, confidence, is_true = UNKNOWN, 0.0, 0.0
        if isinstance(engine, LearnedEngine) and self.model is not None:
            after = waiting[0][0].position if waiting and waiting[0][0].decided_at <= now else math.nan
            about = beat.position - origin, after - origin, beat.confidence, clutter, now - origin
            kind, confidence, is_true = classify(self.history, self.morphologies, engine.stream, self.model, *about)
        if self.features is not None:
            self.features.append(self.history["features"][0].copy())
        rr = beat.rr or 0.0
        is_normal = self._keeps_pace(rr, kind == self._last_kind == NORMAL) and is_steady and is_true > _TRUE_INTERVAL
        if self.keeps:
            self._unread += _PACKED.pack(beat.sample, kind, rr * is_normal, confidence, now)
        self._last_kind, self._last_rr = kind, rr
        self._set_due()

    def _keeps_pace(self, rr: float, between_normal_beats: bool) -> bool:
        """The network soon takes a run of blocked beats for a slow heart, so the last normal interval is kept too."""
        if not self._pace and abs(rr - self._last_rr) < _ALIKE * min(rr, self._last_rr):
            self._pace = rr
        keeps = between_normal_beats and 0 < rr < _PAUSE * self._pace
        self._pace = rr if keeps else min(self._pace * (_FORGETTING if rr else _FORGETTING_IN_A_GAP), _SLOWEST_PACE_S)
        return keeps

    def read(self) -> list[Label]:
        unread, self._unread = self._unread, bytearray()
        return [
            Label(sample, cast(Kind, KINDS[kind]), nn or None, confidence, decided_at)
            for sample, kind, nn, confidence, decided_at in _PACKED.iter_unpack(unread)
        ]

    def arrays(self) -> dict[str, Array]:
        return {"beat_history": self.history, "morphologies": self.morphologies}

    def save(self) -> dict[str, Any]:
        waiting = [(astuple(beat), *rest) for beat, *rest in self._waiting]
        unread = list(_PACKED.iter_unpack(self._unread[-_PACKED.size * _MOST_SAVED :]))
        last = {"last_kind": self._last_kind, "last_rr": self._last_rr, "pace": self._pace}
        return {"keeps": self.keeps, "waiting": waiting, "unread": unread, **last}

    def restore(self, saved: dict[str, Any], arrays: dict[str, Array]) -> None:
        for beat, clutter, is_steady in saved["waiting"]:
            self.take(Beat(*beat), clutter, is_steady)
        self._unread += b"".join(_PACKED.pack(*label) for label in saved["unread"])
        self._last_kind, self._last_rr, self._pace = saved["last_kind"], saved["last_rr"], saved["pace"]
        for name, array in self.arrays().items():
            snapshot.copy_fields(array, arrays.get(name, array))  # an old detector may have told no kinds
