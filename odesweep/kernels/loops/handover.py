"""A draw that turns stiff goes on with the stiff method from where it is.

What it needs is kept below its results: the time, the states, the discrete states, and the block's `carried` rows.
"""

from odesweep.kernels.jit.block import Block
from odesweep.kernels.jit.lanes import Mask, compiled, gather, larger, rarely, scatter, where
from odesweep.kernels.loops import jumps
from odesweep.kernels.loops.lane_refill import Batch


@compiled
def save(block: Block, batch: Batch, mask: Mask) -> None:
    """For lanes that go on from t1."""
    rarely()
    n, first = block.states, 5 + block.outputs
    scatter(batch.results, (first - 1) * batch.draws, block.draw, block.t1, mask)
    for i in range(n):
        scatter(batch.results, (first + i) * batch.draws, block.draw, block.y1[i], mask)
    for j in range(block.discrete):
        scatter(batch.results, (first + n + j) * batch.draws, block.draw, block.inputs[j], mask)
    for j in range(block.carried_rows):
        scatter(batch.results, (first + n + block.discrete + j) * batch.draws, block.draw, block.carried[j], mask)


@compiled
def restore(block: Block, batch: Batch, new: Mask) -> None:
    """For draws that have just been loaded. One that starts afresh has NaN for its time."""
    rarely()
    n, first, draw = block.states, 5 + block.outputs, larger(block.draw, 0.0)
    t = gather(batch.results, (first - 1) * batch.draws, draw)
    new &= t == t
    block.t0 = where(new, t, block.t0)
    for i in range(n):
        block.y0[i] = where(new, gather(batch.results, (first + i) * batch.draws, draw), block.y0[i])
    for j in range(block.discrete):
        block.inputs[j] = where(new, gather(batch.results, (first + n + j) * batch.draws, draw), block.inputs[j])
    for j in range(block.carried_rows):
        saved = gather(batch.results, (first + n + block.discrete + j) * batch.draws, draw)
        block.carried[j] = where(new, saved, block.carried[j])
    if block.discrete:
        jumps.update_constants(block)
