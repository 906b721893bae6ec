"""Runs every lead in step, and one path of them all, `joint`, whose costs are pooled from theirs.

Each lead's peaks are a steady time from the joint ones, and that offset is taken off. So whichever lead places a beat,
it lands on the same point.
"""

from beatgraph.kernels.commit import NEVER
from beatgraph.kernels.dense import LANES, hidden_layer, layer
from beatgraph.kernels.jit import Array, Record, inline, kernel, subroutine
from beatgraph.kernels.leads.evidence import describe_lead, note_agreement, standing
from beatgraph.kernels.leads.state import N_LEAD_FEATURES
from beatgraph.kernels.learned.candidates import sample_of, tick_at
from beatgraph.kernels.learned.deciding import decide, give_beat
from beatgraph.kernels.learned.detect import MOST_ROWS, end_stream, move_to, next_tick, step, take_block
from beatgraph.kernels.learned.looks import SURE, chance_of, cost_paths, trace_look
from beatgraph.kernels.learned.memory import NEAR, likeliest_near, remember, slot_of
from beatgraph.kernels.learned.paths import extend, is_free, start_path, take
from beatgraph.kernels.learned.placing import in_time
from beatgraph.kernels.learned.state import BLOCK, EXAMINED, N_FEATURES, N_RECENT, TAKEN

_WORTH_EXAMINING, _SETTLED, _UNRIVALLED, _TRUSTED = 0.02, 0.998, 0.95, 0.9
_SAME_COMPLEX = 15  # ticks


@inline
def _stand_at(joint: Record, peak: float, offset: float) -> float:
    """Make the joint candidate one at a lead's peak. Returns its sample, moved if need be so as not to be overdue."""
    track = joint.track
    position = peak - offset * track.samples_per_tick
    joint.candidate.place = joint.candidate.mark = tick_at(track, position)
    return in_time(joint, position)


@inline
def _learn_agreement(joint: Record, panel: Record, streams: Array) -> None:
    recent = joint.recent
    while recent.n_learned < recent.n:
        slot = slot_of(recent.n_learned)
        if (
            joint.track.now < recent.place[slot] + joint.track.look + 2 * NEAR
            and recent.n - recent.n_learned < N_RECENT
        ):
            return
        if recent.chance[slot] > 0.5:
            note_agreement(panel, streams, recent.place[slot])
        recent.n_learned += 1


@subroutine
def _follow_the_cleanest(joint: Record, panel: Record, paths: Array, lead: Record, rows: Array, trace: Array) -> None:
    """Give out the beat that it has just been sure of, unless something before it is in doubt.

    A beat that this lead gave early may not have reached the joint point yet. Its glance then offers it again.
    """
    c, recent, agreement, own = joint.candidate, joint.recent, panel.agreement[panel.cleanest], lead.candidate
    peak = _stand_at(joint, sample_of(lead.track, own.mark), agreement.offset)
    undisputed = recent.n == recent.n_decided and paths[0].weight > _UNRIVALLED and agreement.hits[0] > _TRUSTED
    if undisputed and joint.rules.free_at <= peak < joint.newest and is_free(joint, paths[0], c.place):
        c.tick, c.clutter, c.peak_sign = int(c.place), own.clutter, own.peak_sign
        joint.n_paths, paths[0].weight, panel.proposal_chance = 1, 1, 0
        recent.chance[remember(recent, c, peak, SURE)] = 1
        take(recent, paths[0])
        is_early = lead.track.now == lead.early.matched_at
        give_beat(joint, rows, peak, c.place, c.peak_sign, chance_of(own.odds), c.clutter, is_early)
        recent.n_decided = recent.n
        if joint.n_traced < len(trace):
            trace_look(joint, trace, TAKEN, c.tick, SURE, 0)


@inline
def _propose(joint: Record, panel: Record, lead: int, own: Record) -> None:
    slot, last = slot_of(own.n - 1), slot_of(joint.recent.n - 1)
    proposal_chance = own.chance[slot] + 0.3 * chance_of(own.odds[slot])
    repeats = own.mark[slot] - panel.agreement[lead].offset < joint.recent.place[last] + _SAME_COMPLEX
    if proposal_chance > max(panel.proposal_chance, _WORTH_EXAMINING) and not (
        repeats and joint.recent.chance[last] > _SETTLED
    ):
        panel.proposer, panel.proposed, panel.proposal_chance = lead, own.n - 1, proposal_chance


@inline
def _place(joint: Record, panel: Record, streams: Array) -> float:
    """By the lead of best standing that sees the proposed beat."""
    placer, slot = panel.proposer, slot_of(panel.proposed)
    place = streams[placer].recent.mark[slot] - panel.agreement[placer].offset
    for lead in range(len(streams)):
        number, chance = likeliest_near(streams[lead].recent, place + panel.agreement[lead].offset, 4)
        if chance > 0.5 and standing(panel, lead) < standing(panel, placer):
            placer, slot = lead, slot_of(number)
    c, own = joint.candidate, streams[placer].recent
    c.tick, c.clutter, c.peak_sign = joint.track.now - joint.track.look, own.clutter[slot], own.sign[slot]
    return _stand_at(joint, own.peak[slot], panel.agreement[placer].offset)


