"""The public API of one stream."""

import math
import threading
from pathlib import Path

import numpy as np
import pytest
from signals import ecg, errors, run

from beatgraph.stream import Detector, Graph, find_beats
from beatgraph.stream.graph_file import SHIPPED

STORED = Path(__file__).parents[1] / "stored"
each_graph = pytest.mark.parametrize("graph", SHIPPED)


@each_graph
def test_intervals_follow_the_peaks(graph):
    signal, truth = ecg()
    beats = run(Detector(360, graph), signal)
    assert errors(truth, [beat.sample for beat in beats], since=2) == (0, 0)
    assert beats[0].rr is None
    assert [beat.rr for beat in beats[1:]] == pytest.approx(np.diff([beat.sample for beat in beats]) / 360, abs=1 / 360)


@each_graph
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
@pytest.mark.parametrize("length", [1, 700])
def test_a_gap_poisons_nothing_and_no_interval_spans_it(graph, bad, length):
    signal, truth = ecg()
    gap = truth[10] + 150
    signal[gap : gap + length] = bad
    beats = run(Detector(360, graph), signal, [50])
    assert errors(truth, [beat.sample for beat in beats], since=(gap + length) / 360 + 1) == (0, 0)
    assert [beat for beat in beats[1:] if beat.rr is None] == [next(beat for beat in beats if beat.sample > gap)]


@each_graph
def test_any_numeric_sequence_will_do(graph):
    counts = np.round(200 * ecg(seconds=8)[0])
    frozen = counts.copy()
    frozen.flags.writeable = False
    expected = find_beats(counts, 360, graph)
    assert len(expected) > 5
    for form in (
        counts.astype(np.int16),
        counts.astype(">f4"),
        counts.tolist(),
        tuple(counts),
        frozen,
        np.repeat(counts, 2)[::2],
    ):
        assert np.array_equal(find_beats(form, 360, graph), expected)
    detector = Detector(360, graph)
    assert detector.push([]) + detector.flush() + detector.flush() == []
    assert find_beats([], 360, graph).dtype.kind == "i"


@pytest.mark.parametrize("samples", [[[[1, 2]]], [[1] * 13], "text", [1j], 5, [object()]])
def test_what_is_not_a_lead_is_refused_and_changes_nothing(samples):
    signal, detector = ecg(seconds=5)[0], Detector(360)
    with pytest.raises(ValueError, match="samples must be"):
        detector.push(samples)
    assert run(detector, signal) == run(Detector(360), signal)


@pytest.mark.parametrize("max_delay", [-1, math.nan, "soon", 0.01])
def test_an_impossible_delay_is_refused(max_delay):
    with pytest.raises(ValueError, match="max_delay"):
        Detector(360, max_delay=max_delay)


def test_after_a_flush_samples_go_on_being_counted():
    signal, detector = ecg(seconds=6)[0], Detector(360)
    first, second = run(detector, signal), run(detector, signal)
    assert [beat.sample for beat in second] == [beat.sample + len(signal) for beat in first]
    assert second[0].rr is None


def test_a_stream_that_has_run_for_ten_years_still_works():
    signal, truth = ecg()
    detector, ticks = Detector(360), 125 * 86400 * 3650
    state, samples = detector._engine.stream[0], ticks * 360 // 125
    state["track"]["n_ticks"] = state["track"]["now"] = ticks
    state["n_samples"] = detector._n_samples = samples
    assert errors(truth, [beat.sample - samples for beat in run(detector, signal)], window=0.005) == (0, 0)


def test_a_stream_holds_under_64_kb_and_the_weights_under_2_mb():
    for fs in (100, 360, 2000):
        engine = Detector(fs, max_delay=math.inf)._engine
        assert sum(array.nbytes for array in engine.arrays().values()) + engine._rows.nbytes < 64_000
    assert Graph.load("default").costs.stat().st_size < 2_000_000


