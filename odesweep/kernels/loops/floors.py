"""The absolute part of each state's tolerance.

With an `atol` that is every floor. Without one (0 here) the error test is relative, however far a state falls,
and a state gets a floor only while relative accuracy is out of reach:
- while it emerges from nothing, like t^k, until it is a small share of the size that its inflow promises;
- while its rate is rounding noise, a difference of far larger terms.
"""

import math

from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import Lanes, Mask, Rows, any_of, compiled, larger, rarely, smaller, where

LOWEST = 1e-300
# Putting a state back at the edge after every step must not hold the steps down. So all floors are this many edges.
HELD_FLOOR = 16.0
# A state is faint below this share of its promised size. An error made there is diluted by as much.
FAINT = 1e-4
# The promised size is the inflow times the stay, which counts as at most this share of the span.
LONGEST_STAY = 1 / 64
# Diffusion hands on half of what leaves a state, yet fills the next as high, since the rest comes back.
RETURNING = 2.5
# The promise is followed through so many states. Empty ones beyond get the floor of the last.
LONGEST_CHAIN = 32
# A state is deep below this share of the smallest initial value.
DEEP = 1e-9
NUDGE = 1e-6
# Looking ahead, no state moves by more than this share of itself.
FURTHEST = 0.1
# Moved by at most this share, a fast state keeps its rate, while one that acts as a clock still passes a spike.
STILL = 1e-6
# An inflow that fades within this share of the span is a spike, and promises only what is left of it then.
SPIKE = 2.0**-20
# A change this small shows no curvature, yet rounds each term anew.
SHAKE, TWO_ULPS = 2.0**-42, 2.0**-51
# An error estimate can magnify the noise by this much.
NOISE_MARGIN = 32.0
NOISE_SPREADS = 3
# Steps below this share of the time are closing in on a pole, which no floor may let them pass.
NEAR_A_POLE = 2.0**-38
# Times closer than this share of their size cannot be told apart.
RESOLUTION = 2.0**-50


@compiled
def least_gap(block: Block) -> Lanes:
    """Between two times that can be told apart anywhere in the span."""
    return RESOLUTION * larger(abs(block.start), abs(block.end))


@compiled
def reset(block: Block, new: Mask) -> None:
    """For draws that are at their initial values."""
    lowest, smallest = larger(block.atol, _lowest(block)), fill(block, math.inf)
    for i in range(block.states):
        block.floors[i], block.noise[i] = where(new, lowest, block.floors[i]), where(new, lowest, block.noise[i])
        smallest = smaller(where(block.y0[i] != 0.0, abs(block.y0[i]), math.inf), smallest)
    block.smallest_start = where(new, smallest, block.smallest_start)
    block.deep = where(new, where(smallest < math.inf, DEEP * smallest, 0.0), block.deep)
    block.emerging &= ~new
    block.noisy &= ~new


@compiled
def _lowest(block: Block) -> Lanes:
    return larger(HELD_FLOOR * block.held, LOWEST)


@compiled
def look_ahead(block: Block, mask: Mask) -> None:
    """While states emerge their inflows grow, and so does what those promise."""
    rarely()
    y, f = scratch(block, "states"), scratch(block, "states")
    for i in range(block.states):
        y[i] = block.y0[i]
    evaluate(block, "rates", block.t0, y, f)
    _promise(block, mask, block.t0, y, f)


@compiled
def at_start(block: Block, mask: Mask) -> None:
    """Give floors to the states that f0 lifts from nothing."""
    mask &= block.atol == 0.0
    if any_of(_any_faint(block, mask, block.y0, block.f0)):
        y, f = scratch(block, "states"), scratch(block, "states")
        for i in range(block.states):
            y[i], f[i] = block.y0[i], block.f0[i]
        _promise(block, mask, block.t0, y, f)


@compiled
def reconsider(block: Block, mask: Mask, h: Lanes) -> Mask:
    """For lanes that struggle with the step from t0, and wanted it h long. Gives those in which a floor rose."""
    rarely()
    y, f, before = scratch(block, "states"), scratch(block, "states"), scratch(block, "states")
    mask &= block.atol == 0.0
    if not any_of(mask):
        return mask
    for i in range(block.states):
        before[i] = block.floors[i]
    evaluate(block, "rates", block.t0, block.y0, f)
    pole = NEAR_A_POLE * abs(block.t0)
    _measure_noise(block, mask, f, h > pole)
    if block.rough and any_of(mask & (h <= pole)):
        _allow_for_a_kink(block, mask & (h <= pole), f)
    # An inflow may begin within the step. The step's own end is no guide, since it may be wild.
    t = smaller(block.t0 + larger(h, pole), block.stop)
    extrapolate(block, f, t - block.t0, FURTHEST, y)
    evaluate(block, "rates", t, y, f)
    _promise(block, mask, t, y, f)
    if block.rough:
        _look_around_a_kink(block, mask)
    rose = mask & False
    for i in range(block.states):
        rose |= block.floors[i] > 2.0 * before[i]
    return rose


