"""Gives each beat its label, once the signal after it has been seen."""

import math
import struct
import sys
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
_LONGEST_PUSH_S = 4.0  # with the longest wait for a beat, this is as far back as the engine's rings reach
_TRUE_INTERVAL = 0.8  # one early beat left in spoils RMSSD, and a normal one left out hardly does
# Unread labels are packed, since a program that wants none never reads them.
_PACKED = struct.Struct("<qBdfq")
_MOST_UNREAD, _MOST_SAVED, _MOST_BEATS_A_DELAY = 2**16, 256, 4


class Labeller:
    """A graph without learned costs has no model of beats, so all of its labels are Q."""

    def __init__(self, graph: Graph, fs: float, model: Array | None = None) -> None:
        if model is None and graph.costs:
            model = weights.load(weights.beside(graph.costs, "kinds"), KINDS_MODEL)
        self._model, self._delay = model, int(_DELAY_S * fs - 1e-9) if graph.costs else 0
        self.longest_push = int(_LONGEST_PUSH_S * fs) if graph.costs else sys.maxsize
        self._waiting: deque[tuple[Beat, float]] = deque()  # with their clutter
        self._unread = bytearray()
        self.due_at: float = math.inf
        #: Training sets this to a list, which gets what the network read for each beat.
        self.features: list[Array] | None = None
        self.start(1)

    def start(self, n_leads: int) -> None:
        self._history, self._morphologies = np.zeros(1, HISTORY), np.zeros(n_leads, MORPHOLOGY)
        self._last_kind = UNKNOWN

    def take(self, beat: Beat, clutter: float) -> None:
        self._waiting.append((beat, clutter))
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
        self.start(len(self._morphologies))

    def _label_first(self, engine: Engine, origin: int, now: int) -> None:
        (beat, clutter), waiting = self._waiting.popleft(), self._waiting
        kind, confidence, is_true = UNKNOWN, 0.0, 0.0
        if isinstance(engine, LearnedEngine) and self._model is not None:
            after = waiting[0][0].position if waiting and waiting[0][0].decided_at <= now else math.nan
            about = beat.position - origin, after - origin, beat.confidence, clutter, now - origin
            kind, confidence, is_true = classify(self._history, self._morphologies, engine.stream, self._model, *about)
        if self.features is not None:
            self.features.append(self._history["features"][0].copy())
        nn = beat.rr if beat.rr and kind == self._last_kind == NORMAL and is_true > _TRUE_INTERVAL else 0.0
        self._unread += _PACKED.pack(beat.sample, kind, nn, confidence, now)
        self._last_kind = kind
        self._set_due()

    def read(self) -> list[Label]:
        unread, self._unread = self._unread, bytearray()
        return [
            Label(sample, cast(Kind, KINDS[kind]), nn or None, confidence, decided_at)
            for sample, kind, nn, confidence, decided_at in _PACKED.iter_unpack(unread)
        ]

    def arrays(self) -> dict[str, Array]:
        return {"beat_history": self._history, "morphologies": self._morphologies}

    def save(self) -> dict[str, Any]:
        waiting = [(astuple(beat), clutter) for beat, clutter in self._waiting]
        unread = list(_PACKED.iter_unpack(self._unread[-_PACKED.size * _MOST_SAVED :]))
        return {"waiting": waiting, "unread": unread, "last_kind": self._last_kind}

    def restore(self, saved: dict[str, Any], arrays: dict[str, Array]) -> None:
        for beat, clutter in saved["waiting"]:
            self.take(Beat(*beat), clutter)
        self._unread += b"".join(_PACKED.pack(*label) for label in saved["unread"])
        self._last_kind = saved["last_kind"]
        for name, array in self.arrays().items():
            snapshot.copy_fields(array, arrays[name])
