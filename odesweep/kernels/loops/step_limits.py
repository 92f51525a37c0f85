"""What the error test cannot see: a step that passes over a smooth feature, or ends outside a root's domain.

See `symbolic.features` and `symbolic.domain`.
"""

import math

from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import (
    Lanes,
    Mask,
    Rows,
    any_of,
    compiled,
    larger,
    rough_exp2,
    rough_log2,
    rows_from,
    smaller,
    where,
    worse,
)
from odesweep.kernels.loops.reducers import CLEARLY_NEGATIVE
from odesweep.kernels.loops.steppers.taylor import defect_at_end

# Bounds may never close, as at a pole in a branch that is not taken. A step of this share of the span is trusted.
TRUSTED = 2.0**-40
# Bounds can grow much faster than the step, so a large excess says little about how short it must be.
LEAST_EXCESS, MOST_EXCESS = 0.125, 3.0


@compiled
def applied(block: Block, error: Lanes) -> Lanes:
    """The attempted step's error, made worse where the step breaks a limit."""
    if block.feature_reads:
        error = worse(error, _excess(block))
    if block.roots:
        error = where(outside(block, block.t1, block.y1), math.nan, error)
    return error


@compiled
def outside(block: Block, t: Lanes, y: Rows) -> Mask:
    cleaned, found = scratch(block, "states"), scratch(block, 1)
    for i in range(block.states):
        cleaned[i] = where(y[i] < -CLEARLY_NEGATIVE * block.floors[i], y[i], larger(0.0, y[i]))
    evaluate(block, "outside", t, cleaned, found)
    return found[0] > 0.0


@compiled
def _excess(block: Block) -> Lanes:
    """The step's excess length, as the error that would make the solver choose the right length."""
    reads, excess, n = scratch(block, "feature_reads"), scratch(block, 1), block.states
    reads[0], h = block.t1, block.t1 - block.t0
    if block.feature_reads > 1:
        for i in range(n):
            reads[1 + i], reads[1 + n + i] = block.y0[i], block.y1[i]
        block.stepper.middle(block, rows_from(reads, 1 + 2 * n))
    ratio = error = fill(block, 0.0)
    if block.wild:
        evaluate(block, "features", block.t0, reads, excess)
        ratio = excess[0]
    if block.tame:
        evaluate(block, "restless", block.t0, reads, excess)
        restless = block.running & (excess[0] != 0.0)
        if any_of(restless):
            evaluate(block, "tame features", block.t0, reads, excess)
            ratio = where(restless, larger(excess[0], ratio), ratio)
            if block.series and block.rational:
                error = where(restless, defect_at_end(block), error)
    ratio = smaller(larger(ratio, LEAST_EXCESS), MOST_EXCESS)
    trusted = h <= TRUSTED * larger(block.end - block.start, abs(block.t0))
    return worse(error, where(trusted, 0.0, rough_exp2(rough_log2(ratio) * block.error_order)))
