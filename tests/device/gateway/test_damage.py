"""A power cut, or a worn card, damages what is stored. What can be read is delivered, and the rest is counted."""

import errno
import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from signals import ecg
from simulated import Sink, device
from spoiling import damaged, spoil

import beatgraph
from beatgraph.device.gateway import service
from beatgraph.device.gateway.delivery.spool import Spool
from beatgraph.device.gateway.metrics import Metrics
from beatgraph.device.gateway.restart import journal
from beatgraph.device.sink import Event
from beatgraph.stream import Detector, Graph, GraphError, find_beats

SIGNAL, TRUTH = ecg(seconds=30)
STORED = Path(__file__).parents[2] / "stored"
OLD = [
    {"type": "beat", "stream": "old", "sample": n, "time": n / 2, "id": f"R{n}", "pad": "x" * 200} for n in range(1099)
]


def drained(spool):
    events = []
    while spool.size:
        batch, through = spool.oldest(100)
        spool.remove(through)
        events += [event.fields for event in batch]
    return events


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("killed", [False, True], ids=["closed", "with its log"])
def test_a_damaged_spool_gives_what_can_be_read_once_and_in_order(tmp_path, seed, killed):
    (first := Spool(tmp_path / "a" / "s.sqlite", 10**6)).add([Event(fields) for fields in OLD])
    killed or first.close()
    path = shutil.copytree(tmp_path / "a", tmp_path / "b") / "s.sqlite"
    spoil(Path(f"{path}-wal") if killed else path, seed)
    spool = Spool(path, 10**6)
    spool.add([Event({"type": "beat", "sample": 2000})])
    *old, new = drained(spool)
    assert new["sample"] == 2000
    assert old == [OLD[n] for n in sorted({fields["sample"] for fields in old})]
    assert len(old) >= len(OLD) - 40
    assert (spool.n_lost > 0, path.with_suffix(".damaged").exists()) == (True, True) or old == OLD


@pytest.mark.parametrize("cut", [100, 1000])
def test_a_gateway_delivers_the_rest_of_a_cut_spool_and_counts_the_loss(bench, cut):
    path = service.state_path(service.Settings(spool=bench.spool), "spool", "sink").with_suffix(".sqlite")
    (spool := Spool(path, 10**6)).add([Event(fields) for fields in OLD])
    spool.close()
    path.write_bytes(path.read_bytes()[:-cut])
    sink = bench.run(device("a", SIGNAL), sinks=[Sink("sink", remote=True)])
    assert len(OLD) - 4 <= len(sink.samples("old")) < len(OLD)
    assert (sink.samples("a"), bench.ok) == (find_beats(SIGNAL, 360).tolist(), False)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("version", [1, 2])
def test_a_damaged_journal_never_stops_a_start(bench, seed, version):
    bench.run(device("a", SIGNAL[:3600], numbered=False), name="pi")
    (path,) = bench.spool.glob("journal-*/*.msgpack")
    path.write_bytes(damaged((STORED / "journal-1.msgpack" if version == 1 else path).read_bytes(), seed))
    sink = bench.run(device("b", SIGNAL[:3600], start_s=bench.now), name="pi")
    assert sink.samples("b") == find_beats(SIGNAL[:3600], 360).tolist()


@pytest.mark.parametrize("seed", range(1, 12))
def test_damage_costs_a_journal_only_the_records_that_it_touches(tmp_path, seed):
    (first := journal.Journal(tmp_path, Metrics())).turn()
    for i in range(500):
        first.write("job", "a", [i, bytes(range(200))])
    first.close()
    spoil(next(tmp_path.glob("*.msgpack")), seed)
    read = [record.content for record in journal.Journal(tmp_path, Metrics()).read() if record.kind == "job"]
    assert len(read) >= 475
    assert read == [[i, bytes(range(200))] for i in sorted({i for i, _ in read})]


def test_a_journal_that_cannot_be_written_is_a_standing_problem_until_it_can(bench, monkeypatch):
    is_full, opened, seen = [True], Path.open, []

    def open_unless_full(path, mode="r", *arguments, **options):
        if is_full[0] and path.suffix == ".msgpack" and "w" in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(path, mode, *arguments, **options)

    async def play(feed):
        for turn in range(2):
            await device("a", SIGNAL[:3600], start_s=10 * turn, numbered=False)(feed)
            seen.append(list(feed._metrics.standing.values()))
            is_full[0] = False

    monkeypatch.setattr(Path, "open", open_unless_full)
    assert len(bench.run(play, name="pi").samples()) > 20
    assert ("No space left" in seen[0][0], seen[1]) == (True, [])


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_snapshot_or_weights_file_is_refused_or_whole(tmp_path, seed):
    (detector := Detector(360)).push(SIGNAL[:3600])
    saved = detector.save()
    try:
        assert Detector.restore(damaged(saved, seed)).push(SIGNAL[3600:]) == detector.push(SIGNAL[3600:])
    except ValueError as problem:
        assert "snapshot" in str(problem)
    folder = shutil.copytree(Graph.load("default").costs.parent, tmp_path / "own")
    spoil(path := folder / f"default{['', '.review', '.kinds', '.trust'][seed // 3]}.npz", seed)
    with pytest.raises(GraphError, match=path.name):
        Detector(360, folder / "default.toml")


@pytest.mark.parametrize("seed", range(12))
def test_damaged_logs_are_added_to_and_a_damaged_recording_gives_its_other_beats(cli, tmp_path, seed):
    np.save(tmp_path / "a.npy", SIGNAL)
    sinks = itertools.chain(*(("--to", tmp_path / f"b.{ending}") for ending in ("rr", "jsonl")))
    command = "run", tmp_path / "a.npy", "--fs", 360, "--record", tmp_path / "raw.csv", *sinks
    assert cli(*command)[0] == 0
    for name in ("raw.csv", "b.rr", ".b.rr.beatgraph", "b.jsonl"):
        spoil(tmp_path / name, seed)
    assert np.isin(TRUTH, beatgraph.analyze(tmp_path / "raw.csv").sample).sum() >= len(TRUTH) - 4
    assert cli(*command)[0] == 0
    added = [path.read_bytes().split(b"\n")[-len(TRUTH) : -1] for path in sorted(tmp_path.glob("b*.rr"))][0]  # noqa: RUF015
    assert list(map(float, added)) == pytest.approx(np.diff(TRUTH) / 0.36, abs=3)
