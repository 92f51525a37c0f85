"""What the error test cannot see: a smooth feature within a step, the edge of a root's domain, and a pole at a switch.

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
    rarely,
    rough_exp2,
    rough_log2,
    rows_from,
    smaller,
    where,
    worse,
)
from odesweep.kernels.loops.floors import LONGEST_STAY, STILL, extrapolate, least_gap
from odesweep.kernels.loops.reducers import CLEARLY_NEGATIVE
from odesweep.kernels.loops.steppers.taylor import defect_at_end

# Bounds may never close, as at a pole in a branch that is not taken. A step of this share of the span is trusted.
TRUSTED = 2.0**-40
# Bounds can grow much faster than the step, so a large excess says little about how short it must be.
LEAST_EXCESS, MOST_EXCESS = 0.125, 3.0
# A rate is probed at three distances from a switch, each this many times the last, from the gap that is hopped over.
SPACING = 16.0
# A rate has a pole if it falls by this factor from each probe to the next.
FALLING = 1.2
# A state may lose this share in the gap, or ten times the tolerance if that is more. No shorter gap is to be had.
HARMLESS = 1e-5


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
def hops_a_pole(block: Block, mask: Mask, f: Rows, side: float) -> Mask:
    """Whether a rate has a pole at the switch at t0, so strong that the hop over the switch leaves out too much.

    `side` is 1 for what comes after the switch, and -1 for what came before. f has the rates on that side.
    """
    gap, large = least_gap(block), mask & False
    for i in range(block.states):
        large |= SPACING * gap * abs(f[i]) > HARMLESS * abs(block.y0[i])
    return has_a_pole(block, mask & large, f, side) if any_of(mask & large) else mask & False


@compiled
def has_a_pole(block: Block, mask: Mask, f: Rows, side: float) -> Mask:
    """Fits a power of the distance from t0 to each rate, and weighs its integral over the gap."""
    rarely()
    y, near, middle, far = (
        scratch(block, "states"),
        scratch(block, "states"),
        scratch(block, "states"),
        scratch(block, "states"),
    )
    gap = distance = least_gap(block)
    for _ in range(3):
        distance *= SPACING
        extrapolate(block, f, side * distance, STILL, y)
        for i in range(block.states):
            near[i], middle[i] = middle[i], far[i]
        evaluate(block, "rates", larger(smaller(block.t0 + side * distance, block.end), block.start), y, far)
    stay, found = rough_log2(LONGEST_STAY * (block.end - block.start) / distance), mask & False
    for i in range(block.states):
        falls = (near[i] / middle[i] > FALLING) & (middle[i] / far[i] > FALLING) & (far[i] != 0.0)
        power = larger(1.0 - rough_log2(abs(middle[i] / far[i])) * (1 / math.log2(SPACING)), 1 / SPACING)
        gained = abs(far[i]) * distance / power  # up to the last probe
        lost, size = gained * rough_exp2(power * rough_log2(gap / distance)), gained * rough_exp2(power * stay)
        found |= falls & (lost > block.atol + larger(10.0 * block.rtol, HARMLESS) * (abs(block.y0[i]) + size))
    return mask & found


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