@compiled
def extrapolate(block: Block, f: Rows, h: Lanes, furthest: float, y: Rows) -> None:
    """Set y to where the rates f lead from y0 in the time h. No state moves by more than a share `furthest`."""
    for i in range(block.states):
        most = furthest * abs(block.y0[i])
        y[i] = block.y0[i] + larger(smaller(h * f[i], most), -most)


@compiled
def _allow_for_a_kink(block: Block, mask: Mask, f: Rows) -> None:
    """A kink is crossed in steps too short to measure noise. A state that it starts to fill needs a floor for that."""
    y, near, far = scratch(block, "states"), scratch(block, "states"), scratch(block, "states")
    t, h = block.t0, NEAR_A_POLE * abs(block.t0)
    extrapolate(block, f, -h, FURTHEST, y)
    smooth = _same_sides(block, t - h, y)
    extrapolate(block, f, h, FURTHEST, y)
    mask &= ~(smooth & _same_sides(block, t + h, y)) & (t + 2.0 * h < block.stop)
    evaluate(block, "rates", t + h, y, near)
    extrapolate(block, f, 2.0 * h, FURTHEST, y)
    evaluate(block, "rates", t + 2.0 * h, y, far)
    for i in range(block.states):
        floor = RESOLUTION * abs(t * near[i])
        # An inflow that falls from the start may have begun at a pole.
        filling = mask & (abs(block.y0[i]) < floor) & (abs(near[i]) < abs(far[i])) & (abs(far[i]) < math.inf)
        block.floors[i] = where(filling, larger(floor, block.floors[i]), block.floors[i])
        block.emerging |= filling


@compiled
def _look_around_a_kink(block: Block, mask: Mask) -> None:
    """At a kink that is crossed slowly, or begun on, an inflow is all error. A little to one side it has a size."""
    ahead, behind, f = scratch(block, "states"), scratch(block, "states"), scratch(block, "states")
    t = block.t0
    for i in range(block.states):
        y, size = block.y0[i], STILL * abs(block.y0[i])
        move = where(block.y1[i] > y, size, where(block.y1[i] < y, -size, 0.0))
        ahead[i], behind[i] = y + move, y - move
    mask &= ~(_same_sides(block, t, ahead) & _same_sides(block, t, behind))
    if any_of(mask):
        for side in range(2):
            point = behind if side else ahead
            evaluate(block, "rates", t, point, f)
            _promise(block, mask, t, point, f)


@compiled
def withdraw(block: Block, accepted: Mask) -> None:
    """Take its floor from each state that has emerged, or has turned back on the way."""
    mask = accepted & block.emerging
    if any_of(mask):
        left = mask & False
        for i in range(block.states):
            size = abs(block.y1[i])
            over = mask & (where(size < abs(block.y0[i]), size, block.rtol * size) > block.floors[i])
            floor = block.floors[i] = where(over, block.noise[i], block.floors[i])
            left |= floor > block.noise[i]
        block.emerging &= left


@compiled
def _reach(block: Block, rate: Lanes) -> Lanes:
    return rate * (LONGEST_STAY * (block.end - block.start))


@compiled
def _may_be_faint(block: Block, y: Lanes, rate: Lanes) -> Mask:
    return abs(y) < FAINT * smaller(block.smallest_start, abs(_reach(block, rate)))


@compiled
def _any_faint(block: Block, mask: Mask, y: Rows, f: Rows) -> Mask:
    found = mask & False
    for i in range(block.states):
        found |= _may_be_faint(block, y[i], f[i])
    return mask & found


@compiled
def _lasting_size(block: Block, t: Lanes, f: Rows) -> Lanes:
    """The most that any inflow promises once a spike at the time t is over."""
    y, g = scratch(block, "states"), scratch(block, "states")
    later, lasting = t + SPIKE * (block.end - block.start), fill(block, 0.0)
    # An inflow may end at a stop that is so near, or have a pole there.
    stay = where(later < block.stop, LONGEST_STAY * (block.end - block.start), block.stop - block.t0)
    later = where(later < block.stop, later, block.t0 + 0.5 * stay)
    extrapolate(block, f, later - block.t0, FURTHEST, y)
    evaluate(block, "rates", later, y, g)
    for i in range(block.states):
        lasting = larger(abs(g[i]), lasting)
    return 2.0 * RETURNING * lasting * stay


