"""From packets to beats: gaps, repeats, disorder, reboots, drift and rates."""

import logging

import numpy as np
import pytest
from signals import ecg

from beatgraph.device.errors import BadInputError
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.timing.clock import Clock
from beatgraph.device.timing.continuity import Counts, Placed
from beatgraph.stream import Graph, find_beats

FS, SIZE, T0 = 250, 25, 1766300000.0
SIGNAL, _ = ecg(FS, 40)
EXPECTED = find_beats(SIGNAL, FS).tolist()
by_index_or_time = pytest.mark.parametrize("marks", ["n", "t", "nt"])


def packets(marks="nt", first=0, fs=FS, size=SIZE, t0=T0, wrap=None):
    return [
        Packet(
            "s",
            Chunk(
                SIGNAL[i : i + size],
                (first + i) % (wrap or 2**62) if "n" in marks else None,
                t0 + i / FS if "t" in marks else None,
                5 + i / FS,
            ),
            fs,
        )
        for i in range(0, len(SIGNAL), size)
    ]


def beats_of(sent, kind="beat", **recipe):
    pipeline = Pipeline("s", Recipe(Graph.load("default"), **recipe))
    events = [event for packet in sent for event in pipeline.push(packet)] + pipeline.close()
    return [event.fields for event in events if event.type == kind], pipeline.counts


def samples(beats):
    return [beat["sample"] for beat in beats]


def without_rr(beats):
    return [beat["sample"] for beat in beats[1:] if beat["rr"] is None]


def test_beats_have_the_senders_numbering_and_times():
    beats, _ = beats_of(packets(first=10**12))
    assert samples(beats) == [10**12 + sample for sample in EXPECTED]
    assert [beat["time"] - T0 for beat in beats] == pytest.approx(np.array(EXPECTED) / FS, abs=0.51 / FS)
    assert len({beat["id"] for beat in beats}) == len(beats)


@by_index_or_time
@pytest.mark.parametrize("lost", [1, 12, 90])
def test_a_jump_is_a_gap_that_no_interval_spans(marks, lost):
    sent = packets(marks)
    del sent[101 : 101 + lost]
    beats, counts = beats_of(sent)
    outside = [sample for sample in EXPECTED if not 101 * SIZE <= sample < (101 + lost) * SIZE]
    assert samples(beats) == outside
    assert (without_rr(beats), counts.gaps) == ([next(sample for sample in outside if sample > 101 * SIZE)], 1)


def test_a_jump_in_time_alone_is_a_gap_too():
    beats, _ = beats_of(packets()[:200] + packets(t0=T0 + 3600)[200:])
    after = next(i for i, sample in enumerate(EXPECTED) if sample > 200 * SIZE)
    assert (samples(beats), without_rr(beats)) == (EXPECTED, [EXPECTED[after]])
    assert beats[after]["time"] - beats[after - 1]["time"] == pytest.approx(3600.8, abs=0.2)


@by_index_or_time
def test_repeats_are_dropped_and_disorder_is_mended(marks):
    sent = packets(marks)
    for i in range(10, 390, 17):
        sent[i : i + 4] = sent[i + 2], sent[i + 1], sent[i + 3], sent[i]
    sent = [*sent[:50], sent[49], *sent[50:300], *sent[280:300], sent[2], *sent[300:]]
    beats, counts = beats_of(sent)
    assert (samples(beats), without_rr(beats)) == (EXPECTED, [])
    assert (counts.repeated, counts.late, counts.gaps, counts.restarts) == (21, 1, 0, 0)


def test_a_packet_that_overlaps_the_last_is_trimmed():
    sent = packets()
    sent[7].chunk = Chunk(SIGNAL[165:200], 165, T0 + 165 / FS)
    assert samples(beats_of(sent)[0]) == EXPECTED


def test_one_packet_with_a_wild_index_harms_nothing():
    sent = packets("n")
    sent.insert(100, Packet("s", Chunk(np.ones(25), 10**15, None, 15.0), FS))
    assert samples(beats_of(sent)[0]) == EXPECTED


