"""FIT, as Garmin's and other sports watches write it. Its `hrv` messages hold intervals, and have no stamps."""

import math
from datetime import datetime
from pathlib import Path

import numpy as np

from beatgraph.device.errors import UserError, need
from beatgraph.device.files.beats.given import Given, check_rate, of_intervals
from beatgraph.device.files.recording import date_of
from beatgraph.device.files.signals import reading

_MOST_TO_A_STAMP = 30  # intervals, on average. With more, they were not written among the records as they came


def is_fit(start: bytes) -> bool:
    return start[8:12] == b".FIT"


def read_fit(path: Path, species: str) -> Given:
    """Each interval takes the stamp of the next record or event, so that a pause of the timer is a gap."""
    fitdecode = need("fitdecode", "files", "reading FIT")
    rr, stamps = list[float](), list[float]()
    first_s = created_s = math.nan
    with reading(path, "FIT"), fitdecode.FitReader(path, error_handling=fitdecode.ErrorHandling.IGNORE) as frames:
        for frame in (each for each in frames if each.frame_type == fitdecode.FIT_FRAME_DATA):
            if frame.name == "hrv":
                rr += filter(None, np.ravel(np.array(frame.get_value("time", fallback=None), object)))
            elif frame.name == "file_id" and isinstance(at := frame.get_value("time_created", fallback=0), datetime):
                created_s = at.timestamp()
            elif frame.name in ("record", "event") and isinstance(
                at := frame.get_value("timestamp", fallback=0), datetime
            ):
                first_s = at.timestamp() if math.isnan(first_s) else first_s
                stamps += [at.timestamp() - first_s] * (len(rr) - len(stamps))
    if not rr:
        raise UserError("this FIT file holds no intervals; turn on the watch's logging of HRV, and wear a chest strap")
    check_rate(intervals := np.array(rr, float), species)
    is_stamped = len(set(stamps)) * _MOST_TO_A_STAMP >= len(rr) > _MOST_TO_A_STAMP
    times = np.r_[stamps, np.full(len(rr) - len(stamps), np.nan)] if is_stamped else None
    zero = date_of(created_s if math.isnan(first_s) else first_s)
    return of_intervals(intervals, times, zero=zero)._replace(format="FIT")
