"""Switches that depend on a state: no step passes over a window such as 4 < x < 4.02, and sensitivities jump there.

The error test resolves a jump or a kink only if the step's two ends lie on different sides of it. So
a step may cross one threshold, and must be shortened if it crosses more, or may have crossed and come back.
"""

from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import Lanes, Mask, Rows, any_of, compiled, larger, rarely, rows_from, smaller, where

# A movement below this share of the tolerance is noise, or a window too narrow to resolve.
NEGLIGIBLE = 0.1


@compiled
def overstepped(block: Block) -> Mask:
    """See `switches.thresholds` for the four rows that each threshold has."""
    before, after = scratch(block, "threshold_rows"), scratch(block, "threshold_rows")
    evaluate(block, "thresholds", block.t0, block.y0, before)
    evaluate(block, "thresholds", block.t1, block.y1, after)
    crossed = fill(block, 0.0)
    for j in range(0, block.threshold_rows, 4):
        sides, near, far = abs(after[j] - before[j]), before[j + 1], after[j + 1]
        reach = (block.t1 - block.t0) * larger(abs(before[j + 2]), abs(after[j + 2]))
        turns_back = (near * before[j + 2] < 0.0) & (far * after[j + 2] > 0.0) & (smaller(abs(near), abs(far)) < reach)
        moves = larger(reach, abs(far - near)) > block.atol + NEGLIGIBLE * block.rtol * after[j + 3]
        crossed += where(moves, where((sides == 0.0) & turns_back, 2.0, sides), 0.0)
    return crossed > 1.0


@compiled
def crossed(block: Block, t: Lanes, y: Rows, later: Lanes, y_later: Rows, reads: Rows) -> Mask:
    """Whether a side differs at the later point. `reads` gets the earlier states and the later sides."""
    before, after = scratch(block, "sides"), rows_from(reads, block.states)
    evaluate(block, "sides", t, y, before)
    evaluate(block, "sides", later, y_later, after)
    changed = block.loaded & False
    for k in range(block.sides):
        changed |= before[k] != after[k]
    for i in range(block.states):
        reads[i] = y[i]
    return changed


@compiled
def reset(block: Block, mask: Mask, t: Lanes, y: Rows, later: Lanes) -> None:
    """Change y1, which holds at the later time, for each switch since the earlier point."""
    rarely()
    reads, rows = scratch(block, "reset_reads"), scratch(block, "states")
    mask &= crossed(block, t, y, later, block.y1, reads)
    if any_of(mask):
        evaluate(block, "resets", t, reads, rows)
        for i in range(block.states):
            block.y1[i] += where(mask, rows[i], 0.0)
        evaluate(block, "rates", later, block.y1, rows)
        for i in range(block.states):
            block.f1[i] = where(mask, rows[i], block.f1[i])
