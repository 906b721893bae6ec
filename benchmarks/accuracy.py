"""The default graph beside offline peers. Each patient is scored by the weights that never saw them."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import wrong_waves
from common import figure, parser, released, remembered, table
from peers import PEERS, peer_beats
from sets import CONFIDENCE_BANDS, SETS, Lead, by_confidence, read_set, total

from beatgraph.analysis.scoring import WINDOW_S, Score, match
from beatgraph.learn.databases import read_noise
from beatgraph.stream import find_beats
from beatgraph.stream.arrays import Array

DELAYS_S = (0.035, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0, math.inf)
RATES_HZ = (100, 128, 130, 250, 360, 512.8, 1000, 2000)
HARD = ("tele", "exercise", "cpsc", "nstdb", "icu", "mitdb, signal 0", "mitdb, signal 1")
Sets = dict[str, list[Lead]]


def by_peer(name: str, lead: Lead) -> Array:
    return np.array(remembered(f"peers/{name}/{lead.name}", lambda: peer_beats(name, lead.signal, lead.case.fs)))


def headline(sets: Sets) -> Iterator[list[object]]:
    finders = [Lead.found, Lead.with_hindsight, *(functools.partial(by_peer, name) for name in PEERS)]
    for name, leads in sets.items():
        yield [name, *(total(leads, find).f1 for find in finders)]
    yield ["mitdb, signal 0, 40 ms window", *(total(sets["mitdb, signal 0"], find, 0.04).f1 for find in finders)]


def worst(sets: Sets) -> Iterator[list[object]]:
    for name, leads in sets.items():
        scores, delays_ms = defaultdict[str, Score](Score), []
        for lead in leads:
            beats = lead.beats()
            delays_ms += [1000 * (beat.decided_at - beat.sample) / lead.case.fs for beat in beats]
            scores[lead.case.name] += lead.score(np.array([beat.sample for beat in beats]))
        ranked = sorted(scores.items(), key=lambda item: -item[1].missed - item[1].false)
        whole, n_halved = sum(scores.values(), Score()), sum(s.sensitivity <= 50 for _, s in ranked)
        records = ", ".join(f"{record} ({s.missed}, {s.false})" for record, s in ranked[:2])
        counts = whole.hits + whole.missed, whole.missed, whole.false, n_halved
        yield [name, *counts, round(np.median(delays_ms)), records]


def by_record(leads: list[Lead]) -> tuple[dict[str, Score], float]:
    """Each record's score, and the percentage of 10 s windows that are mostly wrong."""
    scores, windows = defaultdict[str, Score](Score), []
    for lead in leads:
        scores[lead.case.name] += lead.score(found := lead.found())
        windows.append(lead.wrong_windows(found))
    return scores, 100 * float(np.concatenate(windows).mean())


def against_released(sets: Sets) -> None:
    """A mean can hide a record that has gone wrong."""
    rows, losers = [], []
    for name, leads in sets.items():
        now, wrong = by_record(leads)
        before, wrong_before = by_record([replace(lead, graph=released(lead.graph)) for lead in leads])
        lost = sorted((record for record in now if now[record].f1 < before[record].f1 - 1), key=lambda x: now[x].f1)
        n_gained = sum(now[record].f1 > before[record].f1 + 1 for record in now)
        f1, f1_before = (sum(each.values(), Score()).f1 for each in (now, before))
        rows.append([name, f1, f1_before, wrong, wrong_before, len(now), n_gained, len(lost)])
        losers += [[name, ", ".join(f"{x} ({before[x].f1:.0f}, {now[x].f1:.0f})" for x in lost)]] if lost else []
    columns = ["F1", "released", "windows mostly wrong, %", "released", "records", "gained a point", "lost one"]
    table(["", *columns], rows)
    table(["", "each record that lost more than a point (F1 as released, and now)"], losers)