@each_graph
def test_detectors_in_threads_do_not_disturb_each_other(graph):
    signals, results = [ecg(seed=seed, noise=0.2)[0] for seed in range(4)], {}
    threads = [
        threading.Thread(target=lambda i=i: results.update({i: find_beats(signals[i], 360, graph)})) for i in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert all(np.array_equal(results[i], find_beats(signals[i], 360, graph)) for i in range(4))


@each_graph
@pytest.mark.parametrize("max_delay", [0.25, math.inf])
def test_a_restored_detector_gives_the_same_beats_as_one_that_never_stopped(graph, max_delay):
    signal, _ = ecg(seconds=20, noise=0.15)
    signal[3000:3010] = np.nan
    undisturbed, detector, beats = Detector(360, graph, max_delay), Detector(360, graph, max_delay), []
    for piece in np.array_split(signal, 31):
        beats += detector.push(piece)
        detector = Detector.restore(detector.save())
    assert beats + detector.flush() == run(undisturbed, signal)
    assert detector.state_changes() == undisturbed.state_changes()


@each_graph
def test_a_snapshot_of_version_1_still_opens(graph):
    """These files are never made again: they stand for what users have stored."""
    signal, truth = ecg(seconds=20)
    detector = Detector.restore((STORED / f"snapshot-1-{graph}.npz").read_bytes())
    beats = run(detector, signal[3600:])
    assert errors(truth, [beat.sample for beat in beats], since=10) == (0, 0)
    assert beats[0].rr == pytest.approx(60 / 72, rel=0.1)


@pytest.mark.parametrize("graph", ["gccd", "ecgmorphgraph"])
def test_a_snapshot_of_version_2_of_a_papers_graph_goes_on_as_if_it_had_never_stopped(graph):
    detector = Detector.restore((STORED / f"snapshot-2-{graph}.npz").read_bytes())
    signal, undisturbed = ecg(seconds=20)[0], Detector(360, detector._graph)  # a snapshot keeps the graph of its day
    undisturbed.push(signal[:3600])
    found, expected = (
        [(beat.sample, beat.rr) for beat in run(each, signal[3600:])] for each in (detector, undisturbed)
    )
    assert found == expected
    assert len(found) > 10


@pytest.mark.parametrize("again", [False, True], ids=["at once", "saved again"])
def test_a_snapshot_of_version_1_gives_the_beat_that_was_still_undecided(again):
    """It was saved 100 ms after the thirteenth peak, which that release had not yet decided."""
    signal, truth = ecg(seconds=20)
    detector = Detector.restore((STORED / "snapshot-1-undecided.npz").read_bytes())
    beats = run(Detector.restore(detector.save()) if again else detector, signal[truth[12] + 36 :])
    assert [beat.sample for beat in beats] == pytest.approx(truth[12:], abs=1)
    assert [beat.rr for beat in beats] == pytest.approx(np.diff(truth[11:]) / 360, abs=0.003)
    assert max(beat.decided_at - beat.sample for beat in beats) <= 90


@pytest.mark.parametrize("n_leads", [1, 2])
def test_a_snapshot_of_version_2_goes_on_with_its_beats_and_labels(n_leads):
    """It was saved 30 ms after the thirteenth peak."""
    signal, truth = ecg(seconds=20)
    detector = Detector.restore((STORED / f"snapshot-2-{n_leads}-leads.npz").read_bytes())
    beats = run(detector, np.c_[signal, -signal][truth[12] + 11 :, :n_leads])
    assert [beat.sample for beat in beats] == pytest.approx(truth[12:], abs=1)
    assert [label.nn for label in detector.labels()[12:]] == pytest.approx(np.diff(truth[11:]) / 360, abs=0.003)


@pytest.mark.parametrize("n_leads", [1, 2])
def test_a_snapshot_of_version_3_goes_on_and_soon_has_a_rate(n_leads):
    """It was saved 30 ms after the thirteenth peak; that of one lead with `labels=False`."""
    signal, truth = ecg(seconds=20)
    detector = Detector.restore((STORED / f"snapshot-3-{n_leads}-leads.npz").read_bytes())
    beats = run(detector, np.c_[signal, -signal][truth[12] + 11 :, :n_leads])
    assert [beat.rr for beat in beats] == pytest.approx(np.diff(truth[11:]) / 360, abs=0.003)
    assert [beat.heart_rate for beat in beats] == pytest.approx([72] * len(beats), abs=4)
    assert n_leads == 1 or all(label.nn for label in detector.labels()[1:])


def test_a_sure_beat_does_not_wait_for_its_deadline():
    for max_delay in (0.25, math.inf):
        beats = run(Detector(360, max_delay=max_delay), ecg(seconds=60)[0])
        assert np.median([beat.decided_at - beat.sample for beat in beats]) <= 0.08 * 360


@pytest.mark.parametrize(("species", "speed", "fs"), [("rabbit", 3, 1080), ("rat", 5, 1000), ("mouse", 8.5, 2000)])
def test_a_small_animal_is_read_in_its_own_time(species, speed, fs):
    signal, truth = ecg(fs / speed, 60)
    detector = Detector.restore(Detector(fs, max_delay=0.1, species=species).save())
    beats = run(detector, signal)
    assert errors(truth, [beat.sample for beat in beats], fs, window=0.005) == (0, 0)
    assert np.median([beat.rr for beat in beats[1:]]) == pytest.approx(60 / 72 / speed, rel=0.02)
    assert max(beat.decided_at - beat.sample for beat in beats) <= 0.1 * fs
    assert find_beats(signal, fs, max_delay=0.1, species=species).tolist() == [beat.sample for beat in beats]


def test_an_unknown_species_is_refused_with_those_there_are():
    with pytest.raises(ValueError, match="rat, mouse"):
        Detector(1000, species="shrew")


def test_a_damaged_snapshot_is_refused():
    saved = Detector(360).save()
    for damaged in (b"", b"hello", saved[:-40], saved[:300] + bytes(8) + saved[308:]):
        with pytest.raises(ValueError, match="snapshot"):
            Detector.restore(damaged)
