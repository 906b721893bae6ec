"""Some files also hold the device's own heart rate. If ours differs, the sampling rate is probably wrong."""

import logging
import re

import numpy as np

from beatgraph.device.files.tables.roles import Column, Roles
from beatgraph.stream import find_beats
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_HEART_RATE = re.compile(r"\W*(hr|bpm|heart.?rate|pulse.?rate)([ _]bpm|\s*[\[(].*)?\W*", re.IGNORECASE)
_FEWEST, _MOST_APART = 5, 0.15


def _stated(roles: Roles, signal: Column) -> Array:
    """Give the rates in a column of that name, or in rows of that type."""
    named = [field.values for field in roles.table.fields if _HEART_RATE.fullmatch(field.name)]
    for kind in roles.having("type"):
        is_a_rate = np.isin(kind.field.texts, list(filter(_HEART_RATE.fullmatch, set(kind.field.texts))))
        named.append(signal.field.values[is_a_rate])
    return np.asarray(named[0][named[0] > 0]) if named else np.zeros(0)


def check_own_rate(roles: Roles, signal: Column, samples: Array, fs: float) -> None:
    """Warn if the two rates differ. `samples` are those of the table's first rows, or more."""
    place, species = roles.table.place, roles.settings.species
    if len(stated := _stated(roles, signal)) < _FEWEST:
        return
    try:
        intervals = np.diff(find_beats(np.ascontiguousarray(samples[: signal.field.n_rows]), fs, species=species))
    except ValueError:
        return
    if len(intervals) >= _FEWEST:
        theirs, ours = np.median(stated), 60 * fs / np.array([np.median(intervals), intervals.mean()])
        if (np.abs(ours / theirs - 1) > _MOST_APART).all():
            said = "%s: at %g Hz its beats come at %.0f bpm, but its own heart rate says %.0f; "
            log.warning(
                said + "if its times are wrong, give the true rate, about --fs %.0f",
                place,
                fs,
                ours[0],
                theirs,
                fs * theirs / ours[0],
            )
