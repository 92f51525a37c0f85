"""LU without pivoting for a full matrix, stored by columns. The reciprocal of each pivot takes its place.

Four columns go at a time, since storing a sum takes longer than the arithmetic.
"""

from odesweep.kernels.jit.lanes import Lanes, Rows, compiled, rows_from


@compiled
def factorise(core: Rows, size: int) -> None:
    for k in range(size):
        column = rows_from(core, k * size)
        _forward(core, size, k, column)
        pivot = column[k] = 1.0 / column[k]
        for i in range(k + 1, size):
            column[i] *= pivot


@compiled
def _forward(core: Rows, size: int, count: int, x: Rows) -> None:
    """Apply the first columns of L."""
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
def solve(core: Rows, size: int, x: Rows) -> None:
    _forward(core, size, size, x)
    for j in range(size - 1, 2, -4):
        p, q = rows_from(core, j * size), rows_from(core, (j - 1) * size)
        r, s = rows_from(core, (j - 2) * size), rows_from(core, (j - 3) * size)
        a = x[j] = x[j] * p[j]
        b = x[j - 1] = (x[j - 1] - p[j - 1] * a) * q[j - 1]
        c = x[j - 2] = (x[j - 2] - p[j - 2] * a - q[j - 2] * b) * r[j - 2]
        d = x[j - 3] = (x[j - 3] - p[j - 3] * a - q[j - 3] * b - r[j - 3] * c) * s[j - 3]
        for i in range(j - 4, -1, -1):
            x[i] = x[i] - p[i] * a - q[i] * b - r[i] * c - s[i] * d
    for j in range(size % 4 - 1, -1, -1):
        a = x[j] = x[j] * core[j * size + j]
        for i in range(j):
            x[i] -= core[j * size + i] * a


@compiled
def solve_transposed(core: Rows, size: int, x: Rows) -> None:
    for j in range(size):
        x[j] = _less_dot(x[j], rows_from(core, j * size), x, j) * core[j * size + j]
    for j in range(size - 1, -1, -1):
        x[j] = _less_dot(x[j], rows_from(core, j * size + j + 1), rows_from(x, j + 1), size - 1 - j)


@compiled
def _less_dot(total: Lanes, a: Rows, b: Rows, count: int) -> Lanes:
    for i in range(0, count - 3, 4):
        total -= a[i] * b[i] + a[i + 1] * b[i + 1] + a[i + 2] * b[i + 2] + a[i + 3] * b[i + 3]
    for i in range(count - count % 4, count):
        total -= a[i] * b[i]
    return total
