"""Trying again, with a growing pause."""

import logging
import os
import random
import time

from beatgraph.device.errors import printable

log = logging.getLogger(__name__)
_FIRST_S, _LONGEST_S, _REMIND_S = 0.2, 5.0, 60.0
#: What stands for a cause until a first try has ended.
NOT_REACHED = "it has not been reached yet"


class Backoff:
    def __init__(self, what: str) -> None:
        self._what, self._pause_s = what, _FIRST_S
        #: Why the last try failed; empty after one that did not.
        self.cause = ""
        self._said: tuple[str, float] | None = None

    def failed(self, cause: object) -> float:
        """Say so, unless that was just said, and return the seconds to wait."""
        if isinstance(cause, OSError) and cause.errno and str(cause.strerror).startswith("Connect call failed"):
            cause = OSError(cause.errno, os.strerror(cause.errno))  # asyncio leaves out why
        text, now = printable(str(cause) or type(cause).__name__, 400), time.monotonic()
        self.cause = text
        if self._said is None or self._said[0] != text or now > self._said[1] + _REMIND_S:
            log.warning("%s: %s; still trying", printable(self._what), text)
            self._said = text, now
        pause_s, self._pause_s = self._pause_s, min(1.6 * self._pause_s, _LONGEST_S)
        return pause_s * random.uniform(0.8, 1)  # so that many gateways do not all come back at once

    def succeeded(self, news: str, for_good: bool = True) -> None:
        """If it is not known to be `for_good`, the pause goes on growing, and the same cause is not said again."""
        self.cause = ""
        if for_good:
            log.info("%s: %s", printable(self._what), printable(news))
            self._pause_s, self._said = _FIRST_S, None

    def hurry(self) -> None:
        self._pause_s = _FIRST_S
