"""Finds peaks, and the first time that a condition holds, within the solver's steps.

Each watched expression has two rows, its value and its slope: first those whose peak is wanted, then
the levels of conditions, which are above zero exactly when the condition holds. In `found` each has
its best value so far and a time. The rows of the guards come last, and are scanned like levels.
"""

import math

from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import Lanes, Mask, Rows, any_of, compiled, larger, rarely, smaller, where
from odesweep.kernels.loops.interpolant import expand, interpolate

# A cubic is monotonic if the slopes at its ends add up to at most 3 times its mean slope. This leaves a margin.
MONOTONIC = 2.8
# Roots are bracketed to a hundredth of rtol, as a share of the step, within these limits.
TIGHTEST, LOOSEST = 1e-14, 1e-8
# A smooth root takes about six secants. What still resists is a kink or a jump, and is halved.
NEWTON_STEPS, SECANTS, HALVINGS = 5, 10, 50
WIDEST_TIE = 1e-4
# A polynomial of steady states can turn many times within a step, so each step is scanned in this many parts.
WINDING_PARTS = 64


@compiled
def note(block: Block, t: Lanes, watched: Rows, mask: Mask) -> None:
    """Take the values at one time into account."""
    for j in range(0, block.watch_rows, 2):
        if j < block.peak_rows:
            _note_peak(block, j, t, watched[j], mask)
        else:
            _note_crossing(block, j, t, watched[j], mask)


@compiled
def _note_peak(block: Block, j: int, t: Lanes, value: Lanes, mask: Mask) -> None:
    place = block.states + j
    best = block.found[place]
    better = mask & ((value > best) | (value != value))  # a NaN stays for good
    # Waves as high as each other but for the solver's error are a tie, and the first wins.
    margin = block.atol + smaller(10.0 * block.rtol, WIDEST_TIE) * abs(value)
    block.rivals[j] = where(mask & (value < best - margin), best, block.rivals[j])
    block.found[place] = where(better, value, best)
    block.found[place + 1] = where(better & ~(value <= block.rivals[j] + margin), t, block.found[place + 1])


@compiled
def _note_crossing(block: Block, j: int, t: Lanes, level: Lanes, mask: Mask) -> None:
    place = block.states + j + 1
    first = mask & (block.found[place] == math.inf) & ~(level <= 0.0)
    block.found[place] = where(first, t + 0.0 * smaller(1.0, level), block.found[place])


@compiled
def _is_monotonic(block: Block, j: int) -> Mask:
    leaving, arriving = block.before[j + 1], block.after[j + 1]
    steady = (leaving * arriving > 0.0) & (block.winding == 0)
    if block.stepper.PARTS > 1:
        excess = (block.t1 - block.t0) * (leaving + arriving) - MONOTONIC * (block.after[j] - block.before[j])
        steady &= excess * arriving < 0.0
    return steady


@compiled
def _reach(block: Block, j: int) -> Lanes:
    """More than expression j can rise to within the step, unless it winds."""
    before, after = block.before, block.after
    return larger(before[j], after[j]) + (block.t1 - block.t0) * larger(abs(before[j + 1]), abs(after[j + 1]))


@compiled
def may_rise(block: Block, j: int) -> Mask:
    """Whether a guard may be above zero somewhere in the step."""
    return (block.after[j] > 0.0) | (~_is_monotonic(block, j) & ((_reach(block, j) > 0.0) | (block.winding != 0)))


@compiled
def _eventful(block: Block, j: int) -> Mask:
    """Whether expression j may turn within the step, or its condition has come to hold."""
    steady = _is_monotonic(block, j)
    if j < block.peak_rows:
        return ~steady
    return (block.found[block.states + j + 1] == math.inf) & ~(steady & (block.after[j] <= 0.0))


@compiled
def follow(block: Block, accepted: Mask) -> None:
    if not block.guards:
        evaluate(block, "watched", block.t1, block.y1, block.after)
    # A smooth expression can peak only where it turns, or at the start or the end.
    notable = accepted if block.watch_rows and (block.timed or block.rough) else accepted & False
    for j in range(0, block.watch_rows, 2):
        notable |= accepted & _eventful(block, j)
    if any_of(notable):
        _look_inside(block, notable)


