"""The solver's loop. Each lane has its own draw, time and step."""

import math

from odesweep.kernels.jit.block import Block, evaluate, fill, first_block, moved_on, nth, scratch
from odesweep.kernels.jit.lanes import (
    Lanes,
    Mask,
    Pointer,
    Rows,
    any_of,
    compiled,
    count_of,
    is_set,
    larger,
    rarely,
    rough_exp2,
    rough_log2,
    smaller,
    where,
    worse,
)
from odesweep.kernels.loops import (
    floors,
    handover,
    jumps,
    peaks_and_crossings,
    reducers,
    sharp_turns,
    state_switches,
    step_limits,
    stiffness,
    underflow,
)
from odesweep.kernels.loops.floors import NEAR_A_POLE, RESOLUTION, least_gap
from odesweep.kernels.loops.lane_refill import Batch, load, unload
from odesweep.kernels.status import HANDED_ON, REVIEW_EVERY, Status

# Aim below the tolerance and change the step gently, so that few steps are rejected.
SAFETY, MOST_SHRINK, MOST_GROWTH = 0.9, 0.1, 4.0
# Rounding in the time must not leave a sliver of a last step.
STRETCH = 1.0 + 1e-6
# Bounds never decide a condition such as t > t. Over this share of the span, equal ends are trusted.
BLIND_SHARE = 2.0**-18
# Lanes that start together share their rare work, so ended ones wait until the block has lost this many steps.
PATIENCE = 8.0
# The error given to a step that passes over a window, which about halves it.
OVERSTEPPED = 16.0
# In a row. Rounding can let a stage cross a switch in one step, and the step's end only in the next.
MOST_FORCED = 3.0
# A state blows up if it grows by this share in the shortest step, or is about to overflow.
EXPLOSIVE, HUGE = 1e-6, 1e250
# The floors are looked at after so many rejections in a row, and at reviews from so many attempts on.
STRUGGLING, LONG_RUN = 3.0, 256.0
# The first step is only a guess, which a stiff model rejects many times as a matter of course.
STRUGGLING_AT_START = 10.0
# A range of step lengths that no run of rejections can skip.
LAST_CHANCE = 2 / MOST_SHRINK
# Jumps are to blame for running out of steps if they ended this share of them.
MOSTLY_STOPS = 0.25

BAD_START, NOT_FINITE, BLOW_UP = float(Status.BAD_START), float(Status.NOT_FINITE), float(Status.BLOW_UP)
STEP_TOO_SMALL, TOO_MANY_STEPS = float(Status.STEP_TOO_SMALL), float(Status.TOO_MANY_STEPS)


@compiled
def adaptive(
    memory: Pointer,
    table: Pointer,
    count: int,
    draws: int,
    varied: Pointer,
    varied_count: int,
    columns: Pointer,
    grid: Pointer,
    grid_size: int,
    kept: Pointer,
    kept_stride: int,
    results: Pointer,
    cancelled: Pointer,
) -> None:
    """Solve every draw of the batch in `count` blocks, which hold their settings and shared inputs."""
    batch = Batch(draws, varied, varied_count, columns, grid, grid_size, kept, kept_stride, results)
    first = first_block(memory, table)
    taken, busy, begun = 0, True, False
    while busy and not is_set(cancelled):
        if begun:
            first.stepper.attempt(first, count)
        busy = False
        for b in range(count):
            _settle(nth(first, b), batch)
            block = moved_on(nth(first, b))
            if any_of(~block.running) and _time_to_refill(block):
                if any_of(block.loaded & ~block.running):
                    unload(block, batch)
                if taken < draws:
                    empty, taken = ~block.loaded, load(block, batch, taken)
                    if block.stiff:
                        handover.restore(block, batch, empty & block.loaded)
            if any_of(block.fresh) and not (block.jumps and jumps.park(block)):
                restart(block, batch)
            arrives = block.t0 + STRETCH * block.wanted >= block.stop
            block.t1 = where(arrives, block.stop, block.t0 + block.wanted)
            if block.stiff and block.paired:
                sharp_turns.tighten(block)
            if sharp_turns.lands(block):
                sharp_turns.shorten(block)
            busy |= any_of(block.loaded)
        first, begun = moved_on(first), True


