"""The stage that steers a timeline by each chunk. A backlog without stamps is held until its end shows its time."""

import math
from collections.abc import Iterable, Iterator

from beatgraph.device.timing.continuity import Counts, Placed
from beatgraph.device.timing.timeline import SILENCE_S, TOO_EARLY_S, Timeline

_BACKLOG_ENDS_S, _LONGEST_HOLD_S, _MOST_HELD = 0.3, 10.0, 2**21


class Clock:
    def __init__(self, fs: float, counts: Counts) -> None:
        self._fs, self._counts, self.timeline = fs, counts, Timeline(fs)
        self.held: list[Placed] = []
        self._least_lag = self._hold_until = math.inf

    def take(self, placed: Placed) -> Iterable[Placed]:
        afresh = placed.after == "restart" or (self.held and placed.t is not None)
        return self._take_after_release(placed) if afresh else self._steer(placed)

    def _steer(self, placed: Placed) -> Iterable[Placed]:
        timeline, (samples, start, after, t, arrival, _) = self.timeline, placed
        if t is not None:
            if after == "jump" or timeline.by_arrival or not timeline.lines:
                timeline.draw(start, start, t, by_arrival=False)
            else:
                timeline.stamp(start, t)
        elif arrival is None or (timeline.lines and not timeline.by_arrival):
            if not timeline.lines:
                timeline.draw(0, 0, 0.0)
        elif self.held or not timeline.lines or not timeline.expects(start + len(samples) - 1, arrival):
            return self._hold(placed)
        else:
            timeline.not_after(start, start + len(samples) - 1, arrival)
        return (placed,)

    def _take_after_release(self, placed: Placed) -> Iterator[Placed]:
        yield from self.release()
        if placed.after == "restart":
            self.timeline = Timeline(self._fs)
        yield from self._steer(placed)

    def _lag(self, placed: Placed) -> float:
        return (placed.arrival or 0) - (placed.end - 1) / self._fs

    def _lateness(self, placed: Placed) -> float:
        return self._lag(placed) - self.timeline.lag_at(placed.end - 1)

    def _hold(self, placed: Placed) -> Iterator[Placed]:
        assert placed.arrival is not None
        first, lag = (self.held or [placed])[0], self._lag(placed)
        if self.held and lag > self._least_lag + SILENCE_S:
            yield from self.release()
            first = placed
        if not self.held or lag < self._least_lag - _BACKLOG_ENDS_S:  # samples still come faster than they are taken
            self._least_lag, self._hold_until = lag, placed.arrival + _BACKLOG_ENDS_S
        self.held.append(placed)
        too_much = placed.end - first.start > _MOST_HELD or placed.arrival - (first.arrival or 0) > _LONGEST_HOLD_S
        if placed.arrival >= self._hold_until or too_much:
            yield from self.release()

    def release(self) -> Iterator[Placed]:
        held, timeline, self.held = self.held, self.timeline, []
        if not held:
            return
        first, soonest = held[0], min(held, key=self._lag)
        late_s = self._lateness(soonest) if timeline.lines else -math.inf
        if late_s >= SILENCE_S and first.after == "previous" and not first.numbered:
            self._counts.gaps += 1
            self._counts.missing_s += late_s
            held[0] = first._replace(after="jump")
        if -TOO_EARLY_S < late_s < SILENCE_S:
            timeline.not_after(first.start, soonest.end - 1, soonest.arrival or 0)
        else:
            timeline.draw(first.start, soonest.end - 1, soonest.arrival or 0, by_arrival=True)
        yield from held
