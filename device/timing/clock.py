"""The stage that steers a timeline by each chunk. A backlog without stamps is held until its end shows its time."""

import math
from collections.abc import Iterable, Iterator

from beatgraph.device.timing.continuity import After, Counts, Placed
from beatgraph.device.timing.timeline import SILENCE_S, TOO_EARLY_S, Timeline

_BACKLOG_ENDS_S, _LONGEST_HOLD_S, _MOST_HELD = 0.3, 10.0, 2**21
_MOST_DOUBT_S = 120.0  # about the time of samples; a sender that is later than this has paused


class Clock:
    def __init__(self, fs: float, counts: Counts) -> None:
        self._fs, self._counts, self.timeline = fs, counts, Timeline(fs)
        self.held: list[Placed] = []
        self._least_lag = self._hold_until = math.inf
        self._queued_s = 0.0
        self._after_drop: After | None = None  # how the next samples follow those from before a dropped backlog

    def take(self, placed: Placed, queued_s: float = 0.0) -> Iterable[Placed]:
        """The chunk may have waited for up to `queued_s` at a broker."""
        self._queued_s = max(queued_s, self._queued_s) if self.held else queued_s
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
            yield from self.release(is_sender_live=not too_much)

    def release(self, is_sender_live: bool = False) -> Iterator[Placed]:
        """Date the held chunks, and give them. A backlog whose time cannot be told is dropped, and counted as late."""
        held, timeline, self.held = self.held, self.timeline, []
        if not held:
            return
        first, soonest = held[0], min(held, key=self._lag)
        late_s = self._lateness(soonest) if timeline.lines else -math.inf
        backlog_s = self._lag(first) - self._lag(soonest)
        if self._queued_s and backlog_s > SILENCE_S and not -TOO_EARLY_S < late_s < SILENCE_S:
            if late_s > 0 and first.numbered and first.after == "previous":  # it follows on from before we went away
                yield from held
                return
            if self._queued_s > backlog_s + _MOST_DOUBT_S and not (first.numbered and is_sender_live):
                self._counts.late += len(held)
                self._after_drop = "restart" if "restart" in (first.after, self._after_drop) else "jump"
                return
        has_paused = late_s >= (_MOST_DOUBT_S if first.numbered else SILENCE_S)
        if self._after_drop:
            held[0] = first._replace(after="restart" if first.after == "restart" else self._after_drop)
            self._after_drop = None
        elif has_paused and first.after == "previous":
            self._counts.gaps += 1
            self._counts.missing_s += late_s
            held[0] = first._replace(after="jump")
        if -TOO_EARLY_S < late_s < SILENCE_S:
            timeline.not_after(first.start, soonest.end - 1, soonest.arrival or 0)
        else:
            timeline.draw(first.start, soonest.end - 1, soonest.arrival or 0, by_arrival=True)
        yield from held
