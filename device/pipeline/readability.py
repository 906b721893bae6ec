"""How much of a stream cannot be read, and saying so once."""

import logging

from beatgraph.device.errors import printable
from beatgraph.stream.quality import ABSENT_AFTER_S

log = logging.getLogger(__name__)
# Worth a word is most of a stream, once it has lasted a while; and at its end a smaller share, if that is long.
_MOST, _JUDGED_AFTER_S, _MUCH, _LONG_S = 0.5, 20.0, 0.25, 10.0


class Readability:
    """Counts the seconds of signal whose state was not `good`."""

    def __init__(self, stream: str) -> None:
        self._name, self._said = printable(stream), False
        self.unreadable_s = self._total_s = 0.0
        self.missing_s = 0.0  # in gaps, which are no part of the signal
        self._until_s, self._is_good = 0.0, True  # the run's time that has been counted

    def begin(self, start_s: float) -> None:
        self._until_s, self._is_good = start_s, True

    def change(self, time_s: float, state: str) -> None:
        self.pass_time(time_s)
        self.unreadable_s += ABSENT_AFTER_S * (self._is_good and state == "absent")  # it took that long to tell
        self._is_good = state == "good"

    def pass_time(self, time_s: float) -> None:
        passed_s, self._until_s = max(time_s - self._until_s, 0.0), max(time_s, self._until_s)
        self._total_s += passed_s
        self.unreadable_s += passed_s * (not self._is_good)

    def judge(self, ended: bool) -> None:
        unreadable_s, total_s = self.unreadable_s - self.missing_s, self._total_s - self.missing_s
        most = _MUCH if ended and unreadable_s > _LONG_S else _MOST
        if unreadable_s > most * total_s > 0 and (ended or total_s > _JUDGED_AFTER_S) and not self._said:
            self._said, share = True, min(100 * unreadable_s / total_s, 100)
            said = "%s: %.0f%% of the signal%s is unreadable, or no ECG; check the electrodes, --channel and --fs"
            log.warning(said, self._name, share, "" if ended else " so far")