def against_delay(sets: Sets) -> None:
    curves = {name: [total(sets[name], lambda lead, d=d: lead.found(d)).f1 for d in DELAYS_S] for name in HARD}
    ticks = [f"{1000 * delay:g}" for delay in DELAYS_S]
    table(["F1 at a delay, in ms, of", *ticks], [[name, *curve] for name, curve in curves.items()])
    with figure("delay") as axes:
        for name, curve in curves.items():
            axes.plot(ticks, 100 - np.array(curve), "o-", label=name)
        axes.set(xlabel="max_delay, ms", ylabel="100 - F1 (lower is better)", yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")


def interval_error_ms(lead: Lead, fs: float) -> Array:
    """Between RR intervals of normal beats at this rate and at the record's own."""
    times = []
    for rate in (lead.case.fs, fs):
        positions = np.array([beat.position for beat in lead.beats(fs=rate)]) / rate
        i, j = match(lead.labels.beats / lead.case.fs, positions, WINDOW_S)
        times.append(np.full(len(lead.labels.beats), np.nan))
        times[-1][i] = np.where(lead.labels.symbols[i] == "N", positions[j], np.nan)
    return 1000 * np.abs(np.diff(times[0] - times[1]))


def against_rate(leads: list[Lead]) -> None:
    scores = [total(leads, lambda lead, fs=fs: lead.found(fs=fs)).f1 for fs in RATES_HZ]
    errors = [np.nanmedian(np.concatenate([interval_error_ms(lead, fs) for lead in leads])) for fs in RATES_HZ]
    table(["mitdb, signal 0, at Hz", *map(str, RATES_HZ)], [["F1", *scores], ["median RR error, ms", *errors]])


def against_heart_rate(leads: list[Lead]) -> Iterator[list[object]]:
    for bpm in (150, 200, 250):
        scores = {lead.case.name: lead.sped_up(bpm) for lead in leads}
        low = sorted((s.f1, name) for name, s in scores.items() if s.f1 < 99)
        lowest = ", ".join(f"{name} ({f1:.1f})" for f1, name in low[:4])
        yield [bpm, sum(scores.values(), Score()).f1, f"{len(low)} of {len(leads)}", lowest]


def calibration(sets: Sets) -> None:
    bands = {name: by_confidence(sets[name]) for name in HARD}
    rows = [[name, *(f"{real:.2f} ({n})" for n, _, real in each)] for name, each in bands.items()]
    table(["share that are real (beats), at a confidence from", *map(str, CONFIDENCE_BANDS[:-1])], rows)


def what_the_path_adds(sets: Sets) -> None:
    ways: dict[str, Callable[[Lead], Array]] = {
        "threshold": lambda lead: lead.without_the_path("all"),
        "and a dead time": lambda lead: lead.without_the_path("first"),
        "path, at 250 ms": Lead.found,
        "dead time, with hindsight": lambda lead: lead.without_the_path("likeliest"),
        "path, at 1 s": lambda lead: lead.found(1.0),
    }
    rows = []
    for name in HARD:
        scores = [total(sets[name], way) for way in ways.values()]
        left, path = (s.missed + s.false for s in scores[-2:])
        rows.append([name, *(s.f1 for s in scores), f"{1 - path / left:.0%}"])
    table(["F1", *ways, "errors it removes at 1 s"], rows)


def without_a_heart(data: Path) -> None:
    """With the shipped weights, whose training has heard the recorded noise."""
    signals: dict[str, list[Array]] = {"white": [np.random.default_rng(0).standard_normal(360 * 3600)]}
    for case in read_noise(data):
        signals.setdefault(case.name[:2], []).extend(case.leads)
    finders = {"beatgraph": find_beats} | {
        name: functools.partial(peer_beats, name) for name in ("sleepecg", "neurokit2")
    }
    rows = [
        [name, *(360 * 60 * sum(len(find(x, 360)) for x in each) / sum(map(len, each)) for each in signals.values())]
        for name, find in finders.items()
    ]
    table(["stray beats a minute", *signals], rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--with-tuning-fold", action="store_true", help="not for reported figures")
    args = arguments.parse_args()
    sets = {name: read_set(args.data, name, args.with_tuning_fold) for name in SETS}
    columns = ["beats", "missed", "false", "records that lose half", "median delay, ms", "worst (missed, false)"]
    table(["", *columns], worst(sets))
    against_released({name: read_set(args.data, name) for name in SETS})
    wrong_waves.report(args.data)
    against_delay(sets)
    against_rate(sets["mitdb, signal 0"])
    table(["mitdb sped up to bpm", "F1", "records under 99", "lowest"], against_heart_rate(sets["mitdb, signal 0"]))
    calibration(sets)
    what_the_path_adds(sets)
    without_a_heart(args.data)
    table(["F1", "beatgraph, live", "with hindsight", *PEERS], headline(sets))


if __name__ == "__main__":
    main()
