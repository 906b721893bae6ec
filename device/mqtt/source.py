"""Samples from a broker, with a stream for each device that the topic's wildcard matches."""

import asyncio
import contextlib
import functools
import hashlib
import itertools
import math
import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from beatgraph.device.address import Address
from beatgraph.device.errors import UserError
from beatgraph.device.mqtt.broker import SESSION_S, Broker, check_topic
from beatgraph.device.mqtt.client import Client, HungUpError
from beatgraph.device.mqtt.payloads import Decoder
from beatgraph.device.mqtt.topics import ECG_TOPIC, EVENT_LEVELS, covers, overlap, stream_of, without_group
from beatgraph.device.mqtt.wire import Receive
from beatgraph.device.packet import Packet
from beatgraph.device.retry import Backoff
from beatgraph.device.settings import Settings
from beatgraph.device.source import Feed, IndivisibleError, Share

_OWN_OUTPUT = tuple(f"/{level}" for level in EVENT_LEVELS.values())
_QUEUE_DRAINS_S = 30.0  # at the latest
_GAP_ADVICE = "if the gateway was away or behind, raise the broker's max_queued_messages (1,000 in mosquitto)"
_SHARED_ADVICE = (
    "another member of the $share group seems to get part of this stream; have the broker deal out by topic "
    "(hash_topic in EMQX), or give each gateway its own topics"
)
_TAKEN_OVER = "; it is lost again and again, as when another gateway has the same --name"
_BRIEF_S = 15.0  # of a connection
# MQTT cannot subscribe to some of a filter's topics, so each of its workers is sent them all and passes over the rest.
_MOST_ON_A_FILTER, _MOST_TOPICS = 4, 2**15


def _checked(filters: list[str], whole: str) -> list[str]:
    for part in filters:
        check_topic(part)
        if not covers(whole, part):
            raise UserError(f"--share {part} is not within the source's topic, {whole}")
    for one, other in itertools.combinations(filters, 2):
        if overlap(one, other):
            raise UserError(f"--share {one} and --share {other} overlap, so a stream would be read twice")
    return filters or [whole]


class _Receipts:
    """Acknowledges messages in order, once they are kept. A broker sends only a few ahead, so waiting slows it."""

    def __init__(self, client: Client, feed: Feed) -> None:
        self._client, self._feed = client, feed
        self._owed: deque[int] = deque()
        self._kept: set[int] = set()
        self._waiter: asyncio.Task[None] | None = None

    def owe(self, mid: int) -> Callable[[], None]:
        self._owed.append(mid)
        return functools.partial(self._keep, mid)

    def _keep(self, mid: int) -> None:
        self._kept.add(mid)
        if not self._feed.full:
            self._pay()
        elif not self._waiter or self._waiter.done():
            self._waiter = asyncio.create_task(self._pay_when_there_is_room())

    def _pay(self) -> None:
        while self._owed and self._owed[0] in self._kept:
            self._client.acknowledge(mid := self._owed.popleft())
            if mid not in self._owed:
                self._kept.remove(mid)

    async def _pay_when_there_is_room(self) -> None:
        await self._feed.room()
        self._pay()