@compiled
def _time_to_refill(block: Block) -> bool:
    due = any_of(block.waited >= PATIENCE) or not any_of(block.running)
    block.waited = fill(block, 0.0) if due else block.waited + count_of(~block.running) / block.width
    return due


@compiled
def _settle(block: Block, batch: Batch) -> None:
    """Accept or reject the attempted step."""
    running = block.running & ~block.parked if block.jumps else block.running
    block.attempts += where(running, 1.0, 0.0)
    if block.rough:
        block.error = where(state_switches.overstepped(block), worse(block.error, OVERSTEPPED), block.error)
    if block.feature_reads or block.roots:
        block.error = step_limits.applied(block, block.error)
    accepted = running & (block.error <= 1.0)
    block.streak = where(accepted, 0.0, block.streak + where(running, 1.0, 0.0))
    if any_of(running & ~(accepted & (block.wanted * block.least_growth >= block.longest_step))):
        accepted = _adapt(block, running, accepted)
    if block.jumps:
        accepted = jumps.arrive(block, accepted)
    reducers.observe(block, batch, accepted)
    reducers.note_negative(block, accepted)
    if any_of(accepted & block.sinking):
        underflow.catch(block, accepted & block.sinking)
    floors.withdraw(block, accepted)
    if block.sides and block.rough:
        state_switches.reset(block, accepted, block.t0, block.y0, block.t1)
    arrived = accepted & (block.t1 >= block.stop)
    if any_of(block.running & (~accepted | arrived | (block.attempts >= block.review))):
        _interrupt(block, batch, accepted, arrived)


@compiled
def _interrupt(block: Block, batch: Batch, accepted: Mask, arrived: Mask) -> None:
    """Deal with the lanes that do not simply go on from the end of their step."""
    rarely()
    ended = arrived & (block.t1 >= block.end)
    if block.jumps:
        ended &= ~block.pending
        peaks_and_crossings.note(block, block.t1, block.after, arrived)
    due = block.running & ~ended & (block.attempts >= block.review)
    if any_of(due & (block.noisy | (block.attempts >= larger(block.next_care, LONG_RUN)))):
        _care(block, due & (block.noisy | (block.attempts >= larger(block.next_care, LONG_RUN))), block.t1 - block.t0)
    if block.stiff and any_of(due & block.emerging):
        floors.look_ahead(block, due & block.emerging)
    reducers.conclude(block, ended)
    for i in range(block.states):
        # The error test is relative, so an overflow can pass it.
        _fail(block, ended & ~(abs(block.y1[i]) < math.inf), fill(block, BLOW_UP))
        block.y1[i] = where(accepted, block.y1[i], block.y0[i])
        block.f1[i] = where(accepted, block.f1[i], block.f0[i])
    for j in range(block.tracked_rows):
        block.after[j] = where(accepted, block.after[j], block.before[j])
    block.running &= ~ended
    block.fresh = arrived & block.running
    if block.sides:
        state_switches.reset(block, block.fresh, block.t1, block.y1, block.resume)
    block.t1 = where(block.fresh, block.resume, where(accepted, block.t1, block.t0))
    if block.jumps:
        block.fresh |= block.parked
    due &= block.running
    if any_of(due):
        block.sinking = (block.sinking & ~due) | (due & underflow.near_the_edge(block, block.y1))
        by_jumps = (block.jumps != 0) & (block.stops > MOSTLY_STOPS * block.attempts)
        _fail(block, due & (block.attempts >= block.most_steps), where(by_jumps, jumps.ENDLESS_EVENTS, TOO_MANY_STEPS))
        stiff = due & False if block.stiff else stiffness.is_stiff(block, due & block.running)
        block.review = where(due, smaller(block.attempts + REVIEW_EVERY, block.most_steps), block.review)
        block.reviewed = where(due, block.t1, block.reviewed)
        if any_of(stiff):
            handover.save(block, batch, stiff)
            _fail(block, stiff, fill(block, HANDED_ON))
        block.fresh &= block.running


