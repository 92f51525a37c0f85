"""Keeps a step from passing over a window in a state, such as 4 < x < 4.02.

The error test resolves a jump or a kink only if the step's two ends lie on different sides of it. So
a step may cross one threshold, and must be shortened if it crosses more, or may have crossed and come back.
"""

from odesweep.kernels.block import Block, evaluate, fill, scratch
from odesweep.kernels.lanes import Mask, compiled, larger, smaller, where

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
