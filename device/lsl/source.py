"""Samples from Lab Streaming Layer outlets. A stream stays with its outlet's source_id and host."""

import asyncio
import contextlib
import itertools
import logging
import math
import secrets
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from beatgraph.device.channels import columns_of
from beatgraph.device.errors import UserError, printable
from beatgraph.device.lsl.library import REPLAY_ID, pylsl, replay_buffer_s
from beatgraph.device.lsl.outlets import WITH_AN_ECG_CHANNEL, Wanted, describe, leads_of, urls_of
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.retry import Backoff
from beatgraph.device.settings import Settings
from beatgraph.device.source import Feed, IndivisibleError, Share, given
from beatgraph.device.threads import Helper
from beatgraph.device.timing.stamps import are_bunched, bursts
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_NOTICED_S = 1.5  # an outlet that closes is known to have within this time
_SEARCH_S, _PULL_S, _OPEN_S, _BUFFER_S = 1.0, 3.0, 10.0, 360
_REST_OF_BURST_S, _MOST_PULLED = 0.01, 4096
_FAILURES = (ConnectionError, TimeoutError, RuntimeError, UserError)  # pylsl's are RuntimeErrors


def runs(stamps: Array, fs: float | None) -> Iterator[tuple[slice, float]]:
    """Samples that follow on, and the time of the first. Without a rate, the pipeline needs many stamps to find one."""
    if not fs:
        edges = np.r_[0, np.flatnonzero(np.abs(np.diff(stamps)) > 0.025) + 1, len(stamps)].tolist()
        for start, stop in itertools.pairwise(edges):
            yield from ((slice(first, min(first + 32, stop)), float(stamps[first])) for first in range(start, stop, 32))
        return
    edges, times = bursts(stamps, fs)
    longest = len(stamps) if are_bunched(stamps, fs) else max(round(fs), 1)
    for (start, stop), t in zip(itertools.pairwise(edges.tolist()), times.tolist(), strict=True):
        for first in range(start, stop, longest):
            yield slice(first, min(first + longest, stop)), t if first == start else float(stamps[first])


def _identity(info: Any) -> tuple[str, str, str]:
    return info.name(), info.source_id(), info.hostname()


def _full_name(info: Any) -> str:
    return f"{info.name()}@{info.source_id() or info.hostname()}"


