"""Samples from chest straps. Each is a stream, named for its address, and is looked for again whenever it is lost."""

import asyncio
import os
import re
import secrets
import time
from dataclasses import replace
from urllib.parse import unquote

from beatgraph.device.ble.heart_rate import Measurement
from beatgraph.device.ble.link import Link, Listeners
from beatgraph.device.ble.numbering import Numbering
from beatgraph.device.ble.pace import Pace
from beatgraph.device.ble.radio import ADDRESS, Seen, bleak, scan
from beatgraph.device.ble.strap import Frame
from beatgraph.device.errors import BadInputError, UserError
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.retry import Backoff
from beatgraph.device.settings import Settings
from beatgraph.device.source import Feed, given
from beatgraph.device.state import Note, state_path

SCAN_S, _REST_S = 3.0, 0.5
_LOOK_FOR_MORE_S = 10.0  # scanning takes the radio's time from the straps that are sending


def _listed(straps: list[Seen]) -> str:
    return "; ".join(f"ble://{strap.address} for {strap.description}" for strap in straps)


class Wanted:
    """The straps that an address means. Once one is found, only its Bluetooth address counts.

    A gateway remembers the straps that it has used. It takes another only if that is named, or if it knows none.
    """

    def __init__(self, settings: Settings) -> None:
        names, _, query = settings.source.split("://", 1)[1].partition("?")
        if query not in ("", "all"):
            raise UserError(
                f"{settings.source}: expected ble://, ble://?all, or names or addresses with commas between them"
            )
        self.all = bool(query)
        self.unfound = list(dict.fromkeys(unquote(name).strip(" /").casefold() for name in names.split(",")))
        history = os.path.realpath(settings.history) if settings.history and not settings.name else ""
        self._note = Note(state_path(replace(settings, source="ble://"), "straps", history).with_suffix(".json"))
        self._known: dict[str, str] = self._note.read().get("straps", {})  # each one's name, by its address

    def remember(self, strap: Seen) -> None:
        if strap.address not in self._known:
            self._known[strap.address] = strap.name
            self._note.write({"straps": self._known})

    def _known_as(self, name: str) -> list[str]:
        return [] if self.all else [address for address, own in self._known.items() if name in own.casefold()]

    def among(self, straps: list[Seen]) -> list[Seen]:
        chosen = []
        for name in list(self.unfound):
            fitting = [each for each in straps if name in (each.address.casefold(), each.name.casefold()) and name]
            if not fitting and (known := self._known_as(name)):
                fitting = [each for each in straps if each.address in known]
            elif not fitting:
                fitting = [each for each in straps if name in each.name.casefold()]
            if not self.all:
                fitting = [each for each in fitting if each.has_ecg] or fitting
            if len(fitting) > 1 and not self.all:
                raise UserError(f"several straps are in reach; name one, or use ble://?all. Use {_listed(fitting)}")
            if fitting and not self.all:
                self.unfound.remove(name)
            chosen += fitting
        return chosen

    def missing(self, straps: list[Seen]) -> str:
        saw, advice = _listed(straps) or "none", "a strap shows only while it is worn"
        if any(map(self._known_as, self.unfound)):
            return f"found no strap that this gateway has used (saw {saw}); {advice}. To take another, name it"
        called = f" called {', '.join(self.unfound)}" if any(self.unfound) else ""
        return f"found no strap{called} (saw {saw}); {advice}"


class _Follower:
    def __init__(self, address: str, feed: Feed, wanted: Wanted) -> None:
        self._wanted = wanted
        self._address, self._feed, self._numbering, self._pace = address, feed, Numbering(), Pace()
        self.backoff, self._mark = Backoff(f"ble://{address}"), secrets.token_hex(4)
        self.link: Link | None = None
        self.task: asyncio.Task[None] | None = None

    @property
    def idle(self) -> bool:
        return not self.task or self.task.done()

    async def follow(self, seen: Seen, radio: asyncio.Lock) -> None:
        news = [f"reading {seen.description}"]

        def note_success() -> None:
            if news:
                self.backoff.succeeded(news.pop())
                self._wanted.remember(seen)

        def take_intervals(measurement: Measurement) -> None:
            if len(measurement.intervals):
                note_success()
            if not news:
                chunk = Chunk(measurement.intervals, arrival=time.monotonic())
                packet = Packet(self._address, chunk, battery=link.battery, signal="intervals")
                packet.is_flagged = measurement.has_contact is False
                self._feed.take(self._address, f"ble://{self._address}", given(packet))

        def take(frame: Frame, nominal: float) -> None:
            note_success()
            for each, arrival in self._pace.take(frame, time.monotonic(), nominal):
                try:
                    self._pass_on(each, arrival, self._pace.fs or nominal, link.battery)
                except BadInputError as problem:
                    reject(str(problem))

        def reject(cause: str) -> None:
            self._feed.reject(f"ble://{self._address}", cause)

        link = self.link = Link(
            seen, Listeners(take, reject, heart_rate=take_intervals), bool(self.link and self.link.pair_first)
        )
        try:
            await link.run(radio)
        except ConnectionError as problem:
            await asyncio.sleep(self.backoff.failed(problem))

    def _pass_on(self, frame: Frame, arrival: float, fs: float, battery: int | None) -> None:
        chunk = Chunk(frame.samples, self._numbering.index_of(frame, fs, arrival), None, arrival, in_order=True)
        run = f"{self._mark} {self._numbering.run}"
        packet = Packet(self._address, chunk, fs, run=run, battery=battery, unit=frame.unit)
        self._feed.take(self._address, f"ble://{self._address}", given(packet))


class Source:
    live = True

    def __init__(self, settings: Settings) -> None:
        bleak()
        self._wanted, self._backoff = Wanted(settings), Backoff(settings.source)
        self._followers: dict[str, _Follower] = {}

    @property
    def up(self) -> bool:
        return any(each.link and each.link.flowing for each in self._followers.values())

    @property
    def problem(self) -> str:
        """It names no strap, since /healthz shows it."""
        causes = [(each.link and each.link.problem) or each.backoff.cause for each in self._followers.values()]
        cause = next(filter(None, [*causes, self._backoff.cause]), "")
        return re.sub(rf" (called .*)?\(saw .*\)|({ADDRESS})", lambda found: "ADDRESS" * bool(found[2]), cause)

    async def run(self, feed: Feed) -> None:
        radio, scanned_at = asyncio.Lock(), 0.0
        try:
            while True:
                for_more = self._wanted.unfound and (not self.up or time.monotonic() > scanned_at + _LOOK_FOR_MORE_S)
                if for_more or any(each.idle for each in self._followers.values()):
                    try:
                        async with radio:
                            self._review(await scan(SCAN_S), radio, feed)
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
            self._followers.setdefault(strap.address, _Follower(strap.address, feed, self._wanted))
        if self._wanted.unfound and not (self._wanted.all and self._followers):
            self._backoff.failed(self._wanted.missing(straps))
        in_reach = {strap.address: strap for strap in straps}
        for address, follower in self._followers.items():
            if follower.idle and address in in_reach:
                follower.task = asyncio.create_task(follower.follow(in_reach[address], radio))
            elif follower.idle:
                follower.backoff.failed("it is out of reach, or not worn")
