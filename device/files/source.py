"""Samples from a recording or standard input, as fast as the sinks take them."""

import hashlib
import secrets
from collections.abc import Iterator
from pathlib import Path

from beatgraph.device.files import main_file, open_recording
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.packet import Packet
from beatgraph.device.settings import Settings
from beatgraph.device.source import Feed, given
from beatgraph.device.threads import Helper


def digest_of(path: Path) -> str:
    """So that a history takes a recording once, whatever its name. What comes through a pipe is always new."""
    if not path.is_file():
        return secrets.token_hex()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Source:
    live, problem = False, ""

    def __init__(self, settings: Settings, opened: OpenRecording | Iterator[Packet] | None = None) -> None:
        """The file may have been `opened` already, as a recording or as packets."""
        self._settings, self._opened = settings, opened
        self.is_finished = False
        self.up = True

    def _packets(self) -> Iterator[Packet]:
        recording = self._opened or open_recording(self._settings.source, self._settings)
        if not isinstance(recording, OpenRecording):
            yield from recording
            return
        if self._settings.history and not recording.identity:
            recording.identity = digest_of(main_file(self._settings.source))
        yield from recording.packets()

    async def run(self, feed: Feed) -> None:
        helper, packets = Helper(), self._packets()
        while packet := await helper.call(next, packets, None):
            feed.take(packet.stream, self._settings.source, given(packet))
            await feed.caught_up()
        self.is_finished = True
