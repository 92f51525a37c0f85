"""From a trial's cost and gradient to the next trial, in each lane alone.

The default is projected L-BFGS (Bertsekas, SIAM J. Control Optim. 20, 1982; Nocedal, Math. Comp. 35, 1980), scaled by
the Hamiltonian's own curvature, so that its first guess is the classic sweep's. A radius takes the place of a line
search, and a rejected trial is remembered like any other. So all lanes do the same work in every turn.
"""

import math

from odesweep.kernels.control.search_memory import (
    BEND,
    BEST,
    BOUNDS,
    COST,
    DIRECTION,
    GAIN,
    GRADIENT,
    LEAST_BEND,
    LEAST_STAKES,
    LOWER,
    MEMORY,
    MOST_STAKES,
    PAIRS,
    RADIUS,
    RESIDUAL,
    SCALARS,
    SLOPE,
    STAKE,
    TOLERANCE,
    TURNS,
    UPPER,
    WEIGHT,
)
from odesweep.kernels.jit.block import Block, fill, scratch
from odesweep.kernels.jit.lanes import Lanes, Mask, Rows, compiled, larger, rows_from, smaller, where

SUFFICIENT = 1e-4
# Where the steps of two passes differ, their costs do by this share of the steps' tolerance. The slopes then decide.
NOISE = 1e-2
SMALLEST_RADIUS, TINY = 1e-13, 1e-290
_TWICE = 2 * MEMORY


@compiled
def _bounds(block: Block, work: Rows, which: int) -> Rows:
    return rows_from(work, SCALARS + which * block.controls)


@compiled
def _schedule(block: Block, work: Rows, size: int, which: int) -> Rows:
    return rows_from(work, SCALARS + BOUNDS * block.controls + which * size)


@compiled
def _best(block: Block, work: Rows, size: int) -> tuple[Rows, Rows, Rows]:
    u, g = _schedule(block, work, size, BEST), _schedule(block, work, size, GRADIENT)
    return u, g, _schedule(block, work, size, BEND)


@compiled
def judge(block: Block, work: Rows, size: int, trial: Rows, found: Rows, turn: int, classic: bool) -> None:
    """Keep the trial or not, and stop the lanes that are done. `found` has its gradient, its bend and its cost."""
    u, g, bend = _best(block, work, size)
    lower, upper, slope = _bounds(block, work, LOWER), _bounds(block, work, UPPER), _bounds(block, work, SLOPE)
    cost, m = found[2 * size], block.controls
    for i in range(size):
        cost += 0.0 * found[i]
    kept = sound = block.running & (cost < math.inf)
    if turn and not classic:
        kept = _compare(block, work, size, trial, found, turn, cost, sound)
    work[COST] = where(kept, cost, work[COST])
    work[STAKE] = where(kept, larger(_stake(block, work, size, trial, found), work[STAKE]), work[STAKE])
    scale = smaller(abs(work[COST]), MOST_STAKES * work[STAKE]) + LEAST_STAKES * work[STAKE] + TINY
    scale, gap = scale + block.atol / block.rtol * 1e-6, fill(block, 0.0)
    least = scratch(block, "controls")
    for j in range(m):
        slope[j], least[j] = 0.0, LEAST_BEND * m / size * scale / ((upper[j] - lower[j]) * (upper[j] - lower[j]) + TINY)
    for first in range(0, size, m):
        for j in range(m):
            i = first + j
            u[i], g[i] = where(kept, trial[i], u[i]), where(kept, found[i], g[i])
            bend[i] = where(kept, found[size + i], bend[i])
            curve = smaller(larger(bend[i], least[j]), 1 / TINY)
            move = smaller(larger(-g[i] / curve, lower[j] - u[i]), upper[j] - u[i])
            gap -= move * (g[i] + 0.5 * curve * move)
            slope[j] += abs(g[i])
    work[RESIDUAL], work[TURNS] = gap / scale, where(block.running, turn, work[TURNS])
    block.running &= (work[RESIDUAL] > work[TOLERANCE]) & (work[RADIUS] > SMALLEST_RADIUS)
    if classic or not turn:
        block.running &= sound


@compiled
def _stake(block: Block, work: Rows, size: int, trial: Rows, found: Rows) -> Lanes:
    """How much of the cost the controls decide, by its slope and bend: from rest to the trial and its best move."""
    lower, upper, stake = _bounds(block, work, LOWER), _bounds(block, work, UPPER), fill(block, 0.0)
    for first in range(0, size, block.controls):
        for j in range(block.controls):
            u, g, bend = trial[first + j], found[first + j], found[size + first + j]
            move = smaller(larger(-g / (bend + TINY), lower[j] - u), upper[j] - u)
            way = abs(u - smaller(larger(0.0, lower[j]), upper[j])) + abs(move)
            stake += way * (abs(g) + 0.5 * bend * way)
    return stake


