"""States that fall out of the range of doubles.

Such a state is set to 0, which is below its true value, and the draw is flagged. Solved again with `held` set,
the state stays at the edge of the range, which is above its true value. If the results agree, it did not matter.
"""

from odesweep.kernels.jit.block import Block, evaluate, scratch
from odesweep.kernels.jit.lanes import Mask, Rows, any_of, compiled, rarely, where
from odesweep.kernels.loops.floors import HELD_FLOOR, LONGEST_CHAIN
from odesweep.kernels.status import EDGE

# No state that is resolved falls from here to the edge between two reviews.
NEAR_THE_EDGE = 1e-190


@compiled
def near_the_edge(block: Block, y: Rows) -> Mask:
    near = block.loaded & False
    for i in range(block.states):
        near |= (y[i] != 0.0) & (abs(y[i]) < NEAR_THE_EDGE)
    return near & (block.atol == 0.0)


@compiled
def catch(block: Block, mask: Mask) -> None:
    """After an accepted step."""
    rarely()
    changed, y, f = mask & False, scratch(block, "states"), scratch(block, "states")
    for i in range(block.states):
        before, size = abs(block.y0[i]), abs(block.y1[i])
        low = mask & (size < EDGE) & (block.floors[i] <= HELD_FLOOR * EDGE)
        held = where(size < before, where(block.y0[i] < 0.0, -block.held, block.held), block.y1[i])
        y[i] = where(low, where(block.held > 0.0, held, 0.0), block.y1[i])
        changed |= low & (size < before)
    block.underflowed |= changed
    # A state that is fed would only shoot up again, at every step. It waits until its source is lost too.
    unsure = changed
    for _ in range(LONGEST_CHAIN if any_of(changed) else 0):
        evaluate(block, "rates", block.t1, y, f)
        unsure = mask & False
        for i in range(block.states):
            fed = changed & (y[i] == 0.0) & (block.y1[i] != 0.0) & (f[i] * where(block.y1[i] < 0.0, -1.0, 1.0) > 0.0)
            y[i], unsure = where(fed, block.y1[i], y[i]), unsure | fed
        if not any_of(unsure):
            break
    changed &= ~unsure
    for i in range(block.states if any_of(changed) else 0):
        block.y1[i], block.f1[i] = where(changed, y[i], block.y1[i]), where(changed, f[i], block.f1[i])
