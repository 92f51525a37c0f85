"""Ends a step where a guard is crossed, and makes the jumps that are due. See `symbolic.events.Jumps`."""

import math

from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import Lanes, Mask, any_of, compiled, larger, rarely, rows_from, where
from odesweep.kernels.loops import peaks_and_crossings, sharp_turns
from odesweep.kernels.loops.interpolant import interpolate
from odesweep.kernels.status import Status
from odesweep.kernels.symbolic.events import ROUNDING

# As shares of the time: how closely a crossing is found, how far off it still counts as one, and a gap between
# jumps that is next to none.
MARGIN, SLACK, CROWDED = 1e-14, 1e-10, 1e-9
# Near time 0, this share of the span stands for the time.
NEAR_ZERO = 1e-6
LARGEST_CROWD = 10_000.0
# The end of a period, as a share of the time, in which events are left to the next.
NEXT_PERIOD = 1e-11
ENDLESS_EVENTS = float(Status.ENDLESS_EVENTS)


@compiled
def _size(block: Block, t: Lanes) -> Lanes:
    return abs(t) + NEAR_ZERO * (block.end - block.start)


@compiled
def _last_time(block: Block) -> Lanes:
    return block.end - NEXT_PERIOD * (block.end - block.start) if block.cyclic else fill(block, math.inf)


@compiled
def update_constants(block: Block) -> None:
    evaluate(block, "changed constants", block.start, block.inputs, rows_from(block.constants, block.steady_constants))


@compiled
def reset(block: Block, new: Mask) -> None:
    """For draws whose inputs and constants are in place."""
    block.alarm, block.acted = where(new, math.inf, block.alarm), where(new, -math.inf, block.acted)
    block.stops, block.culprit = where(new, 0.0, block.stops), where(new, -1.0, block.culprit)
    if block.discrete:
        initial = scratch(block, "jump_rows")
        evaluate(block, "discrete initial", block.start, block.inputs, initial)
        for j in range(block.discrete):
            block.inputs[j] = where(new, initial[j], block.inputs[j])
        update_constants(block)


@compiled
def arrive(block: Block, accepted: Mask) -> Mask:
    """Cut the step short at the first crossing, and see where a jump may come. `after` then holds for t1.

    Gives the lanes whose step still stands.
    """
    cut, block.stride = accepted & False, block.t1 - block.t0
    early = accepted & (block.t0 < block.landing) & sharp_turns.lands(block)
    if block.guards:
        block.stepper.expand(block)
        evaluate(block, "watched", block.t1, block.y1, block.after)
        for j in range(block.watch_rows, block.tracked_rows, 2):
            suspect = accepted & peaks_and_crossings.may_rise(block, j)
            if any_of(suspect):
                cut |= _cut(block, j, suspect, early)
        block.retries += where(cut & early, 1.0, 0.0)
        accepted, cut = accepted & ~(cut & early), cut & ~early
    block.pending = cut | (
        accepted & (block.alarm - ROUNDING * abs(block.alarm) <= block.t1) & (block.t1 >= block.stop)
    )
    block.horizon = where(block.pending, block.t1 - ROUNDING * abs(block.t1) - 1e-300, block.t1)
    return accepted


@compiled
def _cut(block: Block, j: int, mask: Mask, early: Mask) -> Mask:
    """Gives the lanes that have a crossing. Those that are `early` only note it, and will take the step again."""
    rarely()
    t = peaks_and_crossings.scan(block, j, mask, MARGIN * _size(block, block.t1))
    found = mask & (t < _last_time(block))
    if sharp_turns.lands(block):
        sharp_turns.expect(block, found & early, t)
    mask = found & ~early
    if any_of(mask):
        y = scratch(block, "states")
        interpolate(block, t, y)
        inside = mask & (t < block.t1)
        for i in range(block.states):
            block.y1[i] = where(inside, y[i], block.y1[i])
        block.resume = where(inside | (mask & (t < block.stop)), t, block.resume)
        block.t1, block.stop = where(mask, t, block.t1), where(mask, t, block.stop)
        evaluate(block, "watched", block.t1, block.y1, block.after)
    return found


@compiled
def park(block: Block) -> bool:
    """Jumps cost as much for one lane as for all. So lanes wait one step if another is about to reach its alarm."""
    close = block.running & ~block.fresh & (block.t0 + block.stride >= block.stop) & (block.stop == block.alarm)
    waits = any_of(close) and not any_of(block.parked | (block.fresh & (block.attempts == 0.0)))
    block.parked = block.fresh & waits
    return waits


@compiled
def act(block: Block, mask: Mask) -> Mask:
    """Make the next jump at t0. Gives the lanes that had one, and stops those that must not go on."""
    reads, chosen, t = scratch(block, "jump_reads"), scratch(block, 3), block.t0
    for i in range(block.states):
        reads[i] = block.y0[i]
    reads[block.states] = SLACK * _size(block, t)
    evaluate(block, "choice", t, reads, chosen)
    mask &= (chosen[0] != 0.0) & (t < _last_time(block))
    if any_of(mask):
        crowded = t - block.acted < CROWDED * _size(block, t)
        block.crowd = where(mask, where(crowded, block.crowd + 1.0, 0.0), block.crowd)
        block.stops += where(mask & ~crowded, 1.0, 0.0)
        block.culprit = where(mask & ((chosen[1] >= 0.0) | ~crowded), chosen[1], block.culprit)
        block.acted, block.action = where(mask, t, block.acted), chosen[0]
        status = where(block.crowd > LARGEST_CROWD, ENDLESS_EVENTS, chosen[2])
        block.status = where(mask, status, block.status)
        mask &= status == 0.0
        _jump(block, mask)
    return mask


@compiled
def replay(block: Block) -> None:
    rarely()
    _jump(block, block.action != 0.0)


@compiled
def _jump(block: Block, mask: Mask) -> None:
    reads, new, n = scratch(block, "jump_reads"), scratch(block, "jump_rows"), block.states
    for i in range(n):
        reads[i] = block.y0[i]
    reads[n] = block.action
    evaluate(block, "jump", block.t0, reads, new)
    for i in range(n):
        block.y0[i] = where(mask, new[i], block.y0[i])
    for j in range(block.discrete):
        block.inputs[j] = where(mask, new[n + j], block.inputs[j])
    if block.discrete:
        update_constants(block)


@compiled
def set_alarm(block: Block, mask: Mask) -> None:
    """Bring the stop forward to what is due next."""
    found = scratch(block, 1)
    evaluate(block, "alarm", block.t0, block.y0, found)
    alarm = where(found[0] < _last_time(block), larger(found[0], block.t0), math.inf)
    sooner = mask & (alarm <= block.stop)
    block.alarm = where(mask, alarm, block.alarm)
    block.stop, block.resume = where(sooner, alarm, block.stop), where(sooner, alarm, block.resume)
