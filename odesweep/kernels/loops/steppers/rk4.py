"""The classical Runge-Kutta method.

Order 4, with four new stages a step: the slope at a step's end is the first stage of the next.
The same slope gives an embedded method of order 3, and the cubic Hermite interpolant, whose error
is of order 4 like the method's own.
"""

from odesweep.kernels.jit.block import Block, evaluate, fill, nth, scratch
from odesweep.kernels.jit.lanes import Lanes, Rows, any_of, compiled, rows_from, where, worse
from odesweep.kernels.loops import interpolant

PARTS = 1
respond, middle = interpolant.over_step, interpolant.middle


@compiled
def attempt(first: Block, count: int) -> None:
    # A stage is one long chain of dependent operations, so each is done for all blocks before the next.
    for b in range(count):
        block = nth(first, b)
        middle_stage(block, block.t1 - block.t0, block.f0, 0)
    for b in range(count):
        block = nth(first, b)
        middle_stage(block, block.t1 - block.t0, block.stages, 1)
    for b in range(count):
        block = nth(first, b)
        last_stage(block, block.t1 - block.t0)
    for b in range(count):
        _check(nth(first, b))


@compiled
def middle_stage(block: Block, h: Lanes, slope: Rows, stage: int) -> None:
    y = scratch(block, "states")
    for i in range(block.states):
        y[i] = block.y0[i] + 0.5 * h * slope[i]
    evaluate(block, "rates", block.t0 + 0.5 * h, y, rows_from(block.stages, stage * block.states))


@compiled
def last_stage(block: Block, h: Lanes) -> None:
    y, k4, n = scratch(block, "states"), scratch(block, "states"), block.states
    k2, k3 = block.stages, rows_from(block.stages, n)
    for i in range(n):
        y[i] = block.y0[i] + h * k3[i]
    evaluate(block, "rates", block.t1, y, k4)
    for i in range(n):
        block.stages[2 * n + i] = k4[i]
        block.y1[i] = block.y0[i] + h * (1 / 6) * (block.f0[i] + 2.0 * (k2[i] + k3[i]) + k4[i])


@compiled
def _check(block: Block) -> None:
    evaluate(block, "rates", block.t1, block.y1, block.f1)
    worst, k4 = fill(block, 0.0), rows_from(block.stages, 2 * block.states)
    for i in range(block.states):
        worst = worse(worst, interpolant.share(block, i, block.f1[i] - k4[i]))
    block.error = (block.t1 - block.t0) * (1 / 6) * worst
    # That compares two slopes at one time, so it is blind to forcing, by the time or by a state that acts as a
    # clock, to a jump inside the step, and to growth at a rate of exactly 2 / h. A smooth draw cannot reach that
    # rate later without failing on the way.
    doubtful = block.running if block.clocked or block.rough else block.t0 == block.start
    if any_of(doubtful):
        block.error = where(doubtful, worse(block.error, interpolant.probe(block)), block.error)


@compiled
def expand(block: Block) -> None:
    h, n = interpolant.across_step(block), block.states
    for i in range(n):
        rise, leaving, arriving = block.y1[i] - block.y0[i], h * block.f0[i], h * block.f1[i]
        block.polynomial[i] = leaving
        block.polynomial[n + i] = 3.0 * rise - 2.0 * leaving - arriving
        block.polynomial[2 * n + i] = leaving + arriving - 2.0 * rise
