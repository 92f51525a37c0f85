"""The classical Runge-Kutta method.

Order 4, with four new stages a step: the slope at a step's end is the first stage of the next.
The same slope gives an embedded method of order 3, and the cubic Hermite interpolant, whose error
is of order 4 like the method's own.
"""

from odesweep.kernels.block import Block, evaluate, fill, nth, scratch
from odesweep.kernels.lanes import Lanes, Rows, any_of, compiled, larger, rarely, where, worse

# Where the interpolant's slope is furthest from the true one. Irrational, so no period aliases with it.
PROBE = 0.5 - 3**0.5 / 6


@compiled
def attempt(first: Block, count: int) -> None:
    """Step each block from t0 to t1, setting y1, f1 and the error, which is NaN if they are.

    A stage is one long chain of dependent operations, so each is done for all blocks before the next.
    """
    for b in range(count):
        block = nth(first, b)
        middle_stage(block, block.t1 - block.t0, block.f0, block.k2)
    for b in range(count):
        block = nth(first, b)
        middle_stage(block, block.t1 - block.t0, block.k2, block.k3)
    for b in range(count):
        block = nth(first, b)
        last_stage(block, block.t1 - block.t0)
    for b in range(count):
        _check(nth(first, b))


@compiled
def middle_stage(block: Block, h: Lanes, slope: Rows, k: Rows) -> None:
    y = scratch(block, "states")
    for i in range(block.states):
        y[i] = block.y0[i] + 0.5 * h * slope[i]
    evaluate(block, "rates", block.t0 + 0.5 * h, y, k)


@compiled
def last_stage(block: Block, h: Lanes) -> None:
    y, k = scratch(block, "states"), scratch(block, "states")
    for i in range(block.states):
        y[i] = block.y0[i] + h * block.k3[i]
    evaluate(block, "rates", block.t1, y, k)
    for i in range(block.states):
        block.k4[i] = k[i]
        block.y1[i] = block.y0[i] + h * (1 / 6) * (block.f0[i] + 2.0 * (block.k2[i] + block.k3[i]) + k[i])


@compiled
def _check(block: Block) -> None:
    evaluate(block, "rates", block.t1, block.y1, block.f1)
    worst = fill(block, 0.0)
    for i in range(block.states):
        worst = worse(worst, abs((block.f1[i] - block.k4[i]) / _tolerance(block, i)))
    block.error = (block.t1 - block.t0) * (1 / 6) * worst
    # A smooth, unforced draw cannot reach the blind spot later without failing the test on the way.
    doubtful = block.running if block.timed or block.rough else block.t0 == block.start
    if any_of(doubtful):
        block.error = where(doubtful, worse(block.error, defect(block)), block.error)


@compiled
def _tolerance(block: Block, i: int) -> Lanes:
    return block.atol + block.rtol * larger(abs(block.y0[i]), abs(block.y1[i]))


@compiled
def defect(block: Block) -> Lanes:
    """A second measure of the error: how far the interpolant is from solving the equations.

    The embedded estimate compares two slopes at the same time, so it is blind to forcing, to a jump
    inside the step, and to growth at a rate of exactly 2 / h. This one costs a fifth evaluation.
    """
    rarely()
    y, f = scratch(block, "states"), scratch(block, "states")
    h = block.t1 - block.t0
    _hermite(block, fill(block, PROBE), y)
    evaluate(block, "rates", block.t0 + PROBE * h, y, f)
    worst = fill(block, 0.0)
    for i in range(block.states):
        ends = (1 - PROBE) * (1 - 3 * PROBE) * block.f0[i] + PROBE * (3 * PROBE - 2) * block.f1[i]
        miss = h * (f[i] - ends) - 6 * PROBE * (1 - PROBE) * (block.y1[i] - block.y0[i])
        worst = worse(worst, abs(miss / _tolerance(block, i)))
    return worst


@compiled
def interpolate(block: Block, t: Lanes, y: Rows) -> None:
    """The states at a time within the step."""
    h = block.t1 - block.t0
    _hermite(block, where(h > 0.0, (t - block.t0) / h, 0.0), y)


@compiled
def _hermite(block: Block, ahead: Lanes, y: Rows) -> None:
    behind = 1.0 - ahead
    bend = (block.t1 - block.t0) * ahead * behind
    rise, leave, arrive = ahead * ahead * (1.0 + 2.0 * behind), bend * behind, bend * ahead
    for i in range(block.states):
        y[i] = block.y0[i] + (rise * (block.y1[i] - block.y0[i]) + (leave * block.f0[i] - arrive * block.f1[i]))