class _Follower:
    """Reads one person's outlet, and whichever later takes its place."""

    def __init__(self, stream: str, info: Any, settings: Settings, feed: Feed) -> None:
        self.stream, self.info, self._settings, self._feed = stream, info, settings, feed
        self._lsl, self._helper, self.backoff = pylsl(), Helper(), Backoff(f"lsl://{stream}")
        self.strangers: set[str] = set()  # outlets that were there at the same time as its own
        self._heard_at = -math.inf  # when its outlet was last known to be open, on that one's clock
        self._bunched = True  # until it is seen not to be
        self.reader: asyncio.Task[None] | None = None
        self.flowing = False

    def may_succeed(self, info: Any) -> bool:
        """It has the same name, source_id and host, and was not there beside this one's outlet."""
        return _identity(info) == _identity(self.info) and info.uid() not in self.strangers

    def is_succeeded_by(self, info: Any) -> bool:
        """Only a source_id says whose an outlet is, and only if no two outlets that have it were open at once."""
        later, rebooted = info.created_at() > self._heard_at, info.created_at() < self.info.created_at()
        return self.may_succeed(info) and bool(info.source_id()) and not self.reader and (later or rebooted)

    async def follow(self, info: Any) -> None:
        self.stop()
        inlet, channels, offset = await self._helper.call(self._open, info)
        self.info, self.flowing = info, True
        self.backoff.succeeded(f"reading channel {', '.join(map(str, channels))} of {describe(info)}")
        self.reader = asyncio.create_task(self._read(inlet, channels, offset))

    def stop(self) -> None:
        if self.reader:
            self.reader.cancel()
        self.reader, self.flowing = None, False

    def _open(self, info: Any) -> tuple[Any, list[int], float]:
        if info.channel_format() == self._lsl.cf_string:
            raise UserError(f"the LSL stream {describe(info)} carries text, not samples")
        replayed = info.source_id().startswith(REPLAY_ID) and info.nominal_srate() >= 1
        buffer_s = replay_buffer_s(info.nominal_srate()) if replayed else _BUFFER_S
        # Left to recover by itself, an inlet would take any outlet with that source_id, on any host.
        inlet = self._lsl.StreamInlet(info, buffer_s, recover=False, processing_flags=self._lsl.proc_clocksync)
        channels = leads_of(inlet.info(_OPEN_S), self._settings.channel)
        offset = inlet.time_correction(_OPEN_S)  # the first takes most of a second, which samples should not wait for
        inlet.open_stream(_OPEN_S)
        return inlet, channels, offset

    def _pull(self, inlet: Any, fs: float | None) -> tuple[Array, Array]:
        """A burst that was pushed sample by sample may take several pulls."""
        samples, stamps = inlet.pull_chunk(_PULL_S, _MOST_PULLED, None, 1, True)
        with contextlib.suppress(RuntimeError):  # lost just now: the next pull will say so
            while fs and 0 < len(stamps) < _MOST_PULLED:
                self._bunched = are_bunched(stamps, fs) if len(stamps) > 2 else self._bunched
                more = self._bunched and inlet.pull_chunk(_REST_OF_BURST_S, _MOST_PULLED, None, 1, True)
                if not more or not len(more[1]):
                    break
                samples, stamps = np.concatenate([samples, more[0]]), np.concatenate([stamps, more[1]])
        return samples, stamps

    async def _read(self, inlet: Any, channels: list[int], offset: float) -> None:
        fs, leads = self.info.nominal_srate() or None, f"{channels} of {self.info.channel_count()}"
        sender = f"{self.info.source_id() or self.info.uid()} {self.info.hostname()}"
        try:
            while True:
                samples, stamps = await self._helper.call(self._pull, inlet, self._settings.fs or fs)
                self.flowing = bool(len(stamps))
                if self.flowing:
                    self._heard_at = self._lsl.local_clock() - offset - _REST_OF_BURST_S
                    for run, t in runs(stamps, self._settings.fs or fs):
                        chunk = Chunk(columns_of(samples[run], channels), None, t, time.monotonic(), True)
                        packet = Packet(self.stream, chunk, fs, "lsl", run=leads, wearer=sender)
                        self._feed.take(self.stream, self.stream, given(packet))
                    await self._feed.room()
        except _FAILURES:
            self._heard_at = max(self._heard_at, self._lsl.local_clock() - offset - _NOTICED_S)
            self.reader, self.flowing = None, False