@compiled
def _promise(block: Block, mask: Mask, t: Lanes, y: Rows, f: Rows) -> None:
    """Raise each faint state in y to its promised size, give it a floor, and go on to the states that it feeds."""
    rarely()
    nudged, g, last = scratch(block, "states"), scratch(block, "states"), fill(block, 0.0)
    most, largest, cap = block.smallest_start, fill(block, 0.0), fill(block, math.inf)
    for i in range(block.states):
        largest = larger(abs(y[i]), largest)
    if any_of(mask & (most == math.inf)):  # no initial value caps the promise
        cap = where(most < math.inf, cap, _lasting_size(block, t, f))
    largest = larger(largest, most)
    for _ in range(LONGEST_CHAIN):
        mask = _any_faint(block, mask, y, f)
        if not any_of(mask):
            return
        for i in range(block.states):
            nudged[i] = y[i] + where(_may_be_faint(block, y[i], f[i]), NUDGE * _reach(block, f[i]), 0.0)
        evaluate(block, "rates", t, nudged, g)
        last = fill(block, math.inf)
        for i in range(block.states):
            inflow = abs(f[i])
            size = RETURNING * _reach(block, inflow) * (inflow / (inflow + abs(g[i] - f[i]) * (1 / NUDGE)))
            whole, size = smaller(cap, smaller(largest, size)), smaller(cap, smaller(most, size))
            faint = mask & (abs(y[i]) < FAINT * size) & (size < math.inf) & (nudged[i] != y[i])
            y[i] = where(faint, where(f[i] < 0.0, -whole, whole), y[i])
            block.floors[i] = where(faint, larger(FAINT * block.rtol * size, block.floors[i]), block.floors[i])
            last = where(faint, smaller(size, last), last)
        mask &= last < math.inf
        block.emerging |= mask
        most, largest = where(most < math.inf, most, last), where(largest < math.inf, largest, last)
        evaluate(block, "rates", t, y, f)
    for i in range(block.states):
        block.floors[i] = where(
            mask & (y[i] == 0.0), larger(FAINT * block.rtol * last, block.floors[i]), block.floors[i]
        )


@compiled
def _measure_noise(block: Block, mask: Mask, first: Rows, sound: Mask) -> None:
    """What rounding alone does to the step, by second differences of the rates. `first` has those at t0.

    They are taken in the middle of the step. At its start a spike in a rate would pass for noise all along it.
    """
    y, g, shift = scratch(block, "states"), scratch(block, "states"), scratch(block, "states")
    noise, middle, f, n = scratch(block, "states"), scratch(block, "states"), scratch(block, "states"), block.states
    t = 0.5 * (block.t0 + block.t1)
    later = smaller(t + TWO_ULPS * abs(t), block.t1)
    extrapolate(block, first, t - block.t0, STILL, middle)
    evaluate(block, "rates", t, middle, f)
    for i in range(n):
        noise[i] = 0.0
    for trial in range(2):
        for side in range(2):
            for i in range(n):
                uneven = ((i + 1) * (37 + 24 * trial) % 101 - 50.5) / 50  # so that no symmetry hides a term
                change = SHAKE * uneven if side else (TWO_ULPS if uneven > 0 else -TWO_ULPS) - SHAKE * uneven
                y[i] = middle[i] + change * middle[i]
            evaluate(block, "rates", later if side else t, y, g)
            sound &= _same_sides(block, later, y)
            for i in range(n):
                shift[i] = shift[i] + (g[i] - f[i]) if side else g[i] - f[i]
        block.stepper.respond(block, shift)
        for i in range(n):
            noise[i] = larger(abs(shift[i]), noise[i])
    # A state that is noise makes noise of those that it alone feeds.
    for _ in range(NOISE_SPREADS):
        spreading = mask & False
        for i in range(n):
            drowned = _drowned(block, i, noise[i])
            y[i], spreading = middle[i] + where(drowned, noise[i], 0.0), spreading | drowned
        if not any_of(mask & spreading):
            break
        evaluate(block, "rates", t, y, shift)
        spreading &= _same_sides(block, t, y)
        for i in range(n):
            shift[i] -= f[i]
        block.stepper.respond(block, shift)
        for i in range(n):
            noise[i] = where(spreading & ~_drowned(block, i, noise[i]), larger(abs(shift[i]), noise[i]), noise[i])
    noisy = mask & False
    for i in range(n):
        drowned = sound & _drowned(block, i, noise[i])
        new = where(
            mask, where(drowned, larger(NOISE_MARGIN * noise[i], _lowest(block)), _lowest(block)), block.noise[i]
        )
        block.floors[i] = where(block.floors[i] > block.noise[i], larger(new, block.floors[i]), new)
        block.noise[i], noisy = new, noisy | drowned
    block.noisy = (block.noisy & ~mask) | (noisy & mask)


@compiled
def _same_sides(block: Block, t: Lanes, y: Rows) -> Mask:
    """Whether no switch in a state lies between t0 and this point. A jump is not noise."""
    before, after, same = scratch(block, "threshold_rows"), scratch(block, "threshold_rows"), block.t0 == block.t0
    evaluate(block, "thresholds", block.t0, block.y0, before)
    evaluate(block, "thresholds", t, y, after)
    for j in range(0, block.threshold_rows, 4):
        same &= before[j] == after[j]
    return same


@compiled
def _drowned(block: Block, i: int, noise: Lanes) -> Mask:
    return (NOISE_MARGIN * noise > LOWEST + 0.1 * block.rtol * abs(block.y0[i])) & (noise < math.inf)
