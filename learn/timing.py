"""Trains the network that judges intervals with no ECG, on real timings in which beats are moved, lost and added."""

from collections.abc import Iterator

import numpy as np

from beatgraph.analysis.labels import KIND_OF, Rhythm
from beatgraph.learn.costs.course import Course
from beatgraph.learn.timings import Timing
from beatgraph.stream.arrays import Array
from beatgraph.stream.rr import timing
from beatgraph.stream.rr.timing import AFTER_EARLY, AFTER_EXTRA, EARLY, EXTRA, MISSED, NORMAL

ROUNDS = 40
_STEPS, _BATCH, _LENGTH, _UNKNOWN = 60, 24, 256, -100
_SPOILED_SHARES = (0, 0, 0, 1 / 200, 1 / 40, 1 / 40, 1 / 8)
_SHARES = {"healthy": 0.5, "surgery": 0.2, "afdb": 0.1, "mitdb": 0.1, "svdb": 0.1}
#: The shares of the examples with a loose strap, a strap that is off, lost packets, and a heart made much slower.
_LOOSE, _OFF, _SPARSE, _SLOW = 0.25, 0.06, 0.08, 0.08
#: The share of fibrillation that is made quick. That is rare in the data, and much like the noise of a strap.
_QUICK = 0.35


def _records(course: Course) -> Iterator[Timing]:
    yield from course.timings
    for case in (each for each in course.cases if each.database in _SHARES):
        labels = case.labels[0]
        symbols = np.array([KIND_OF[each] for each in labels.symbols[1:]])
        told = np.diff(labels.beats) / case.fs, np.where(np.isin(symbols, list("NSV")), symbols, "?")
        yield Timing(case.database, case.name, case.name, *told, labels.rhythm_at(labels.beats[1:]))


def _verdicts(record: Timing, part: slice) -> Array:
    symbols = record.symbols[part]
    is_early, is_unsure = np.isin(symbols, ["S", "V"]), (symbols == "?") | (record.database == "afdb")
    verdicts = np.where(is_early, EARLY, np.where(np.roll(is_early, 1), AFTER_EARLY, NORMAL))
    is_unsure |= np.roll(is_unsure, 1) | np.isin(record.rhythm[part], [Rhythm.AF, Rhythm.UNKNOWN, Rhythm.VF])
    return np.where(is_unsure, _UNKNOWN, verdicts)


