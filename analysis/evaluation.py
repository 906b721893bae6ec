"""Scores the detector on labelled recordings: each one, all together, and by kind of beat."""

import math
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from beatgraph.analysis.detect import Progress
from beatgraph.analysis.records import Labelled
from beatgraph.analysis.scoring import Confusion, Score, confusion, score, score_of_kind
from beatgraph.device.errors import UserError
from beatgraph.device.pipeline.warmup import ready_graph
from beatgraph.device.settings import Settings
from beatgraph.device.threads import n_cores
from beatgraph.stream import Detector
from beatgraph.stream.arrays import Array

COLUMNS = {
    "beats": "beats",
    "missed": "missed",
    "false": "false",
    "sensitivity": "Se",
    "ppv": "PPV",
    "f1": "F1",
    "error_rate": "error rate",
    "timing_error_ms": "timing ms",
    "mean_delay_ms": "delay ms",
    "max_delay_ms": "max delay ms",
}


def _figures(result: Score, delays_s: Array) -> dict[str, Any]:
    values = [
        result.hits + result.missed,
        result.missed,
        result.false,
        result.sensitivity,
        result.ppv,
        result.f1,
        result.error_rate,
    ]
    values += [1000 * np.median(np.abs(result.errors_s)) if len(result.errors_s) else math.nan]
    values += [1000 * delays_s.mean(), 1000 * delays_s.max()] if len(delays_s) else [math.nan] * 2
    return {key: None if math.isnan(value) else value for key, value in zip(COLUMNS, values, strict=True)}


def evaluate(
    readers: list[Callable[[], Labelled]], settings: Settings, window_s: float, progress: Progress
) -> tuple[dict[str, Any], Confusion]:
    graph = ready_graph(settings)

    def judge(record: Labelled) -> tuple[str, Score, Array, Confusion]:
        try:
            detector = Detector(record.fs, graph, settings.max_delay, settings.species)
        except ValueError as problem:
            raise UserError(f"{record.name}: {problem}") from None
        beats = detector.push(record.signal) + detector.flush()
        found, decided = np.array([(beat.sample, beat.decided_at) for beat in beats], int).reshape(-1, 2).T
        return (
            record.name,
            score(record.labels.beats, found, record.fs, record.labels.scored, window_s),
            (decided - found) / record.fs,
            confusion(record.labels, found, [label.kind for label in detector.labels()], window_s * record.fs),
        )

    results: list[tuple[str, Score, Array, Confusion]] = []
    with progress("scoring") as show, ThreadPoolExecutor(n_cores()) as pool:
        for first in range(0, len(readers), n_cores()):  # only as many records in memory as there are cores
            results += pool.map(judge, [read() for read in readers[first : first + n_cores()]])
            show(len(results) / len(readers))
    rows = [{"record": name} | _figures(result, delays) for name, result, delays, _ in results]
    total = _figures(
        sum((result for _, result, _, _ in results), Score()), np.concatenate([d for _, _, d, _ in results])
    )
    counts: Confusion = sum((each for *_, each in results), Counter())
    kinds = {kind: _figures(score_of_kind(counts, kind), np.zeros(0)) for kind in "NSVP"}
    kinds = {kind: {key: figures[key] for key in list(COLUMNS)[:6]} for kind, figures in kinds.items()}
    return {"version": 1, "records": rows, "total": total, "kinds": kinds}, counts
