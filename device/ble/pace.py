"""A strap's true rate, from its stamps. Polar gives the H10's as 128 to 131 Hz."""

import itertools

from beatgraph.device.ble.strap import Frame

_MEASURED_OVER_S = 1.5
_MOST_OFF, _AS_STATED = 0.04, 0.001  # of the nominal rate: further off, a frame was lost; nearer, it is that rate


class Pace:
    """Holds a strap's first frames, with their arrivals, until they show its rate."""

    def __init__(self) -> None:
        self.fs: float | None = None
        self._held: list[tuple[Frame, float]] = []

    def take(self, frame: Frame, arrival: float, nominal: float) -> list[tuple[Frame, float]]:
        self._held.append((frame, arrival))
        if not self.fs:
            steps = [
                (len(b.samples), b.end_s(nominal) - a.end_s(nominal))
                for (a, _), (b, _) in itertools.pairwise(self._held)
            ]
            whole = [(n, seconds) for n, seconds in steps if abs(seconds * nominal / n - 1) < _MOST_OFF]
            if sum(n for n, _ in whole) > _MEASURED_OVER_S * nominal:
                fs = sum(n for n, _ in whole) / sum(seconds for _, seconds in whole)
                self.fs = nominal if abs(fs / nominal - 1) < _AS_STATED else round(fs, 2)
            elif sum(n for n, _ in steps) > 3 * _MEASURED_OVER_S * nominal:
                self.fs = nominal
        held, self._held = (self._held, []) if self.fs else ([], self._held)
        return held
