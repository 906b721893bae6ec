"""People, breaks, reboots, steps of clocks, kills and full disks, in random order, with no flag but --history."""

import asyncio
import errno
import random
import shutil
import time

import numpy as np
import pytest
from hearts import beating
from nights import FS, steady
from simulated import EPOCH

import beatgraph
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.source import given
from beatgraph.history import frames

HEARTS = [np.round(1000 * beating(steady(bpm, 61), FS)) for bpm in (55, 70, 95)]
TAG = 2.0**-24  # each sample's serial number is in its fraction


class World:
    """One board, which people take turns to wear."""

    def __init__(self, bench, seed):
        self.bench, self.rng, self.stamps = bench, random.Random(seed), ("true", "from each boot", None)[seed % 3]
        self.wearers = []  # of each sample; None off the body
        self.person = self.count = self.step_s = 0
        self.booted, self.off_s, self.is_disk_full = 0.0, 0.0, False

    async def send(self, feed, signal, wearer):
        for samples in np.split(signal, len(signal) // FS):
            began = time.monotonic()
            stamp = {"true": EPOCH + self.off_s + began, "from each boot": 1.6e9 + began - self.booted}.get(self.stamps)
            await asyncio.sleep(1)
            tagged = samples + TAG * (len(self.wearers) + np.arange(FS))
            chunk = Chunk(tagged, self.count, stamp and stamp + self.step_s, time.monotonic())
            feed.take("board", "board", given(Packet("board", chunk, FS)))
            self.count += FS
            self.wearers += [wearer] * FS

    def boot_the_board(self):
        self.count, self.booted = 0, self.bench.now

    async def live_through(self, feed):
        rng = self.rng
        for _ in range(rng.randint(1, 3)):
            await self.send(feed, HEARTS[self.person % 3][: rng.randint(20, 60) * FS], self.person)
            match rng.choice(["short", "long", "faint", "lost", "step", "disk", "time"]):
                case "short":
                    await asyncio.sleep(rng.uniform(31, 90))
                    self.boot_the_board()
                case "long":
                    await asyncio.sleep(rng.choice([150, 400, 4000]))
                    self.boot_the_board()
                    self.person += 1
                case "faint":
                    await self.send(feed, np.round(np.random.default_rng(self.count).normal(0, 2, 140 * FS)), None)
                    self.person += 1
                case "lost":
                    await asyncio.sleep(seconds := rng.choice([10, 200, 1000]))
                    self.count += seconds * FS
                case "step":
                    self.step_s += rng.choice([-600, 600, 3600])
                case "disk":
                    self.is_disk_full = not self.is_disk_full
                case "time":
                    self.bench.wall_step_s = self.off_s
        await self.send(feed, HEARTS[self.person % 3][: 15 * FS], self.person)
        await asyncio.sleep(0.01)


@pytest.mark.parametrize("seed", range(6))
def test_no_session_holds_two_people_and_every_sample_is_kept_or_reported_as_dropped(
    bench, tmp_path, monkeypatch, seed
):
    world, folder, append = World(bench, seed), tmp_path / "h", frames._append
    settings = {"source": "mqtt://broker", "history": folder, "history_size": 500_000 if seed % 4 == 3 else None}

    def append_unless_full(path, content):
        if world.is_disk_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(path, content)

    async def until_killed(feed):
        await world.live_through(feed)
        for each in (folder, bench.spool):
            shutil.copytree(each, f"{each}-killed")

    monkeypatch.setattr(frames, "_append", append_unless_full)
    n_reboots = 0
    for _ in range(4):
        is_killed = world.rng.random() < 0.5
        bench.run(until_killed if is_killed else world.live_through, **settings)
        for each in (folder, bench.spool) if is_killed else ():
            shutil.rmtree(each)
            shutil.move(f"{each}-killed", each)
        if world.rng.random() < 0.3:  # the Pi is off for hours, and has no clock
            n_reboots += 1
            bench.boot, world.off_s, world.person = str(n_reboots), world.off_s + 30_000, world.person + 1
            world.boot_the_board()
    world.is_disk_full = False
    bench.run(lambda _: asyncio.sleep(10), **settings)

    wearers, kept, dropped_s, people = np.array(world.wearers), [], 0.0, []
    for session in beatgraph.sessions(folder, interludes=True):
        signal = session.read().signal
        kept += (serials := np.round(signal[np.isfinite(signal)] % 1 / TAG).astype(int)).tolist()
        people += (own := set(wearers[serials]) - {None})
        assert len(own) <= 1
        dropped_s += sum(each["stop"] - each["start"] for each in session.dropped if each["what"] == "ecg")
    assert len(kept) == len(set(kept))
    assert len(people) == len(set(people))  # and nobody's session is cut where the rule says that it goes on
    assert len(wearers) - len(kept) == pytest.approx(dropped_s * FS, abs=FS / 2 if settings["history_size"] else 0)
