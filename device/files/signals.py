"""What the binary formats share: channels that can be read from any sample, made into a recording."""

import contextlib
import itertools
import logging
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beatgraph.device.channels import columns_of, listed
from beatgraph.device.errors import BEING_READ, UserError
from beatgraph.device.files.choice import LISTEN_S, by_heartbeat, by_name, has_heartbeat
from beatgraph.device.files.recording import OpenRecording, rate
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_PIECE = 2**16  # samples
_ONE_READER = threading.RLock()
_LONGEST_PAUSE_S = 3e9


class Signal(NamedTuple):
    name: str
    fs: float | None
    n_samples: int
    read: Callable[[int, int], Array]  # from the first sample to the stop
    unit: str = ""


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Libraries meet a damaged file with whatever exception comes first.

    They take turns, since some change the process's warning filters for a moment, which two threads would make last.
    """
    token = BEING_READ.set(path)
    try:
        with _ONE_READER:
            yield
    except UserError:
        raise
    except FileNotFoundError as problem:
        raise UserError(f"{path}: its file {Path(problem.filename or '').name} is missing") from None
    except Exception as problem:
        raise UserError(
            f"{path}: cannot be read as {kind}; is it damaged or cut short? ({type(problem).__name__})"
        ) from None
    finally:
        BEING_READ.reset(token)


def _free_the_readers() -> None:
    global _ONE_READER
    _ONE_READER = threading.RLock()


if hasattr(os, "register_at_fork"):  # the thread whose turn it was is not in the child
    os.register_at_fork(after_in_child=_free_the_readers)


def _choose(path: Path, kind: str, signals: Sequence[Signal], settings: Settings, or_first: bool) -> list[int]:
    def beats_in(index: int) -> bool:
        signal = signals[index]
        fs = rate(path, None if settings.fs else signal.fs, settings)
        n = min(int(LISTEN_S * fs), signal.n_samples)
        with reading(path, kind):
            middle = np.array(signal.read((signal.n_samples - n) // 2, (signal.n_samples + n) // 2), float)
        return has_heartbeat(middle, fs, settings.species)

    names, every = [signal.name for signal in signals], range(len(signals))
    if not signals:
        raise UserError(f"{path} holds no signal")
    chosen = by_name(names, every, settings, path) or by_heartbeat(names, every, beats_in, path, or_first)
    alike = [i for i in chosen if signals[i][1:3] == signals[chosen[0]][1:3]]
    if alike != chosen:
        others = listed([names[i] for i in chosen if i not in alike])
        log.warning("%s: leaving out the leads of another rate or length than the first: %s", path, others)
    return alike


def recording_of(
    path: Path,
    kind: str,
    signals: Sequence[Signal],
    settings: Settings,
    or_first: bool = False,
    pauses: Callable[[int], Mapping[int, float]] = lambda _: {},
) -> OpenRecording:
    """`pauses` gives, for a channel, the seconds for which it was stopped before some of its samples."""
    chosen, done = _choose(path, kind, signals, settings, or_first), 0
    stops = pauses(chosen[0])
    if not all(abs(seconds) < _LONGEST_PAUSE_S for first, seconds in stops.items() if first):
        raise UserError(f"{path}: it says that it was stopped for a century or more; is it damaged?")
    n_samples, fs = signals[chosen[0]].n_samples, rate(path, signals[chosen[0]].fs, settings)

    def chunks() -> Iterator[Chunk]:
        nonlocal done
        edges, n_missing = {*range(0, n_samples, _PIECE), *(n for n in stops if 0 < n < n_samples), n_samples}, 0
        for first, done in itertools.pairwise(sorted(edges)):
            with reading(path, kind):
                rows = np.column_stack([signals[i].read(first, done) for i in chosen])
            n_missing += max(round(stops[first] * fs), 1) if first and first in stops else 0
            yield Chunk(columns_of(rows, range(len(chosen))), first + n_missing, in_order=True)

    names = [signal.name for signal in signals]
    return OpenRecording(
        path.stem, fs, chunks(), lambda: done / max(n_samples, 1), kind, names, chosen, unit=signals[chosen[0]].unit
    )
