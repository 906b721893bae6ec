"""The HRV table's counts of ectopic beats, against those that the same code gives for the databases' own labels.

Each patient is scored by weights that never saw them, with hindsight, as `beatgraph hrv` has it.
"""

from pathlib import Path

import numpy as np
from common import parser, table
from sets import Lead, read_set

from beatgraph import analyze
from beatgraph.analysis.beats import Beats
from beatgraph.analysis.given.files import beats_in_file
from beatgraph.analysis.tally import Tally
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

#: For each column: the error that is small whatever the count. Otherwise it is small within a fifth.
SMALL_ERRORS = {
    "v_percent": 1,
    "s_percent": 1,
    "couplets": 2,
    "ventricular_runs": 1,
    "bigeminy_seconds": 10,
    "trigeminy_seconds": 10,
}


def _figures(beats: Beats) -> list[float]:
    figures = Tally(beats).figures(beats.sessions[0].start, beats.sessions[-1].stop)
    return [figures[column] for column in SMALL_ERRORS]


def labelled_and_ours(data: Path, leads: list[Lead]) -> tuple[Array, Array]:
    """Each has a row for each record, and a column for each of SMALL_ERRORS."""
    labelled, ours = [], []
    for lead in leads:
        beats = beats_in_file(Settings(str(data / lead.case.database / f"{lead.case.name}.atr")))
        assert beats is not None
        labelled.append(_figures(beats))
        ours.append(_figures(analyze(lead.signal, lead.case.fs, graph=lead.graph)))
    return np.array(labelled), np.array(ours)


def is_close(labelled: Array, ours: Array) -> Array:
    return np.abs(ours - labelled) <= np.maximum(labelled / 5, list(SMALL_ERRORS.values()))


def main() -> None:
    data = parser(__doc__).parse_args().data
    for name in ("mitdb", "svdb"):
        leads = read_set(data, f"{name}, signal 0")
        labelled, ours = labelled_and_ours(data, leads)
        rows = []
        for i, column in enumerate(SMALL_ERRORS):
            worst = int(np.abs(ours - labelled)[:, i].argmax())
            means = labelled[:, i].mean(), ours[:, i].mean()
            about_worst = leads[worst].case.name, f"{labelled[worst, i]:.0f}", f"{ours[worst, i]:.0f}"
            rows.append([f"`{column}`", *means, int(is_close(labelled, ours)[:, i].sum()), *about_worst])
        header = [f"{name}, {len(leads)} records", "labels' mean", "our mean", "records that are close"]
        table([*header, "worst record", "its labels", "ours"], rows)


if __name__ == "__main__":
    main()
