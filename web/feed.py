"""What the page is sent: the gateway's state, a tile for each stream, and the detail and past of one."""

import base64
import functools
import math
import re
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from beatgraph.device.gateway.live import STATE_WORDS, TRACE_S, LiveView, StreamView
from beatgraph.stream.arrays import Array

_TRACE_POINTS = 2000
_SMALL_S, _SMALL_POINTS = 3.0, 120
#: In each unit that a file or a strap may name.
MILLIVOLT = {"V": 1e-3, "mV": 1.0, "uV": 1e3, "µV": 1e3, "μV": 1e3}
_ROOM_ABOVE_NOISE = 5.0  # with no unit and no beat yet, nothing says how large a signal is


@functools.lru_cache(maxsize=8192)
def _in_natural_order(name: str) -> tuple[list[Any], str]:
    """bed2 before bed10."""
    return [int(part) if i % 2 else part.casefold() for i, part in enumerate(re.split(r"([0-9]+)", name))], name


def plain(values: Array) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def encoded(samples: Array) -> str:
    """As a JSON list, two minutes of them would hold up live beats."""
    return base64.b64encode(np.clip(samples, -1e30, 1e30).astype("<f4").tobytes()).decode()


def absent_tile(name: str, quiet_s: float) -> dict[str, Any]:
    """Of a stream that the gateway no longer holds."""
    return _tile(name, StreamView(state="silent", heard_at=time.monotonic() - quiet_s))


def _tile(name: str, view: StreamView) -> dict[str, Any]:
    return {
        "name": name,
        "state": view.state,
        "words": STATE_WORDS.get(view.state, view.state),
        "rhythm": view.rhythm,
        "rate": view.heart_rate,
        "delay": view.delay_s,
        "gaps": view.gaps,
        "age": round(time.monotonic() - view.heard_at, 1),
        "battery": view.battery,
        "ecg": view.has_ecg,
    }


def _thinned(view: StreamView, seconds: float, n_points: int) -> dict[str, Any]:
    """As shares of a `height` that suits its complexes. Of each group of samples it keeps the one furthest out."""
    samples = view.trace(seconds)
    step = max(len(samples) // n_points, 1)
    samples = samples[len(samples) % step :].reshape(-1, step)
    known = samples[np.isfinite(samples)]
    middle, size = (np.median(known), float(np.ptp(known))) if len(known) else (0.0, 0.0)
    height = max(size, view.height or MILLIVOLT.get(view.unit) or _ROOM_ABOVE_NOISE * size) or 1.0
    furthest = np.abs(np.nan_to_num(samples - middle)).argmax(axis=1, keepdims=True)
    shares = (np.take_along_axis(samples, furthest, axis=1)[:, 0] - middle) / height
    return {"trace": plain(shares.round(3)), "step": step / view.fs, "height": height, "unit": view.unit}


def _ago(view: StreamView, sample: int) -> float:
    """Seconds from the newest sample."""
    return round((sample - view.end + 1) / view.fs, 4)


def _detail(name: str, view: StreamView) -> dict[str, Any]:
    ago = functools.partial(_ago, view)
    return {
        "name": name,
        **_thinned(view, TRACE_S, _TRACE_POINTS),
        "kept": round(view.n_kept / view.fs),
        "beats": [[ago(beat.sample), beat.rr] for beat in view.beats],
        "kinds": [beat.kind for beat in view.beats],
        "waves": [[w["wave"], ago(w["onset"]), ago(w["offset"])] for w in view.waves if ago(w["offset"]) > -TRACE_S],
        "rmssd": view.figures["rmssd"],
        "dfa_a1": view.figures["dfa_a1"],
        "spans": [view.summary.get("rmssd_seconds"), view.summary.get("dfa_seconds")],
        "tile": _tile(name, view),
    }


def snapshot(live: LiveView, chosen: str | None, with_tiles: bool) -> dict[str, Any]:
    names = sorted(live.streams, key=_in_natural_order) if with_tiles or not chosen else []
    shown = chosen if chosen in live.streams else None if chosen else next(iter(names), None)
    return ({"tiles": [_tile(name, live.streams[name]) for name in names]} if with_tiles else {}) | {
        "streams": len(live.streams),
        "detail": None if shown is None else _detail(shown, live.streams[shown]),
    }


def in_order(items: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(items, key=lambda item: _in_natural_order(item["name"]))


def joined(snapshots: list[dict[str, Any]]) -> dict[str, Any]:
    """Of a cluster's workers."""
    if len(snapshots) == 1:
        return snapshots[0]

    tiles = in_order(tile for each in snapshots for tile in each.get("tiles", ()))
    return ({"tiles": tiles} if all("tiles" in each for each in snapshots) else {}) | {
        "streams": sum(each["streams"] for each in snapshots),
        "detail": next(iter(in_order(each["detail"] for each in snapshots if each["detail"])), None),
    }


def of_streams(live: LiveView, what: Callable[[StreamView], Any], names: list[str]) -> dict[str, Any]:
    return {name: what(live.streams[name]) for name in names if name in live.streams}


def gauges(live: LiveView) -> dict[str, dict[str, Any]]:
    return {
        name: view.figures | {"state": view.state, "rhythm": view.rhythm, "battery": view.battery}
        for name, view in live.streams.items()
    }


def roll_call(live: LiveView) -> dict[str, float]:
    """For how many seconds each has been quiet. One that has been released is named once."""
    heard, live.released = live.released | {name: view.heard_at for name, view in live.streams.items()}, {}
    return {name: time.monotonic() - heard_at for name, heard_at in heard.items()}


def small_trace(view: StreamView) -> dict[str, Any]:
    return _thinned(view, _SMALL_S, _SMALL_POINTS)


def trend(view: StreamView) -> list[list[float | None]]:
    """Seconds from the newest sample, heart rate, and RMSSD."""
    return [plain(column) for column in (view.trend.rows - [view.time, 0, 0]).round(1).T]


def past(view: StreamView) -> dict[str, Any]:
    """All that is kept of it, in its own unit."""
    return {
        "fs": view.fs,
        "end": view.end,
        "time": view.time,
        "samples": encoded(view.trace(view.n_kept / view.fs)),
        "beats": [
            [beat.sample, beat.time, beat.rr, beat.kind, beat.nn]
            for beat in view.beats
            if beat.sample >= view.end - view.n_kept or not view.has_ecg
        ],
    }
