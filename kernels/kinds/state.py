"""What is remembered in order to tell kinds of beat."""

import numpy as np

from beatgraph.kernels import inputs
from beatgraph.kernels.dense import LANES, N_SHIFTS
from beatgraph.kernels.learned.state import N_RECENT, N_SHAPE, model_of

#: The network scores each of these, and then whether the interval before the beat is a true normal-to-normal one.
KINDS = "NSVPQ"
NORMAL, EARLY, VENTRICULAR, PACED, UNKNOWN, INTERVAL = range(6)
N_WINDOW, BEFORE = 96, 44  # ticks of a beat that are read, and how many of them come before its peak
N_KIND_FEATURES = len(inputs.KINDS)
KINDS_WIDTHS = {"kinds": (N_KIND_FEATURES, 96, 64, LANES)}
KINDS_MODEL = model_of(KINDS_WIDTHS)
N_REGIONS = 6

#: One lead's normal beat, and the shapes of its last beats, each in the slot of its number modulo N_RECENT.
MORPHOLOGY = np.dtype(
    [
        ("normal", np.float32, (N_WINDOW,)),  # slopes, with the steepest about one
        ("shapes", np.float32, (N_SHAPE + 1, N_RECENT)),  # a unit vector in each slot's column
        ("sizes", np.float32, (N_RECENT,)),  # logarithms, like `size`
        ("breadths", np.float32, (N_RECENT,)),
        ("residuals", np.float32, (N_REGIONS,)),  # how far normal beats are from `normal`
        ("size", np.float32),
        ("weight", np.float32),  # the normal beats seen
        # The beat being told.
        ("beat", np.float32, (N_WINDOW,)),
        ("shape", np.float32, (N_SHAPE,)),
        ("own_residuals", np.float32, (N_REGIONS,)),
        ("own_size", np.float32),
        ("own_breadth", np.float32),
        ("own_noise", np.float32),
        ("present", np.bool_),
    ],
    align=True,
)

#: The last beats' timing and kinds, which all leads share.
HISTORY = np.dtype(
    [
        ("n", np.int64),
        ("place", np.float64),  # the last beat's tick
        ("rr", np.float32, (N_RECENT,)),  # before each beat
        ("earliness", np.float32, (N_RECENT,)),  # that interval against the pace at the time
        ("chances", np.float32, (INTERVAL, N_RECENT)),
        ("pace", np.float32, (3,)),  # averages: of normal intervals, quick and slow, and of all
        ("unrest", np.float32, (2,)),  # of the changes from one normal interval to the next: quick and slow
        ("last_nn", np.float32),
        ("n_nn", np.float32),
        # Whatever the beats were called. Logarithms of the largest steps, which fade: a slowing that lasted, a
        # quickening that lasted, a lone long interval and a lone short one.
        ("habits", np.float32, (4,)),
        ("slowest", np.float32),  # the longest interval that came twice in a row; it fades too
        ("features", np.float32, (N_KIND_FEATURES,)),
        ("hidden_0", np.float32, (96,)),
        ("hidden_1", np.float32, (64,)),
        ("scores", np.float32, (LANES,)),
        ("pooled", np.float32, (INTERVAL + 1,)),
        ("likeness", np.float32, (N_RECENT,)),
        ("taps", np.float32, (N_SHAPE,)),
        ("squares", np.float32, (N_SHAPE + N_SHIFTS,)),
        ("products", np.float32, (2, N_SHIFTS)),
        ("levels", np.float32, (2, N_WINDOW)),  # of the beat and of the normal one
    ],
    align=True,
)
