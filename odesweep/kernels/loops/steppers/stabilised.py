"""Longer Taylor steps where stability holds them down: see `codegen.stabilised_weights`.

The weights are tried on the series as it is, so a trial that fails costs no step.
"""

from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import (
    Lanes,
    Mask,
    Rows,
    any_of,
    apart,
    compiled,
    larger,
    plain,
    rarely,
    rough_exp2,
    rough_log2,
    smaller,
    where,
    worse,
)

# From this share of the stable step on, what is left of the fastest decay is about as small as the tolerance.
HELD = 0.8
# Shares of the tolerance: what a weighted step may err by, and what the next aims at. A plain step errs far less
# than its test allows, and these keep the two alike.
ALLOWED, AIM = 0.7, 0.2
FIRST_STRETCH, MOST_SHRINK, MOST_GROWTH = 1.2, 0.75, 1.3
# The last two terms of a decay point in opposite directions, by at least this much.
ALTERNATING = 0.5


@compiled
def lengthened(block: Block, h: Lanes, last: Lanes, before: Lanes, scales: Rows) -> Lanes:
    """A step no shorter than the plain one, h. `last` and `before` are the sizes of the last two coefficients."""
    held = (block.degree * last * h > HELD * block.stability * before) & block.running
    # Any series looks held now and then, so a trial waits for the second step in a row.
    stretched, block.weighted = block.stretched, held & False
    waiting = block.parked & (block.jumps != 0)  # whether a lane waits depends on its neighbours
    held &= ~waiting
    block.stretched = where(held, FIRST_STRETCH * h, where(waiting, stretched, 0.0))
    held &= (stretched > 0.0) & (block.t0 + h < block.t1)
    if any_of(held):
        h = _tried(block, held, h, larger(stretched, h), last, before, scales)
    return h


@compiled
def _tried(block: Block, held: Mask, h: Lanes, longer: Lanes, last: Lanes, before: Lanes, scales: Rows) -> Lanes:
    n, count, rate = block.states, block.weighted_terms, block.degree * last / before
    longer = smaller(smaller(longer, block.reach / rate), (block.t1 - block.t0) * (1.0 + 1e-12))
    weights, bounds = plain(block.weights), scratch(block, "weighted_terms")
    if any_of(held & ~((weights[2 * count] < longer * rate) & (longer * rate <= weights[2 * count + 1]))):
        _choose(block, longer * rate)
    first, power = (block.degree - count) * n, longer
    for _ in range(block.degree - count):
        power *= longer
    for k in range(count):
        bounds[k] = weights[count + k] * power
        power *= longer
    worst = turn = fill(block, 0.0)
    for i in range(n):
        total = block.polynomial[first + i] * bounds[0]
        for k in range(1, count):
            total += block.polynomial[first + k * n + i] * bounds[k]
        worst = worse(worst, abs(total * scales[i]))
        a, b = block.polynomial[(block.degree - 1) * n + i], block.polynomial[(block.degree - 2) * n + i]
        turn += (a * scales[i]) * (b * scales[i])
    held &= turn < -ALTERNATING * last * before
    growth = smaller(larger(rough_exp2(rough_log2(worst * (1 / AIM)) * (-1 / block.degree)), MOST_SHRINK), MOST_GROWTH)
    block.stretched = where(held, longer * growth, block.stretched)
    block.weighted = held & (worst <= ALLOWED) & (longer >= h)
    return where(block.weighted, longer, h)


@compiled
def _choose(block: Block, z: Lanes) -> None:
    rarely()
    evaluate(block, "weights", z, block.y0, block.weights)


@compiled
def weighted_sum(block: Block, y: Rows) -> None:
    """The states at t1. Each weight enters as its ratio to the one before, which costs Horner's rule nothing."""
    n, order, count, h = block.states, block.degree, block.weighted_terms, block.t1 - block.t0
    steps = scratch(block, "weighted_terms")
    for k in range(count):
        steps[k] = where(block.weighted, h * block.weights[k], h)
    for i in range(n):
        total = block.polynomial[(order - 1) * n + i]
        for back in range(1, order):
            total = total * (steps[count - back] if back <= count else h) + block.polynomial[(order - 1 - back) * n + i]
        y[i] = total * h + block.y0[i]


@compiled
def apply(block: Block) -> None:
    """Make the polynomial that of the weighted step."""
    apart()
    n, count, weight = block.states, block.weighted_terms, fill(block, 1.0)
    for k in range(count):
        weight = where(block.weighted, weight * block.weights[k], 1.0)
        for i in range((block.degree - count + k) * n, (block.degree - count + k + 1) * n):
            block.polynomial[i] *= weight
    block.weighted &= False