@compiled
def _compare(
    block: Block, work: Rows, size: int, trial: Rows, found: Rows, turn: int, cost: Lanes, sound: Mask
) -> Mask:
    u, g, m = _schedule(block, work, size, BEST), _schedule(block, work, size, GRADIENT), block.controls
    s = _schedule(block, work, size, PAIRS + 2 * ((turn - 1) % MEMORY))
    before = after = reach = fill(block, 0.0)
    across = _across(block, work, scratch(block, "controls"))
    for first in range(0, size, m):
        for j in range(m):
            i, step = first + j, trial[first + j] - u[first + j]
            s[i], s[size + i] = where(sound, step, 0.0), where(sound, found[i] - g[i], 0.0)
            before += g[i] * step
            after += found[i] * step
            reach = larger(reach, abs(step) * across[j])
    rise, wanted = cost - work[COST], SUFFICIENT * smaller(before, 0.0)
    level = (rise <= NOISE * block.rtol * abs(cost)) & (before < 0.0) & (0.5 * (before + after) <= wanted)
    kept = sound & ((rise < wanted) | level)
    shrink = smaller(larger(where(before < 0.0, 0.5 * before / (before - rise), 0.25), 0.1), 0.5)
    work[RADIUS] = where(kept, larger(work[RADIUS], 2.0 * reach), where(block.running, shrink * reach, work[RADIUS]))
    work[GAIN] *= where(kept, 2.0, 1.0)  # on a plateau no pair has curvature to set it
    return kept


@compiled
def _across(block: Block, work: Rows, across: Rows) -> Rows:
    """One over each control's range."""
    for j in range(block.controls):
        width = _bounds(block, work, UPPER)[j] - _bounds(block, work, LOWER)[j]
        across[j] = where(width > 0.0, 1.0 / width, 0.0)
    return across


@compiled
def averaged(block: Block, work: Rows, size: int, trial: Rows) -> None:
    """The classic update: part of the way to the Hamiltonian's minimum (Lenhart and Workman, 2007)."""
    u, g, bend = _best(block, work, size)
    lower, upper = _bounds(block, work, LOWER), _bounds(block, work, UPPER)
    for first in range(0, size, block.controls):
        for j in range(block.controls):
            i = first + j
            goal = u[i] + work[GAIN] * smaller(larger(-g[i] / (bend[i] + TINY), lower[j] - u[i]), upper[j] - u[i])
            trial[i] = smaller(larger(goal, lower[j]), upper[j])


@compiled
def quasi_newton(block: Block, work: Rows, size: int, trial: Rows, turn: int) -> None:
    u, g, bend = _best(block, work, size)
    q, weight = _schedule(block, work, size, DIRECTION), _schedule(block, work, size, WEIGHT)
    lower, upper, slope = _bounds(block, work, LOWER), _bounds(block, work, UPPER), _bounds(block, work, SLOPE)
    m, across, gain = block.controls, _across(block, work, scratch(block, "controls")), work[GAIN]
    for first in range(0, size, m):
        for j in range(m):
            i, flat = first + j, slope[j] * across[j] * (m / size) + TINY  # for a control that enters linearly
            own = where(across[j] > 0.0, 1.0 / where(bend[i] > 0.0, larger(bend[i], 1e-3 * flat), flat), 0.0)
            trial[i] = -gain * own * g[i]  # the move of a control that this takes to its bound
            free = ((g[i] <= 0.0) | (u[i] + trial[i] > lower[j])) & ((g[i] >= 0.0) | (u[i] + trial[i] < upper[j]))
            weight[i] = where(free, own, 0.0)
            q[i] = where(weight[i] > 0.0, g[i], 0.0)
    _recursion(block, work, size, turn)
    reach = fill(block, 0.0)
    for first in range(0, size, m):
        for j in range(m):
            i = first + j
            move = trial[i] = where(weight[i] > 0.0, -q[i], trial[i])
            possible = ((move > 0.0) | (u[i] > lower[j])) & ((move < 0.0) | (u[i] < upper[j]))
            reach = larger(where(possible, abs(move) * across[j], 0.0), reach)
    share = where((work[RADIUS] < reach) & (work[RADIUS] < 1.0), work[RADIUS] / reach, 1.0)
    for first in range(0, size, m):
        for j in range(m):
            trial[first + j] = smaller(larger(u[first + j] + share * trial[first + j], lower[j]), upper[j])


@compiled
def _recursion(block: Block, work: Rows, size: int, turn: int) -> None:
    """The two loops of L-BFGS, on the controls that have a weight."""
    q, weight = _schedule(block, work, size, DIRECTION), _schedule(block, work, size, WEIGHT)
    factors, count, unset = scratch(block, _TWICE), min(turn, MEMORY), block.loaded
    for age in range(count):
        s = _schedule(block, work, size, PAIRS + 2 * ((turn - 1 - age) % MEMORY))
        sy = yy = sq = fill(block, 0.0)
        for i in range(size):
            sy += where(weight[i] > 0.0, s[i] * s[size + i], 0.0)
            yy += weight[i] * s[size + i] * s[size + i]
            sq += s[i] * q[i]
        curved = (sy > TINY) & (yy > TINY)
        work[GAIN], unset = where(curved & unset, sy / yy, work[GAIN]), unset & ~curved
        factors[age], factor = where(curved, 1.0 / sy, 0.0), where(curved, sq / sy, 0.0)
        factors[MEMORY + age] = factor
        for i in range(size):
            q[i] -= where(weight[i] > 0.0, factor * s[size + i], 0.0)
    gain = work[GAIN] = smaller(work[GAIN], 1e30)
    for i in range(size):
        q[i] *= gain * weight[i]
    for back in range(count):
        age = count - 1 - back
        s, yq = _schedule(block, work, size, PAIRS + 2 * ((turn - 1 - age) % MEMORY)), fill(block, 0.0)
        for i in range(size):
            yq += s[size + i] * q[i]
        factor = factors[MEMORY + age] - factors[age] * yq
        for i in range(size):
            q[i] += where(weight[i] > 0.0, factor * s[i], 0.0)
