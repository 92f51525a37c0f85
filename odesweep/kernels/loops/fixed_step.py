"""Fixed-step RK4 with all lanes at the same time: twice as fast as `adaptive`, since nothing is decided.

It only marks the draws that may be in trouble, by a test stricter than that of `adaptive`: a step whose
error is too large, a state that is not finite, or a negative compartment. `adaptive` then redoes those.
"""

import math

from odesweep.kernels.jit.block import Block, evaluate, fill, first_block, moved_on, nth, scratch
from odesweep.kernels.jit.lanes import Lanes, Pointer, any_of, compiled, is_set, smaller, where
from odesweep.kernels.loops import floors, interpolant, reducers, step_limits, underflow
from odesweep.kernels.loops.adaptive import STRETCH, restart
from odesweep.kernels.loops.lane_refill import Batch, load, unload
from odesweep.kernels.loops.steppers import rk4
from odesweep.kernels.loops.stiffness import REVIEW_EVERY
from odesweep.kernels.status import HANDED_ON


@compiled
def fixed_step(
    memory: Pointer,
    table: Pointer,
    count: int,
    draws: int,
    varied: Pointer,
    varied_count: int,
    columns: Pointer,
    grid: Pointer,
    grid_size: int,
    kept: Pointer,
    kept_stride: int,
    results: Pointer,
    cancelled: Pointer,
) -> None:
    batch = Batch(draws, varied, varied_count, columns, grid, grid_size, kept, kept_stride, results)
    first = first_block(memory, table)
    start, end, dt = first.start, first.end, first.first_step
    taken, strictness = 0, 1.0 / (6.0 * first.rtol)
    while taken < draws:
        for b in range(count):
            block = nth(first, b)
            taken = load(block, batch, taken)
            restart(block, batch)
            block.error = fill(block, 0.0)  # here the least margin so far, in units of the state
        steps, last = 0, False
        t1 = start
        while not last:
            if is_set(cancelled):
                return
            if steps:
                first = moved_on(first)
            steps += 1
            t0, t1 = t1, start + steps * dt
            last = any_of(t0 + STRETCH * dt >= end)
            t1 = end if last else t1
            _step(first, count, batch, t1, t1 - t0, strictness, steps == 1)
            if steps % REVIEW_EVERY == 1:
                for b in range(count):
                    block = nth(first, b)
                    block.error = where(underflow.near_the_edge(block, block.y1), -math.inf, block.error)
        for b in range(count):
            _finish(nth(first, b), batch, steps)


@compiled
def _step(first: Block, count: int, batch: Batch, t1: Lanes, h: Lanes, strictness: Lanes, is_first: bool) -> None:
    for b in range(count):
        block = nth(first, b)
        block.t1 = t1
        rk4.middle_stage(block, h, block.f0, 0)
    for b in range(count):
        block = nth(first, b)
        rk4.middle_stage(block, h, block.stages, 1)
    for b in range(count):
        rk4.last_stage(nth(first, b), h)
    weight = h * strictness
    # The margin is also too small for every compartment that `adaptive` would call clearly negative.
    allowance = smaller(6.0 * strictness, reducers.CLEARLY_NEGATIVE)
    f = scratch(first, "states")
    for b in range(count):
        block = nth(first, b)
        evaluate(block, "rates", t1, block.y1, f)
        margin = block.error
        for i in range(block.states):
            size = block.y1[i] if i < block.compartments else abs(block.y1[i])
            size += allowance * block.floors[i]
            margin = smaller(size - weight * abs(f[i] - block.stages[2 * block.states + i]), margin)
            block.f1[i] = f[i]
        block.error = margin
        reducers.observe(block, batch, block.loaded)
    if is_first or first.clocked:
        for b in range(count):
            block = nth(first, b)
            block.error = where(interpolant.probe(block) <= 1.0, block.error, -math.inf)
    for b in range(count):
        block = nth(first, b)
        if block.feature_reads or block.roots:
            block.error = where(step_limits.applied(block, fill(block, 0.0)) <= 1.0, block.error, -math.inf)
        floors.withdraw(block, block.loaded)


@compiled
def _finish(block: Block, batch: Batch, steps: int) -> None:
    reducers.conclude(block, block.loaded)
    good = block.error >= 0.0
    for i in range(block.states):
        good &= abs(block.y1[i]) + abs(block.f1[i]) < math.inf
    block.status = where(good, block.status, HANDED_ON)
    block.attempts = fill(block, steps)
    block.running &= False
    unload(block, batch)
