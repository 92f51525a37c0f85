"""The solver's loop. Each lane has its own draw, time and step."""

import math

from odesweep.kernels import reducers, rk4
from odesweep.kernels.block import Block, evaluate, fill, first_block, moved_on, nth, scratch
from odesweep.kernels.job import Job, load, unload
from odesweep.kernels.lanes import (
    Lanes,
    Mask,
    Pointer,
    Rows,
    any_of,
    compiled,
    is_set,
    larger,
    rarely,
    smaller,
    sqrt,
    where,
)
from odesweep.kernels.status import Status

# Aim below the tolerance and change the step gently, so that few steps are rejected.
SAFETY, MOST_SHRINK, MOST_GROWTH = 0.9, 0.1, 4.0
# Rounding in the time must not leave a sliver of a last step.
STRETCH = 1.0 + 1e-6
# Times closer than this share of their size cannot be told apart.
RESOLUTION = 2.0**-50
# Bounds never decide a condition such as t > t. Over this share of the span, equal ends are trusted.
BLIND_SHARE = 2.0**-18
# Refilling costs about a step, so lanes that end close together are refilled together.
REFILL_EVERY = 16

BAD_START, NOT_FINITE = float(Status.BAD_START), float(Status.NOT_FINITE)
STEP_TOO_SMALL, TOO_MANY_STEPS = float(Status.STEP_TOO_SMALL), float(Status.TOO_MANY_STEPS)


@compiled
def march(
    memory: Rows,
    count: int,
    draws: int,
    varied: Pointer,
    varied_count: int,
    columns: Pointer,
    grid: Pointer,
    grid_size: int,
    kept: Pointer,
    results: Pointer,
    cancelled: Pointer,
) -> None:
    """Solve every draw of the job in `count` blocks, which hold their settings and shared inputs."""
    job = Job(draws, varied, varied_count, columns, grid, grid_size, kept, results)
    first = first_block(memory)
    taken = turn = 0
    busy = True
    while busy and not is_set(cancelled):
        if turn:
            rk4.attempt(first, count)
        busy = False
        for b in range(count):
            _settle(nth(first, b), job)
            block = moved_on(nth(first, b))
            if any_of(~block.running) and (turn % REFILL_EVERY == 0 or not any_of(block.running)):
                if any_of(block.loaded & ~block.running):
                    unload(block, job)
                if taken < draws:
                    taken = load(block, job, taken)
            if any_of(block.fresh):
                restart(block)
            arrives = block.t0 + STRETCH * block.wanted >= block.stop
            block.t1 = where(arrives, block.stop, block.t0 + block.wanted)
            busy |= any_of(block.loaded)
        first = moved_on(first)
        turn += 1


@compiled
def _settle(block: Block, job: Job) -> None:
    """Accept or reject the attempted step."""
    running = block.running
    block.attempts += where(running, 1.0, 0.0)
    accepted = running & (block.error <= 1.0)
    if any_of(running & ~(accepted & (block.wanted * block.least_growth >= block.longest_step))):
        accepted = _adapt(block, accepted)
    reducers.observe(block, job, accepted)
    reducers.note_negative(block, accepted)
    arrived = accepted & (block.t1 >= block.stop)
    if any_of(running & (~accepted | arrived | (block.attempts >= block.most_steps))):
        _interrupt(block, accepted, arrived)


@compiled
def _interrupt(block: Block, accepted: Mask, arrived: Mask) -> None:
    """Deal with the lanes that do not simply go on from the end of their step."""
    rarely()
    ended = arrived & (block.t1 >= block.end)
    reducers.conclude(block, ended)
    for i in range(block.states):
        # The error test is relative, so an overflow can pass it.
        _fail(block, ended & ~(abs(block.y1[i]) < math.inf), fill(block, NOT_FINITE))
        block.y1[i] = where(accepted, block.y1[i], block.y0[i])
        block.f1[i] = where(accepted, block.f1[i], block.f0[i])
    for j in range(block.peak_rows):
        block.after[j] = where(accepted, block.after[j], block.before[j])
    block.running &= ~ended
    _fail(block, block.running & (block.attempts >= block.most_steps), fill(block, TOO_MANY_STEPS))
    block.fresh = arrived & block.running
    block.t1 = where(block.fresh, block.resume, where(accepted, block.t1, block.t0))


@compiled
def _adapt(block: Block, accepted: Mask) -> Mask:
    """Choose the next step's length. Gives the lanes whose step stands."""
    error, wanted = block.error, block.wanted
    shortest = RESOLUTION * larger(abs(block.t0), 1e-6 * (block.end - block.start))
    rejected = block.running & ~accepted
    if block.rough:
        # A large jump in a state near zero passes no test, but one step this short is harmless.
        block.forced = rejected & ~block.forced & (error < math.inf) & (wanted <= shortest)
        accepted |= block.forced
        rejected &= ~block.forced
    if any_of(rejected):
        block.retries += where(rejected, 1.0, 0.0)
        _fail(block, rejected & (wanted <= shortest), where(error < math.inf, STEP_TOO_SMALL, NOT_FINITE))
    growth = smaller(larger(SAFETY / sqrt(sqrt(error)), MOST_SHRINK), MOST_GROWTH)
    # A step cut short by a switch says nothing against the longer one.
    least = where(accepted, where(block.t1 >= block.stop, wanted, block.least_growth * wanted), 0.0)
    block.wanted = smaller(larger(larger((block.t1 - block.t0) * growth, least), shortest), block.longest_step)
    return accepted


@compiled
def _fail(block: Block, mask: Mask, status: Lanes) -> None:
    block.status = where(mask, status, block.status)
    block.running &= ~mask


@compiled
def restart(block: Block) -> None:
    """Find the slopes and the next stop, at the start and just past a switch."""
    rarely()
    fresh, t = block.fresh, block.t0
    evaluate(block, "rates", t, block.y0, block.f1)
    poison = fill(block, 0.0)
    for i in range(block.states):
        block.f0[i] = where(fresh, block.f1[i], block.f0[i])
        poison += 0.0 * block.y0[i] + 0.0 * block.f1[i]
    _fail(block, fresh & (poison != 0.0), where(t == block.start, BAD_START, NOT_FINITE))
    evaluate(block, "peaks", t, block.y0, block.after)
    reducers.note_peaks(block, t, block.after, fresh)
    for j in range(block.peak_rows):
        block.before[j] = where(fresh, block.after[j], block.before[j])
    if block.switched:
        _find_switch(block, fresh & block.running)
    block.fresh &= ~fresh


@compiled
def _find_switch(block: Block, mask: Mask) -> None:
    """Set `stop` and `resume` to the two sides of the next jump or kink in time."""
    later, tests = scratch(block, 1), scratch(block, 2)
    gap = RESOLUTION * larger(abs(block.start), abs(block.end))
    blind = larger(BLIND_SHARE * (block.end - block.start), gap)
    t, width, searching = block.t0, block.end - block.t0, mask
    while any_of(searching):
        later[0] = smaller(t + width, block.end)
        width = later[0] - t
        evaluate(block, "switches", t, later, tests)
        must = tests[1] > 0.0
        smooth = ~must & ((tests[0] == 0.0) | (width <= blind))
        found = searching & must & (width <= gap)
        block.resume = where(found, later[0], block.resume)
        t = where(searching & smooth, later[0], t)
        width = where(smooth, 2.0 * width, 0.5 * width)
        searching &= ~found & (t < block.end)
    block.stop = where(mask, t, block.stop)