@subroutine
def _examine(joint: Record, panel: Record, streams: Array, model: Record, paths: Array, trace: Array) -> None:
    c, pooled, n_features, peak = joint.candidate, panel.pooled, 0, _place(joint, panel, streams)
    for j in range(2 * LANES):
        pooled[j] = 0
    for lead in range(len(streams)):
        agreement, proposes = panel.agreement[lead], lead == panel.proposer
        place = c.place + agreement.offset
        if describe_lead(streams[lead], paths[lead, 0], agreement, place, joint.track.now, proposes, panel.features):
            hidden_layer(panel.features, model.lead_0, c.hidden_0)
            hidden_layer(c.hidden_0[:LANES], model.lead_1, c.hidden_1)
            for j in range(LANES):
                pooled[j], pooled[LANES + j] = max(pooled[j], c.hidden_1[j]), pooled[LANES + j] + c.hidden_1[j]
            if len(trace) and n_features + N_LEAD_FEATURES <= N_FEATURES:
                for j in range(N_LEAD_FEATURES):
                    c.features[n_features + j] = panel.features[j]
                n_features += N_LEAD_FEATURES
    for j in range(LANES, 2 * LANES):
        pooled[j] = 4 * pooled[j] / (4 + pooled[j])
    hidden_layer(pooled, model.pool_0, c.hidden_0)
    layer(c.hidden_0[: 2 * LANES], model.pool_1, c.scores)
    cost_paths(joint, model, paths[len(streams)], trace)
    slot = remember(joint.recent, c, peak, c.scores[0])
    if joint.n_traced < len(trace):
        trace_look(joint, trace, EXAMINED, int(c.place), c.scores[0], n_features)
        trace[joint.n_traced - 1].sift = n_features // N_LEAD_FEATURES
    joint.n_paths = extend(joint.recent, paths[len(streams)], joint.n_paths)
    if len(trace):
        trace[joint.n_traced - 1].chance = joint.recent.chance[slot]


@subroutine
def _catch_up(
    joint: Record,
    panel: Record,
    streams: Array,
    model: Record,
    pooling: Record,
    raws: Array,
    paths: Array,
    rows: Array,
    trace: Array,
    final: bool,
) -> None:
    own_rows, joint_rows = rows[:MOST_ROWS], rows[MOST_ROWS:]
    while True:
        tick = min(joint.rules.due, panel.free_at if panel.proposal_chance else NEVER)
        for s in streams:
            tick = min(tick, next_tick(s))
        if tick >= (NEVER if final else joint.track.n_ticks):
            return
        move_to(joint, tick, final)
        _learn_agreement(joint, panel, streams)
        for lead in range(len(streams)):
            s = streams[lead]
            while next_tick(s) == tick:
                s.rules.n_rows, n_examined = 0, s.recent.n
                is_sure = step(s, model, raws[lead], paths[lead], own_rows, trace[:0], tick, final)
                panel.agreement[lead].n_given += s.rules.n_rows // 2
                if s.recent.n > n_examined:
                    _propose(joint, panel, lead, s.recent)
                elif is_sure and lead == panel.cleanest:
                    _follow_the_cleanest(joint, panel, paths[len(streams)], s, joint_rows, trace)
        if panel.proposal_chance and tick >= panel.free_at:
            _examine(joint, panel, streams, pooling, paths, trace)
            panel.proposal_chance, panel.free_at = 0, tick + max(joint.track.look // 5, 1)
            decide(joint, joint_rows, False)
        if joint.rules.due <= tick:
            decide(joint, joint_rows, final)


@kernel
def advance(
    all_streams: Array,
    panels: Array,
    models: Array,
    poolings: Array,
    raws: Array,
    paths: Array,
    rows: Array,
    trace: Array,
    samples: Array,
    final: bool,
) -> int:
    """Like `learned.detect.advance`, for samples[lead, n]. The last stream and paths are the joint ones.

    The first MOST_ROWS of `rows` are scratch.
    """
    streams, joint, n = all_streams[:-1], all_streams[-1], samples.shape[1]
    for lead in range(len(all_streams) if joint.n_paths == 0 else 0):
        start_path(all_streams[lead], paths[lead, 0])
    joint.rules.n_rows, joint.n_taken, joint.saw_missing = 0, 0, False
    while joint.n_taken < n:
        if joint.rules.n_rows + 2 * MOST_ROWS > len(rows):
            return ~joint.rules.n_rows
        stop = min(joint.n_taken + BLOCK - joint.n_samples % BLOCK, n)
        for lead in range(len(streams)):
            streams[lead].saw_missing = False
            take_block(streams[lead], raws[lead], samples[lead][joint.n_taken : stop])
            joint.saw_missing |= streams[lead].saw_missing
        joint.n_taken, joint.n_samples, joint.track.n_ticks = stop, streams[0].n_samples, streams[0].track.n_ticks
        _catch_up(joint, panels[0], streams, models[0], poolings[0], raws, paths, rows, trace, False)
    if final:
        for s in streams:
            end_stream(s)
        _catch_up(joint, panels[0], streams, models[0], poolings[0], raws, paths, rows, trace, final)
    return ~joint.rules.n_rows if joint.saw_missing else joint.rules.n_rows
