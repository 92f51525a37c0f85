"""The exact transpose of a Taylor step. It needs no recurrences of its own: it is the series of the pullback."""

from odesweep.kernels.jit.block import Block, evaluate, scratch
from odesweep.kernels.jit.lanes import Rows, compiled, rows_from, where


@compiled
def pull_step(block: Block, record: Rows) -> None:
    """See `codegen.taylor_loops.transposed_loops` for what the routine reads and gives."""
    reads, out = scratch(block, "series_reads"), scratch(block, "series_rows")
    n, order, h = block.states, block.series_order, record[1] - record[0]
    for i in range(n):
        term = block.adjoint[i]
        for back in range(order - 1):
            out[(order - 2 - back) * 3 * n + 2 * n + i] = term
            term *= h
        reads[i], reads[n + i], reads[2 * n + i] = record[2 + i], term * (h / order), term
    evaluate(block, "series pullback", record[0], reads, out)
    pulled, moves = rows_from(out, (order - 1) * 3 * n + n), h > 0.0
    for i in range(n):
        block.adjoint[i] = where(moves, pulled[i], block.adjoint[i])
    for j in range(n, block.pullback_rows):
        block.adjoint[j] += where(moves, pulled[j], 0.0)
