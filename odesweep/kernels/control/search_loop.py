"""The loop of a search for optimal controls, on one block."""

import math

from odesweep.kernels.control import descent, passes
from odesweep.kernels.control.search_memory import CLASSIC, COST, DESCENT, PASSES, RESIDUAL
from odesweep.kernels.jit.block import first_block
from odesweep.kernels.jit.lanes import Pointer, any_of, as_rows, compiled, is_set, rows_from
from odesweep.kernels.loops.lane_refill import Batch, load


@compiled
def search_loop(
    memory: Pointer,
    table: Pointer,
    count: int,
    draws: int,
    varied: Pointer,
    varied_count: int,
    columns: Pointer,
    slots: Pointer,
    intervals: int,
    nodes: Pointer,
    mesh: Pointer,
    most_steps: int,
    tape: Pointer,
    room: int,
    trial: Pointer,
    found: Pointer,
    work: Pointer,
    history: Pointer,
    duties: int,
    first_turn: int,
    turns: int,
    cancelled: Pointer,
) -> None:
    """With passes alone, or descent alone, the caller can sum what is found over many draws in between."""
    block = first_block(memory, table)
    if not any_of(block.loaded):
        load(block, Batch(draws, varied, varied_count, columns, found, 0, found, 0, found), 0)
    size, u, results = intervals * block.controls, as_rows(trial, block), as_rows(found, block)
    search = as_rows(work, block)
    track = passes.Track(slots, intervals, as_rows(nodes, block), mesh, most_steps, as_rows(tape, block), room)
    for turn in range(first_turn, first_turn + turns):
        if is_set(cancelled) or not any_of(block.running):
            return
        if duties & PASSES:
            cost = results[2 * size] = passes.cost(block, track, u)
            passes.slopes(block, track, u, cost < math.inf, results, rows_from(results, size))
        if duties & DESCENT:
            descent.judge(block, search, size, u, results, turn, (duties & CLASSIC) != 0)
            noted = rows_from(as_rows(history, block), 2 * turn)
            noted[0], noted[1] = search[COST], search[RESIDUAL]
            if duties & CLASSIC:
                descent.averaged(block, search, size, u)
            elif any_of(block.running):
                descent.quasi_newton(block, search, size, u, turn)
