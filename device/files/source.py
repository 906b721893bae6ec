"""Samples from a recording or standard input, as fast as the sinks take them."""

from collections.abc import Iterator

from beatgraph.device.files import open_recording
from beatgraph.device.packet import Packet
from beatgraph.device.settings import Settings
from beatgraph.device.source import Feed, given
from beatgraph.device.threads import Helper


class Source:
    live, problem = False, ""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.up = True

    def _packets(self) -> Iterator[Packet]:
        yield from open_recording(self._settings.source, self._settings).packets()

    async def run(self, feed: Feed) -> None:
        helper, packets = Helper(), self._packets()
        while packet := await helper.call(next, packets, None):
            feed.take(packet.stream, self._settings.source, given(packet))
            await feed.caught_up()
