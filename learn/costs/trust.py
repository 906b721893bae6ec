"""Fits the network that judges how far to trust a stream.

A detector errs less on patients that it was trained on, and a judge that learned from those would trust too much. So
each group of patients comes with a graph of its own, which should be one that never saw them.
"""

import numpy as np
import torch
from scipy.signal import iirnotch, lfilter
from torch.nn import functional

from beatgraph.analysis.labels import KIND_OF, Rhythm
from beatgraph.analysis.scoring import WINDOW_S, match, within
from beatgraph.kernels.trust.state import N_MEMORY, TRUST_WIDTHS, VERDICTS
from beatgraph.learn.costs import episodes, noise, pauses, rhythms, simulated
from beatgraph.learn.costs.chance import Dice, bend
from beatgraph.learn.costs.course import Course
from beatgraph.learn.costs.drawing import compose
from beatgraph.learn.costs.examples import Examples, joined, some_delay_s
from beatgraph.learn.costs.networks import Lesson, Tensors, first_layers, fit, run
from beatgraph.learn.costs.patients import SHARES, Episode, RealPatients
from beatgraph.stream.arrays import Array
from beatgraph.stream.training import trace_trust

ROUNDS = 80
_BEATS_PER_ROUND = 20_000
_RUN = 40  # beats in a row that one example holds
_SHARES = SHARES | {"tele": 0.2, "exercise": 0.04, "cudb": 0.08, "mitdb": 0.16, "svdb": 0.06, "many": 0.12}
_SHARES |= {"sleep": 0.1, "icu": 0.14}
_RHYTHM_SHARES = {"handheld": 0.55, "vfdb": 0.2, "cudb": 0.12, "many": 0.05, "mitdb": 0.08}
_LATELY_S = 2.5  # an error makes so much of the signal after it unreadable
_HIDES_A_BEAT_S = 0.25
_CLEAR_TO_UNCLEAR = 0.11, 0.3  # the bend between beats, as a root mean square, over a beat's
_STRIP_WEIGHT = 0.25  # a strip that was called too noisy has readable parts
_BLUR = 0.08


def _episode(
    dice: Dice,
    real: RealPatients,
    rated: RealPatients,
    recorded: noise.RecordedNoise,
    timings: rhythms.RealRhythms,
) -> Episode:
    fs, seconds = min(episodes.some_rate(dice), 360), dice.between(15, 60)
    if dice.chance(0.02):
        return episodes.other_vital_sign(dice, fs, seconds / 2)
    if dice.chance(0.03):
        return noise.no_heart(dice, fs, seconds, recorded)
    if dice.chance(0.035):
        episode = real.excerpt(dice, fs, seconds, plain=True)
        simulated.with_atrial_pacing(dice, episode, noise.beat_sizes(episode)[1])
        return episode
    if dice.chance(0.03):
        return compose(dice, fs, rhythms.fibrillation(dice, round(seconds)), real)
    if dice.chance(0.33):
        return episodes.with_a_heart(dice, real, recorded, fs, seconds)
    if dice.chance(0.17):
        noise.shake(dice, episode := real.excerpt(dice, fs, seconds, plain=True), recorded)
        return episode
    if dice.chance(0.36):
        episode = rated.excerpt(dice, fs, 30)
    elif dice.chance(0.4):
        episode = real.excerpt(dice, fs, 2 * seconds if dice.chance(0.3) else seconds, plain=dice.chance(0.3))
    elif dice.chance(0.55):
        database = "healthy" if dice.chance(0.55) else "afdb" if dice.chance(0.5) else "surgery"
        episode = compose(dice, fs, timings.pick(dice, database, round(1.6 * seconds)), real)
    else:
        tune = (
            rhythms.with_a_change(dice, round(2 * seconds))
            if dice.chance(0.12)
            else rhythms.made_up(dice, round(seconds))
        )
        episode = compose(dice, fs, tune, real)
    if episode.is_clean and len(episode.beats) > 9 and dice.chance(0.15):
        pauses.add_pauses(dice, episode, recorded)
    elif episode.is_clean and len(episode.beats) > 9 and dice.chance(0.25):
        noise.lose_contact(dice, episode, recorded, noise.beat_sizes(episode)[1])
    elif dice.chance(0.2):
        noise.spoil(dice, episode, recorded)
    return episode


