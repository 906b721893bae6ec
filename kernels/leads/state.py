"""What is remembered of several leads, beside a STREAM for each and one more for the path that they share."""

import numpy as np

from beatgraph.kernels import inputs
from beatgraph.kernels.dense import LANES
from beatgraph.kernels.learned.state import N_CONTEXT, WIDTHS, model_of

MOST_LEADS = 12
N_LEAD_FEATURES = len(inputs.LEAD)  # features of what one lead says
#: The `lead` network reads each lead. The `pool` reads the largest and the sum of its outputs, so neither the order nor
#: the number of leads matters, and gives what the careful network gives for one lead.
LEADS_WIDTHS = {
    "lead": (N_LEAD_FEATURES, LANES, LANES),
    "pool": (2 * LANES, 64, LANES + N_CONTEXT),
    "rhythm": WIDTHS["rhythm"],
}
LEADS_MODEL = model_of(LEADS_WIDTHS)

#: How one lead has agreed with the beats of all.
AGREEMENT = np.dtype(
    [
        ("offset", np.float64),  # ticks by which its peaks follow theirs
        ("hits", np.float32, (2,)),  # the share that it saw: lately, and for longer
        ("strays", np.float32),  # beats of its own for each of theirs
        ("clutter", np.float32),
        ("n_given", np.int64),  # by itself, since their last
        ("n_hits", np.int64),
    ],
    align=True,
)

PANEL = np.dtype(
    [
        ("agreement", AGREEMENT, (MOST_LEADS,)),
        ("cleanest", np.int64),  # this lead places the beats, and one that it is sure of does not wait
        ("n_beats", np.int64),
        # The likeliest candidate that a lead has examined since the last joint examination.
        ("proposer", np.int64),
        ("proposed", np.int64),  # its number in that lead
        ("proposal_chance", np.float64),  # zero if there is none
        ("free_at", np.int64),  # the earliest tick for the next joint examination
        ("features", np.float32, (N_LEAD_FEATURES,)),
        ("pooled", np.float32, (2 * LANES,)),
    ],
    align=True,
)
