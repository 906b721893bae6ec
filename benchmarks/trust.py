"""Whether what is stated is true, and how much is withheld. Each patient is scored by weights that never saw them."""

from pathlib import Path

import numpy as np
from common import parser, table
from sets import Lead, read_set, rmssd_given_and_right

from beatgraph.analysis.labels import Rhythm
from beatgraph.analysis.scoring import WINDOW_S, within
from beatgraph.learn.databases import read_motion
from beatgraph.stream import Detector
from beatgraph.stream.arrays import Array
from beatgraph.stream.quality import ABSENT_AFTER_S

_STRIP_S, _END_S = 30, 10
_SETTLING_S, _CALM_BPM = 5, 150


def _rates(lead: Lead) -> Array:
    return np.array([(beat.sample, beat.decided_at, beat.heart_rate) for beat in lead.told[0]], float).reshape(-1, 3).T


def wrong_and_stated(leads: list[Lead]) -> tuple[float, float]:
    """Percentages. A wrong rate is over 10% and 5 bpm from the labels' over each of the last 1 to 16 intervals."""
    n_beats = n_stated = n_wrong = 0
    for lead in leads:
        (found, _, rate), beats, back = _rates(lead), lead.labels.beats, np.arange(1, 17)
        last = np.searchsorted(beats, found + WINDOW_S * lead.case.fs)[:, None] - 1
        true = (
            60 * lead.case.fs * back / np.where(last >= back, beats[last] - beats[np.maximum(last - back, 0)], np.nan)
        )
        is_right = (np.abs(rate[:, None] - true) <= np.maximum(true / 10, 5)).any(axis=1)
        counts = within(found, lead.labels.scored) & (last[:, 0] > 0)
        stated = counts & np.isfinite(rate)
        n_beats, n_stated, n_wrong = (
            n_beats + counts.sum(),
            n_stated + stated.sum(),
            n_wrong + (stated & ~is_right).sum(),
        )
    return 100 * n_wrong / n_stated, 100 * n_stated / n_beats


def calm_in_fibrillation(leads: list[Lead]) -> float:
    """The percentage of the seconds of flutter or fibrillation, after each one's first five, with a rate under 150."""
    calm = []
    for lead in leads:
        (_, decided_at, rate), seconds = _rates(lead), np.arange(0, len(lead.signal), lead.case.fs)
        settled = np.convolve(lead.labels.rhythm_at(seconds) == Rhythm.VF, np.ones(_SETTLING_S + 1))[: len(seconds)]
        last = np.searchsorted(decided_at, seconds := seconds[settled > _SETTLING_S]) - 1
        calm += list(
            (rate[last] < _CALM_BPM) & (last >= 0) & (seconds - decided_at[last] < ABSENT_AFTER_S * lead.case.fs)
        )
    return 100 * float(np.mean(calm))


def by_grade(data: Path) -> list[tuple[float, float]]:
    """For grades 1 and 2, 3, and 4 of `motion`: the percentage of the time that is good, and of beats with `nn`."""
    good, normal = [], []
    for signal, fs, grades in read_motion(data):
        detector, is_good = Detector(fs), np.zeros(len(signal))
        detector.push(signal)
        for change in detector.state_changes():
            is_good[change.sample :] = change.state == "good"
        labels = detector.labels()
        for first, stop, grade in grades:
            good.append((max(grade, 2), is_good[first:stop].mean()))
            normal += [(max(grade, 2), bool(label.nn)) for label in labels if first <= label.sample < stop]
    return [
        tuple(100 * np.mean([x for g, x in pairs if g == grade]) for pairs in (good, normal)) for grade in (2, 3, 4)
    ]


def strips_ending(leads: list[Lead], rhythm: Rhythm) -> tuple[float, float]:
    """The percentages of 30 s strips that have an `nn` in their last 10 s, and that end as irregular."""
    ends = []
    for lead in leads:
        if lead.labels.rhythms[0][1] == rhythm and len(lead.signal) >= (n := round(_STRIP_S * lead.case.fs)):
            detector = Detector(lead.case.fs, lead.graph)
            detector.push(lead.signal[:n])
            has_nn = any(label.nn for label in detector.labels() if label.sample > n - _END_S * lead.case.fs)
            ends.append((has_nn, detector.rhythm == "irregular"))
    return tuple(100 * np.mean(ends, axis=0))


def main() -> None:
    data = parser(__doc__).parse_args().data
    sets = {
        name: read_set(data, name) for name in ("exercise", "tele", "cudb", "nstdb", "cpsc", "icu", "mitdb, signal 0")
    }
    rows = []
    for name, leads in sets.items():
        with_rr = np.mean([bool(beat.rr) for lead in leads for beat in lead.told[0][1:]])
        rows.append([name, *wrong_and_stated(leads), 100 * with_rr])
    table(["%", "stated rates that are wrong", "beats with a rate", "beats with `rr`"], rows)
    rows = [[name, calm_in_fibrillation(sets.get(name) or read_set(data, name))] for name in ("cudb", "vfdb")]
    table(["%", "seconds of flutter or fibrillation with a rate under 150"], rows)
    rows = [[name, *shares] for name, shares in zip(("1 and 2", "3", "4"), by_grade(data), strict=True)]
    table(["% in `motion`, by grade", "time called `good`", "beats with `nn`"], rows)
    strips = read_set(data, "handheld")
    rows = [
        [name, *strips_ending(strips, each)] for name, each in (("sinus", Rhythm.SINUS), ("fibrillation", Rhythm.AF))
    ]
    table(["% of 30 s `handheld` strips", "end with `nn`", "end as irregular"], rows)
    rows = [[name, *rmssd_given_and_right(read_set(data, name))] for name in ("svdb, signal 0", "mitdb, signal 0")]
    table(["% of five-minute windows", "RMSSD is given", "a given one is right"], rows)


if __name__ == "__main__":
    main()
