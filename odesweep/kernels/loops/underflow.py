"""States that fall out of the range of doubles.

Such a state is set to 0, which is below its true value, and the draw is flagged. Solved again with `held` set,
the state stays at the edge of the range, which is above its true value. If the results agree, it did not matter.
"""

from odesweep.kernels.jit.block import Block, evaluate, scratch
from odesweep.kernels.jit.lanes import Mask, Rows, any_of, compiled, larger, rarely, where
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
    changed, f = mask & False, scratch(block, "states")
    for i in range(block.states):
        before, size = abs(block.y0[i]), abs(block.y1[i])
        lost = mask & (size < EDGE) & (size < before) & (block.floors[i] <= EDGE)
        block.y1[i] = where(lost, where(block.y0[i] < 0.0, -block.held, block.held), block.y1[i])
        # Putting a state back at every step must not hold the steps down.
        block.noise[i] = where(lost, larger(block.held, block.noise[i]), block.noise[i])
        block.floors[i] = larger(block.noise[i], block.floors[i])
        changed |= lost
    if any_of(changed):
        block.underflowed |= changed
        evaluate(block, "rates", block.t1, block.y1, f)
        for i in range(block.states):
            block.f1[i] = where(changed, f[i], block.f1[i])
