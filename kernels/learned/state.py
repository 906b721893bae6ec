"""What one stream remembers, and the shape of the weights that all streams share.

Each is one record with named fields. Numba takes a record across the call boundary many times faster
than a tuple of arrays, and a live push is mostly that crossing.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from beatgraph.kernels import inputs
from beatgraph.kernels.dense import LANES, N_SHIFTS
from beatgraph.kernels.review.layout import N_CELLS, N_WEIGHTS, SIGNS
from beatgraph.kernels.smooth import SMOOTHER

#: Whatever the sampling rate, the networks see the signal at this one. Its samples are *ticks*.
TICK_HZ = 125.0
RING = 1024  # ticks kept
GROUP = 16  # ticks worked on at once
_PADDED = GROUP + RING + GROUP  # a ring starts with a copy of its end, and has room for a group to run over
BLOCK = 128  # samples filtered at a time
#: Ticks after a candidate that the networks see: at least, at a glance, and in a full examination.
MIN_LOOK, GLANCE, FULL_LOOK = 4, 7, 23
#: A beat may be placed this many ticks either side of its candidate.
REACH = 12
#: After this many ticks without a beat a path has no rhythm to go by: it is in the state "no usable signal".
LONGEST_RR = 400.0
#: No beat waits for more than this many ticks, whatever its deadline.
LONGEST_WAIT = 375

N_FINE, FINE_BEFORE = 40, 18  # slopes around a candidate, and how many of them come before it
N_SHAPE, SHAPE_BEFORE = 24, 10  # the part of those that is remembered and compared
N_RECENT = LANES  # examined candidates remembered
N_TEMPLATES = 4
N_FITTED = 12  # the newest slopes, which the early commit fits with a template

N_TONES, TONE_TICKS = 3, 128  # steady tones removed at once, and the ticks from one search for them to the next
N_WAITING = 128  # candidates found but not yet seen: those of one block and one look, at least two ticks apart
N_KEPT = 16  # candidates between their glance and their examination
N_PATHS = 8
N_SWINGS, CHECK_TICKS = 8, 128  # seconds whose largest swing is remembered, and the ticks in each
N_CONSULTED = 80  # the newest cells of a review that are kept for the paths to consult
N_FINDINGS = 3  # the judge may be two reviews behind the detector, when many samples come at once
N_SITES = 48  # places that one review may weigh

#: Each network reads the features of the one before, and more. The careful one leaves out the first N_TIMING,
#: which tell of the best path's rhythm: each path answers for its own.
N_TIMING, N_SIFT, N_GLANCE = len(inputs.TIMING), len(inputs.SIFT), len(inputs.GLANCE)
N_FEATURES, N_RHYTHM, N_ARBITER = N_TIMING + len(inputs.CAREFUL), len(inputs.RHYTHM), len(inputs.ARBITER)
N_CONTEXT = 64
#: The careful network's outputs: the log-odds of a beat, a score for each tick within REACH, and from LANES on
#: the context, which is added to the rhythm network's first layer. That one scores passing over a candidate, and
#: taking it. The arbiter gives the log-odds of a beat at a place of which the paths and a review each have an opinion.
WIDTHS = {
    "sift": (N_SIFT, 32, 1),
    "glance": (N_GLANCE, 64, 32, 1),
    "careful": (N_FEATURES - N_TIMING, 256, 128, LANES + N_CONTEXT),
    "rhythm": (N_RHYTHM, N_CONTEXT, 32, LANES),
    "arbiter": (N_ARBITER, 96, 64, 1),
}


def model_of(networks: Mapping[str, tuple[int, ...]]) -> np.dtype[np.void]:
    return np.dtype(
        [
            (f"{name}_{i}", np.uint32, (n_out // LANES, n_in + 1, LANES // 2))
            if n_out > 1
            else (f"{name}_{i}", np.float32, (n_in + LANES // 2,))  # its bias, then padding
            for name, widths in networks.items()
            for i, (n_in, n_out) in enumerate(itertools.pairwise(widths))
        ]
    )


#: Weights of version 2 were trained with no review, and on features of the raw signal, which newer ones do without.
#: Those before version 4 place a beat, and call for a review, without regard to the heart's rhythm. They keep the beats
#: that they always gave, so they neither commit early nor prefer the earlier of two swings.
MODEL = np.dtype(
    [
        *model_of(WIDTHS).descr,
        ("review", np.float32, (N_WEIGHTS,)),
        ("heeds_review", np.bool_),
        ("heeds_rhythm", np.bool_),
    ],
    align=True,
)

TONES = np.dtype(
    [
        ("phasor", np.complex128, (N_TONES,)),  # its real part is the tone's share of the next slope
        ("turn", np.float64, (N_TONES,)),  # radians a tick
        ("slip", np.float64, (N_TONES,)),  # radians by which the phasor was corrected since the last search
        ("found", np.float64, (N_TONES,)),  # its size when it was found; zero in a free slot
        ("rate", np.float64, (N_TONES,)),
        ("level", np.float32, (RING // TONE_TICKS,)),  # of all tones together, by stretch of the rings
        ("clipped", np.float32, (TONE_TICKS,)),
        ("spectrum", np.float32, (TONE_TICKS,)),
    ],
    align=True,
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
        ("floor", np.float64),  # smaller slopes are rounding, and read as zero
        ("roughness", np.float32, (RING // TONE_TICKS,)),  # of the raw signal, hum and all, at each stretch's start
        ("tones", TONES),
        ("leader", np.int64),  # the tick that will be a candidate unless a larger bend follows
        ("patience", np.int64),  # ticks for which it must stay unrivalled
        ("look", np.int64),
        ("waiting", np.int64, (N_WAITING,)),
        ("n_found", np.int64),
        ("n_seen", np.int64),
    ],
    align=True,
)

#: The average shapes of this stream's kinds of beat.
TEMPLATES = np.dtype(
    [
        ("average", np.float32, (N_TEMPLATES, N_SHAPE)),  # slopes, of about unit size
        # Filters matched to the slopes and to their changes, which movement disturbs less; and their running energies.
        ("filters", np.float32, (2, N_TEMPLATES, N_SHAPE)),
        ("energy", np.float32, (2, N_TEMPLATES, N_SHAPE)),
        ("scale", np.float32, (N_TEMPLATES,)),  # from `average` to the signal's unit
        ("size", np.float32, (N_TEMPLATES,)),
        ("swing", np.float32, (N_TEMPLATES,)),
        ("confirmed", np.float32, (N_TEMPLATES,)),  # 0 to 1: how far a review has agreed that these are beats
        ("weight", np.float32, (N_TEMPLATES,)),  # beats of this kind, the older ones counting less; zero if unused
        ("point", np.float32, (N_TEMPLATES,)),  # ticks from the shape's origin to where its beats are placed
        ("sign", np.float32, (N_TEMPLATES,)),  # of the peak at that point
        # Like those two, for where its beats are reported: the point, or a swing of like size just before it.
        ("mark", np.float32, (N_TEMPLATES,)),
        ("mark_sign", np.float32, (N_TEMPLATES,)),
        ("dissent", np.int32, (N_TEMPLATES,)),  # examinations in a row that chose a clearly taller peak
        ("main", np.int64),
        ("total", np.float32),
        ("smallest", np.float32),
        ("widest", np.float32),  # ticks: peaks that are further apart than this are not of one complex
    ],
    align=True,
)

#: The candidates that were examined last, each in the slot of its number modulo N_RECENT.
RECENT = np.dtype(
    [
        ("shapes", np.float32, (N_SHAPE + 1, N_RECENT)),  # a unit vector in each slot's column
        ("tick", np.int64, (N_RECENT,)),
        ("place", np.float64, (N_RECENT,)),  # the tick of its peak, with a fraction
        ("mark", np.float64, (N_RECENT,)),  # the tick at which it is reported: see `swings.py`
        ("peak", np.float64, (N_RECENT,)),  # the mark as a sample, no earlier than the deadline allows
        ("choice", np.float64, (N_RECENT,)),  # the tick that the careful network chose; NaN if it was not asked
        *(
            (name, np.float32, (N_RECENT,))
            for name in ("sign", "size", "edge", "fit", "clutter", "odds", "chance")  # `chance` grows with hindsight
        ),
        ("learned", np.uint8, (N_RECENT,)),
        ("n", np.int64),
        ("n_learned", np.int64),  # all before this number have been
        ("n_decided", np.int64),
        ("certainty", np.float32),
        ("usual_rr", np.float32),  # between sure beats
    ],
    align=True,
)

#: The candidates that a glance did not rule out.
KEPT = np.dtype(
    [
        ("tick", np.int64, (N_KEPT,)),
        ("odds", np.float32, (N_KEPT,)),
        ("sure", np.uint8, (N_KEPT,)),
        ("n", np.int64),
        ("n_examined", np.int64),
        ("n_sure", np.int64),
        ("sure_place", np.float64),  # the last sure beat, which the paths may not have reached yet
        ("sure_size", np.float32),
    ],
    align=True,
)

#: The last match of the main template with the newest slopes, and how the matches before it turned out.
EARLY = np.dtype(
    [
        ("next_tick", np.int64),  # the first that has not been tried
        ("mark", np.float64),  # the tick of its peak; zero until there has been a match
        ("place", np.float64),  # where the paths would place it
        ("matched_at", np.int64),
        ("origin", np.float64),  # the tick at which its candidate is expected
        ("run", np.int64),  # matches in a row that the paths upheld; below zero after a false one
        ("odds", np.float32),  # what the glance network last made of a match
        ("usual_odds", np.float32),  # what it usually makes of one, which is an early beat's confidence
        ("clutter", np.float32),
        ("usual_size", np.float32),  # of the matches, over the template's, which averaging has made a little lower
        ("is_given", np.bool_),
        # Scratch: the newest slopes; the template's slopes, squares and products of neighbours; and their sliding sums.
        ("slopes", np.float32, (N_FITTED,)),
        ("shifted", np.float32, (3, N_FITTED + N_SHIFTS)),
        ("sums", np.float32, (3, N_SHIFTS)),
    ],
    align=True,
)

#: The candidate being judged.
CANDIDATE = np.dtype(
    [
        ("features", np.float32, (N_FEATURES,)),
        ("hidden_0", np.float32, (WIDTHS["careful"][1],)),
        ("hidden_1", np.float32, (WIDTHS["careful"][2],)),
        ("active", np.int32, (WIDTHS["careful"][1] + 2,)),
        ("scores", np.float32, (LANES + N_CONTEXT,)),
        ("rhythm", np.float32, (N_RHYTHM,)),
        ("moves", np.float32, (LANES,)),
        ("windows", np.float32, (2, N_FINE + 8)),  # slopes scaled by `gain`, and their changes
        ("squares", np.float32, (N_FINE,)),
        ("shape", np.float32, (N_SHAPE,)),
        ("likeness", np.float32, (N_RECENT,)),
        ("norms", np.float32, (N_SHIFTS,)),
        ("products", np.float32, (2, N_TEMPLATES, N_SHIFTS)),
        ("curve", np.float32, (N_SHIFTS,)),
        # Against each template, for slopes and for their changes: correlation, at which shift, and size there.
        ("match", np.float32, (2, N_TEMPLATES)),
        ("shift", np.float32, (2, N_TEMPLATES)),
        ("fit", np.float32, (2, N_TEMPLATES)),
        ("kind", np.int64),  # the template that suits it best
        ("twin", np.int64),  # the slot of the recent candidate most like it
        ("tick", np.int64),
        ("look", np.int64),
        ("between", np.float32),  # from `tick` to the top of its bend
        ("size", np.float32),
        ("swing", np.float32),  # like `size`, over 72 ms: large in a wide complex, which bends little
        ("sign", np.float32),
        ("gain", np.float32),  # scales its steepest slope to one
        ("edge", np.float32),  # like `size`, for its sharpest corner
        ("clutter", np.float32),  # the envelope of the last 1.5 s over its size
        ("place", np.float64),
        ("mark", np.float64),
        ("peak_sign", np.float32),
        ("odds", np.float32),  # of a sure beat
    ],
    align=True,
)

#: One account of which recent candidates were beats, and the rhythm that follows from it.
PATH = np.dtype(
    [
        ("holds", np.float32, (N_RECENT,)),  # 1 for its beats; a fraction where paths that differed were merged
        ("place", np.float64),  # of its last beat
        ("last", np.int64),  # the numbers of its last two beats among the examined candidates; -1 for none
        ("before", np.int64),
        ("weight", np.float32),  # exp(-cost); all paths' add up to one
        ("size", np.float32),  # of its last beat
        ("rr", np.float32, (3,)),  # newest first
        ("steady_rr", np.float32),
        ("spread", np.float32, (3,)),  # of intervals: from `steady_rr`, from the last, and from the one before
        ("n_beats", np.float32),
        ("passing", np.float32),  # scratch: the log-weights of its two ways on
        ("taking", np.float32),
    ],
    align=True,
)

#: The places where the paths or the last review saw a beat, or nearly, in order.
SITES = np.dtype(
    [
        ("n", np.int64),
        ("tick", np.int64, (N_SITES,)),
        ("number", np.int64, (N_SITES,)),  # of its likeliest recent candidate; -1 if it has none
        ("kind", np.int64, (N_SITES,)),  # the template that suits it best
        ("odds", np.float32, (N_SITES,)),  # the review's
        # The chance of a beat: by the review, by the paths, and by the arbiter.
        *((name, np.float32, (N_SITES,)) for name in ("reviewed", "live", "revised")),
        *((name, np.float32, (N_SITES,)) for name in ("size", "swing", "match", "fit")),
    ],
    align=True,
)

#: What a review saw, as the judge reads it.
FINDINGS = np.dtype(
    [
        ("tick", np.int64),  # zero if there are none
        ("odds", np.float32, (N_CELLS,)),  # of a beat
        ("signs", np.float32, (2, len(SIGNS))),  # mean log-odds over all its window, and over its end
    ],
    align=True,
)

#: When the next review is due, and what the last one found.
REVIEW = np.dtype(
    [
        ("check_at", np.int64),  # the tick at which doubt is next weighed
        ("doubt", np.float32),
        ("patience", np.float32),  # how much more doubt than the least it takes, after reviews that changed nothing
        ("swings", np.float32, (N_SWINGS,)),  # the largest of each second, newest first
        ("tick", np.int64),  # zero until there has been one
        ("n_reviews", np.int64),
        # Of the beats that it saw: how many, their mean size and swing, and how unsure it was.
        *((name, np.float32) for name in ("n_beats", "size", "swing", "unsure")),
        ("agreement", np.float32),  # with the paths, from 0 to 1
        ("signs", np.float32, (len(SIGNS),)),  # mean log-odds
        ("largest_swing", np.float32),  # of the signal then
        ("rr", np.float32),  # of the best path then
        ("mended_at", np.int64),  # the tick of the last review that changed much
        ("findings", FINDINGS, (N_FINDINGS,)),  # each review's in the slot of its number
        ("consulted_at", np.int64),
        ("odds", np.float32, (N_CONSULTED,)),  # of a beat in each cell, newest first
    ],
    align=True,
)

#: What the graph and the deadline ask of the beats that are given out.
RULES = np.dtype(
    [
        ("refractory", np.float64),  # in samples, like the next two
        ("r_half_width", np.int64),
        ("delay", np.int64),
        ("bias", np.float64),
        ("free_at", np.float64),  # the earliest sample for the next beat
        ("due", np.int64),  # the tick at which the oldest undecided candidate cannot wait any longer
        ("n_rows", np.int64),
    ],
    align=True,
)

STREAM = np.dtype(
    [
        ("candidate", CANDIDATE),
        ("recent", RECENT),
        ("templates", TEMPLATES),
        ("kept", KEPT),
        ("early", EARLY),
        ("review", REVIEW),
        ("sites", SITES),
        ("track", TRACK),
        ("smoother", SMOOTHER),
        ("rules", RULES),
        ("smoothed", np.float64, (BLOCK + 1,)),  # after the last value of the block before
        ("n_paths", np.int64),  # the heaviest is the first
        ("newest", np.int64),  # the sample that judging has reached
        ("n_samples", np.int64),
        ("n_taken", np.int64),  # samples that the last call consumed
        ("saw_missing", np.bool_),
        ("n_traced", np.int64),
    ],
    align=True,
)

#: How far a traced look went. An examination follows the row of its candidate's glance.
ARBITRATED, SIFTED, GLANCED, TAKEN, EXAMINED = range(-1, 4)
#: What training reads: each look at a candidate, as the detector saw it.
TRACE = np.dtype(
    [
        ("stage", np.int32),
        ("n_paths", np.int32),
        ("at", np.float64),  # the candidate's sample
        ("peak", np.float64),
        *((name, np.float32) for name in ("sift", "odds", "chance")),
        ("features", np.float32, (N_FEATURES,)),
        ("rhythm", np.float32, (N_PATHS, N_RHYTHM)),
        ("weight", np.float32, (N_PATHS,)),
        ("beats", np.int32, (N_PATHS, 2)),  # each path's `last` and `before`
        ("free", np.uint8, (N_PATHS,)),
    ],
    align=True,
)
