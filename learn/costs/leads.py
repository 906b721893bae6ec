"""Fits the networks that pool several leads, on leads that are spoiled alone, together and in turn."""

import numpy as np
import torch

from beatgraph.analysis.scoring import nearest
from beatgraph.kernels.leads.state import LEADS_MODEL, LEADS_WIDTHS, N_LEAD_FEATURES
from beatgraph.learn.costs import noise
from beatgraph.learn.costs.chance import Dice
from beatgraph.learn.costs.course import Course
from beatgraph.learn.costs.episodes import some_rate
from beatgraph.learn.costs.examples import Examples, beats_of, examinations, joined, some_delay_s
from beatgraph.learn.costs.networks import Lesson, Tensors, first_layers, fit, run
from beatgraph.learn.costs.patients import Episode, RealPatients
from beatgraph.learn.costs.training import examination_loss
from beatgraph.stream.arrays import Array
from beatgraph.stream.engines import weights
from beatgraph.stream.engines.tracing import Tracer

ROUNDS = 500
_EXAMPLES_PER_ROUND = 2500
_SHARES = {"mitdb": 0.34, "ludb": 0.2, "svdb": 0.14, "qtdb": 0.1, "cpsc": 0.12, "tele": 0.04, "icu": 0.03, "cudb": 0.02}
_SHARES |= {"exercise": 0.01}
_N_LEADS, _MOST_LEADS = (2, 2, 2, 2, 2, 2, 3, 3, 4, 8), 8  # a trace holds no more


def _fail(dice: Dice, lead: Episode, recorded: noise.RecordedNoise, size: float, failed: Array) -> None:
    """Put something else in its place where `failed` is one."""
    n, fs = len(lead.signal), lead.fs
    junk = noise.no_heart(dice, fs, n / fs, recorded).signal if dice.chance(0.5) else np.zeros(n)
    junk = noise.motion(dice, n, fs, recorded) if dice.chance(0.4) else junk
    lead.signal += failed * (size * dice.scale(0.03, 3) * junk / (junk.std() + 1e-9) - lead.signal)
    lead.keep_beats(failed[np.clip(lead.beats.astype(int), 0, n - 1)] < 0.5)


def _episode(dice: Dice, real: RealPatients, recorded: noise.RecordedNoise) -> Episode:
    """A beat counts if any lead has it."""
    fs, n_leads, seed = some_rate(dice), _N_LEADS[dice.index(len(_N_LEADS))], dice.index(2**31)
    if dice.chance(0.1):
        seconds = dice.scale(1.5, 30)
        leads = [
            noise.no_heart(Dice(seed) if dice.chance(0.2) else dice, fs, seconds, recorded) for _ in range(n_leads)
        ]
        leads[0].is_clean = all(lead.is_clean for lead in leads)
        leads[0].signal = np.column_stack([lead.signal for lead in leads])
        return leads[0]
    seconds, plain = dice.between(10, 120 / n_leads), dice.chance(0.22)
    leads = [real.excerpt(Dice(seed), fs, seconds * (1 + 2 * plain), plain, turn) for turn in range(n_leads)]
    whole, fs, n = leads[0], leads[0].fs, len(leads[0].signal)
    beats, seen = whole.beats, np.zeros(len(whole.beats), bool)
    moving = dice.bursts(n, fs, dice.scale(3, 60), dice.scale(2, 15)) * dice.scale(0.12, 0.7) * dice.chance(0.45)
    turns = np.floor(np.cumsum(np.exp(0.5 * dice.drift(n, fs, 0.05))) / fs / dice.scale(2, 30)) % n_leads
    in_turn = dice.chance(0.4 if plain else 0.1)
    for number, lead in enumerate(leads):
        bend, size = noise.beat_sizes(lead)
        if moving.any() and whole.is_clean and not plain:
            movement = noise.motion(Dice([seed, 1]), n, fs, recorded, dice.between(0, np.pi))
            lead.signal += bend * dice.scale(0.5, 1.6) * moving * movement
        if in_turn:
            _fail(dice, lead, recorded, size, 1.0 * (turns != number))
        elif dice.chance(0.25 if whole.is_clean else 0.5):
            at_times = dice.bursts(n, fs, dice.scale(2, 20), dice.scale(2, 20))
            _fail(dice, lead, recorded, size, np.ones(n) if dice.chance(0.5) else at_times)
        if not plain and dice.chance(0.4 if moving.any() else 0.85):
            noise.spoil(dice, lead, recorded)
        if len(lead.beats):
            seen |= np.abs(lead.beats[nearest(beats, lead.beats)] - beats) < 0.05 * fs
    signal = np.column_stack([lead.signal for lead in leads])
    return Episode(fs, signal, beats[seen], whole.scored, 0.0, False, whole.speed, 9.0 if plain else 1.0)


def _label(dice: Dice, episode: Episode, rows: Array) -> Examples:
    beat, surely, _ = beats_of(episode, rows["at"])
    keep, examples = examinations(dice, episode, rows, beat, surely, 0.3)
    there = np.arange(_MOST_LEADS) < rows["sift"][keep, None]
    features = rows["features"][keep, : _MOST_LEADS * N_LEAD_FEATURES].reshape(-1, _MOST_LEADS, N_LEAD_FEATURES)
    return examples | {"features": np.where(there[..., None], features, 0), "there": there}


def _loss(layers: Tensors, batch: Tensors) -> torch.Tensor:
    there = batch["there"].view(-1).nonzero()[:, 0]
    heard = run(layers, "lead", batch["features"].flatten(0, 1).index_select(0, there)).relu()
    each = heard.new_zeros(batch["there"].numel(), heard.shape[1]).index_copy(0, there, heard)
    each = each.view(*batch["there"].shape, -1)
    total = each.sum(1)
    return examination_loss(layers, run(layers, "pool", torch.cat([each.max(1)[0], 4 * total / (4 + total)], 1)), batch)


def train(course: Course) -> dict[str, Array]:
    dice, real, recorded = Dice(course.seed), RealPatients(course.cases, _SHARES), noise.RecordedNoise(course.noises)
    model = weights.load(course.costs)
    course.check_detector()

    def gather(layers: dict[str, Array], done: int) -> dict[str, Examples]:
        tracer, parts, total = Tracer(model, weights.pack(layers, LEADS_MODEL)), [], 0
        while total < course.n_gathered(done, _EXAMPLES_PER_ROUND):
            episode = _episode(dice, real, recorded)
            if len(rows := tracer.trace(episode.signal, episode.fs, some_delay_s(dice))):
                parts.append(_label(dice, episode, rows))
                total += len(parts[-1]["weight"])
        return {"leads": joined(parts)}

    first = course.first(first_layers(LEADS_WIDTHS, course.seed))
    fitted = fit(
        first,
        {"leads": Lesson(25, 768, 4e-3, _loss)},
        gather,
        course,
        0.5 if course.start else 0.2,
        gentle=True,
    )
    return course.halfway_back(fitted)
