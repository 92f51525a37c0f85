"""The stiff method damps its step, and its error estimate too, by the Jacobian at the step's start.

So it cannot see that a fast rate has ended within the step: at the kink of `k * max(x - K, 0)`, on a steep sigmoid, or
in a spike after a switch. The state would stay where that rate had clamped it. These are the tests that see it.
"""

from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import Lanes, Mask, Rows, any_of, compiled, larger, rarely, rows_from, smaller, where
from odesweep.kernels.loops import interpolant
from odesweep.kernels.loops.steppers.linear_algebra import factorise, solve

# Damping is lost if the Jacobian at the step's end makes an error this many times as large.
LOST = 2.0
# The last three stages correct the step's end, as Newton's method would.
# They stall if all are alike to within the first share, or the last two to within the second.
ALIKE, SAME = 0.7, 0.02
# A state is clamped if a step keeps less than this share of a change in it.
CLAMPED = 0.01
# Its small move is all that shows of its inflow, and is resolved to the first share, or to the second of the state.
OF_ITS_MOVE, FINEST = 1e-3, 1e-13
# Within so many tolerances of a threshold, the error test does not tell a state's side.
CLOSE = 100.0
# A distance from a threshold is rounded by this share of what is compared.
ROUNDING = 2.0**-46
# The error given to a step that is too long to tell which side of a threshold it is on, which about halves it.
UNRESOLVED = 16.0


@compiled
def share_if_clamped(block: Block, i: int, error: Lanes, shift: Lanes) -> Lanes:
    """An error inside the step, as a share of what a clamped state is allowed. 0 for other states."""
    moved = abs(block.polynomial[i]) + abs(block.polynomial[block.states + i])
    allowed = block.floors[i] + OF_ITS_MOVE * moved + FINEST * abs(block.y0[i])
    return where(abs(shift * block.matrix[i]) < CLAMPED, abs(error) / allowed, 0.0)


@compiled
def hidden_error(block: Block, mask: Mask, shift: Lanes) -> Lanes:
    """What the attempted step hides in these lanes, as a share of the tolerance."""
    suspect, worst = block.t0 == block.restarted, fill(block, 0.0)
    if block.rough and any_of(mask):
        # See `switches.thresholds` for the four rows that each threshold has.
        before, after = scratch(block, "threshold_rows"), scratch(block, "threshold_rows")
        evaluate(block, "thresholds", block.t0, block.y0, before)
        evaluate(block, "thresholds", block.t1, block.y1, after)
        unresolved = _may_have_dipped(block, mask, before, after)
        for j in range(0, block.threshold_rows, 4):
            suspect |= before[j] != after[j]
            unresolved |= (before[j] != after[j]) & _is_thrown_back(block, after, j)
        worst = where(mask & unresolved, UNRESOLVED, worst)
    if block.roots or block.steep:
        for i in range(block.paired if block.paired else block.states):
            suspect |= _stalls(block, i)
    return larger(_error_at_end(block, mask & suspect, shift), worst) if any_of(mask & suspect) else worst


@compiled
def _is_thrown_back(block: Block, after: Rows, j: int) -> Mask:
    """A step that overshoots the kink of a fast rate is followed by one that overshoots back, and so on for ever."""
    distance, move = after[j + 1], (block.t1 - block.t0) * after[j + 2]
    return (distance * (distance + move) < 0.0) & (abs(distance) > ROUNDING * after[j + 3])


@compiled
def _may_have_dipped(block: Block, mask: Mask, before: Rows, after: Rows) -> Mask:
    """Close to a threshold slopes are no guide, so the distance must follow a nearly straight line."""
    close = found = mask & False
    for j in range(0, block.threshold_rows, 4):
        close |= _stays_close(block, before, after, j)
    if any_of(mask & close):
        middle, y = scratch(block, "threshold_rows"), scratch(block, "states")
        block.stepper.middle(block, y)
        evaluate(block, "thresholds", 0.5 * (block.t0 + block.t1), y, middle)
        for j in range(0, block.threshold_rows, 4):
            bend = abs(before[j + 1] + after[j + 1] - 2.0 * middle[j + 1])
            least = smaller(smaller(abs(before[j + 1]), abs(after[j + 1])), abs(middle[j + 1]))
            found |= _stays_close(block, before, after, j) & (bend > 0.5 * least + ROUNDING * after[j + 3])
    return found


@compiled
def _stays_close(block: Block, before: Rows, after: Rows, j: int) -> Mask:
    furthest = larger(abs(before[j + 1]), abs(after[j + 1]))
    return (before[j] == after[j]) & (furthest < CLOSE * block.rtol * after[j + 3])


@compiled
def _stalls(block: Block, i: int) -> Mask:
    own, size = rows_from(block.stages, i), block.stage_size
    first, second, third = own[5 * size], own[6 * size], own[7 * size]
    return abs(third - second) < where(abs(second - first) < ALIKE * abs(second), ALIKE, SAME) * abs(second)


@compiled
def _error_at_end(block: Block, mask: Mask, shift: Lanes) -> Lanes:
    """Puts the defect there through the matrices of both ends. The other lanes keep their matrix."""
    rarely()
    early, late = scratch(block, "stage_size"), scratch(block, "stage_size")
    misses, y = scratch(block, "states"), scratch(block, "states")
    block.stepper.expand(block)
    interpolant.defect(block, fill(block, 1.0), misses)
    for i in range(block.states):
        early[i], late[i], y[i] = misses[i], misses[i], where(mask, block.y1[i], block.y0[i])
    solve(block, early)
    factorise(block, where(mask, block.t1, block.t0), y, shift)
    solve(block, late)
    worst = fill(block, 0.0)
    for i in range(block.states):
        # The rate that clamped a stalled state may be fading still, so that not even the later damping can be trusted.
        hidden = where(_stalls(block, i), misses[i], late[i] * shift)
        lost = mask & (abs(late[i]) > LOST * abs(early[i]))
        worst = larger(where(lost, interpolant.share(block, i, hidden), 0.0), worst)
    return worst