@pytest.mark.parametrize("size", [2**16, 2**32])
def test_a_counter_may_wrap(size):
    beats, _ = beats_of(packets("n", first=size - 3010, wrap=size))
    assert (samples(beats), without_rr(beats)) == ([size - 3010 + sample for sample in EXPECTED], [])


def test_a_millisecond_clock_may_wrap():
    sent = packets("t", t0=2**32 / 1000 - 20)
    for packet in sent:
        packet.chunk.t %= 2**32 / 1000
    beats, _ = beats_of(sent)
    assert (samples(beats), without_rr(beats)) == (EXPECTED, [])


@pytest.mark.parametrize(("marks", "t0", "offset"), [("nt", T0 + 50, 0), ("n", 0, 0), ("t", 1.0, len(SIGNAL))])
def test_a_device_may_reboot(marks, t0, offset):
    again = packets(marks, t0=t0)
    for packet in again:
        packet.chunk.samples, packet.chunk.arrival = packet.chunk.samples + 1, packet.chunk.arrival + 41
    beats, counts = beats_of(packets(marks) + again)
    assert samples(beats) == EXPECTED + [offset + sample for sample in EXPECTED]
    assert (len(without_rr(beats)), counts.restarts) == (1, 1)


def test_jitter_in_the_times_is_no_gap():
    sent, rng = packets("t", size=125), np.random.default_rng(0)
    for packet in sent:
        packet.chunk.t += rng.uniform(0, 0.15)
    beats, _ = beats_of(sent)
    assert (samples(beats), without_rr(beats)) == (EXPECTED, [])


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("ppm", [200, -200])
def test_a_drifting_clock_is_followed_for_a_day(stamped, ppm):
    clock, rng, block = Clock(FS, Counts()), np.random.default_rng(0), np.zeros(125)
    period, worst = (1 + ppm * 1e-6) / FS, 0.0
    for n in range(0, 86400 * FS, 125):
        arrival = (n + 124) * period + 0.001 + rng.exponential(0.02)
        t = n * period + rng.normal(0, 0.003) if stamped else None
        for _ in clock.take(Placed(block, n, "previous", t, arrival, True)):
            if n > 300 * FS:
                worst = max(worst, abs(clock.timeline.time_of(n + 60) - (n + 60) * period))
    assert 0 < worst < 0.01


@pytest.mark.parametrize("size", [1, 16, 125])
def test_the_rate_is_estimated_from_times_and_nothing_is_lost(caplog, size):
    sent = packets("t", fs=None, size=size)
    for packet in sent:
        packet.chunk.t = round(packet.chunk.t, 3)
    with caplog.at_level(logging.INFO):
        assert samples(beats_of(sent)[0]) == EXPECTED
    assert "250 Hz" in caplog.text


def test_with_neither_rate_nor_times_it_asks_for_the_flag():
    with pytest.raises(BadInputError, match="--fs"):
        beats_of(packets("n", fs=None))
    assert samples(beats_of(packets("", fs=None), fs=FS)[0]) == EXPECTED


@pytest.mark.parametrize("marks", ["nt", "t", ""])
@pytest.mark.parametrize(("stated", "warnings"), [(250, 0), (200, 1), (500, 1)])
def test_a_wrong_stated_rate_is_warned_of_once(caplog, marks, stated, warnings):
    beats_of(packets(marks, fs=stated))
    assert caplog.text.count("250 samples a second arrive") == caplog.text.count("stated rate") == warnings


def test_waves_never_hold_a_beat_back():
    assert beats_of(packets(), waves=True)[0] == beats_of(packets())[0]
    waves, _ = beats_of(packets(first=500), "wave", waves=True)
    assert [wave["peak"] - 500 for wave in waves if wave["wave"] == "QRS"] == EXPECTED


def marked(n=lambda i: None, t=lambda i: None, fs=FS):
    """Packets whose `n` and `t` are these functions of their first sample's index."""
    sent = packets(fs=fs)
    for packet in sent:
        packet.chunk.n, packet.chunk.t = n(packet.chunk.n), t(packet.chunk.n)
    return sent


