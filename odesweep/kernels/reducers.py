"""What the solver notes after each step: peaks, values at given times, and negative compartments."""

import math

from odesweep.kernels.block import Block, evaluate, fill, scratch
from odesweep.kernels.job import Job
from odesweep.kernels.lanes import (
    Lanes,
    Mask,
    Rows,
    any_of,
    compiled,
    gather,
    larger,
    rarely,
    scatter,
    smaller,
    where,
)
from odesweep.kernels.rk4 import interpolate

# A crest is placed to this share of its step. Halving gets there in 30 turns, a secant in about 4.
CREST_TOLERANCE = 1e-9
CREST_TURNS = 64

# Around zero the error test lets a state stray by a few atol; this many cannot be the solver's doing.
CLEARLY_NEGATIVE = 1000.0


@compiled
def observe(block: Block, job: Job, accepted: Mask) -> None:
    _follow_peaks(block, accepted)
    _take_samples(block, accepted)
    if block.kept:
        _keep(block, job, accepted)


@compiled
def conclude(block: Block, mask: Mask) -> None:
    """Note the last step's end for the draws that have reached the end of time."""
    note_peaks(block, block.t1, block.after, mask)
    for i in range(block.states):
        block.found[i] = where(mask, block.y1[i], block.found[i])


@compiled
def note_peaks(block: Block, t: Lanes, watched: Rows, mask: Mask) -> None:
    """`watched` holds the value and slope of each expression at time t. A NaN stays for good."""
    for j in range(0, block.peak_rows, 2):
        value, place = watched[j], block.states + j
        better = mask & ((value > block.found[place]) | (value != value))
        block.found[place] = where(better, value, block.found[place])
        block.found[place + 1] = where(better, t, block.found[place + 1])


@compiled
def _follow_peaks(block: Block, accepted: Mask) -> None:
    evaluate(block, "peaks", block.t1, block.y1, block.after)
    # A smooth expression can peak only where its slope changes sign, or at the start or the end.
    notable = accepted if block.peak_rows and (block.timed or block.rough) else accepted & False
    for j in range(1, block.peak_rows, 2):
        notable |= accepted & ~(block.before[j] * block.after[j] > 0.0)
    if any_of(notable):
        _look_for_crests(block, notable)


@compiled
def _look_for_crests(block: Block, mask: Mask) -> None:
    rarely()
    before, after = block.before, block.after
    for j in range(0, block.peak_rows, 2):
        rise = (block.t1 - block.t0) * larger(before[j + 1], -after[j + 1])
        too_low = larger(before[j], after[j]) + rise < block.found[block.states + j]
        turns = mask & ~(before[j + 1] < 0.0) & (after[j + 1] < 0.0) & ~too_low
        if any_of(turns):
            _find_crest(block, j, turns)
    note_peaks(block, block.t1, after, mask)


@compiled
def _find_crest(block: Block, j: int, mask: Mask) -> None:
    """Find where the true slope along the interpolant is zero, by the Illinois method.

    The top of the interpolant itself would place the peak with one order less than the method has.
    """
    y, watched = scratch(block, "states"), scratch(block, "peak_rows")
    left, right, rising, falling = block.t0, block.t1, block.before[j + 1], block.after[j + 1]
    tolerance = CREST_TOLERANCE * (right - left)
    t, side, searching = left, fill(block, 0.0), mask
    for _ in range(CREST_TURNS):
        guess = left + (right - left) * rising / (rising - falling)
        guess = where((guess > left) & (guess <= right), guess, 0.5 * (left + right))
        moved = abs(guess - t)
        t = where(searching, guess, t)
        interpolate(block, t, y)
        evaluate(block, "peaks", t, y, watched)
        slope = watched[j + 1]
        searching &= (moved > tolerance) & (slope != 0.0)
        if not any_of(searching):
            break
        up = slope > 0.0
        left, rising = where(up, t, left), where(up, slope, where(side < 0.0, 0.5 * rising, rising))
        right, falling = where(up, right, t), where(up, where(side > 0.0, 0.5 * falling, falling), slope)
        side = where(up, 1.0, -1.0)
    note_peaks(block, t, watched, mask)


@compiled
def _take_samples(block: Block, accepted: Mask) -> None:
    """Take each sample whose time has come, and strike that time out."""
    y, values = scratch(block, "states"), scratch(block, "samples")
    for j in range(block.samples):
        t = block.sample_times[j]
        due = accepted & (t <= block.t1)
        if any_of(due):
            interpolate(block, t, y)
            evaluate(block, "samples", t, y, values)
            place = block.states + block.peak_rows + j
            block.found[place] = where(due, values[j], block.found[place])
            block.sample_times[j] = where(due, math.inf, t)


@compiled
def _keep(block: Block, job: Job, accepted: Mask) -> None:
    """Write the kept values for each grid time that the step reaches."""
    y, values = scratch(block, "states"), scratch(block, "kept")
    while True:
        t = gather(job.grid, 0, block.column)
        due = accepted & (t <= block.t1)
        if not any_of(due):
            return
        interpolate(block, t, y)
        evaluate(block, "kept", t, y, values)
        cell = block.draw * job.grid_size + block.column
        for j in range(block.kept):
            scatter(job.kept, j * job.draws * job.grid_size, cell, values[j], due)
        block.column += where(due, 1.0, 0.0)


@compiled
def note_negative(block: Block, accepted: Mask) -> None:
    lowest = fill(block, 0.0)
    for i in range(block.compartments):
        lowest = smaller(lowest, block.y1[i])
    if any_of(lowest < 0.0):
        for i in range(block.compartments):
            clearly = block.y1[i] < -(CLEARLY_NEGATIVE * block.atol + block.rtol * abs(block.y0[i]))
            block.negative = where(accepted & clearly & (block.negative < 0.0), i, block.negative)
