"""How draws enter lanes, and how their results leave."""

import math
from typing import NamedTuple

from odesweep.kernels.jit.block import Block, evaluate, scratch
from odesweep.kernels.jit.lanes import Pointer, compiled, gather, in_lane, lane_numbers, rarely, scatter, smaller, where
from odesweep.kernels.loops import floors, jumps, underflow
from odesweep.kernels.status import UNDERFLOWED, Status

UNDEFINED_OUTPUT = float(Status.UNDEFINED_OUTPUT)
ENDLESS_EVENTS, BAD_EVENT = float(Status.ENDLESS_EVENTS), float(Status.BAD_EVENT)


class Batch(NamedTuple):
    draws: int
    varied: Pointer  # which inputs differ between draws
    varied_count: int
    columns: Pointer  # their values: input, draw
    grid: Pointer  # the times to keep, then a register's worth of infinity
    grid_size: int
    kept: Pointer  # value, draw, time
    kept_stride: int  # between values
    results: Pointer  # a row each for status, steps, retries and negative compartment, then the outputs


@compiled
def unload(block: Block, batch: Batch) -> None:
    """Write the results of the draws that have ended."""
    rarely()
    ended = block.loaded & ~block.running
    found, outputs = scratch(block, "found_count"), scratch(block, "outputs")
    for i in range(block.found_count):
        found[i] = block.found[i]
    for j in range(block.states, block.states + block.peak_rows, 2):
        found[j + 1] += 0.0 * found[j]  # a peak that is not finite has no time
    evaluate(block, "outputs", block.end, found, outputs)
    status = where((block.status == 0.0) & (block.poison != 0.0), UNDEFINED_OUTPUT, block.status)
    status += where(block.underflowed & (block.status == 0.0), UNDERFLOWED, 0.0)
    scatter(batch.results, 0, block.draw, status, ended)
    scatter(batch.results, batch.draws, block.draw, block.attempts - block.retries, ended)
    scatter(batch.results, 2 * batch.draws, block.draw, block.retries, ended)
    by_event = (block.status == ENDLESS_EVENTS) | (block.status == BAD_EVENT)
    scatter(batch.results, 3 * batch.draws, block.draw, where(by_event, block.culprit, block.negative), ended)
    for j in range(block.outputs):
        scatter(batch.results, (4 + j) * batch.draws, block.draw, outputs[j], ended)
    block.loaded = block.running


@compiled
def load(block: Block, batch: Batch, taken: int) -> int:
    """Start the next draws in the empty lanes. Gives the number of draws taken so far."""
    rarely()
    first = taken
    for lane in range(block.width):
        if taken < batch.draws and not in_lane(block.loaded, lane):
            block.draw = where(lane_numbers(block) == lane, taken, block.draw)
            taken += 1
    new = ~block.loaded & (block.draw >= first) & (block.draw < taken)
    # The running lanes get the inputs and constants that they already had.
    for j in range(batch.varied_count):
        block.inputs[batch.varied[j]] = gather(batch.columns, j * batch.draws, where(block.draw < 0.0, 0.0, block.draw))
    evaluate(block, "constants", block.start, block.inputs, block.constants)
    evaluate(block, "initial", block.start, block.inputs, block.y1)
    for i in range(block.states):
        block.y0[i] = where(new, block.y1[i], block.y0[i])
    floors.reset(block, new)
    if block.jumps or block.discrete:
        jumps.reset(block, new)
    block.sinking = (block.sinking & ~new) | (new & underflow.near_the_edge(block, block.y0))
    times = scratch(block, "samples")
    evaluate(block, "sample_times", block.start, block.inputs, times)
    for j in range(block.samples):
        t = where(times[j] >= block.start, times[j], math.inf)
        block.sample_times[j] = where(new, t, block.sample_times[j])
    for i in range(block.states, block.found_count):
        j = i - block.states
        nothing = -math.inf if j < block.peak_rows else math.inf if j < block.watch_rows else math.nan
        block.found[i] = where(new, nothing, block.found[i])
    for j in range(block.peak_rows):
        block.rivals[j] = where(new, -math.inf, block.rivals[j])
    block.t0 = where(new, block.start, block.t0)
    block.wanted = where(new, block.first_step, block.wanted)
    block.stop = where(new, block.end, block.stop)
    block.column = where(new, 0.0, block.column)
    block.next_kept = where(new, batch.grid[0], block.next_kept)
    block.poison = where(new, 0.0, block.poison)
    block.reviewed = where(new, block.start, block.reviewed)
    block.review = where(new, smaller(block.first_review, block.most_steps), block.review)
    block.status = where(new, 0.0, block.status)
    block.attempts = where(new, 0.0, block.attempts)
    block.retries = where(new, 0.0, block.retries)
    block.negative = where(new, -1.0, block.negative)
    block.streak = where(new, 0.0, block.streak)
    block.next_care = where(new, 0.0, block.next_care)
    block.forced = where(new, 0.0, block.forced)
    block.underflowed &= ~new
    block.stretched, block.change = where(new, 0.0, block.stretched), where(new, 0.0, block.change)
    block.fresh |= new
    block.loaded = block.running = block.running | new
    return taken
