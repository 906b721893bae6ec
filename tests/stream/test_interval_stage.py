"""Intervals with no ECG, through the clock that places them and the stage that labels them."""

import msgpack
import numpy as np
import pytest

from beatgraph.device.timing.beat_clock import BeatClock
from beatgraph.stream import hrv
from beatgraph.stream.rr.stage import MAX_DELAY_BEATS, IntervalStage


def heart(n, mean=0.85, seed=0):
    beats = np.arange(n)
    noise = np.random.default_rng(seed).normal(0, 0.006, n)
    return (mean * (1 + 0.025 * np.sin(beats * 1.2) + 0.035 * np.sin(beats / 5) + noise)).round(3)


def arrivals(rr, seed=0):
    """A strap sends once a second, and each packet comes up to 300 ms late."""
    packets = np.ceil(np.cumsum(rr)).astype(int)
    return packets + np.random.default_rng(seed).uniform(0, 0.3, packets[-1] + 1)[packets]


def placed(rr, stamps):
    clock = BeatClock()
    columns = map(np.concatenate, zip(clock.push(rr, stamps), clock.flush(), strict=True))
    return clock, *columns


@pytest.mark.parametrize("mean", [0.4, 0.85, 0.99, 1.0, 1.01, 1.4])
def test_stamps_taken_on_arrival_make_no_gap_and_drop_no_equal_neighbour(mean):
    rr = (heart(2000, mean) * 128).round() / 128
    clock, kept, times, flagged = placed(rr, arrivals(rr))
    assert (kept[1:].tolist(), clock.n_gaps, flagged.any()) == (rr.tolist(), 0, False)
    assert times[-1] - times[0] == pytest.approx(rr.sum(), abs=1.3)


@pytest.mark.parametrize("batch_s", [5, 60])
def test_intervals_that_share_a_stamp_and_happen_to_be_equal_are_no_repeats(batch_s):
    rr = (heart(2000) * 128).round() / 128
    rr = rr[np.cumsum(rr) < 1500]
    clock, kept, _, _ = placed(rr, np.ceil(np.cumsum(rr) / batch_s) * batch_s)
    assert (kept[1:].tolist(), clock.n_gaps) == (rr.tolist(), 0)


def test_a_phone_that_stalls_and_catches_up_loses_nothing_but_a_dropout_is_one_gap():
    rr = heart(600)
    stamps = arrivals(rr)
    stamps[100:160] = stamps[160]
    kept = np.r_[:300, 330:600]
    clock, intervals, times, _ = placed(rr[kept], stamps[kept])
    assert (clock.n_gaps, np.isnan(intervals).sum()) == (1, 2)
    assert times[-1] - times[0] == pytest.approx(rr.sum(), abs=0.6)


@pytest.mark.parametrize("mean", [1.1, 1.35, 1.9])
def test_a_strap_that_repeats_its_last_interval_in_each_packet_keeps_only_the_true_ones(mean):
    rr = heart(500, mean)
    rr[200:203] = rr[200]
    ends = np.cumsum(rr)
    seconds = np.arange(np.ceil(ends[0]), ends[-1] + 1)
    stamps = seconds + np.random.default_rng(0).uniform(0, 0.3, len(seconds))
    _, kept, _, flagged = placed(rr[np.searchsorted(ends, seconds, "right") - 1], stamps)
    assert (len(kept) - 1, flagged.any()) == (pytest.approx(len(rr), abs=2), False)
    assert hrv.rmssd(kept) == pytest.approx(hrv.rmssd(rr), rel=0.01)


def test_packets_that_come_twice_count_once_and_other_repeats_are_flagged():
    rr = heart(400, 0.5)
    stamps = arrivals(rr)
    twice = np.concatenate([np.tile(np.flatnonzero(stamps == each), 2) for each in np.unique(stamps)])
    kept = placed(rr[twice], stamps[twice])[1][1:]
    assert (len(kept), hrv.rmssd(kept)) == pytest.approx((len(rr), hrv.rmssd(rr)), rel=0.005)
    _, _, times, flagged = placed(heart(800, 0.5), np.repeat(stamps, 2))
    assert (flagged.mean() > 0.9, times[-1]) == (True, pytest.approx(stamps[-1], abs=2))


def through(chunks, restarts=False):
    clock, stage, given = BeatClock(), IntervalStage(), []
    for rr, stamps in chunks:
        given.append(stage.push(*clock.push(rr, stamps)))
        if restarts:
            saved = msgpack.unpackb(msgpack.packb([clock.save(), stage.save()]))
            clock, stage = BeatClock(), IntervalStage()
            clock.restore(saved[0])
            stage.restore(saved[1])
    given += [stage.push(*clock.flush()), stage.flush()]
    return np.concatenate([each.beats for each in given]), [span for each in given for span in each.unusable]


def test_chunking_and_restarts_change_nothing_and_missed_beats_are_unusable():
    true = heart(420)
    rr = np.r_[true[:100], true[100:112].sum(), true[112:]]
    kept = np.r_[:250, 280 : len(rr)]
    rr, stamps = rr[kept], arrivals(rr)[kept]
    beats, spans = through([(rr, stamps)])
    cuts = np.sort(np.random.default_rng(0).integers(len(rr), size=150))
    again, same_spans = through(zip(np.split(rr, cuts), np.split(stamps, cuts), strict=True), restarts=True)
    assert (again.tobytes(), same_spans) == (beats.tobytes(), spans)
    assert [stop - start for start, stop in spans] == pytest.approx([true[100:112].sum(), 25.5], abs=0.7)
    assert (np.nanmax(beats["rr"]) < 1, hrv.rmssd(beats["nn"])) == (True, pytest.approx(hrv.rmssd(true), rel=0.03))


def test_no_beat_waits_for_more_than_the_stated_number_of_others():
    stage, n_labelled = IntervalStage(), 0
    for n_beats, rr in enumerate(heart(60), 2):
        n_labelled += len(stage.push(rr).beats)
        assert n_beats - n_labelled <= MAX_DELAY_BEATS
    assert n_labelled + len(stage.flush().beats) == 61


def test_an_interval_that_the_sensor_flags_is_unusable():
    stage, flagged = IntervalStage(hindsight=True), np.isin(np.arange(100), [40, 41])
    stage.push(heart(100), flagged=flagged)
    beats, spans = stage.flush()
    assert np.flatnonzero(~beats["usable"]).tolist() == [41, 42]
    assert spans == [pytest.approx(tuple(beats["time"][[40, 42]]))]
