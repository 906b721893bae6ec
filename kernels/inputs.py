"""The name of each feature that each network reads, in the order in which its kernel writes them.

A weights file lists the names that it was trained on, and is matched to these tables by name. So a new feature can go
anywhere, and older weights give it none. A feature whose meaning changes needs a new name. Each length must be even.
"""

from typing import NamedTuple


class Feature(NamedTuple):
    name: str
    since: int  # the first version of the weights that had it; versions 2 and 3 list no names


def _features(words: str, since: int = 2) -> tuple[Feature, ...]:
    """`slope*3` stands for slope_0, slope_1 and slope_2."""
    features = []
    for name, _, count in (word.partition("*") for word in words.split()):
        features += [Feature(f"{name}_{i}", since) for i in range(int(count))] if count else [Feature(name, since)]
    return tuple(features)


# learned/features.py
TIMING = _features("since_beat since_vs_steady_rr since_vs_last_rr steady_rr rr_spread path_weight size_vs_last_beat")
TIMING += _features("since_kept")
SIFT = (
    *TIMING,
    *_features(
        "size_vs_main size_vs_smallest size_vs_loudest clutter size_vs_just_before stream_age certainty silence"
    ),
    *_features("swing_vs_size swing_vs_lately swing_vs_earlier swing_vs_main", since=3),
)
GLANCE = (
    *SIFT,
    *_features("slope*22 kind_match kind_fit kind_shift kind_share kind_weight"),
    *_features("main_match main_fit main_shift main_share main_weight"),
    *_features("twin_likeness size_vs_twin twin_chance twin_followed_by last_beat_likeness"),
    *_features("raw_corner tone look bend_vs_slope envelope*7"),
    *_features("kind_confirmed kind_swing_vs_largest swing_vs_kind disagreement", since=3),
)
CAREFUL = (
    *GLANCE[len(TIMING) :],
    *_features("early_slope*4 late_slope*14 slow_wave*20 earlier_envelope*20 oldest_envelope*8 later_envelope*2"),
    *_features("raw_corners*12 activity*6 edge sampling_rate"),
    *_features("kind_changes*3 main_changes*3 residual*20 kind_slope*16 main_fit_by_shift*16"),
    *_features("like_a_usual_kind like_a_rare_kind kind_size_vs_main size_vs_kind uniformity beats_learned"),
    *_features("last_candidates*24 among_beats*9 among_others*9 after_twin*10 around_twin*8 twin_age twin_odds"),
    *_features("later_swing*2 earlier_swing*10 swing_by_second*4", since=3),
    *_features("review_freshness review_no_ecg review_beats review_unsure size_vs_review swing_vs_review", since=3),
    *_features("main_confirmed main_size_vs_review", since=3),
)
# learned/paths.py and learned/consulting.py
RHYTHM = (
    *_features("since_beat*2 since_vs_steady_rr since_near_rr*6 surprise*2 phase spread*3 last_rr_vs_steady*2"),
    *_features("steady_vs_usual_rr steady_rr n_beats path_weight last_beat*3 beat_before*3"),
    *_features("answered_for since_candidate took_the_last no_rhythm free"),
    *_features("consulted advice_here advice_near advice_at_last_beat advice_between advice_later", since=3),
)
# learned/sites.py
ARBITER = _features(
    """review_odds review_chance live_odds live_chance examined own_odds age stream_age_then stream_age
    size_vs_main swing_vs_main kind_match kind_fit kind_weight kind_confirmed main_confirmed beats_learned
    disagreement review_unsure no_ecg fibrillation swing_vs_largest certainty rr_spread surroundings look
    by_the_review*9 by_the_paths*9""",
    since=3,
)
# leads/evidence.py
LEAD = _features(
    """examinations_and_glances*13 level_vs_usual*3 here_vs_mean here_vs_loudest newest_vs_here certainty beats_learned
    main_share since_beat rr_spread hits*2 strays clutter n_hits proposes look stream_age"""
)
# kinds/features.py
KINDS = (
    *_features("rr_vs_pace*3 rr_vs_last_nn pair_vs_pace rr_vs_two_paces last_nn_vs_pace rr pace"),
    *_features("has_next next_vs_rr next_vs_pace unrest*4 last_beats*14 shorter alike normal jumps"),
    *_features("n_nn is_first confidence clutter"),
    *_features("steps*3 rr_in_seconds rr_vs_slowest habits*4 step_vs_habit", since=4),
    *_features("unlikeness shift slope*22 level*21 difference*13 breadth*8 noise*8 size normals_seen regions*24"),
    *_features("like_the_last*3 among_alike*8 among_unlike*8"),
    *_features("p_wave_midway_match p_wave_midway_fit steepest_between rise_between_vs_p_wave", since=4),
    *_features("unused"),
)
# trust/evidence.py
EVIDENCE = (
    *_features("confidence clutter is_first n_beats rr*2 median_rr rr_vs_median*4 rr_vs_earlier*6", since=3),
    *_features("closest_rr change small_changes", since=3),
    *_features("autocorrelation bends_vs_steps turning_points", since=4),
    *_features("size_vs_normal size_vs_last unlikeness sharpness delay bend_between*2 rise_between", since=3),
    *_features("activity_between quiet*2 flat tone roughness*2 moving bending largest_lately review_age", since=3),
    *_features("review_staleness", since=4),
    *_features("dispute_lately*3 dispute*3 review_odds_here review_odds_at_last review_odds_between signs*6", since=3),
    *_features("last_kind*6 kind_is_old residuals*8 p_wave_vs_residual p_wave noise", since=3),
)

#: By the name of the layer that reads them.
TABLES = {
    "sift_0": SIFT,
    "glance_0": GLANCE,
    "careful_0": CAREFUL,
    "rhythm_0": RHYTHM,
    "arbiter_0": ARBITER,
    "lead_0": LEAD,
    "kinds_0": KINDS,
    "evidence_0": EVIDENCE,
}
