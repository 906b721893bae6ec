"""Where a chunk belongs, given the one before: straight after it, after a gap, or after a reboot.

A chunk may carry its first sample's index `n`, its time `t`, both or neither. The index decides if there is one, else
the time. A jump forward is a gap, and a jump back is a reboot.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from beatgraph.device.packet import Chunk
from beatgraph.device.stage import Stage
from beatgraph.device.timing.stamps import BRIDGED_S
from beatgraph.stream.arrays import Array

_COUNTER_SIZES = (2**16, 2**24, 2**31, 2**32)
WRAP_WITHIN_S = 30.0  # a counter has wrapped if that puts the packet this near to where it is expected
_MILLISECOND_WRAP_S = 2**32 / 1000
_USUAL_JITTER_S, MOST_JITTER_S = 0.04, 1.0
TIME_JUMP_S = 0.25
_EXACT_S, _PROVEN_S = 0.002, 1.5  # stamps this exact for this long come from the sampling clock
_PROVEN_PACKETS = 6
#: A `bridge` is a loss too short to hide a beat.
After = Literal["previous", "bridge", "gap", "jump", "restart"]


class Placed(NamedTuple):
    """A chunk's samples from `start` on."""

    samples: Array
    start: int
    #: No interval spans a `gap`, nor a `jump`, whose length is not known in samples. A `restart` numbers anew.
    after: After
    t: float | None
    arrival: float | None
    numbered: bool

    @property
    def end(self) -> int:
        return self.start + len(self.samples)


@dataclass
class Counts(Stage):
    SAVED = ("gaps", "restarts", "repeated", "late", "missing_s")
    gaps: int = 0
    restarts: int = 0
    repeated: int = 0
    late: int = 0
    missing_s: float = 0.0