@compiled
def _adapt(block: Block, running: Mask, accepted: Mask) -> Mask:
    """Choose the next step's length. Gives the lanes whose step stands."""
    error, wanted = block.error, block.wanted
    shortest = larger(RESOLUTION * abs(block.t0), block.shortest_step)
    rejected, helped = running & ~accepted, accepted & False
    if any_of(rejected):
        stuck = block.t1 - block.t0 <= 2.0 * shortest
        first = block.t0 == block.start
        often = block.streak >= where(first, STRUGGLING_AT_START, STRUGGLING)
        # Shorter steps get no floor for noise, so these are looked at however seldom that has been of use.
        pole = NEAR_A_POLE * abs(block.t0)
        last_chance = (wanted > pole) & (wanted <= LAST_CHANCE * pole)
        struggling = rejected & (stuck | last_chance | (often & (block.attempts >= block.next_care)))
        if any_of(struggling):
            helped = _care(block, struggling, where(first, block.first_step, wanted))
    if block.rough:
        # A large jump in a state near zero passes no test, but a few steps this short are harmless.
        forced = rejected & (block.forced < MOST_FORCED) & (error < math.inf) & (wanted <= shortest)
        if any_of(forced):
            rates = block.polynomial if block.series else block.f0
            forced &= ~step_limits.has_a_pole(block, forced, rates, 1.0)
            forced &= ~step_limits.has_a_pole(block, forced, rates, -1.0)
        block.forced = where(forced, block.forced + 1.0, where(running, 0.0, block.forced))
        accepted |= forced
        rejected &= ~forced
    if any_of(rejected):
        block.retries += where(rejected, 1.0, 0.0)
        if any_of(rejected & ~helped & (wanted <= shortest)):
            _give_up(block, rejected & ~helped & (wanted <= shortest), shortest)
    growth = fill(block, MOST_GROWTH)
    if not block.series or any_of(error != 0.0):  # a series mostly fits its step, and leaves no error to judge
        growth = smaller(larger(SAFETY * rough_exp2(rough_log2(error) * (-1 / block.error_order)), MOST_SHRINK), growth)
    # A step cut short by a switch says nothing against the longer one.
    least = where(accepted, where(block.t1 >= block.stop, wanted, block.least_growth * wanted), 0.0)
    least = where(helped, MOST_SHRINK * wanted, least)
    new = smaller(larger(larger((block.t1 - block.t0) * growth, least), shortest), block.longest_step)
    block.wanted = where(block.parked, wanted, new) if block.jumps else new
    return accepted


@compiled
def _care(block: Block, mask: Mask, h: Lanes) -> Mask:
    """Reconsider the floors, and ever more seldom while that is of no use. Gives the lanes that it helped."""
    helped = floors.reconsider(block, mask, h)
    block.next_care = where(mask, where(helped, 0.0, 1.5 * block.attempts), block.next_care)
    return helped


@compiled
def _give_up(block: Block, mask: Mask, shortest: Lanes) -> None:
    """Name the reason why not even the shortest step passes."""
    rarely()
    status, f = where(block.error < math.inf, STEP_TOO_SMALL, NOT_FINITE), scratch(block, "states")
    evaluate(block, "rates", block.t0, block.y0, f)
    initial = scratch(block, "states")
    evaluate(block, "initial", block.start, block.inputs, initial)
    for i in range(block.states):
        y = block.y0[i]
        # A state that only rises from nothing also grows by a large share.
        exploding = (
            (block.rtol * abs(y) > block.floors[i]) & (abs(y) > abs(initial[i])) & (f[i] / y * shortest > EXPLOSIVE)
        )
        status = where(exploding | (abs(y) > HUGE), BLOW_UP, status)
    _fail(block, mask, status)


@compiled
def _fail(block: Block, mask: Mask, status: Lanes) -> None:
    block.status = where(mask, status, block.status)
    block.running &= ~mask


