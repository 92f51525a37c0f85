"""Steinebach's Rodas5P, for stiff draws: order 5, L-stable, with the exact Jacobian.

Eight stages share one factorisation, the last stage is the error estimate, and the interpolant has
order 4.
"""

import numpy as np

from odesweep.kernels.jit.block import Block, evaluate, fill, nth, scratch
from odesweep.kernels.jit.lanes import Lanes, Rows, any_of, compiled, where, worse
from odesweep.kernels.loops import interpolant
from odesweep.kernels.loops.steppers import tableaus
from odesweep.kernels.loops.steppers.linear_algebra import factorise, is_poor, solve
from odesweep.kernels.loops.steppers.tableaus import RODAS_GAMMA, RODAS_INTERPOLANT

PARTS = 2
STAGES = 8
ARGUMENTS, COUPLING = (
    np.array([weight for row in table for weight in (*row, *[0.0] * (STAGES - len(row)))])
    for table in (tableaus.RODAS_ARGUMENTS, tableaus.RODAS_COUPLING)
)
TIMES, DRIFT = np.array(tableaus.RODAS_TIMES), np.array(tableaus.RODAS_DRIFT)
# How much larger the error can be between the two probes than at them.
BETWEEN_PROBES = 2.0
DAMPED = 1e3
# The error given to a step with a poor pivot, which about halves it.
SPOILT = 20.0


@compiled
def attempt(first: Block, count: int) -> None:
    for b in range(count):
        factorise(nth(first, b), _shift(nth(first, b)))
    for stage in range(STAGES):
        for b in range(count):
            _stage(nth(first, b), stage)
    for b in range(count):
        _finish(nth(first, b))


@compiled
def _length(block: Block) -> Lanes:
    """Of the step, but never zero, which it is at a switch that lies on the start or the end."""
    h = block.t1 - block.t0
    return where(h > 0.0, h, 1e-100)


@compiled
def _shift(block: Block) -> Lanes:
    return 1.0 / (RODAS_GAMMA * _length(block))


@compiled
def respond(block: Block, rates: Rows) -> None:
    solve(block, rates)
    for i in range(block.states):
        rates[i] *= 1 / RODAS_GAMMA


@compiled
def _stage(block: Block, stage: int) -> None:
    n, h = block.states, _length(block)
    y, x, coupled = scratch(block, "states"), scratch(block, "states"), scratch(block, "states")
    for i in range(n):
        y[i], x[i], coupled[i] = block.y0[i], block.f0[i], 0.0
    if stage:
        for j in range(stage):
            argument, coupling = ARGUMENTS[stage * STAGES + j], COUPLING[stage * STAGES + j]
            for i in range(n):
                y[i] += argument * block.stages[j * n + i]
                coupled[i] += coupling * block.stages[j * n + i]
        t = block.t1 if TIMES[stage] == 1.0 else block.t0 + TIMES[stage] * h
        evaluate(block, "rates", t, y, x)
    rate, drift = 1.0 / h, DRIFT[stage] * h
    for i in range(n):
        x[i] += rate * coupled[i]
        if block.timed:
            x[i] += drift * block.matrix[block.drift_row + i]
    solve(block, x)
    for i in range(n):
        block.stages[stage * n + i] = x[i]
    if stage == STAGES - 1:
        for i in range(n):
            block.y1[i] = y[i] + x[i]


@compiled
def _finish(block: Block) -> None:
    n, worst = block.states, fill(block, 0.0)
    evaluate(block, "rates", block.t1, block.y1, block.f1)
    for i in range(n):
        worst = worse(worst, interpolant.share(block, i, block.stages[(STAGES - 1) * n + i] + 0.0 * block.f1[i]))
    looked_into = block.running & ((block.next_kept < block.t1) | (block.rough + block.tracked_rows > 0))
    for j in range(block.samples):
        looked_into |= block.sample_times[j] < block.t1
    if (block.rough or block.kept or block.samples or block.tracked_rows) and any_of(looked_into):
        worst = where(looked_into, worse(worst, _error_inside(block)), worst)
    pivots = scratch(block, "unknowns")
    worst = where(is_poor(block, _shift(block), pivots), worse(worst, SPOILT), worst)
    if any_of(block.held > 0.0):
        # A step that is long for a state's growth damps it, unseen under its floor. The pivot is then negative.
        for i in range(n):
            damped = (pivots[i] < 0.0) & (block.y0[i] != 0.0) & (abs(block.y0[i]) < DAMPED * block.held)
            worst = where(damped, worse(worst, DAMPED), worst)
    block.error = where(block.t1 > block.t0, worst, 0.0)


@compiled
def _error_inside(block: Block) -> Lanes:
    # A stiff state is right at the end of a step however long, but need not be in between. Put through
    # the same matrix, the defect is the interpolant's error in the stiff states and the step's in the rest.
    expand(block)
    n, worst = block.states, fill(block, 0.0)
    misses, rate = scratch(block, "states"), 1.0 / _length(block)
    for probe in range(2):
        interpolant.defect(block, fill(block, abs(probe - interpolant.PROBE)), misses)
        solve(block, misses)
        for i in range(n):
            worst = worse(
                worst,
                interpolant.share(block, i, misses[i] * rate) * (1 / RODAS_GAMMA if block.rough else BETWEEN_PROBES),
            )
    return worst


@compiled
def _weighed(block: Block, weights: tuple[float, ...], i: int) -> Lanes:
    total = weights[0] * block.stages[i]
    for j in range(1, STAGES):
        total += weights[j] * block.stages[j * block.states + i]
    return total


@compiled
def expand(block: Block) -> None:
    n = block.states
    interpolant.across_step(block)
    for i in range(n):
        d1, d2 = _weighed(block, RODAS_INTERPOLANT[0], i), _weighed(block, RODAS_INTERPOLANT[1], i)
        d3 = _weighed(block, RODAS_INTERPOLANT[2], i)
        block.polynomial[i] = block.y1[i] - block.y0[i] + d1
        block.polynomial[n + i] = d2 - d1
        block.polynomial[2 * n + i] = d3 - d2
        block.polynomial[3 * n + i] = -d3
