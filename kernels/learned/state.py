"""What one stream remembers, and the shape of the weights that all streams share.

Each is one record with named fields. Numba takes a record across the call boundary many times faster
than a tuple of arrays, and a live push is mostly that crossing.
"""

import numpy as np

from beatgraph.kernels.commit import TRAIL
from beatgraph.kernels.learned.dense import LANES
from beatgraph.kernels.smooth import SMOOTHER

#: Whatever the sampling rate, the networks see the signal at this one. Its samples are *ticks*.
TICK_HZ = 125.0
RING = 1024  # ticks kept
GROUP = 16  # ticks worked on at once
_PADDED = GROUP + RING + GROUP  # a ring starts with a copy of its end, and has room for a group to run over
BLOCK = 128  # samples filtered at a time
#: Ticks after a candidate that the networks may see: at least, and at most.
MIN_LOOK, MAX_LOOK = 4, 80
#: A beat may be placed this many ticks either side of its candidate.
REACH = 12

N_FINE, FINE_BEFORE = 40, 16  # slopes around a candidate, and how many of them come before it
N_SHAPE, SHAPE_FROM = 24, 4  # the part of those that is remembered and compared
# The slots of remembered shapes: recent beats, recent other candidates, and the long-term average beat.
N_BEATS, N_OTHERS = 8, 16
TEMPLATE = N_BEATS + N_OTHERS

N_QUICK, N_FEATURES = 64, 220
#: Outputs of either network: the log-odds of a beat, then a score for each tick within REACH.
N_OUTPUTS = LANES
QUICK_WIDTHS = (N_QUICK, 64, N_OUTPUTS)
CAREFUL_WIDTHS = (N_FEATURES, 256, 96, N_OUTPUTS)

N_WAITING = 128  # candidates found but not yet judged: those of one block and one look, at least two ticks apart
N_PATHS = 16
N_NODES = 64

MODEL = np.dtype(
    [
        (f"{name}_{i}", np.uint32, (n_out // LANES, n_in + 1, LANES // 2))
        for name, widths in (("quick", QUICK_WIDTHS), ("careful", CAREFUL_WIDTHS))
        for i, (n_in, n_out) in enumerate(zip(widths, widths[1:], strict=False))
    ]
)

TRACK = np.dtype(
    [
        ("n_ticks", np.int64),
        ("now", np.int64),  # the tick that judging has reached; the rings run ahead of it, to the end of the block
        ("samples_per_tick", np.float64),
        ("lag", np.float64),  # samples by which the filter delays a QRS complex
        ("levels", np.float64, (1 + 4 * GROUP,)),  # of the newest ticks, after that of the one before them
        # Rings by tick. Bend and envelope are square roots, which keeps small waves visible beside large ones.
        ("slope", np.float32, (_PADDED,)),
        ("rise", np.float32, (_PADDED,)),  # over three ticks
        ("bend", np.float32, (_PADDED,)),  # how far the tick three back stands out from those three either side
        ("envelope", np.float32, (_PADDED,)),  # the largest of the last eight bends
        ("leader", np.int64),  # the tick that will be a candidate unless a larger bend follows
        ("patience", np.int64),  # ticks for which it must stay unrivalled
        ("look", np.int64),
        ("waiting", np.int64, (N_WAITING,)),
        ("n_found", np.int64),
        ("n_judged", np.int64),
    ],
    align=True,
)

MEMORY = np.dtype(
    [
        ("shapes", np.float32, (N_SHAPE + 1, LANES)),  # a unit vector in each slot's column
        ("tick", np.int64, (LANES,)),
        ("size", np.float32, (LANES,)),
        ("chance", np.float32, (LANES,)),
        ("since_beat", np.float32, (LANES,)),  # ticks from the beat before
        ("template", np.float32, (N_SHAPE,)),
        ("n_beats", np.int64),
        ("n_others", np.int64),
        ("median_rr", np.float32),
        ("steady_rr", np.float32),
        ("rr_spread", np.float32),
        ("smallest_beat", np.float32),
        ("certainty", np.float32),
        ("polarity", np.float32, (N_BEATS,)),  # which way beats like this one have pointed, from -1 to +1
    ],
    align=True,
)

#: The candidate being judged.
CANDIDATE = np.dtype(
    [
        ("features", np.float32, (N_FEATURES,)),
        ("hidden_0", np.float32, (CAREFUL_WIDTHS[1],)),
        ("hidden_1", np.float32, (CAREFUL_WIDTHS[2],)),
        ("scores", np.float32, (N_OUTPUTS,)),
        ("window", np.float32, (N_FINE + 2,)),
        ("shape", np.float32, (N_SHAPE,)),
        ("likeness", np.float32, (LANES,)),
        ("tick", np.int64),
        ("look", np.int64),
        ("size", np.float32),
        ("sign", np.float32),
        ("gain", np.float32),  # scales its steepest slope to one
        ("since_beat", np.float32),
        ("clutter", np.float32),  # the envelope of the last 1.5 s over its size
        ("sharpness", np.float32),  # its range in the raw signal over its steepest smoothed slope
        ("twin", np.int64),  # the slot of the recent beat most like it
        ("polarity", np.float32),
    ],
    align=True,
)

PATHS = np.dtype(
    [
        ("heads", np.int32, (N_PATHS,)),
        ("cost", np.float64, (N_PATHS,)),
        ("free_at", np.float64, (N_PATHS,)),  # the earliest sample for this path's next beat
        ("refractory", np.float64),
        ("bias", np.float64),
        ("r_half_width", np.int64),
        ("next_check", np.int64),
        ("next_due", np.int64),
    ],
    align=True,
)

STREAM = np.dtype(
    [
        ("candidate", CANDIDATE),
        ("memory", MEMORY),
        ("track", TRACK),
        ("smoother", SMOOTHER),
        ("paths", PATHS),
        ("trail", TRAIL),
        ("smoothed", np.float64, (BLOCK + 1,)),  # after the last value of the block before
        ("contested_until", np.float64),  # a rival before this sample could still unseat an unsure beat
        ("n_samples", np.int64),
        ("n_taken", np.int64),  # samples that the last call consumed
        ("saw_missing", np.bool_),
        ("n_traced", np.int64),
    ],
    align=True,
)

#: What training reads: each candidate as the detector saw it. `at` is its sample; `doubt` is already off `logit`.
TRACE = np.dtype(
    [
        ("features", np.float32, (N_FEATURES,)),
        ("at", np.float64),
        *((k, np.float32) for k in ("quick", "logit", "doubt")),
    ]
)
