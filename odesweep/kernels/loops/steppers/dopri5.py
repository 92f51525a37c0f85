"""Dormand and Prince's pair: order 5 with an error estimate of order 4.

Six new stages a step, and an interpolant of order 4. It suits large models and those with kinks.
"""

from odesweep.kernels.jit.block import Block, evaluate, fill, nth, scratch
from odesweep.kernels.jit.lanes import Lanes, compiled, rows_from, worse
from odesweep.kernels.loops import interpolant
from odesweep.kernels.loops.steppers.tableaus import DOPRI_ERROR, DOPRI_QUARTIC, DOPRI_TIMES, DOPRI_WEIGHTS

PARTS = 2
respond, middle = interpolant.over_step, interpolant.middle

A2, A3, A4, A5, A6, RESULT = DOPRI_WEIGHTS
# At equal tolerance the sum of many steps' errors is then like that of the Taylor method.
STRICTNESS = 4.0


@compiled
def attempt(first: Block, count: int) -> None:
    _stage(first, count, A2)
    _stage(first, count, A3)
    _stage(first, count, A4)
    _stage(first, count, A5)
    _stage(first, count, A6)
    for b in range(count):
        block = nth(first, b)
        h = block.t1 - block.t0
        for i in range(block.states):
            block.y1[i] = block.y0[i] + h * _weighed(block, RESULT, 6, i)
        evaluate(block, "rates", block.t1, block.y1, block.f1)
    for b in range(count):
        block = nth(first, b)
        worst = fill(block, 0.0)
        for i in range(block.states):
            worst = worse(
                worst, interpolant.share(block, i, _weighed(block, DOPRI_ERROR, 6, i) + DOPRI_ERROR[6] * block.f1[i])
            )
        block.error = STRICTNESS * (block.t1 - block.t0) * worst
        if block.rough:  # across a jump the estimate can be a hundred times too small
            block.error = worse(block.error, interpolant.probe(block))


@compiled
def _weighed(block: Block, weights: tuple[float, ...], count: int, i: int) -> Lanes:
    total = weights[0] * block.f0[i]
    for j in range(1, count):
        if weights[j] != 0.0:
            total += weights[j] * block.stages[(j - 1) * block.states + i]
    return total


@compiled
def _stage(first: Block, count: int, weights: tuple[float, ...]) -> None:
    y, stage = scratch(first, "states"), len(weights) - 1
    for b in range(count):
        block = nth(first, b)
        h = block.t1 - block.t0
        for i in range(block.states):
            y[i] = block.y0[i] + h * _weighed(block, weights, len(weights), i)
        # t0 + h may round past t1, and so past a switch.
        t = block.t1 if DOPRI_TIMES[stage] == 1.0 else block.t0 + DOPRI_TIMES[stage] * h
        evaluate(block, "rates", t, y, rows_from(block.stages, stage * block.states))


@compiled
def expand(block: Block) -> None:
    h, n = interpolant.across_step(block), block.states
    for i in range(n):
        rise, leaving, arriving = block.y1[i] - block.y0[i], h * block.f0[i], h * block.f1[i]
        quartic = h * _weighed(block, DOPRI_QUARTIC, 6, i) + DOPRI_QUARTIC[6] * arriving
        block.polynomial[i] = leaving
        block.polynomial[n + i] = 3.0 * rise - 2.0 * leaving - arriving + quartic
        block.polynomial[2 * n + i] = leaving + arriving - 2.0 * (rise + quartic)
        block.polynomial[3 * n + i] = quartic
