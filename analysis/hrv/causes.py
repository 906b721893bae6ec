"""Why a span has too few normal intervals, in words that a reader can check against its beats."""

import numpy as np

from beatgraph.analysis import words
from beatgraph.stream import hrv
from beatgraph.stream.arrays import Array

_OTHER_KINDS = {"V": "ventricular", "S": "supraventricular", "P": "paced", "Q": "of no kind that can be told"}


def main_cause(span: hrv.Span, kinds: Array, is_readable: Array) -> str:
    """The one that costs the most time. `is_readable` is of the interval that ends at each beat."""
    lengths = np.diff(span.time, prepend=span.time[:1])
    lost = lengths * (is_readable & np.isnan(span.nn))
    unusable_s = span.seconds - lengths[is_readable].sum()
    causes = {
        f"{words.share(unusable_s / span.seconds)} of the signal is unusable": unusable_s,
        f"the rhythm is irregular for {words.share(hrv.irregular_share(span))} of the time": lost @ span.is_irregular,
    }
    is_explained = span.is_irregular.copy()
    for kind, name in _OTHER_KINDS.items():
        is_kind = kinds == kind
        touches = is_kind | np.roll(is_kind, 1)
        causes[f"{words.share(is_kind.sum() / max(len(kinds), 1))} of the beats are {name}"] = lost @ touches
        is_explained |= touches
    causes["many intervals are pauses, sudden changes of rate, or in doubt"] = lost @ ~is_explained
    return max(causes, key=causes.__getitem__)
