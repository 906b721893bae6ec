"""Counts of what happened, and a log of problems that a flood of them cannot fill."""

import logging
import time
from collections import Counter

from beatgraph.device.errors import printable

log = logging.getLogger(__name__)

MEANINGS = {
    "packets": "Packets taken",
    "beats": "Beats found",
    "gaps": "Gaps in streams",
    "restarts": "Streams that started anew: a reboot, a reconnection or a new patient",
    "rejected": "Packets that could not be used",
    "repeated": "Packets dropped as repeats",
    "late": "Packets dropped as too late or misnumbered",
    "retained": "Retained MQTT messages passed over",
    "flooding": "Packets dropped because their stream sent more than could be kept",
    "over_limit": "Packets dropped because there were too many streams",
    "events_dropped": "Events that a sink never got",
    "events_refused": "Events that a sink refused",
    "unretained": "Status events that the broker could not retain",
    "sink_failures": "Times that a sink failed",
}
_NOT_LOSSES = ("packets", "beats", "gaps", "restarts", "sink_failures")
LOSSES = [name for name in MEANINGS if name not in _NOT_LOSSES]
_PERIOD_S, _EACH_ORIGIN, _ALL_ORIGINS = 60.0, 20, 200  # lines in a period


class Metrics:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter(dict.fromkeys(MEANINGS, 0))
        #: What is wrong now, beyond the source and the sinks, by what it is wrong with.
        self.standing: dict[str, str] = {}
        #: For each count, where the last one came from and why.
        self.causes: dict[str, str] = {}
        self._logged: Counter[str] = Counter()
        self._period_end = 0.0

    def problem(self, count: str, origin: str, cause: str, n: int = 1) -> None:
        self.counts[count] += n
        self.causes[count] = f"{printable(origin)}: {cause}"
        if time.monotonic() > self._period_end:
            self._logged.clear()
            self._period_end = time.monotonic() + _PERIOD_S
        if self._logged[origin] < _EACH_ORIGIN and self._logged.total() < _ALL_ORIGINS:
            self._logged[origin] += 1
            last = self._logged[origin] == _EACH_ORIGIN or self._logged.total() == _ALL_ORIGINS
            tail = "; more are only counted, for a minute" * last
            log.warning(
                "%s: %s (%d %s so far%s)", printable(origin), cause, self.counts[count], count.replace("_", " "), tail
            )

    def summary(self) -> str:
        losses = [f"{n} {name.replace('_', ' ')}" for name, n in self.counts.items() if n and name in LOSSES]
        return ", ".join([*(f"{self.counts[name]} {name}" for name in _NOT_LOSSES[:3]), *losses])