class Source:
    live = True

    def __init__(self, settings: Settings, share: Share | None = None) -> None:
        self._broker, self._decoder = Broker(settings.source, settings, ECG_TOPIC), Decoder(settings)
        is_a_share = share is not None
        self._share = share = share or Share(secrets.token_hex(), self._broker.topic)
        self._filters = _checked(settings.share, self._broker.topic)
        self.server: Address | None = self._broker.address
        self._name, self._is_a_share, self._fs = settings.name, is_a_share, settings.fs
        self._queued_s = self._queue_ends_at = 0.0
        #: By stream, when its last packet came out of the broker's queue; None once they come at their own pace.
        self._draining: dict[str, float | None] = {}
        self._stream_of = functools.lru_cache(maxsize=_MOST_TOPICS)(self._own_stream)
        self._is_shared = without_group(self._broker.topic) != self._broker.topic
        self.up, self._backoff = False, Backoff(str(self._broker.address))

    @property
    def problem(self) -> str:
        return self._backoff.cause

    def shares(self, n_workers: int) -> list[Share]:
        if self._is_shared:
            raise IndivisibleError("the broker would deal out a $share group's packets one by one")
        most = min(max(n_workers // len(self._filters), 1), _MOST_ON_A_FILTER)
        counts = {topic: most if {"+", "#"} & set(topic) else 1 for topic in self._filters}
        return [Share(self._share.run, topic, i, count) for topic, count in counts.items() for i in range(count)]

    async def run(self, feed: Feed) -> None:
        # The broker keeps our session, and so the packets that come while we are away. A gateway that resumes finds
        # it again after a restart. In a group, a session that nobody comes back to would go on being dealt its share
        # of the packets, so only a member that has a name keeps one.
        share, n_brief = self._share, 0
        own = self._name or (share.run if self._is_a_share else feed.identity or share.run)
        seed = f"{own}\n{share.topic}\n{share.index}" if share.index else f"{own}\n{share.topic}"
        mark = hashlib.sha256(seed.encode()).hexdigest()[:14]
        part = mark[:6] if self._is_a_share else ""
        self._identifier = self._broker.identifier(f"beatgraph{mark}", is_source=True, part=part)
        keep_s = 0 if self._is_shared and not self._name else SESSION_S
        away_since = time.monotonic() - feed.away_s
        feed.explain_gaps(_SHARED_ADVICE if self._is_shared else _GAP_ADVICE)

        def receiver(client: Client) -> Receive:
            return functools.partial(self._receive, feed, _Receipts(client, feed))

        try:
            while True:
                began = time.monotonic()
                self._queued_s, self._queue_ends_at = min(max(began - away_since, 0.001), keep_s), 0.0
                self._draining.clear()
                try:
                    async with self._broker.connect(keep_s, identifier=self._identifier, receiver=receiver) as client:
                        await client.listen_on(self._share.topic)
                        self.up = True
                        self._backoff.succeeded(f"listening on {self._share.topic}", for_good=n_brief < 2)
                        await client.lost()
                except ConnectionError as problem:
                    was_lost = isinstance(problem.__cause__, HungUpError)
                    n_brief = n_brief + 1 if was_lost and time.monotonic() < began + _BRIEF_S else 0
                    hint = _TAKEN_OVER if self._name and n_brief > 1 and not client.was_told_why else ""
                    away_since = time.monotonic() if self.up else away_since
                    self.up = False
                    await asyncio.sleep(self._backoff.failed(f"{problem}{hint}"))
        finally:
            if self.up and not (feed.identity or self._name) and keep_s:
                await self._end_session()

    async def _end_session(self) -> None:
        with contextlib.suppress(ConnectionError, TimeoutError):
            async with asyncio.timeout(1), self._broker.connect(identifier=self._identifier):
                pass

    def _own_stream(self, topic: str) -> str | None:
        """None for our own events, and for another worker's stream."""
        pattern = self._broker.topic
        stream = stream_of(topic, pattern)
        return (
            None if (pattern[-1] in "+#" and topic.endswith(_OWN_OUTPUT)) or not self._share.holds(stream) else stream
        )

    def _decode_queued(self, stream: str, payload: bytes, arrival: float | None) -> Packet:
        packet = self._decoder.decode(stream, payload, arrival)
        samples, last = packet.chunk.samples, self._draining.get(stream, math.inf)
        length_s = len(samples) / (self._fs or packet.fs or math.inf) if packet.signal == "ecg" else samples.sum()
        if last is None or (arrival or 0) - last > (min(length_s / 2, 1.0) or 0.05):
            self._draining[stream] = None
            return packet
        self._draining[stream] = arrival
        return replace(packet, queued_s=self._queued_s)

    def _receive(self, feed: Feed, receipts: _Receipts, topic: str, payload: bytes, retained: bool, mid: int) -> None:
        kept = receipts.owe(mid) if mid else None
        if (stream := self._stream_of(topic)) is not None:
            if not retained:
                now = time.monotonic()
                if not self.up:  # a broker begins to send its queue before it answers the subscription
                    self._queue_ends_at = now + _QUEUE_DRAINS_S
                decoder = self._decode_queued if now < self._queue_ends_at else self._decoder.decode
                decode = functools.partial(decoder, stream, payload, now)
                feed.take(stream, topic, decode, len(payload), kept)
                return
            feed.reject(topic, "passed over a retained message: its samples are old", "retained")
        if kept:
            kept()
