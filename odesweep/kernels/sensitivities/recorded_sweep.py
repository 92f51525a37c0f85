"""The exact transpose of each step on a recorded mesh, from the last to the first.

Lanes with fewer steps than their neighbours wait at their end, with steps of no length.
"""

from odesweep.kernels.jit.block import first_block, scratch
from odesweep.kernels.jit.lanes import Pointer, compiled, gather, is_set, larger, smaller, where
from odesweep.kernels.loops.adjoint import finish, over_jump, over_switch, seed
from odesweep.kernels.loops.lane_refill import Batch, load


@compiled
def recorded_sweep(
    memory: Pointer,
    table: Pointer,
    count: int,
    draws: int,
    varied: Pointer,
    varied_count: int,
    columns: Pointer,
    mesh: Pointer,
    plane: int,
    rows: Pointer,
    results: Pointer,
    cancelled: Pointer,
) -> None:
    """`mesh` has planes of times, of actions, and of each state. Each draw has its place in them in `rows`."""
    batch = Batch(draws, varied, varied_count, columns, mesh, 0, mesh, 0, results)
    block = first_block(memory, table)
    record, later, taken, n = scratch(block, "tape_rows"), scratch(block, "states"), 0, block.states
    while taken < draws and not is_set(cancelled):
        begin, taken, most = taken, load(block, batch, taken), 0
        for draw in range(begin, taken):
            most = max(most, int(mesh[int(rows[draw])]))
        first = gather(rows, 0, larger(block.draw, 0.0))
        steps = gather(mesh, 0, first)
        for i in range(n):
            block.y0[i] = record[2 + i] = gather(mesh, (2 + i) * plane + 1, first + steps)
        record[0] = gather(mesh, 1, first + steps)
        seed(block, batch)
        for back in range(most):
            place = first + smaller(steps, most - 1 - back)
            record[1], record[0] = record[0], gather(mesh, 1, place)
            for i in range(n):
                later[i], record[2 + i] = record[2 + i], gather(mesh, (2 + i) * plane + 1, place)
            if block.jumps:
                record[2 + n] = where(place < first + steps, gather(mesh, plane + 1, place), 0.0)
            over_jump(block, record)
            if block.sides:
                over_switch(block, record, later)
            block.stepper.pull_step(block, record)
        finish(block, batch)
