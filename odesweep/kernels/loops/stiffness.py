"""Tells when a draw would be solved sooner by going on with the Rosenbrock method."""

from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import (
    Lanes,
    Mask,
    Rows,
    any_of,
    compiled,
    larger,
    rarely,
    rough_exp2,
    rough_log2,
    smaller,
    sqrt,
    where,
)
from odesweep.kernels.loops.interpolant import tolerance
from odesweep.kernels.status import REVIEW_EVERY

# There is no way back, so what is left must pay for at least this many stiff steps.
FEWEST_STEPS = 40.0
# The same beside weighted Taylor steps, at the usual tolerance.
FEWEST_IF_WEIGHTED, USUAL_RTOL = 60.0, 1e-6
# Under forcing, this share of the fastest change is remembered from one review to the next.
MEMORY = 0.85
# A step held by stability hovers about the limit, and one held by accuracy is far below it.
NEAR_THE_LIMIT = 0.5
ITERATIONS = 6
NUDGE = 1e-7


@compiled
def is_stiff(block: Block, mask: Mask) -> Mask:
    """Judged at t1, from the mean step since the last review. `stiff_cost` is a Rosenbrock step's, in ours."""
    rarely()
    h = (block.t1 - block.reviewed) / smaller(block.attempts, REVIEW_EVERY)
    fewest = fill(block, FEWEST_STEPS)
    if block.weighted_terms:
        # Weighted steps are still growing, and are hardly shorter at a tight tolerance, where the stiff ones are.
        h = larger(block.stretched, h)
        fewest = larger(FEWEST_IF_WEIGHTED * rough_exp2(-0.2 * rough_log2(block.rtol * (1 / USUAL_RTOL))), fewest)
    if block.timed:  # one stiff season says little about the year
        h = sqrt(h * larger((block.t1 - block.start) / block.attempts, h))
    mask &= block.end - block.t1 > h * block.stiff_cost * fewest
    if not any_of(mask):
        return mask
    f, sizes, change = scratch(block, "states"), scratch(block, "states"), fill(block, 0.0)
    evaluate(block, "rates", block.t1, block.y1, f)
    for i in range(block.states):
        sizes[i] = tolerance(block, i, abs(block.y1[i])) / block.rtol
        change = larger(change, abs(f[i]) / sizes[i])
    if block.timed:  # nor does one quiet moment
        change = larger(change, MEMORY * block.change)
        block.change = where(mask, change, block.change)
    # The Rosenbrock step is about this share of the time in which a state changes by its own size.
    share = 4.0 * rough_exp2(0.25 * rough_log2(block.rtol))
    mask &= share > block.stiff_cost * h * change
    return mask & (h * _fastest_rate(block, f, sizes) > NEAR_THE_LIMIT * block.stability)


@compiled
def _fastest_rate(block: Block, f: Rows, sizes: Rows) -> Lanes:
    """The Jacobian's largest eigenvalue in size, by power iteration on differences."""
    direction, y = scratch(block, "states"), scratch(block, "states")
    for i in range(block.states):
        direction[i] = 0.5 + (i * 37 % 101) / 101  # uneven, so that no symmetry hides a mode
    growth = earlier = fill(block, 1.0)
    for _ in range(ITERATIONS):
        for i in range(block.states):
            y[i] = block.y1[i] + NUDGE / growth * direction[i] * sizes[i]
        evaluate(block, "rates", block.t1, y, direction)
        earlier, growth = growth, fill(block, 0.0)
        for i in range(block.states):
            direction[i] = (direction[i] - f[i]) / (NUDGE * sizes[i])
            growth = larger(growth, abs(direction[i]))
    return sqrt(growth * earlier)  # a complex pair makes the growth alternate
