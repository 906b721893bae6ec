"""The time from a beat's peak to its decision, beside the quickest live peer: a bare threshold.

Each patient is scored by the weights that never saw them.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import parser, table
from numpy.lib.stride_tricks import sliding_window_view
from sets import Lead, all_leads, read_set

from beatgraph.analysis.scoring import Score
from beatgraph.stream.arrays import Array

SINGLE = ("sleep", "qtdb, signal 0", "mitdb, signal 0", "svdb, signal 0", "exercise", "icu", "nstdb", "tele")
FUSED = ("qtdb", "mitdb", "svdb")
MONITOR_MS = 35  # a bedside monitor's sync pulse comes sooner than this
_HISTORY_S, _PERCENTILE, _DEAD_TIME_S, _UPDATE_S, _WAIT_SAMPLES = 4.0, 98, 0.5, 0.25, 4


def bare_threshold(signal: Array, fs: float) -> Array:
    """The rule of mne-lsl's tutorial, written again. It gives each beat _WAIT_SAMPLES after its peak.

    A beat is a peak over the 98th percentile of the last 4 s, at least 0.5 s after the last beat.
    """
    signal, history, step = np.nan_to_num(signal), round(_HISTORY_S * fs), round(_UPDATE_S * fs)
    levels = np.percentile(sliding_window_view(signal, history)[::step], _PERCENTILE, axis=1)
    threshold = np.r_[np.full(history, np.inf), np.repeat(levels, step)][: len(signal)]
    peaks = np.flatnonzero(signal[:-_WAIT_SAMPLES] > threshold[:-_WAIT_SAMPLES])
    for later in range(-1, _WAIT_SAMPLES + 1):
        peaks = peaks[signal[peaks] >= signal[peaks + later]]
    beats: list[int] = []
    for peak in peaks.tolist():
        if not beats or peak - beats[-1] >= _DEAD_TIME_S * fs:
            beats.append(peak)
    return np.array(beats)


def ours(leads: list[Lead]) -> list[object]:
    delays_ms, total = [], Score()
    for lead in leads:
        beats = lead.beats()
        delays_ms += [1000 * (beat.decided_at - beat.sample) / lead.case.fs for beat in beats]
        total += lead.score(np.array([beat.sample for beat in beats]))
    in_time = f"{np.mean(np.array(delays_ms) <= MONITOR_MS):.0%}"
    return [*map(round, np.percentile(delays_ms, [50, 90, 99])), in_time, total.f1]


def peer(leads: list[Lead]) -> list[object]:
    total = sum((lead.score(bare_threshold(lead.signal, lead.case.fs)) for lead in leads), Score())
    return [round(np.median([1000 * _WAIT_SAMPLES / lead.case.fs for lead in leads])), total.f1]


def rows(data: Path) -> Iterator[list[object]]:
    for name in SINGLE:
        leads = read_set(data, name)
        yield [name, *ours(leads), *peer(leads)]
    for database in FUSED:
        yield [f"{database}, two leads", *ours(all_leads(data, database)), "", ""]


def main() -> None:
    header = ["", "p50, ms", "p90, ms", "p99, ms", f"within {MONITOR_MS} ms", "F1", "a bare threshold, ms", "its F1"]
    table(header, rows(parser(__doc__).parse_args().data))


if __name__ == "__main__":
    main()
