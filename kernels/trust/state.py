"""What is remembered in order to judge a stream, and the shape of the network that does."""

import numpy as np

from beatgraph.kernels import inputs
from beatgraph.kernels.dense import LANES
from beatgraph.kernels.learned.state import GROUP, N_RECENT, RING, model_of
from beatgraph.kernels.review.layout import WINDOW

#: The network's outputs are log-odds: that the interval before the beat is a true one, that the last seconds were
#: readable, and that the rhythm is irregular.
VERDICTS = TRUE_INTERVAL, READABLE, IRREGULAR = 0, 1, 2
N_EVIDENCE, N_HIDDEN, N_MEMORY = len(inputs.EVIDENCE), 64, LANES
#: A gated recurrent unit (Cho and others, 2014). Its gates are from a beat (`gates`) and from memory (`recall`).
TRUST_WIDTHS = {
    "evidence": (N_EVIDENCE, N_HIDDEN),
    "gates": (N_HIDDEN, 3 * N_MEMORY),
    "recall": (N_MEMORY, 3 * N_MEMORY),
    "verdict": (N_HIDDEN + N_MEMORY, LANES, LANES),
}
TRUST_MODEL = model_of(TRUST_WIDTHS)
#: A beat must be judged before the rings have run this many ticks past its decision, or its window is overwritten.
LONGEST_LAG = RING - WINDOW - 2 * GROUP

TRUST = np.dtype(
    [
        ("n", np.int64),
        ("began", np.int64),  # the signal's first tick
        ("place", np.float64, (N_RECENT,)),  # the ticks of the last beats, each in the slot of its number
        ("rr", np.float32, (N_RECENT,)),  # before each
        ("quiet", np.float32),  # how much the signal usually bends at its quietest, over how much a beat does
        ("roughness", np.float32),  # the usual one of the raw signal, over a beat's steepest slope
        ("evidence", np.float32, (N_EVIDENCE,)),
        ("hidden", np.float32, (N_HIDDEN + N_MEMORY,)),  # its end is the network's memory
        ("gates", np.float32, (2, 3 * N_MEMORY)),
        ("scores", np.float32, (2, LANES)),
    ],
    align=True,
)
