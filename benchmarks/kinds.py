"""Kinds of beat. Each patient is scored by the weights that never saw them."""

from collections import Counter

from common import parser, table
from sets import all_leads, read_set, unpaced

from beatgraph.analysis.scoring import confusion_table, score_of_kind


def main() -> None:
    data = parser(__doc__).parse_args().data
    mitdb, svdb = read_set(data, "mitdb, signal 0"), read_set(data, "svdb, signal 0")
    sets = {
        "mitdb, unpaced, signal 0": unpaced(mitdb),
        "mitdb, unpaced, both leads": unpaced(all_leads(data, "mitdb")),
        "svdb, signal 0": svdb,
        "svdb, both leads": all_leads(data, "svdb"),
    }
    rows = []
    for name, leads in sets.items():
        counts = sum((lead.confusion() for lead in leads), Counter())
        rows.append([name, *(score_of_kind(counts, kind).f1 for kind in "VS")])
    table(["", "V, F1", "S, F1"], rows)
    for leads in (mitdb, svdb):
        table(*confusion_table(sum((lead.confusion() for lead in leads), Counter())))
    rows = []
    for name in ("exercise", "tele", "nstdb"):
        told = [label for lead in read_set(data, name) for label in lead.told[1]]
        kinds = Counter(label.kind for label in told) + Counter("nn" for label in told if label.nn)
        rows.append([name, *(100 * kinds[kind] / len(told) for kind in (*"NSVPQ", "nn"))])
    table(["% of beats", *"NSVPQ", "with `nn`"], rows)


if __name__ == "__main__":
    main()
