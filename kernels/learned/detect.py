"""Samples in, committed rows out: smooth, find candidates, judge each at its own tick, and give out the beats."""

from beatgraph.kernels.commit import NEVER
from beatgraph.kernels.jit import Array, Record, at, inline, kernel, prefetch, subroutine
from beatgraph.kernels.learned.candidates import BEND_TICKS, known_at, nominate, take_ticks
from beatgraph.kernels.learned.deciding import decide
from beatgraph.kernels.learned.early import commit_early, next_turn
from beatgraph.kernels.learned.looks import examine, glance
from beatgraph.kernels.learned.memory import learn
from beatgraph.kernels.learned.mending import review
from beatgraph.kernels.learned.paths import start_path
from beatgraph.kernels.learned.schedule import is_due
from beatgraph.kernels.learned.state import BLOCK, GLANCE, N_KEPT, N_RECENT, N_WAITING
from beatgraph.kernels.smooth import smooth

#: Two rows for each beat that may be waiting, and for each that a block may hold.
MOST_ROWS = 2 * (N_RECENT + N_KEPT)
_SAMPLES_A_CACHE_LINE = 8


@inline
def _looks_due(s: Record) -> tuple[int, int, int]:
    """The next candidate, and the ticks of its glance and of the next examination."""
    track, kept = s.track, s.kept
    found = at(track.waiting, track.n_seen & (N_WAITING - 1)) if track.n_seen < track.n_found else NEVER
    examine_at = at(kept.tick, kept.n_examined & (N_KEPT - 1)) + track.look if kept.n_examined < kept.n else NEVER
    return found, found + min(track.look, GLANCE), examine_at


@inline
def next_tick(s: Record) -> int:
    """The tick of the next step, of those that the ticks so far call for."""
    _, glance_at, examine_at = _looks_due(s)
    due = int(min(glance_at, examine_at, s.rules.due, s.review.check_at))
    turn = next_turn(s, min(due, s.track.n_ticks))
    return turn if turn < s.track.n_ticks else due


@inline
def move_to(s: Record, tick: int, final: bool) -> None:
    s.track.now = min(tick, s.track.n_ticks - 1)
    s.newest = s.n_samples - 1 if final else known_at(s.track, tick)


@inline
def step(s: Record, model: Record, raw: Array, paths: Array, rows: Array, trace: Array, tick: int, final: bool) -> bool:
    """Glance, examine, decide, review or commit early, whichever is due at `tick`, as if no later sample had arrived.

    True if the stream's `candidate` is now a sure beat that has been given out.
    """
    found, glance_at, examine_at = _looks_due(s)
    move_to(s, tick, final)
    if tick == examine_at:
        examine(s, model, raw, paths, trace)
        learn(s)
        decide(s, rows, False)
    elif tick == glance_at:
        s.track.n_seen += 1
        return glance(s, model, raw, paths, rows, trace, found)
    elif tick == s.rules.due:
        decide(s, rows, final)
    elif tick != s.review.check_at:
        return commit_early(s, model, raw, paths[0], rows)
    elif is_due(s, paths[0], model.heeds_rhythm):
        review(s, model, paths, trace)
        decide(s, rows, False)
    return False


@subroutine
def _catch_up(s: Record, model: Record, raw: Array, paths: Array, rows: Array, trace: Array, final: bool) -> None:
    while True:
        tick = next_tick(s)
        if tick >= (NEVER if final else s.track.n_ticks):
            return
        step(s, model, raw, paths, rows, trace, tick, final)


@inline
def end_stream(s: Record) -> None:
    track, s.review.check_at = s.track, NEVER
    if track.n_ticks - 1 - BEND_TICKS - track.leader < track.patience:
        nominate(track, track.leader)


@inline
def take_block(s: Record, raw: Array, block: Array) -> None:
    start = s.n_samples & (len(raw) - 1)
    s.saw_missing |= smooth(s.smoother, block, raw[start:], s.smoothed[1:])
    take_ticks(s.track, raw, s.smoothed[: len(block) + 1], s.n_samples)
    s.smoothed[0] = s.smoothed[len(block)]
    s.n_samples += len(block)
    s.n_taken += len(block)


@kernel
def advance(
    stream: Array, models: Array, raw: Array, paths: Array, rows: Array, trace: Array, samples: Array, final: bool
) -> int:
    """Take `samples`, and if `final` end the stream. Stops early when `rows` is nearly full: see `n_taken`.

    Returns the number of rows written, or its complement (~n) if there is more to attend to: the call
    stopped early, or a sample was missing.
    """
    s, model = stream[0], models[0]
    if s.n_paths == 0:
        start_path(s, paths[0])
    s.rules.n_rows, s.n_taken, s.saw_missing = 0, 0, False
    while s.n_taken < len(samples):
        if s.rules.n_rows + MOST_ROWS > len(rows):
            return ~s.rules.n_rows
        # Blocks end on multiples of BLOCK, so that none wraps around the ring `raw`.
        take_block(s, raw, samples[s.n_taken : s.n_taken + BLOCK - s.n_samples % BLOCK])
        for i in range(s.n_taken, min(s.n_taken + BLOCK, len(samples)), _SAMPLES_A_CACHE_LINE):
            prefetch(samples, i)
        _catch_up(s, model, raw, paths, rows, trace, False)
    if final:
        end_stream(s)
        _catch_up(s, model, raw, paths, rows, trace, final)
    return ~s.rules.n_rows if s.saw_missing else s.rules.n_rows
