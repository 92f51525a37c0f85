"""Factorises shift - J in a block's `matrix`, and solves with it. See `codegen.linear_systems`.

There is no pivoting, which would differ between lanes. A step with a poor pivot is refused, and a shorter one makes
the diagonal dominant.
"""

from odesweep.kernels.jit.block import Block, evaluate, evaluate_with, fill, scratch
from odesweep.kernels.jit.lanes import Lanes, Mask, Rows, compiled, larger, rows_from

# A pivot below this share of the shift magnifies rounding errors by as much.
POOR_PIVOT = 1e-5


@compiled
def factorise(block: Block, shift: Lanes) -> None:
    point, n, size = scratch(block, "jacobian_reads"), block.states, block.core
    for i in range(n):
        point[i] = block.y0[i]
    point[n] = shift
    evaluate(block, "jacobian", block.t0, point, block.matrix)
    core = rows_from(block.matrix, block.core_row)
    for i in range(size * size):
        core[i] = 0.0
    evaluate(block, "factorise", block.t0, point, block.matrix)
    for k in range(size):
        column = rows_from(core, k * size)
        _eliminate(core, size, k, column)
        pivot = column[k] = 1.0 / column[k]
        for i in range(k + 1, size):
            column[i] *= pivot


@compiled
def _eliminate(core: Rows, size: int, count: int, x: Rows) -> None:
    """Apply the first columns of L. Four at a time, since storing x takes longer than the arithmetic."""
    for j in range(0, count - 3, 4):
        p, q = rows_from(core, j * size), rows_from(core, (j + 1) * size)
        r, s = rows_from(core, (j + 2) * size), rows_from(core, (j + 3) * size)
        a = x[j]
        b = x[j + 1] = x[j + 1] - p[j + 1] * a
        c = x[j + 2] = x[j + 2] - p[j + 2] * a - q[j + 2] * b
        d = x[j + 3] = x[j + 3] - p[j + 3] * a - q[j + 3] * b - r[j + 3] * c
        for i in range(j + 4, size):
            x[i] = x[i] - p[i] * a - q[i] * b - r[i] * c - s[i] * d
    for j in range(count - count % 4, count):
        a = x[j]
        for i in range(j + 1, size):
            x[i] -= core[j * size + i] * a


@compiled
def solve(block: Block, x: Rows) -> None:
    work, size = scratch(block, "unknowns"), block.core
    evaluate_with(block, "forward", block.t0, x, block.matrix, work)
    core, last = rows_from(block.matrix, block.core_row), rows_from(work, block.unknowns - size)
    _eliminate(core, size, size, last)
    for back in range(size):
        j = size - 1 - back
        a = last[j] = last[j] * core[j * size + j]
        for i in range(j):
            last[i] -= core[j * size + i] * a
    evaluate_with(block, "backward", block.t0, work, block.matrix, x)


@compiled
def is_poor(block: Block, shift: Lanes, reciprocals: Rows) -> Mask:
    """Also gives the reciprocal of each unknown's pivot."""
    evaluate(block, "pivots", block.t0, block.matrix, reciprocals)
    of_states = of_border = fill(block, 0.0)
    for i in range(block.states):
        of_states = larger(abs(reciprocals[i]), of_states)
    for i in range(block.states, block.unknowns):
        of_border = larger(abs(reciprocals[i]), of_border)
    return larger(shift * of_states, of_border) > 1 / POOR_PIVOT
