"""A detector's state as bytes: a NumPy .npz of its arrays and a JSON text, with a version and no pickle."""

import io
import json
import math
import zipfile
from typing import Any

import numpy as np
from numpy.lib import recfunctions

from beatgraph.kernels.kinds.state import HISTORY, MORPHOLOGY, UNKNOWN
from beatgraph.kernels.leads.state import PANEL
from beatgraph.kernels.learned.state import CHECK_TICKS, STREAM
from beatgraph.kernels.trust.state import TRUST
from beatgraph.stream.arrays import Array

VERSION = 6
_RENAMED_IN_PANEL = {"trust": "agreement", "pilot": "cleanest", "backing": "proposal_chance", "said": "features"}


def dumps(values: dict[str, Any], arrays: dict[str, Array]) -> bytes:
    file, text = io.BytesIO(), json.dumps({"version": VERSION, "arrays": sorted(arrays), **values}).encode()
    np.savez_compressed(file, allow_pickle=False, values=np.frombuffer(text, np.uint8), **arrays)
    return file.getvalue()


def loads(content: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:  # NumPy would parse a member before it is checked
            if archive.testzip():
                raise ValueError
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            arrays = dict(stored)
        values = json.loads(arrays.pop("values").tobytes())
        version = values["version"]
        if set(values.get("arrays", ())) - set(arrays):  # a zip's directory has no checksum
            raise ValueError
    except Exception:  # zipfile and NumPy meet damage with whatever comes first
        raise ValueError("this is not a beatgraph snapshot, or it is damaged") from None
    if version not in range(1, VERSION + 1):
        raise ValueError(f"this snapshot is version {version}, and this beatgraph reads up to version {VERSION}")
    try:
        migrations = _from_version_1, _from_version_2, _from_version_3, _from_version_4, _from_version_5
        for migrate in migrations[int(version) - 1 :]:
            values, arrays = migrate(values, arrays)
    except (KeyError, ValueError, IndexError, TypeError):
        raise ValueError("this snapshot's arrays do not fit its graph") from None
    return values, arrays


def _from_version_1(values: dict[str, Any], arrays: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The learned engine's state means nothing to this model. In its place come its last samples, as `replay`."""
    if "raw" in arrays:
        state, ring = arrays["stream"][0], arrays["raw"]
        n_samples, smoother = state["n_samples"], state["smoother"]
        replay = ring[np.arange(max(n_samples - len(ring), 0), n_samples) % len(ring)] + smoother["offset"]
        replay[max(len(replay) - smoother["n_missing"], 0) :] = np.nan
        arrays = {"replay": replay}
    else:
        trail, nodes = arrays["trail"], arrays["nodes"]
        arrays["trail"] = recfunctions.append_fields(trail, "last_due", trail["now"] + trail["delay"], usemask=False)
        nodes["mark"] = 0
        arrays["nodes"] = recfunctions.append_fields(nodes, "next", nodes["mark"], usemask=False)
        if "settings" in arrays:
            arrays["settings"] = recfunctions.drop_fields(arrays["settings"], "last_due")
            arrays["segments"] = _by_start(arrays["segments"], int(trail["now"][0]), arrays["cost"].shape[1])
    return values | {"species": "human", "owed": [], "n_leads": 1, "labels": {}}, arrays


def _from_version_2(values: dict[str, Any], arrays: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    """All that it had learned is kept. No review has confirmed any of it, so one soon follows."""
    if "stream" in arrays:
        old, new = arrays["stream"], np.zeros(len(arrays["stream"]), STREAM)
        _copy_shared_fields(new, old)
        new["kept"]["n_examined"], new["templates"]["swing"] = old["kept"]["n_reviewed"], old["templates"]["size"]
        new["review"]["check_at"] = -(-old["track"]["n_ticks"] // CHECK_TICKS) * CHECK_TICKS
        arrays["stream"] = new
    if "teller" in arrays:
        arrays["beat_history"], arrays["morphologies"] = np.zeros(1, HISTORY), arrays["looks"]
        _copy_shared_fields(arrays["beat_history"], arrays["teller"])
    return values, arrays


def _from_version_3(values: dict[str, Any], arrays: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    """There was no judge, rate or rhythm yet. They start at the next beat."""
    quality = values["quality"]
    labels: dict[str, Any] = {"waiting": [], "unread": [], "last_kind": UNKNOWN} | (values["labels"] or {})
    quality |= {"rhythm": None, "heart_rate": None, "intervals": [], "uncounted_s": 0.0, "n_beats": 0}
    labels["waiting"] = [(*each, quality["state"] == "good") for each in labels["waiting"]]
    labels |= {"keeps": values["labels"] is not None, "last_rr": 0.0, "pace": 60.0 * bool(values["labels"])}
    return values | {"labels": labels}, arrays | {"doubt": np.array([float(quality["doubt"])])}


def _from_version_4(values: dict[str, Any], arrays: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The judge's own last review becomes the detector's. A heart's habits are learned from the next beat on."""
    old = dict(arrays)
    for name, kind in {"stream": STREAM, "trust": TRUST, "beat_history": HISTORY}.items():
        if name in old:
            arrays[name] = np.zeros(len(old[name]), kind)
            _copy_shared_fields(arrays[name], old[name])
    if "stream" in old:
        arrays["stream"]["templates"]["widest"] = np.inf
    if "trust" in old and "stream" in old:
        for name, old_name in (("tick", "reviewed_at"), ("odds", "odds"), ("signs", "signs")):
            arrays["stream"]["review"]["findings"][name] = old["trust"][old_name]
    if "panel" in old:
        arrays["panel"] = np.zeros(1, PANEL)
        for name in old["panel"].dtype.names or ():
            _copy_shared_fields(arrays["panel"][_RENAMED_IN_PANEL.get(name, name)], old["panel"][name])
    labels = values["labels"]
    labels["waiting"] = [(*each, 0.0) for each in labels["waiting"]]
    labels["normal"] = {name: labels[name] for name in ("last_kind", "last_rr", "pace")}
    return values | {"weights": None}, arrays


def _from_version_5(values: dict[str, Any], arrays: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    """There was no early commit. It starts at the next tick, and gives beats once a few of its matches were right.

    Beats were marked at their place.
    """
    for name, kind in {"stream": STREAM, "trust": TRUST, "beat_history": HISTORY, "morphologies": MORPHOLOGY}.items():
        if name in arrays:
            old, arrays[name] = arrays[name], np.zeros(len(arrays[name]), kind)
            _copy_shared_fields(arrays[name], old)
    if "stream" in arrays:
        stream = arrays["stream"]
        stream["early"]["next_tick"] = stream["track"]["n_ticks"]
        stream["recent"]["mark"] = stream["recent"]["place"]
        stream["templates"]["mark"] = stream["templates"]["point"]
        stream["templates"]["mark_sign"] = stream["templates"]["sign"]
    return values | {"verdict": (0.0, 0.0, math.nan), "unjudged": None}, arrays


def _copy_shared_fields(target: Array, stored: Array) -> None:
    """Those that have grown or been renamed are scratch."""
    for name in set(target.dtype.names or ()) & set(stored.dtype.names or ()):
        _copy_shared_fields(target[name], stored[name])
    if not target.dtype.names and target.shape == stored.shape:
        target[...] = stored


def _by_start(by_duration: Array, now: int, ring: int) -> Array:
    """A morph graph's open segments, from a record for each duration to rows of rings."""
    rows, durations = np.full((7, ring), float(ring)), np.arange(1, min(len(by_duration), now + 1))
    fields = [by_duration[name][durations] for name in ("before", "first", "highest", "lowest", "total", "fit")]
    rows[:, (now - durations) % ring] = *fields, durations
    return rows


def copy_fields(target: Array, stored: Array) -> None:
    """Copy by field name, so that a snapshot does not depend on how records are laid out in memory."""
    if target.shape != stored.shape or set(target.dtype.names or ()) != set(stored.dtype.names or ()):
        raise ValueError("this snapshot's arrays do not fit its graph")
    for name in target.dtype.names or ():
        copy_fields(target[name], stored[name])
    if not target.dtype.names:
        target[...] = stored
