"""The stage that drops repeated packets, and puts the others in order: a jitter buffer.

A packet that does not follow on is held for a moment. The one that does may be close behind, or the next may show that
it was only stamped late.
"""

from collections.abc import Iterable, Iterator
from zlib import crc32

from beatgraph.device.packet import Chunk
from beatgraph.device.stage import Saved
from beatgraph.device.timing.continuity import MOST_JITTER_S, TIME_JUMP_S, WRAP_WITHIN_S, Continuity, Counts, Placed

_HOLD_PACKETS, _HOLD_SIGNAL_S, _HOLD_WALL_S = 4, 0.5, 1.0
_STRAY_AFTER = 16  # packets in order, after which a held one is taken to have a wrong number
_REMEMBERED = 256  # packets, for spotting repeats


def _key_of(chunk: Chunk) -> int | None:
    """The same for a repeat; None where there can be none, or none can be told."""
    if chunk.in_order or (chunk.n is None and chunk.t is None and chunk.key is None):
        return None
    return hash((chunk.n or 0, chunk.t or 0.0, crc32(chunk.samples.data))) if chunk.key is None else chunk.key


class Order:
    def __init__(self, fs: float, counts: Counts) -> None:
        self.fs, self.counts, self._last = fs, counts, Continuity(fs, counts)
        self.seen: dict[int, None] = {}
        self.held: list[Chunk] = []
        self._passed_over = 0
        self._was_away = False

    def save(self) -> Saved:
        return self._last.save() | {"seen": self.seen}

    def restore(self, saved: Saved) -> None:
        self._last.restore(saved)
        self.seen = saved["seen"]

    def place(self, chunk: Chunk, was_away: bool = False) -> Iterable[Placed]:
        """If the sender or the gateway `was_away`, a chunk from the past that is no repeat is from another boot."""
        self._was_away = was_away
        if not len(chunk.samples) or self._is_repeat(chunk):
            return ()
        if self.held or self._last.jump(chunk):
            return self._sort_in(chunk)
        return (self._last.accept(chunk, 0),)

    def take_if_next(self, chunk: Chunk) -> bool:
        """Instead of `place`, when none is held. False, with nothing changed, unless it follows straight on."""
        key = _key_of(chunk)
        if key in self.seen or not self._last.accept_if_next(chunk):
            return False
        self._remember(key)
        return True

    def _sort_in(self, chunk: Chunk) -> Iterator[Placed]:
        if chunk.in_order and (chunk.n is not None or chunk.t is None or self._last.jump(chunk) < 0):
            yield from self.release()
            yield self._last.accept(chunk, self._last.jump(chunk))
        elif self._only_delayed(chunk):
            waiting, self.held = [*self.held, chunk], []
            yield from (self._last.accept(each, 0, forgiven=True) for each in waiting)
        elif self._last.follows(chunk) and not (chunk.in_order and self.held):
            yield self._last.accept(chunk, self._last.jump(chunk))
            self._passed_over += bool(self.held)
        else:
            self.held.append(chunk)
        while self.held:
            follower = next(filter(self._last.follows, self.held[:1] if chunk.in_order else self.held), None)
            if follower:
                self.held.remove(follower)
                yield self._last.accept(follower, self._last.jump(follower))
            elif self._waited_enough(chunk):
                yield from self._give_up()
            else:
                break
        if self._passed_over > _STRAY_AFTER or not self.held:
            self.counts.late += len(self.held)
            self.held, self._passed_over = [], 0

    def release(self) -> Iterator[Placed]:
        """Stop waiting for the packets that the held ones should follow."""
        while self.held:
            yield from self._give_up()
        self._passed_over = 0

    def _is_repeat(self, chunk: Chunk) -> bool:
        if (key := _key_of(chunk)) in self.seen:
            self.counts.repeated += 1
            return True
        self._remember(key)
        return False

    def _remember(self, key: int | None) -> None:
        if key is not None:
            self.seen[key] = None
            if len(self.seen) > _REMEMBERED:
                del self.seen[next(iter(self.seen))]

    def _only_delayed(self, chunk: Chunk) -> bool:
        """Whether this chunk is on time if the held ones, stamped late but in order, all come before it."""
        if not self.held or chunk.n is not None or (error := self._last.time_error_s(chunk)) is None:
            return False
        times = [each.t or 0.0 for each in (*self.held, chunk)]
        if not chunk.in_order and (times != sorted(times) or self._last.jump(self.held[0]) < 0 or self._passed_over):
            return False
        return error - sum(len(each.samples) for each in self.held) / self.fs <= self._last.tolerance_s(chunk)

    def _waited_enough(self, newest: Chunk) -> bool:
        if newest is not self.held[-1]:  # the stream is going on without them
            return False
        waited_s = (newest.arrival or 0) - (self.held[0].arrival or 0)
        held_s = sum(len(chunk.samples) for chunk in self.held) / self.fs
        catching_up = (
            newest.n is None and 0 <= (newest.t or 0) - (self.held[0].t or 0) < held_s / 4 - _HOLD_SIGNAL_S / 8
        )
        enough = len(self.held) > _HOLD_PACKETS and held_s > (WRAP_WITHIN_S if catching_up else _HOLD_SIGNAL_S)
        return waited_s >= _HOLD_WALL_S or enough

    def _give_up(self) -> Iterator[Placed]:
        """Take the earliest held chunk. One from the past is a reboot only if another goes on from it."""
        chunk = self.held[0] if self.held[0].in_order else min(self.held, key=self._last.jump)
        self.held.remove(chunk)
        jump = self._last.jump(chunk)
        if jump >= 0 or chunk.in_order or self._last.follows(chunk) or self._is_reboot(chunk, jump):
            yield self._last.accept(chunk, jump)
        else:
            self.counts.late += 1

    def _is_reboot(self, chunk: Chunk, jump: int) -> bool:
        if self._was_away or (chunk.n == 0 and len(chunk.samples) > _HOLD_WALL_S * self.fs):
            return True
        error = self._last.time_error_s(chunk)
        if chunk.n and error is not None and abs(error - jump / self.fs) < TIME_JUMP_S:
            return False  # its index and its time agree that it is old
        length = len(chunk.samples)
        continued = any(abs(self._last.jump(other) - jump - length) <= length / 2 for other in self.held)
        return continued and not (self.held and self._last.jump(self.held[-1]) >= 0 and jump > -MOST_JITTER_S * self.fs)