@compiled
def _look_inside(block: Block, mask: Mask) -> None:
    rarely()
    margin = 0.5 * smaller(larger(0.01 * block.rtol, TIGHTEST), LOOSEST) * (block.t1 - block.t0)
    for j in range(0, block.watch_rows, 2):
        target = block.found[block.states + j] if j < block.peak_rows else fill(block, 0.0)
        promising = mask & _eventful(block, j) & ~((_reach(block, j) < target) & (block.winding == 0))
        if any_of(promising):
            expand(block)
            t = scan(block, j, promising, margin)
            if j >= block.peak_rows:
                _note_crossing(block, j, t, fill(block, 1.0), promising)
    note(block, block.t1, block.after, mask)


@compiled
def _at(block: Block, t: Lanes, watched: Rows) -> None:
    rarely()
    y = scratch(block, "states")
    interpolate(block, t, y)
    evaluate(block, "watched", t, y, watched)


@compiled
def scan(block: Block, j: int, mask: Mask, margin: Lanes) -> Lanes:
    """Go through the step part by part, finding the top of expression j in each.

    Gives the time at which a level or a guard first rises above zero, or infinity. A guard has then risen.
    """
    rarely()
    watched, first = scratch(block, "tracked_rows"), fill(block, math.inf)
    left, left_value, left_slope = block.t0, block.before[j], block.before[j + 1]
    parts = WINDING_PARTS if block.winding else block.stepper.PARTS
    for part in range(1, parts + 1):
        right, value, slope = block.t1, block.after[j], block.after[j + 1]
        if part < parts:
            right = block.t0 + part / parts * (block.t1 - block.t0)
            _at(block, right, watched)
            value, slope = watched[j], watched[j + 1]
        top, top_value = right, value
        turns = mask & ~(left_slope < 0.0) & (slope < 0.0)
        if any_of(turns):
            # The root of the true slope. The top of the polynomial would be placed an order less well.
            crest = _root(block, j + 1, -1.0, left, right, -left_slope, -slope, turns, margin)
            _at(block, crest, watched)
            turns &= ~(watched[j] < value)
            top, top_value = where(turns, crest, top), where(turns, watched[j], top_value)
        if j < block.peak_rows:
            _note_peak(block, j, top, top_value, mask)
            _note_peak(block, j, right, value, mask)
        elif any_of(mask & (top_value > 0.0)):
            holds = mask & (top_value > 0.0)
            first = where(holds, _root(block, j, 1.0, left, top, left_value, top_value, holds, margin), first)
            mask &= ~holds
            if not any_of(mask):
                break
        left, left_value, left_slope = right, value, slope
    return first


@compiled
def _root(
    block: Block,
    row: int,
    sign: float,
    left: Lanes,
    right: Lanes,
    below: Lanes,
    above: Lanes,
    mask: Mask,
    margin: Lanes,
) -> Lanes:
    """Where sign times the watched row rises through zero, by the method of Anderson and Björck."""
    rarely()
    watched = scratch(block, "tracked_rows")
    margin = larger(margin, 2.0**-52 * abs(right))
    newton = fill(block, math.nan)
    for turn in range(SECANTS + HALVINGS):
        mask &= right - left > 2.0 * margin
        if not any_of(mask):
            break
        t = where((left <= newton) & (newton <= right), newton, left + (right - left) * below / (below - above))
        # Staying a margin inside the bracket closes it as soon as the guess is that good.
        t = where((t == t) & (turn < SECANTS), larger(smaller(t, right - margin), left + margin), 0.5 * (left + right))
        _at(block, t, watched)
        value = sign * watched[row]
        up, down = mask & (value > 0.0), mask & ~(value > 0.0)
        if row >= block.watch_rows and row % 2 == 0 and turn < NEWTON_STEPS:  # a guard has its slope beside it
            newton = t - value / watched[row + 1]
        else:
            newton = fill(block, math.nan)
        damping = 1.0 - value / where(up, above, below)
        damping = where(damping > 0.0, damping, 0.5)
        left, below = where(down, t, left), where(down, value, where(up, damping * below, below))
        right, above = where(up, t, right), where(up, value, where(down, damping * above, above))
    return right if row >= block.watch_rows else 0.5 * (left + right)
