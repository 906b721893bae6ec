"""A made-up night with known episodes, and ways to send it."""

import asyncio
import functools
import os
import time

import numpy as np
from hearts import beating

from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.source import given
from beatgraph.stream import Graph

FS, T0 = 130, 1766300000.0


def steady(bpm, seconds):
    n = round(seconds * bpm / 60)
    return list(60 / bpm * (1 + 0.02 * np.sin(np.arange(n) * 1.3)))


@functools.cache
def night():
    """Its ECG in whole microvolts, and the kind, start and stop of each episode."""
    rest = None, steady(66, 45)
    parts = [rest, ("pause", [4.0]), rest, ("fast", steady(170, 50)), rest, ("slow", steady(32, 60)), rest]
    ends = 0.5 + np.cumsum([0, *(sum(rr) for _, rr in parts)])
    signal = np.round(1000 * beating([each for _, rr in parts for each in rr], FS))
    return signal, [(kind, *ends[i : i + 2]) for i, (kind, _) in enumerate(parts) if kind]


def are_those_of_the_night(episodes, zero=0.0):
    told = [(each["kind"], each["start"] - zero, each["stop"] - zero) for each in episodes]
    assert [each[0] for each in told] == [each[0] for each in night()[1]]
    assert np.allclose([each[1:] for each in told], [each[1:] for each in night()[1]], atol=1, rtol=0)


def packets(signal, t0=T0, first=0, size=73, stream="a", fs=FS, late_s=0, in_order=False, **more):
    """Each arrives `late_s` after its stamp."""
    for n in range(0, len(signal), size):
        t = t0 + (first + n) / fs
        yield Packet(stream, Chunk(signal[n : n + size], first + n, t, t + late_s, in_order), fs, **more)


def events_of(*sent, extras=("episode",), summary_s=None):
    """Of one stream's pipeline, for these lots of packets."""
    pipeline = Pipeline("a", Recipe(Graph.load("default")).giving(extras, summary_s))
    findings = [found for lot in sent for packet in lot for found in pipeline.push(packet)] + pipeline.close()
    return [found.event() for found in findings]


def fields_of(events, kind):
    return [event.fields for event in events if event.type == kind]


def imported(cli, folder, signal, t0=T0, name="night", flags=()):
    """Brings it into the history there, from a file with dates."""
    path = folder.with_name(f"{name}.csv")
    rows = [f"{t0 + i / FS:.4f},{value:g}\n" for i, value in enumerate(signal)]
    path.write_text("".join(["time,ecg\n", *rows]))
    assert cli("run", path, "--fs", FS, "--history", folder, *flags, "--to", os.devnull)[0] == 0
    return folder


def live(signal, stream="a", first=0, t0=None, size=65, after_s=0, **more):
    """A device for the bench, which sends each packet when its last sample has been taken."""

    async def play(feed):
        began = time.monotonic() + after_s
        for n in range(0, len(signal), size):
            samples = signal[n : n + size]
            await asyncio.sleep(began + (n + len(samples)) / FS - time.monotonic())
            chunk = Chunk(samples, first + n, t0 and t0 + (first + n) / FS, time.monotonic())
            feed.take(stream, stream, given(Packet(stream, chunk, FS, **more)))

    return play