class Source:
    live = True

    def __init__(self, settings: Settings, share: Share | None = None) -> None:
        self._share, self.server = share or Share(secrets.token_hex()), None
        self._lsl, self._settings, self._helper = pylsl(), settings, Helper()
        self._wanted, self._backoff = Wanted(settings.source), Backoff(settings.source)
        self._followers: list[_Follower] = []
        self._names: set[str] = set()  # of all streams so far
        self.up = False

    @property
    def problem(self) -> str:
        """It names no outlet, since /healthz shows it."""
        return "its outlet is gone" if self._followers else "found no LSL stream that fits and can be read"

    def shares(self, n_workers: int) -> list[Share]:
        if self._settings.share:
            raise IndivisibleError("LSL has no topics")
        if not self._wanted.all:
            raise IndivisibleError("it is one stream; ?all reads every one")
        return [Share(self._share.run, "", i, n_workers) for i in range(n_workers)]

    async def run(self, feed: Feed) -> None:
        try:
            while True:
                seen = await self._helper.call(self._lsl.resolve_streams, _SEARCH_S)
                if seen and self._wanted.is_any_ecg and not any(map(self._wanted.fits, seen)):
                    own = await self._helper.call(self._lsl.resolve_bypred, WITH_AN_ECG_CHANNEL, len(seen), _SEARCH_S)
                    self._wanted.with_ecg = {info.uid() for info in own}
                await self._review(list({info.uid(): info for info in seen}.values()), feed)
                await asyncio.sleep(_SEARCH_S if self._wanted.all else 0.2)
                while any(follower.flowing for follower in self._followers) and not self._wanted.all:
                    await asyncio.sleep(_SEARCH_S / 2)
        finally:
            for follower in self._followers:
                follower.stop()

    async def _review(self, seen: list[Any], feed: Feed) -> None:
        found = sorted(filter(self._wanted.fits, seen), key=lambda info: info.created_at())
        others = [info for info in found if not self._share.holds(_full_name(info))]  # other workers read these
        found = [info for info in found if self._share.holds(_full_name(info))]
        uids = {info.uid() for info in found}
        for follower in self._followers:
            if follower.info.uid() in uids:
                follower.strangers = uids - {follower.info.uid()}
        for follower in self._followers:
            await self._keep(follower, found)
        for info in self._newcomers(found):
            follower = _Follower(self._name_for(info), info, self._settings, feed)
            follower.strangers = uids - {info.uid()}
            if await self._open(follower, info, first=not self._wanted.all):
                if earlier := [each for each in self._followers if each.may_succeed(info) and not each.flowing]:
                    said = "a new outlet may or may not be the same person's as %s, so it is a new stream, %s"
                    log.warning(said, printable(earlier[-1].stream), printable(follower.stream))
                self._followers = [each for each in self._followers if each.reader or each not in earlier] + [follower]
                self._names.add(follower.stream)
        if not (self._followers or found or others):
            saw = "; ".join(map(describe, seen)) or "none at all"
            numeric = [info for info in seen if info.channel_format() != self._lsl.cf_string]
            advice = f"; to read one, give {' or '.join(urls_of(numeric))} and --channel" * bool(numeric)
            self._backoff.failed(f"found no LSL stream {self._wanted} (saw {saw}){advice}")
        reading = any(each.reader and (each.flowing or each.info.uid() in uids) for each in self._followers)
        self.up = reading or bool(others and not found)

    def _newcomers(self, found: list[Any]) -> list[Any]:
        followed = {follower.info.uid() for follower in self._followers}
        new = [info for info in found if info.uid() not in followed]
        if self._wanted.all:
            return new
        if len(found) > 1 and not self._followers:
            choices = "; ".join(f"{url} for {describe(info)}" for url, info in zip(urls_of(found), found, strict=True))
            raise UserError(f"several LSL streams fit; choose one with lsl://NAME, or add ?all for all. Use {choices}")
        if not self._followers or any(follower.flowing for follower in self._followers):
            return [] if self._followers else found
        likely = [info for info in new if all(follower.may_succeed(info) for follower in self._followers)]
        return likely * (len(likely) == 1)

    def _name_for(self, info: Any) -> str:
        own = _full_name(info) if self._wanted.all else info.name()
        names = itertools.chain([own], (f"{own}-{i}" for i in itertools.count(2)))
        return next(name for name in names if name not in self._names)

    async def _keep(self, follower: _Follower, found: list[Any]) -> None:
        own = [info for info in found if info.uid() == follower.info.uid()]
        if follower.flowing or (own and follower.reader):
            return
        uids, followed = {info.uid() for info in found}, {each.info.uid() for each in self._followers}
        heirs = own or [info for info in found if info.uid() not in followed and follower.is_succeeded_by(info)]
        twins = [
            f for f in self._followers if _identity(f.info) == _identity(follower.info) and f.info.uid() not in uids
        ]
        if len(heirs) == 1 and (own or len(twins) == 1):
            await self._open(follower, heirs[0])
        elif not self._wanted.all:
            others = f", and {'; '.join(map(describe, found))} may be someone else's" * bool(found)
            follower.backoff.failed(f"its outlet is gone{others}")

    async def _open(self, follower: _Follower, info: Any, first: bool = False) -> bool:
        try:
            await follower.follow(info)
        except _FAILURES as problem:
            if first and isinstance(problem, UserError):
                raise
            (follower.backoff if follower in self._followers else self._backoff).failed(problem)
            return False
        return True
