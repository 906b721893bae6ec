"""Whether a strap is worn. One that is taken off goes on measuring until its cell is flat, unless it is stopped.

The standard heart rate service tells of skin contact, but newer H10 firmware leaves that out. A heart rate of zero
proves nothing, so then the strap is asked: its ECG is stopped for a minute, in which one that is off hangs up and
sleeps. One that stays is worn, and is not asked again for twice as long.
"""

import math

from beatgraph.device.ble.heart_rate import Measurement

_OFF_AFTER_S, _ASK_AFTER_S, _ASK_FOR_S = 10.0, 120.0, 60.0


class Wearing:
    def __init__(self) -> None:
        self._off_at = self._ask_at = math.inf
        self._patience_s = _ASK_AFTER_S

    def hear(self, measurement: Measurement, now: float) -> None:
        if measurement.has_contact is not None:
            self._off_at = math.inf if measurement.has_contact else min(self._off_at, now + _OFF_AFTER_S)
            self._ask_at = math.inf
        elif measurement.rate:
            self._off_at, self._ask_at, self._patience_s = math.inf, math.inf, _ASK_AFTER_S
        else:
            self._ask_at = min(self._ask_at, now + self._patience_s)

    def should_measure(self, now: float) -> bool:
        if now > self._ask_at + _ASK_FOR_S:
            self._ask_at, self._patience_s = math.inf, 2 * self._patience_s
        return now < min(self._off_at, self._ask_at)
