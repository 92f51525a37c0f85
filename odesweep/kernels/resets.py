"""Makes states jump where a switch is crossed, as sensitivities do: see `sensitivities.saltation`."""

from odesweep.kernels.block import Block, evaluate, scratch
from odesweep.kernels.lanes import Lanes, Mask, Rows, any_of, compiled, rarely, rows_from, where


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
def apply(block: Block, mask: Mask, t: Lanes, y: Rows, later: Lanes) -> None:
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
