"""The Taylor method, of any order, on the recurrences that `taylor_recurrences` derives from the model.

The coefficients come first and the step is fitted to them, so it is seldom rejected. The polynomial
is its own interpolant, as accurate between steps as at them.
"""

import math

from odesweep.kernels.jit.block import Block, evaluate, fill, nth, scratch
from odesweep.kernels.jit.lanes import (
    Lanes,
    any_of,
    compiled,
    rarely,
    rough_exp2,
    rough_log2,
    rough_reciprocal,
    smaller,
    where,
    worse,
)
from odesweep.kernels.loops import interpolant
from odesweep.kernels.loops.steppers import stabilised

PARTS = 4
respond, middle = interpolant.over_step, interpolant.middle

# The last term may be this share of the tolerance. What is left out is smaller again.
LAST_TERM = 0.5
# The term before it only matters where the last is near zero by chance, so it may be this much larger.
TERM_BEFORE = 8.0


@compiled
def attempt(first: Block, count: int) -> None:
    for b in range(count):
        block = nth(first, b)
        evaluate(block, "taylor", block.t0, block.y0, block.polynomial)
        _fit_step(block)
    for b in range(count):
        block = nth(first, b)
        y = scratch(block, "states")
        stabilised.weighted_sum(block, y)
        for i in range(block.states):
            block.y1[i] = y[i]
        # Coefficients can be tiny far from a sharp feature, and a series knows nothing of kinks or of
        # where a root stops being real. So unless the equations are rational, each step is checked.
        # So it is near the smallest double, where the last coefficients underflow before the state does.
        doubtful = block.running & (block.unlimited | block.sinking | (block.t0 == block.start) | (block.rational == 0))
        if any_of(doubtful):
            block.error = where(doubtful, worse(block.error, defect_at_end(block)), block.error)


@compiled
def _fit_step(block: Block) -> None:
    order, n = block.degree, block.states
    last = before = fill(block, 0.0)
    scales = scratch(block, "states")
    for i in range(n):
        scale = scales[i] = rough_reciprocal(interpolant.tolerance(block, i, abs(block.y0[i])))
        last = worse(last, abs(block.polynomial[(order - 1) * n + i] * scale))
        before = worse(before, abs(block.polynomial[(order - 2) * n + i] * scale))
    h = rough_exp2(
        smaller(
            (math.log2(LAST_TERM) - rough_log2(last)) * (1 / order),
            (math.log2(TERM_BEFORE) - rough_log2(before)) * (1 / (order - 1)),
        )
    )
    block.unlimited = h >= block.wanted
    if block.weighted_terms:
        h = stabilised.lengthened(block, h, last, before, scales)
    t1 = smaller(block.t0 + h, block.t1)
    # A step that rounding swallows, or shortens by much, is no step.
    block.error = where((h < 2.0**-50 * abs(block.t0)) & (t1 < block.stop), 2.0, 0.0) + 0.0 * (last + before)
    block.t1 = t1


@compiled
def defect_at_end(block: Block) -> Lanes:
    rarely()
    expand(block)
    misses, worst = scratch(block, "states"), fill(block, 0.0)
    interpolant.defect(block, fill(block, 1.0), misses)
    for i in range(block.states):
        worst = worse(worst, interpolant.share(block, i, misses[i]))
    # The slope of the first term left out is `degree + 1` times the term.
    return worst * (1 / (block.degree + 1)) if not block.rough else worst


@compiled
def expand(block: Block) -> None:
    """The series is already there, in the unit of time that the block starts with."""
    if block.weighted_terms and any_of(block.weighted):
        stabilised.apply(block)