@compiled
def restart(block: Block, batch: Batch) -> None:
    """Make any jumps, and find the slopes and the next stop: at the start and just past a switch."""
    rarely()
    if block.switched + block.jumps:
        rates = block.polynomial if block.series else block.f0  # a series begins with them, and leaves no others
        _refuse_a_pole(block, block.fresh & (block.t0 > block.start), rates, -1.0)
    if block.jumps:
        _make_jumps(block, batch)
    fresh, t = block.fresh, block.t0
    block.restarted = where(fresh, t, block.restarted)
    if block.stiff and block.paired:
        block.landing, block.rtol = where(fresh, math.inf, block.landing), where(fresh, block.asked_rtol, block.rtol)
    evaluate(block, "rates", t, block.y0, block.f1)
    poison = fill(block, 0.0)
    for i in range(block.states):
        block.f0[i] = where(fresh, block.f1[i], block.f0[i])
        poison += 0.0 * block.y0[i] + 0.0 * block.f1[i]
    if block.roots:
        poison = where(step_limits.outside(block, t, block.y0), math.nan, poison)
    _fail(block, fresh & (poison != 0.0), where(t == block.start, BAD_START, NOT_FINITE))
    if block.switched + block.jumps:
        _refuse_a_pole(block, fresh & block.running, block.f0, 1.0)
    evaluate(block, "watched", t, block.y0, block.after)
    peaks_and_crossings.note(block, t, block.after, fresh)
    for j in range(block.tracked_rows):
        block.before[j] = where(fresh, block.after[j], block.before[j])
    find_stop(block, fresh & block.running)
    floors.at_start(block, fresh & block.running)
    block.fresh &= ~fresh


@compiled
def _refuse_a_pole(block: Block, mask: Mask, f: Rows, side: float) -> None:
    _fail(block, step_limits.hops_a_pole(block, mask, f, side), fill(block, STEP_TOO_SMALL))


@compiled
def _make_jumps(block: Block, batch: Batch) -> None:
    before, acting = scratch(block, "states"), block.fresh
    for i in range(block.compartments):
        before[i] = block.y0[i]
    while any_of(acting):
        if block.recording and block.kept:
            reducers.record_values(block, batch, acting, block.t0, block.y0, 0)
        acting = jumps.act(block, acting)
        if block.recording:
            reducers.record_jump(block, batch, acting)
    reducers.note_negative_jump(block, block.fresh, before)
    block.running &= block.status == 0.0
    block.fresh &= block.running


@compiled
def find_stop(block: Block, mask: Mask) -> None:
    if block.jumps:
        block.stop, block.resume = where(mask, block.end, block.stop), where(mask, block.end, block.resume)
    if block.knots:
        _find_knot(block, mask)
    if block.alarms:
        jumps.set_alarm(block, mask)
    if block.switched:
        _find_switch(block, mask, block.stop if block.knots or block.jumps else block.end)


@compiled
def _find_knot(block: Block, mask: Mask) -> None:
    """Set `stop` and `resume` to the two sides of the next knot of any series, clear of its rounding."""
    knots, knot = scratch(block, "knots"), fill(block, math.inf)
    evaluate(block, "knots", block.t0, block.y0, knots)
    for j in range(block.knots):
        knot = smaller(knots[j], knot)
    gap = 2.0 * least_gap(block)
    block.stop = where(mask, smaller(larger(knot - gap, block.t0), block.end), block.stop)
    # A series that begins far from the span rounds its knots more coarsely, and may need several hops.
    block.resume = where(mask, smaller(larger(knot, block.t0) + gap, block.end), block.resume)


@compiled
def _find_switch(block: Block, mask: Mask, limit: Lanes) -> None:
    """Set `stop` and `resume` to the two sides of the next jump or kink in time, if one comes before the limit."""
    later, tests = scratch(block, 1), scratch(block, 2)
    gap = least_gap(block)
    blind = larger(BLIND_SHARE * (block.end - block.start), gap)
    t, width, searching = block.t0, limit - block.t0, mask
    evaluate(block, "expected switch", t, later, tests)
    before, after = tests[0] - gap, tests[0] + gap
    while any_of(searching):
        later[0] = smaller(smaller(t + width, limit), where(t < before, before, where(t < after, after, limit)))
        width = later[0] - t
        evaluate(block, "switches", t, later, tests)
        must = tests[1] > 0.0
        smooth = ~must & ((tests[0] == 0.0) | (width <= blind))
        found = searching & must & (width <= gap)
        block.resume = where(found, later[0], block.resume)
        t = where(searching & smooth, later[0], t)
        width = where(smooth, 2.0 * width, 0.5 * width)
        searching &= ~found & (t < limit)
    block.stop = where(mask, t, block.stop)