def _clarity(episode: Episode, at: Array) -> Array:
    """From 1 to 0 as the signal between the beats, in the seconds before each sample, comes to rival them.

    The detector is often right in noise that nobody could read, and whose intervals are too rough for HRV.
    """
    fs, x, n = episode.fs, np.nan_to_num(episode.signal), round(episode.fs * _LATELY_S / 5)
    for hz in (50, 60):
        x = lfilter(*iirnotch(abs(hz - fs * round(hz / fs)) * 0.999, 2, fs), x - x[0])
    bent, beats = bend(x, fs), episode.beats[(episode.beats > 0.1 * fs) & (episode.beats < len(x) - 0.1 * fs)]
    if len(beats) < 3 or np.median(np.diff(beats)) < 0.3 * fs:
        return np.ones(len(at))
    around = beats.astype(int)[:, None] + np.arange(-round(0.09 * fs), round(0.09 * fs))
    sizes = np.maximum(bent[around].max(axis=1), np.ptp(x[around], axis=1))
    bent[around] = np.nan
    blocks = np.resize(bent, (len(x) // n + 1, n)) ** 2
    rms = np.sqrt(np.nansum(blocks, axis=1) / (np.isfinite(blocks).sum(axis=1) + 1))
    lately = np.median(rms[np.maximum(at[:, None] // n - np.arange(1, 6), 0)], axis=1)
    near = np.clip(np.searchsorted(beats, at)[:, None] - np.arange(7), 0, len(beats) - 1)
    clarity: Array = np.interp(lately / (np.median(sizes[near], axis=1) + 1e-30), _CLEAR_TO_UNCLEAR, (1, 0))
    return clarity


def _truths(episode: Episode, found: Array) -> Array:
    """For each beat that was found, each of the VERDICTS: from 0 to 1, or NaN where the labels do not tell."""
    fs, rhythm, at = episode.fs, episode.rhythms(), np.clip(found.astype(int), 0, len(episode.signal) - 1)
    i, j = match(episode.beats, found, WINDOW_S * fs)
    number = np.full(len(found), -9)
    number[j] = i
    scored = within(found, episode.scored)
    true = np.where(scored & np.roll(scored, 1), np.diff(number, prepend=-9) == 1, np.nan)
    true[np.diff(np.searchsorted(episode.scored.ravel(), found), prepend=0) != 0] = np.nan
    true[0] = number[0] >= 0 if scored[0] else np.nan
    heartless = np.isin(rhythm, (Rhythm.VF, Rhythm.NO_ECG))
    lost = np.cumsum(heartless)[at]
    true[heartless[at] | (np.diff(lost, prepend=lost[0]) > _HIDES_A_BEAT_S * fs)] = 0
    since = np.searchsorted(found, found - _LATELY_S * fs)
    n_false, n_unknown = (np.r_[0, np.cumsum(each)] for each in (true == 0, np.isnan(true)))
    readable = np.where(n_false[1:] > n_false[since], 0, np.where(n_unknown[1:] > n_unknown[since], np.nan, 1))
    settled = np.where(rhythm[at] == rhythm[np.maximum(at - round(4 * fs), 0)], rhythm[at], Rhythm.UNKNOWN)
    irregular = np.select([settled == Rhythm.AF, np.isin(settled, (Rhythm.NO_AF, Rhythm.SINUS))], [1, 0], np.nan)
    if (
        episode.rhythm[0] in (Rhythm.NO_AF, Rhythm.SINUS) and len(episode.symbols) > 9
    ):  # many early beats may well be irregular
        share = np.convolve([KIND_OF[symbol] == "S" for symbol in episode.symbols], np.ones(10) / 10)
        irregular[j[share[i] > 0.25]] = np.nan
    return np.column_stack([true, readable * _clarity(episode, at), irregular])


def hear(course: Course, share: float = 1.0) -> Examples:
    """This share of the examples, in rows of _RUN beats. Episodes follow one another within a row."""
    dice, recorded, parts, total = Dice(course.seed), noise.RecordedNoise(course.noises), list[Examples](), 0
    real, rated = RealPatients(course.cases, _SHARES, 0.05, 0.04), RealPatients(course.cases, _RHYTHM_SHARES, 0, 0)
    timings, graph, n_beats = (
        rhythms.RealRhythms(course.timings),
        course.graph,
        share * course.rounds * _BEATS_PER_ROUND,
    )
    course.check_detector()
    while total < n_beats:
        episode = _episode(dice, real, rated, recorded, timings)
        beats, _, evidence = trace_trust(episode.signal, episode.fs, graph, some_delay_s(dice))
        if beats:
            truth = _truths(episode, np.array([beat.position for beat in beats]))
            is_strip = not episode.is_clean and not len(episode.scored) and (episode.rhythm == Rhythm.NO_ECG).all()
            weight = np.isfinite(truth) * (_STRIP_WEIGHT if is_strip else 1.0)
            goes_on, total = np.arange(len(beats)) > 0, total + len(beats)
            parts.append({"evidence": evidence, "truth": np.nan_to_num(truth), "weight": weight, "goes_on": goes_on})
    columns = {name: column[: total - total % _RUN].astype(np.float16) for name, column in joined(parts).items()}
    return {name: column.reshape(-1, _RUN, *column.shape[1:]) for name, column in columns.items()}


def run_trust(layers: Tensors, evidence: torch.Tensor, goes_on: torch.Tensor) -> torch.Tensor:
    """The log-odds of the VERDICTS, by beat and example."""
    hidden = run(layers, "evidence", evidence.flatten(0, 1)).relu()
    memory, memories = torch.zeros(evidence.shape[1], N_MEMORY), []
    for own, kept in zip(run(layers, "gates", hidden).view(*goes_on.shape, -1), goes_on[..., None], strict=True):
        memory = memory * kept
        (gates, new), (held, recalled) = (x.split(2 * N_MEMORY, 1) for x in (own, run(layers, "recall", memory)))
        reset, keep = (gates + held).sigmoid().chunk(2, 1)
        memories.append(memory := torch.lerp(torch.addcmul(new, reset, recalled).tanh(), memory, keep))
    scores = run(layers, "verdict", torch.cat([hidden, torch.cat(memories)], 1))
    return scores[:, : len(VERDICTS)].view(*goes_on.shape, -1)


def _loss(layers: Tensors, batch: Tensors) -> torch.Tensor:
    evidence, truth, weight, goes_on = (batch[x].transpose(0, 1) for x in ("evidence", "truth", "weight", "goes_on"))
    scores = run_trust(layers, evidence + _BLUR * torch.randn_like(evidence), goes_on)
    return functional.binary_cross_entropy_with_logits(scores, truth, weight, reduction="sum") / _RUN


def fit_heard(examples: Examples, course: Course) -> dict[str, Array]:
    n = len(examples["weight"])
    twice = {name: np.concatenate([column, column]) for name, column in examples.items()}  # a store draws from half

    def gather(_layers: dict[str, Array], done: int) -> dict[str, Examples]:
        return {"trust": {name: column[: 0 if done else 2 * n] for name, column in twice.items()}}

    first = course.first(first_layers(TRUST_WIDTHS, course.seed))
    return fit(first, {"trust": Lesson(25, 192, 4e-3, _loss, n)}, gather, course)


def train(course: Course) -> dict[str, Array]:
    return fit_heard(hear(course), course)
