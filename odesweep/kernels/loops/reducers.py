"""What the solver notes after each step: values at given times, and negative compartments."""

import math

from odesweep.kernels.jit.block import Block, evaluate, evaluate_with, fill, scratch
from odesweep.kernels.jit.lanes import (
    Lanes,
    Mask,
    Rows,
    any_of,
    compiled,
    count_of,
    gather,
    in_lane,
    lane_numbers,
    larger,
    one_lane,
    rarely,
    read_run,
    scatter,
    smaller,
    where,
    write_run,
)
from odesweep.kernels.loops import peaks_and_crossings
from odesweep.kernels.loops.interpolant import expand, horner, interpolate
from odesweep.kernels.loops.lane_refill import Batch

# Around zero the error test lets a state stray by a few floors; this many cannot be the solver's doing.
CLEARLY_NEGATIVE = 1000.0


@compiled
def observe(block: Block, batch: Batch, accepted: Mask) -> None:
    peaks_and_crossings.follow(block, accepted)
    _take_samples(block, accepted)
    if block.kept and not block.recording and any_of(accepted & (block.next_kept <= _horizon(block))):
        _keep(block, batch, accepted & (block.next_kept <= _horizon(block)))
    if block.recording:
        _record(block, batch, accepted)


@compiled
def _horizon(block: Block) -> Lanes:
    return block.horizon if block.jumps else block.t1


@compiled
def record_jump(block: Block, batch: Batch, mask: Mask) -> None:
    """As a step of no length, with its action in the second value of `kept`."""
    row, fits = block.draw * batch.grid_size + block.column, mask & (block.column + 2.0 < batch.grid_size)
    scatter(batch.kept, 1, row, block.t0, fits)
    scatter(batch.kept, batch.kept_stride + 1, row, block.action, fits)
    block.column += where(mask, 1.0, 0.0)


@compiled
def record_values(block: Block, batch: Batch, mask: Mask, t: Lanes, y: Rows, ahead: int) -> None:
    """For the start of the coming interval, or of the one after it. They follow the times and the actions."""
    values, row = scratch(block, "kept"), block.draw * batch.grid_size + block.column
    evaluate(block, "kept", t, y, values)
    mask &= block.column + 2.0 < batch.grid_size
    for j in range(block.kept):
        scatter(batch.kept, (2 + j) * batch.kept_stride + 1 + ahead, row, values[j], mask)


@compiled
def _record(block: Block, batch: Batch, accepted: Mask) -> None:
    """A draw's row of `kept` gets its number of steps, and then their ends. The hop over a switch counts as one."""
    row, fits = block.draw * batch.grid_size, accepted & (block.column + 2.0 < batch.grid_size)
    scatter(batch.kept, 0, row, block.column + 1.0, accepted)
    scatter(batch.kept, 1, row + block.column, block.t0, fits)
    scatter(batch.kept, 2, row + block.column, block.t1, fits)
    if block.kept:
        record_values(block, batch, accepted, block.t0, block.y0, 0)
        if any_of(accepted & (block.t1 >= block.stop)):
            record_values(block, batch, accepted & (block.t1 >= block.stop), block.t1, block.y1, 1)
    block.column += where(accepted, where(block.t1 >= block.stop, fill(block, 2.0), 1.0), 0.0)


@compiled
def conclude(block: Block, mask: Mask) -> None:
    """Note the last step's end for the draws that have reached the end of time."""
    peaks_and_crossings.note(block, block.t1, block.after, mask)
    for i in range(block.states):
        block.found[i] = where(mask, block.y1[i], block.found[i])


@compiled
def _take_samples(block: Block, accepted: Mask) -> None:
    """Take each sample whose time has come, and strike that time out."""
    y, values = scratch(block, "states"), scratch(block, "samples")
    for j in range(block.samples):
        t = block.sample_times[j]
        due = accepted & (t <= _horizon(block))
        if any_of(due):
            t = larger(t, block.t0) if block.jumps else t
            expand(block)
            interpolate(block, t, y)
            evaluate(block, "samples", t, y, values)
            place = block.states + block.watch_rows + j
            block.found[place] = where(due, values[j], block.found[place])
            block.sample_times[j] = where(due, math.inf, block.sample_times[j])


@compiled
def _keep(block: Block, batch: Batch, due: Mask) -> None:
    rarely()
    expand(block)
    column, poisoned = block.column, block.poison
    for lane in range(block.width):
        if in_lane(due, lane):
            following, poison = _keep_one(block, batch, lane)
            mine = lane_numbers(block) == lane
            column = where(mine, following, column)
            poisoned = where(mine & any_of(poison != 0.0), math.nan, poisoned)
    block.column, block.poison, block.next_kept = column, poisoned, gather(batch.grid, 0, column)


@compiled
def _keep_one(block: Block, batch: Batch, lane: int) -> tuple[int, Lanes]:
    """Write one draw's values at the grid times that its step reaches. Gives the next column, and NaN if any is.

    Here the lanes hold consecutive times, which are neighbours in memory. What is written past the step's
    end is overwritten by the next step.
    """
    y, values, constants = scratch(block, "states"), scratch(block, "kept"), scratch(block, "kept_constants")
    for i in range(block.kept_constants):
        constants[i] = one_lane(block.constants, lane)[i]
    y0, polynomial = one_lane(block.y0, lane), one_lane(block.polynomial, lane)
    t0, t1, pace = in_lane(block.t0, lane), in_lane(_horizon(block), lane), in_lane(block.pace, lane)
    row, column = int(in_lane(block.draw, lane)) * batch.grid_size, int(in_lane(block.column, lane))
    poison = fill(block, 0.0)
    while batch.grid[column] <= t1:
        t = read_run(batch.grid, column, block)
        horner(block, y0, polynomial, (larger(t - t0, 0.0) if block.jumps else t - t0) * pace, y)
        evaluate_with(block, "kept", t, y, constants, values)
        total = poison
        for j in range(block.kept):
            total += 0.0 * values[j]
        if column + block.width <= batch.grid_size:
            for j in range(block.kept):
                write_run(batch.kept, j * batch.kept_stride + row + column, values[j])
        else:  # the next draw's row begins here
            for j in range(block.kept):
                scatter(batch.kept, j * batch.kept_stride + row + column, lane_numbers(block), values[j], t <= t1)
        poison = where(t <= t1, total, poison)
        column += count_of(t <= t1)
    return column, poison


@compiled
def note_negative_jump(block: Block, mask: Mask, before: Rows) -> None:
    for i in range(block.compartments):
        allowed = CLEARLY_NEGATIVE * block.floors[i] + block.rtol * abs(before[i])
        clearly = block.y0[i] < smaller(before[i], 0.0) - allowed
        block.negative = where(mask & clearly & (block.negative < 0.0), i, block.negative)


@compiled
def note_negative(block: Block, accepted: Mask) -> None:
    lowest = fill(block, 0.0)
    for i in range(block.compartments):
        lowest = smaller(lowest, block.y1[i])
    if any_of(lowest < -CLEARLY_NEGATIVE * block.atol):
        for i in range(block.compartments):
            clearly = block.y1[i] < -(CLEARLY_NEGATIVE * block.floors[i] + block.rtol * abs(block.y0[i]))
            # A switch can leave a state a rounding error below zero, and its floor is gone later.
            clearly &= (block.y1[i] < block.y0[i]) | (block.t0 == block.start)
            block.negative = where(accepted & clearly & (block.negative < 0.0), i, block.negative)
