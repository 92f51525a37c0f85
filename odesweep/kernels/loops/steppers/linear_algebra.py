"""Factorises shift - J in a block's `matrix`, and solves with it. `codegen.linear_systems` has the layout.

There is no pivoting, which would differ between lanes. A step with a poor pivot is refused, and a shorter one makes
the diagonal dominant.
"""

from odesweep.kernels.jit.block import Block, evaluate, fill, indices, scratch
from odesweep.kernels.jit.lanes import Lanes, Mask, Rows, apart, at, compiled, int64, larger, plain, rows_from
from odesweep.kernels.loops.steppers import dense_core

# A pivot below this share of the shift magnifies rounding errors by as much.
POOR_PIVOT = 1e-5


@compiled
def factorise(block: Block, t: Lanes, y: Rows, shift: Lanes) -> None:
    point, matrix, size = scratch(block, "jacobian_reads"), plain(block.matrix), block.core
    core, gaps = rows_from(matrix, block.core_row), indices(block, "fill")
    for i in range(block.states):
        point[i] = y[i]
    point[block.states] = shift
    for i in range(block.fill):
        at(matrix, gaps[i])[0] = 0.0
    for i in range(size * size):
        core[i] = 0.0
    evaluate(block, "jacobian", t, point, matrix)
    if not block.unrolled:
        _eliminate(block, matrix)


@compiled
def _eliminate(block: Block, matrix: Rows) -> None:
    """Each pivot's row stays in registers, up to four entries at a time, while its column goes by.

    Both are left divided by the pivot.
    """
    apart()
    pivots, lines, ends = indices(block, "pivots"), indices(block, "lines"), indices(block, "line ends")
    column, row, targets, turn = scratch(block, "unknowns"), scratch(block, "unknowns"), indices(block, "targets"), 0
    for k in range(block.pivots):
        first, middle = int64(ends[2 * k]), int64(ends[2 * k + 1])
        below, beside, j = middle - first, int64(ends[2 * k + 2]) - middle, 0
        pivot = at(matrix, pivots[k])[0] = 1.0 / at(matrix, pivots[k])[0]
        for i in range(below):
            column[i] = at(matrix, lines[first + i])[0] = at(matrix, lines[first + i])[0] * pivot
        for i in range(beside):
            row[i] = at(matrix, lines[middle + i])[0]
            at(matrix, lines[middle + i])[0] = row[i] * pivot
        while j + 4 <= beside:
            a, b, c, d = row[j], row[j + 1], row[j + 2], row[j + 3]
            for i in range(below):
                p, q = at(matrix, targets[turn]), at(matrix, targets[turn + 1])
                r, s, factor = at(matrix, targets[turn + 2]), at(matrix, targets[turn + 3]), column[i]
                p[0], q[0], r[0], s[0] = p[0] - factor * a, q[0] - factor * b, r[0] - factor * c, s[0] - factor * d
                turn += 4
            j += 4
        if j + 2 <= beside:
            a, b = row[j], row[j + 1]
            for i in range(below):
                p, q, factor = at(matrix, targets[turn]), at(matrix, targets[turn + 1]), column[i]
                p[0], q[0] = p[0] - factor * a, q[0] - factor * b
                turn += 2
            j += 2
        if j < beside:
            a = row[j]
            for i in range(below):
                at(matrix, targets[turn])[0] -= column[i] * a
                turn += 1
    core, inside = rows_from(matrix, block.core_row), indices(block, "core")
    dense_core.factorise(core, block.core)
    for k in range(block.core):
        at(matrix, inside[k])[0] = core[k * block.core + k]


@compiled
def solve(block: Block, x: Rows) -> None:
    """In place. x has `stage_size` rows: a value for each state, and room for the border."""
    if block.paired:
        _solve_with_changes(block, x)
    else:
        _solve(block, x, block.states)


@compiled
def _solve(block: Block, x: Rows, known: int) -> None:
    for i in range(known, block.unknowns):
        x[i] = 0.0
    if block.unrolled:
        evaluate(block, "solve", block.t0, block.matrix, x)
    else:
        _substitute(block, x, False)


