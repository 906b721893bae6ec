"""`beatgraph replay`: a recording, as a device would send it."""

import argparse
import math
from collections.abc import Iterator

import numpy as np

from beatgraph.cli.common import progress
from beatgraph.device.errors import UserError
from beatgraph.device.files import main_file, open_recording
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.gateway.replay import replay
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import Settings
from beatgraph.device.system import run_async

_MOST_AHEAD = 2**22  # samples


class _Played:
    """A file is read in blocks that take minutes to play, so the share that is played is worked out within each."""

    def __init__(self, recording: OpenRecording) -> None:
        self._recording, self._seconds, self._shares = recording, [0.0, 1.0], [0.0, 0.0]

    def chunks(self) -> Iterator[Chunk]:
        block, n_samples, share = list[Chunk](), 0, 0.0
        for chunk in self._recording.chunks:
            if block and (self._recording.share_read() != share or n_samples > _MOST_AHEAD):
                yield from self._play(block, share)
                block, n_samples = [], 0
            block.append(chunk)
            n_samples, share = n_samples + len(chunk.samples), self._recording.share_read()
        yield from self._play(block, 1.0) if block else ()

    def _play(self, block: list[Chunk], share: float) -> list[Chunk]:
        fs = self._recording.fs
        first, last = ((each.n or 0) / fs if each.t is None else each.t for each in (block[0], block[-1]))
        self._seconds, self._shares = [first, last + len(block[-1].samples) / fs], [self._shares[1], share]
        return block

    def share_at(self, seconds: float) -> float:
        return float(np.interp(seconds, self._seconds, self._shares))


def run(args: argparse.Namespace, settings: Settings) -> int:
    if len(settings.to) > 1:
        raise UserError("replay plays to one address; start it once for each")
    recording = open_recording(settings.source, settings)
    played, is_endless = _Played(recording), not main_file(settings.source).is_file()
    with progress(f"playing {recording.name}") as show:

        def report(seconds: float) -> None:
            show(played.share_at(seconds), f"at {seconds:.0f} s")

        run_async(
            replay(
                recording.name,
                recording.fs,
                recording.chunks if is_endless else played.chunks(),
                args.speed or math.inf,
                settings,
                report,
            )
        )
    return 0