@dataclass
class Continuity(Stage):
    SAVED = ("next_index", "next_n", "next_t", "last_length", "jitter_s", "exact_for_s")
    fs: float
    counts: Counts
    next_index: int = 0
    next_n: int | None = None  # as the sender's counter will show it
    next_t: float | None = None
    last_length: int = 0
    jitter_s: float = 0.0
    exact_for_s: float = 0.0

    def time_error_s(self, chunk: Chunk) -> float | None:
        """How much later than the end of the last chunk this one says it starts."""
        if self.next_t is None or chunk.t is None:
            return None
        error = chunk.t - self.next_t
        return error + _MILLISECOND_WRAP_S if abs(error + _MILLISECOND_WRAP_S) < WRAP_WITHIN_S else error

    def tolerance_s(self, chunk: Chunk) -> float:
        """Lost packets are whole ones. But where stamps are exact, an ordered transport may cut chunks anywhere."""
        half_s = (min(self.last_length, len(chunk.samples)) if chunk.in_order else self.last_length) / self.fs / 2
        jitter_s = min(3 * self.jitter_s, max(1.5 * self.jitter_s, half_s))
        if not chunk.in_order:
            return max(half_s + _EXACT_S, jitter_s)
        return chunk.t_step + max(_USUAL_JITTER_S, jitter_s, half_s if self.exact_for_s < _PROVEN_S else 0)

    def jump(self, chunk: Chunk) -> int:
        """Samples between the last chunk and this one; negative if it starts earlier."""
        if chunk.n is not None and self.next_n is not None:
            jump = chunk.n - self.next_n
            for size in _COUNTER_SIZES if jump < 0 else ():
                if self.next_n - self.last_length < size and abs(jump + size) < WRAP_WITHIN_S * self.fs:
                    return jump + size
            return jump
        error, last_s = self.time_error_s(chunk), self.last_length / self.fs
        overlap = chunk.t_step + max(MOST_JITTER_S, 1.5 * last_s) if chunk.in_order else last_s + 1e-6
        if error is None or -overlap <= error <= self.tolerance_s(chunk):
            return 0
        if error > 0 and _EXACT_S < self.jitter_s < last_s / 2 and len(chunk.samples) == self.last_length:
            return max(round(error / last_s), 1) * self.last_length
        return round(error * self.fs)

    def follows(self, chunk: Chunk) -> bool:
        jump = self.jump(chunk)
        return jump == 0 or (chunk.n is not None and 0 < -jump < len(chunk.samples) and chunk.n > 0)

    def accept(self, chunk: Chunk, jump: int, forgiven: bool = False) -> Placed:
        samples, t, error = chunk.samples, chunk.t, self.time_error_s(chunk)
        after: After = "previous"
        if jump < 0 and self.follows(chunk):  # it repeats the end of the last chunk
            samples, t, jump, error = samples[-jump:], None if t is None else t - jump / self.fs, 0, None
        if not self.last_length or jump < 0:
            self.counts.restarts += jump < 0
            after, self.next_index = "restart", chunk.n if chunk.n is not None else self.next_index
        elif short := self._short_loss(chunk, jump, None if forgiven else error):
            after, self.next_index = "bridge", self.next_index + short
        elif jump > 0 or (error is not None and self._time_jumps(chunk, error)):
            agree = error is None or (self.jitter_s > _EXACT_S and abs(error - jump / self.fs) < TIME_JUMP_S)
            after, self.next_index = "gap" if jump and agree else "jump", self.next_index + jump
            self.counts.gaps += 1
            self.counts.missing_s += jump / self.fs  # where the count goes on, no packet is missing
        elif error is not None and not forgiven:
            self._learn_jitter(chunk, error)
        placed = Placed(samples, self.next_index, after, t, chunk.arrival, chunk.n is not None)
        self._move_past(chunk, len(samples))
        return placed

    def accept_if_next(self, chunk: Chunk) -> bool:
        """Like `accept`, if neither its index nor its time shows that anything is missing."""
        if chunk.n != self.next_n:
            return False
        if chunk.t is not None and (error := self.time_error_s(chunk)) is not None:
            if not -min(self.last_length / self.fs, TIME_JUMP_S) <= error <= _EXACT_S and (
                self.jump(chunk) or self._short_loss(chunk, 0, error) or self._time_jumps(chunk, error)
            ):
                return False
            self._learn_jitter(chunk, error)
        self._move_past(chunk, len(chunk.samples))
        return True

    def _learn_jitter(self, chunk: Chunk, error: float) -> None:
        """Stamps that run backwards can only be jitter, so they tell how much of a jump forwards is jitter too."""
        self.jitter_s = max(0.998 * self.jitter_s, min(-error - chunk.t_step, MOST_JITTER_S / 2))
        self.exact_for_s = (self.exact_for_s + self.last_length / self.fs) * (-_EXACT_S < error <= BRIDGED_S)

    def _move_past(self, chunk: Chunk, n_new: int) -> None:
        self.next_index, self.last_length = self.next_index + n_new, len(chunk.samples)
        self.next_n = None if chunk.n is None else chunk.n + self.last_length
        self.next_t = None if chunk.t is None else chunk.t + self.last_length / self.fs

    def _short_loss(self, chunk: Chunk, jump: int, error: float | None) -> int:
        """Its samples. A late stamp shows one only from a clock that has never run backwards."""
        is_proven = self.exact_for_s >= max(_PROVEN_S, _PROVEN_PACKETS * self.last_length / self.fs)
        if (
            not jump
            and chunk.n is None
            and error
            and error > _EXACT_S > self.jitter_s
            and is_proven
            and not chunk.t_step
        ):
            jump = round(error * self.fs)
        return jump * (jump <= BRIDGED_S * self.fs and not (error is not None and self._time_jumps(chunk, error)))

    def _time_jumps(self, chunk: Chunk, error: float) -> bool:
        """The numbering goes on, but the clock says that something is missing. Exact stamps need say less."""
        allowed = max(TIME_JUMP_S, 3 * self.jitter_s, self.last_length / self.fs / 2) + chunk.t_step
        doubt = MOST_JITTER_S if self.jitter_s > _EXACT_S else 0
        return chunk.n is not None and abs(error) > allowed + doubt