@compiled
def _solve_with_changes(block: Block, x: Rows) -> None:
    """If W k = r, then W dk = dr - dW k."""
    apart()
    n, size = block.paired, block.unknowns
    work, moved, columns = scratch(block, "unknowns"), indices(block, "moved"), indices(block, "moved columns")
    own, slopes = scratch(block, "unknowns"), rows_from(block.matrix, block.drift_row + block.drifts)
    for i in range(n):
        own[i] = x[i]
    _solve(block, own, n)
    for i in range(n):
        x[i] = own[i]
    for part in range(block.directions):
        change, ends = rows_from(x, (1 + part) * n), part * size
        for i in range(size):
            total = change[i] if i < n else fill(block, 0.0)
            for k in range(int64(moved[ends + i]), int64(moved[ends + i + 1])):
                total -= slopes[k] * at(own, columns[k])[0]
            work[i] = total
        _solve(block, work, size)
        for i in range(n):
            change[i] = work[i]


@compiled
def solve_transposed(block: Block, x: Rows) -> None:
    for i in range(block.states, block.unknowns):
        x[i] = 0.0
    if block.unrolled:
        evaluate(block, "solve transposed", block.t0, block.matrix, x)
    else:
        _substitute(block, x, True)


@compiled
def _substitute(block: Block, x: Rows, transposed: bool) -> None:
    apart()
    pivots, inside, middle = indices(block, "pivots"), indices(block, "core"), block.lower_packets
    last, core = scratch(block, "core"), rows_from(plain(block.matrix), block.core_row)
    if transposed:
        _spread(block, middle, middle + block.upper_packets, x)
    else:
        _collect(block, 0, middle, x)
    for k in range(block.pivots):
        at(x, pivots[k])[0] *= at(block.matrix, pivots[k])[0]
    for k in range(block.core):
        last[k] = at(x, inside[k])[0]
    if transposed:
        dense_core.solve_transposed(core, block.core, last)
    else:
        dense_core.solve(core, block.core, last)
    for k in range(block.core):
        at(x, inside[k])[0] = last[k]
    if transposed:
        _spread(block, 0, middle, x)
    else:
        _collect(block, middle, middle + block.upper_packets, x)


@compiled
def _collect(block: Block, first: int, last: int, x: Rows) -> None:
    """Take the terms of these packets from their rows."""
    rows, factors = indices(block, "packets"), rows_from(block.matrix, block.unknowns)
    if block.abreast == 1:
        for k in range(first, last):
            at(x, rows[2 * k])[0] -= factors[k] * at(x, rows[2 * k + 1])[0]
    else:
        for k in range(first, last):
            a, b, c = at(x, rows[4 * k + 1])[0], at(x, rows[4 * k + 2])[0], at(x, rows[4 * k + 3])[0]
            own = at(x, rows[4 * k])
            own[0] = own[0] - factors[3 * k] * a - factors[3 * k + 1] * b - factors[3 * k + 2] * c


@compiled
def _spread(block: Block, first: int, last: int, x: Rows) -> None:
    """The transpose of that."""
    rows, factors = indices(block, "packets"), rows_from(block.matrix, block.unknowns)
    if block.abreast == 1:
        for k in range(last - 1, first - 1, -1):
            at(x, rows[2 * k + 1])[0] -= factors[k] * at(x, rows[2 * k])[0]
    else:
        for k in range(last - 1, first - 1, -1):
            a, b, c, own = at(x, rows[4 * k + 1]), at(x, rows[4 * k + 2]), at(x, rows[4 * k + 3]), at(x, rows[4 * k])[0]
            a[0] -= factors[3 * k] * own
            b[0] -= factors[3 * k + 1] * own
            c[0] -= factors[3 * k + 2] * own


@compiled
def is_poor(block: Block, shift: Lanes) -> Mask:
    of_states = of_border = fill(block, 0.0)
    n = block.paired if block.paired else block.states
    for i in range(n):
        of_states = larger(abs(block.matrix[i]), of_states)
    for i in range(n, block.unknowns):
        of_border = larger(abs(block.matrix[i]), of_border)
    return larger(shift * of_states, of_border) > 1 / POOR_PIVOT