def spoiled(rr: Array, verdicts: Array, share: float, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """With early, misplaced, missed and extra beats. Gives the intervals, their verdicts, and where each was."""
    rows, i = list[tuple[float, int, int]](), 0
    while i < len(rr):
        own = [(rr[i], verdicts[i])]
        if i + 1 < len(rr) and rng.random() < share:
            how, by = rng.integers(5), rr[i] * rng.uniform(0.12, 0.45)
            first, second = rr[i : i + 2]
            own = [
                [(first - by, EARLY), (second + by, AFTER_EARLY)],
                [(first - by, EARLY), (second + by * rng.uniform(0, 0.7), AFTER_EARLY)],
                [(first + (late := min(by, 0.45 * second)), EARLY), (second - late, AFTER_EARLY)],
                [(first + second, MISSED)],
                [
                    ((cut := first * rng.uniform(0.15, 0.85)), EXTRA),
                    (first - cut, AFTER_EXTRA),
                    (second, verdicts[i + 1]),
                ],
            ][how]
            i += 1
        rows += [(*each, i) for each in own]
        i += 1
    intervals, told, places = np.transpose(rows)
    return intervals, told.astype(int), places.astype(int)


def loosened(rr: Array, verdicts: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Sum runs of intervals, as a loose strap does. Gives the intervals, their verdicts, and where each was."""
    is_seen = np.ones(len(rr), bool)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(min(len(rr), _LENGTH))
        n_intervals = round(np.exp(rng.uniform(np.log(2), np.log(50))))
        beats_in_each = [
            np.full(n_intervals, 2),
            rng.integers(2, 4, n_intervals),
            rng.geometric(rng.uniform(0.15, 0.6), n_intervals),
        ][rng.integers(3)]
        ends = at + np.cumsum(beats_in_each) - 1
        is_seen[at : ends[-1]] = False
        is_seen[ends[ends < len(rr)]] = True
    is_seen[-1] = True
    places = np.flatnonzero(is_seen)
    firsts = np.r_[0, places[:-1] + 1]
    return np.add.reduceat(rr, firsts), np.where(places > firsts, MISSED, verdicts[places]), places


def _noise(n: int, rng: np.random.Generator) -> Array:
    """Make the intervals of a strap that is off: it triggers at random, once its refractory time has passed."""
    return rng.uniform(0.18, 0.27) + rng.exponential(np.exp(rng.uniform(np.log(0.1), np.log(0.7))), n)


def _example(record: Timing, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The inputs, and the two targets. Of two stretches of a healthy heart it takes the livelier, which are rare."""
    parts = [slice(at, at + 2 * _LENGTH) for at in rng.integers(max(len(record.rr) - 2 * _LENGTH, 1), size=2)]
    part = max(parts[: 1 + (record.database == "healthy")], key=lambda x: np.median(np.abs(np.diff(record.rr[x]))))
    rr, verdicts, rhythm = np.clip(record.rr[part], 0.1, 8), _verdicts(record, part), record.rhythm[part]
    if record.database == "healthy" and rng.random() < 0.5:
        rr = np.median(rr) * (rr / np.median(rr)) ** rng.uniform(1, 1.7)
    if record.database == "healthy" and rng.random() < _SLOW:
        rr = rr * rng.uniform(1.2, 1.8) / np.median(rr)
    if (rhythm == Rhythm.AF).mean() > 0.5 and rng.random() < _QUICK:
        rr = rr * rng.uniform(0.39, 0.5) / np.median(rr)
    rr = np.where((record.symbols[part] == "?") & (rng.random() < 0.5), np.nan, rr * np.exp(rng.normal(0, 0.13)))
    rr, verdicts, places = spoiled(rr, verdicts, rng.choice(_SPOILED_SHARES), rng)
    if rng.random() < _LOOSE:
        rr, verdicts, kept = loosened(rr, verdicts, rng)
        places = places[kept]
    if rng.random() < _SPARSE:
        kept = np.flatnonzero(np.convolve(rng.random(len(rr)) > 0.04, np.ones(4), "same") >= rng.integers(3, 5))
        if len(kept) > _LENGTH // 4:
            rr = np.where(np.diff(kept, prepend=-1) > 1, np.nan, rr[kept])
            verdicts, places = verdicts[kept], places[kept]
        rr[rng.random(len(rr)) < rng.uniform(0, 0.25)] = np.nan
    rr[rng.random(len(rr)) < 0.002] = np.nan
    is_noise = np.zeros(len(rr), bool)
    if rng.random() < _OFF:
        first = rng.integers(-_LENGTH // 2, _LENGTH)
        is_noise[max(first, 0) : max(first + rng.integers(8, 2 * _LENGTH), 0)] = True
        rr[is_noise] = _noise(int(is_noise.sum()), rng)
        verdicts[is_noise] = EXTRA
    rr = np.round(rr * (hz := rng.choice([125, 250, 1000]))) / hz
    is_judged = np.isin(rhythm[places], [Rhythm.SINUS, Rhythm.NO_AF, Rhythm.AF])
    is_irregular = np.where(is_judged, rhythm[places] == Rhythm.AF, -1)
    is_irregular[is_noise] = 0
    chosen = np.arange(_LENGTH) % len(rr)
    return timing.inputs(rr[chosen]), np.where(np.isfinite(rr), verdicts, _UNKNOWN)[chosen], is_irregular[chosen]


def train(course: Course) -> dict[str, Array]:
    import torch
    from torch.nn import functional

    rng, records, width = np.random.default_rng(course.seed), list(_records(course)), timing.WIDTH
    counts = {name: sum(each.database == name for each in records) for name in _SHARES}
    chances = np.array([_SHARES[each.database] / counts[each.database] for each in records])
    shapes = {"in": (timing.N_INPUTS, width), "out": (width, len(timing.CLASSES) + 1)}
    for i in range(len(timing.DILATIONS)):
        shapes |= {f"mix_{i}": (3 * width, width), f"back_{i}": (width, width)}
    drawn = {name: rng.normal(0, 0.6 / n_in**0.5, (n_in + 1, n_out)) for name, (n_in, n_out) in shapes.items()}
    layers = {name: torch.tensor(each, dtype=torch.float32, requires_grad=True) for name, each in drawn.items()}

    def through(name: str, values: torch.Tensor) -> torch.Tensor:
        return values @ layers[name][:-1] + layers[name][-1]

    optimiser = torch.optim.AdamW(layers.values(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, course.rounds * _STEPS, pct_start=0.1)
    for _ in range(course.rounds):
        for _ in range(_STEPS):
            chosen = rng.choice(len(records), _BATCH, p=chances / chances.sum())
            x, verdicts, irregular = map(
                torch.tensor, map(np.array, zip(*(_example(records[i], rng) for i in chosen), strict=True))
            )
            h = through("in", x)
            for i, dilation in enumerate(timing.DILATIONS):
                padded = functional.pad(h, (0, 0, dilation, dilation))
                taps = torch.cat([padded[:, :_LENGTH], h, padded[:, 2 * dilation :]], 2)
                h = h + through(f"back_{i}", through(f"mix_{i}", taps).relu())
            odds, is_judged = through("out", h), irregular >= 0
            loss = functional.cross_entropy(odds[..., :-1].flatten(0, 1), verdicts.flatten(), ignore_index=_UNKNOWN)
            loss += 0.5 * functional.binary_cross_entropy_with_logits(
                odds[..., -1][is_judged], irregular[is_judged].float()
            )
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(layers.values(), 1.0)
            optimiser.step()
            schedule.step()
        course.on_round(loss.item())
    return {name: each.detach().numpy() for name, each in layers.items()}
