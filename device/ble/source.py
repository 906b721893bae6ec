"""Samples from chest straps. Each is a stream, named for its address, and is looked for again whenever it is lost."""

import asyncio
import contextlib
import secrets
import time
from urllib.parse import unquote

from beatgraph.device.address import scheme_of
from beatgraph.device.ble.link import Link
from beatgraph.device.ble.numbering import Numbering
from beatgraph.device.ble.radio import Seen, bleak, scan
from beatgraph.device.ble.strap import Frame
from beatgraph.device.errors import UserError
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.retry import Backoff
from beatgraph.device.settings import Settings
from beatgraph.device.source import Feed, given

_SCAN_S, _REST_S = 3.0, 0.5
_LOOK_FOR_MORE_S = 10.0  # scanning takes the radio's time from the straps that are sending


def _listed(straps: list[Seen]) -> str:
    return "; ".join(f"ble://{strap.address} for {strap.description}" for strap in straps)


class _Wanted:
    """The straps that an address means. Once one is found, only its Bluetooth address counts."""

    def __init__(self, url: str) -> None:
        names, _, query = url.split("://", 1)[1].partition("?")
        if query not in ("", "all"):
            raise UserError(f"{url}: expected ble://, ble://?all, or names or addresses with commas between them")
        self.all = bool(query)
        self.unfound = list(dict.fromkeys(unquote(name).strip(" /").casefold() for name in names.split(",")))

    def among(self, straps: list[Seen]) -> list[Seen]:
        chosen = []
        for name in list(self.unfound):
            fitting = [each for each in straps if name in (each.address.casefold(), each.name.casefold()) and name]
            fitting = fitting or [each for each in straps if name in each.name.casefold()]
            fitting = [each for each in fitting if each.has_ecg] or fitting * (bool(name) and not self.all)
            if len(fitting) > 1 and not self.all:
                raise UserError(f"several straps are in reach; name one, or use ble://?all. Use {_listed(fitting)}")
            if fitting and not self.all:
                self.unfound.remove(name)
            chosen += fitting
        return chosen

    def missing(self, straps: list[Seen]) -> str:
        called = f" called {', '.join(self.unfound)}" * any(self.unfound)
        saw = _listed(straps) or "none"
        return f"found no strap with an ECG service{called} (saw {saw}); a strap shows only while it is worn"


class _Follower:
    def __init__(self, address: str, feed: Feed) -> None:
        self._address, self._feed, self._numbering = address, feed, Numbering()
        self.backoff, self._session = Backoff(f"ble://{address}"), secrets.token_hex(4)
        self.link: Link | None = None
        self.task: asyncio.Task[None] | None = None

    @property
    def idle(self) -> bool:
        return not self.task or self.task.done()

    async def follow(self, seen: Seen, radio: asyncio.Lock) -> None:
        news = [f"reading {seen.description}"]

        def take(frame: Frame, fs: float) -> None:
            arrival = time.monotonic()
            chunk = Chunk(frame.samples, self._numbering.index_of(frame, fs, arrival), None, arrival, in_order=True)
            if news:
                self.backoff.succeeded(news.pop())
            packet = Packet(
                self._address, chunk, fs, session=f"{self._session} {self._numbering.run}", battery=link.battery
            )
            self._feed.take(self._address, f"ble://{self._address}", given(packet))

        link = self.link = Link(seen, take, lambda cause: self._feed.reject(f"ble://{self._address}", cause))
        try:
            await link.run(radio)
        except ConnectionError as problem:
            await asyncio.sleep(self.backoff.failed(problem))


class Source:
    live = True

    def __init__(self, settings: Settings) -> None:
        bleak()
        self._wanted, self._backoff = _Wanted(settings.source), Backoff(settings.source)
        self._followers: dict[str, _Follower] = {}

    @property
    def up(self) -> bool:
        return any(each.link and each.link.flowing for each in self._followers.values())

    async def run(self, feed: Feed) -> None:
        radio, scanned_at = asyncio.Lock(), 0.0
        try:
            while True:
                for_more = self._wanted.unfound and (not self.up or time.monotonic() > scanned_at + _LOOK_FOR_MORE_S)
                if for_more or any(each.idle for each in self._followers.values()):
                    try:
                        async with radio:
                            self._review(await scan(_SCAN_S), radio, feed)
                    except ConnectionError as problem:
                        await asyncio.sleep(self._backoff.failed(problem))
                    scanned_at = time.monotonic()
                await asyncio.sleep(_REST_S)
        finally:
            tasks = [each.task for each in self._followers.values() if each.task]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _review(self, straps: list[Seen], radio: asyncio.Lock, feed: Feed) -> None:
        for strap in self._wanted.among(straps):
            self._followers.setdefault(strap.address, _Follower(strap.address, feed))
        if self._wanted.unfound and not (self._wanted.all and self._followers):
            self._backoff.failed(self._wanted.missing(straps))
        in_reach = {strap.address: strap for strap in straps}
        for address, follower in self._followers.items():
            if follower.idle and address in in_reach:
                follower.task = asyncio.create_task(follower.follow(in_reach[address], radio))
            elif follower.idle:
                follower.backoff.failed("it is out of reach, or not worn")


async def _try(strap: Seen) -> str:
    heard = asyncio.Event()
    link = Link(strap, lambda *_: heard.set(), lambda _: None)
    tasks = asyncio.create_task(link.run(asyncio.Lock())), asyncio.create_task(heard.wait())
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    try:
        with contextlib.suppress(asyncio.CancelledError):
            await tasks[0]
    except ConnectionError as problem:
        raise ConnectionError(f"{strap.description}: {problem}") from None
    return f"{strap.description} sends ECG" + f", and its battery is at {link.battery}%" * (link.battery is not None)


async def check(settings: Settings) -> str:
    """For `doctor`: that the adapter works, and that the straps of a `ble://` source send. Raises UserError."""
    try:
        if scheme_of(settings.source) != "ble":
            await scan(0.1)
            return "the adapter is on"
        wanted, straps = _Wanted(settings.source), await scan(_SCAN_S)
        chosen = wanted.among(straps)
        if not chosen or (any(wanted.unfound) and not wanted.all):
            raise UserError(wanted.missing(straps))
        return "; ".join([await _try(strap) for strap in chosen])
    except ConnectionError as problem:
        raise UserError(str(problem)) from None
