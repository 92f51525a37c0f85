"""The solution within a step, and how well it satisfies the equations.

Every method describes its step by a polynomial in x = (t - t0) * `pace`: state i is
y0[i] + polynomial[i] x + polynomial[n + i] x^2 + ..., up to x^`degree`.
"""

from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import Lanes, Rows, compiled, larger, rarely, where, worse

# Where a Hermite interpolant's slope is furthest from the true one. Irrational, so no period aliases with it.
PROBE = 0.5 - 3**0.5 / 6
# A change in a state need not be resolved below this share of the state.
SMALLEST_CHANGE = 1e-3
# The changes that only choose the mesh of a stiff adjoint are allowed as much as it promises for a gradient.
MESH_ALLOWANCE = 10.0
# In a steady fall the stiff method errs by a tenth of what the Taylor method does at the same tolerance.
# A state that falls deep below all initial values has thousands of such steps, and is allowed to err alike.
DEEP_ALLOWANCE = 10.0


@compiled
def tolerance(block: Block, i: int, size: Lanes) -> Lanes:
    if block.paired and i >= block.paired:
        if block.stiff and block.recording:
            size *= MESH_ALLOWANCE
        size = larger(SMALLEST_CHANGE * abs(block.y0[i - block.paired]), size)
    if block.stiff:
        size *= where((size < block.deep) & (size <= abs(block.y0[i])), DEEP_ALLOWANCE, 1.0)
    return block.floors[i] + block.rtol * size


@compiled
def share(block: Block, i: int, error: Lanes) -> Lanes:
    """An error in state i as a share of its tolerance. NaN if the state is."""
    return abs(error / tolerance(block, i, larger(abs(block.y0[i]), abs(block.y1[i]))))


@compiled
def over_step(block: Block, rates: Rows) -> None:
    """What these errors in the rates do to the step of an explicit method."""
    for i in range(block.states):
        rates[i] *= block.t1 - block.t0


@compiled
def across_step(block: Block) -> Lanes:
    """Make x run from 0 to 1 across the step. Gives its length."""
    h = block.t1 - block.t0
    block.pace = where(h > 0.0, 1.0 / h, 0.0)
    return h


@compiled
def horner(block: Block, y0: Rows, polynomial: Rows, x: Lanes, y: Rows) -> None:
    n = block.states
    for i in range(n):
        total = polynomial[(block.degree - 1) * n + i]
        for back in range(2, block.degree + 1):
            total = total * x + polynomial[(block.degree - back) * n + i]
        y[i] = total * x + y0[i]


@compiled
def expand(block: Block) -> None:
    """For an accepted step. With guards that is done before the step is cut short, and would now be wrong."""
    if not block.guards:
        block.stepper.expand(block)


@compiled
def interpolate(block: Block, t: Lanes, y: Rows) -> None:
    """The states at a time within the step, once the stepper has expanded it."""
    horner(block, block.y0, block.polynomial, (t - block.t0) * block.pace, y)


@compiled
def middle(block: Block, y: Rows) -> None:
    block.stepper.expand(block)
    interpolate(block, block.t0 + 0.5 * (block.t1 - block.t0), y)


@compiled
def defect(block: Block, part: Lanes, misses: Rows) -> None:
    """The rates less the polynomial's slope at this share of the step, times the step's length."""
    y, slope, n = scratch(block, "states"), scratch(block, "states"), block.states
    h = block.t1 - block.t0
    reach = h * block.pace
    x = part * reach
    for i in range(n):
        value = rise = block.polynomial[(block.degree - 1) * n + i]
        for back in range(2, block.degree + 1):
            value = value * x + block.polynomial[(block.degree - back) * n + i]
            rise = rise * x + value
        y[i], slope[i] = value * x + block.y0[i], rise
    evaluate(block, "rates", where(part < 1.0, block.t0 + part * h, block.t1), y, misses)
    for i in range(n):
        misses[i] = h * misses[i] - reach * slope[i]


@compiled
def probe(block: Block) -> Lanes:
    """The worst defect inside the step, as a share of the tolerance.

    A kink can lie where one probe does not see it, so a model with kinks gets a second.
    """
    rarely()
    block.stepper.expand(block)
    misses, worst = scratch(block, "states"), fill(block, 0.0)
    for turn in range(2 if block.rough else 1):
        defect(block, fill(block, abs(turn - PROBE)), misses)
        for i in range(block.states):
            worst = worse(worst, share(block, i, misses[i]))
    return worst