@pytest.mark.parametrize(
    "sent",
    [
        marked(n=lambda i: SIZE),
        marked(n=lambda i: 0),
        marked(n=lambda i: i // SIZE),
        marked(n=lambda i: i // SIZE % 256),
        marked(t=lambda i: 70_000 + 4 * i),
        marked(t=lambda i: 70_000 + 4 * i, fs=None),
        marked(t=lambda i: 2e9 + 4000 * i),
        marked(t=lambda i: (T0 + 0.3 + i / FS) // 1),
        marked(n=lambda i: i, t=lambda i: (T0 + 0.9 + i / FS) // 1),
        marked(n=lambda i: SIZE, t=lambda i: 4 * i),
    ],
    ids=["length", "constant", "counter", "byte counter", "ms", "ms, no rate", "us", "seconds", "n, seconds", "both"],
)
def test_marks_that_can_mean_only_one_thing_are_read_that_way(sent):
    beats, counts = beats_of(sent)
    assert (samples(beats), without_rr(beats), counts) == (EXPECTED, [], Counts())
    assert np.diff([beat["time"] for beat in beats[8:]]) == pytest.approx([beat["rr"] for beat in beats[9:]], abs=0.003)


@pytest.mark.parametrize("sent", [marked(n=lambda i: i // SIZE % 256), marked(t=lambda i: 4 * i)], ids=["n", "t"])
def test_a_lost_packet_is_still_a_gap_by_such_marks(sent):
    beats, counts = beats_of(sent[:255] + sent[257:])
    assert (len(without_rr(beats)), counts.gaps, samples(beats)[-1]) == (1, 1, EXPECTED[-1])


def test_a_backlog_without_stamps_ends_now_and_not_in_the_future():
    sent = packets("")
    for i, packet in enumerate(sent):
        packet.chunk.arrival = max((i + 1) * SIZE / FS, 30 + i / 1000)
    beats, _ = beats_of(sent)
    assert [beat["time"] for beat in beats] == pytest.approx(np.array(EXPECTED) / FS, abs=0.01)


@pytest.mark.parametrize("kept", [True, False])
def test_an_outage_without_stamps_is_a_gap_unless_its_packets_follow(kept):
    sent = packets("")
    for i, packet in enumerate(sent):
        packet.chunk.arrival = (i + 1) * SIZE / FS if not 100 <= i < 300 else 30 + i / 1e5
    beats, counts = beats_of(sent if kept else sent[:100] + sent[300:])
    assert (counts.gaps, len(without_rr(beats))) == (1 - kept, 1 - kept)
    times = [sample / FS for sample in EXPECTED if kept or not 10 < sample / FS < 30]
    assert [beat["time"] for beat in beats] == pytest.approx(times, abs=0.01)


@pytest.mark.parametrize(
    ("change", "flag"),
    [
        (lambda chunk, rng: chunk.samples.fill(7), "all the same"),
        (lambda chunk, rng: np.copyto(chunk.samples, rng.standard_normal(SIZE)), "no heartbeat"),
        (lambda chunk, rng: setattr(chunk, "n", int(rng.integers(10**6))), "--field n="),
        (lambda chunk, rng: setattr(chunk, "n", 2 * chunk.n), "--field n="),
    ],
)
def test_a_stream_without_a_heart_rate_says_why_once_within_ten_seconds(caplog, change, flag):
    pipeline, rng = Pipeline("s", Recipe(Graph.load("default"))), np.random.default_rng(0)
    for i, packet in enumerate(packets("n")):
        packet.chunk.samples = packet.chunk.samples.copy()
        change(packet.chunk, rng)
        pipeline.push(packet)
        if i in (90, 399):
            assert caplog.text.count("no heart rate") == caplog.text.count(flag) == 1


def test_a_good_stream_says_nothing(caplog):
    beats_of(packets())
    assert caplog.text == ""
