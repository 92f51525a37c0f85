"""Linear algebra for many small matrices at once. The draws are the last axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats

Flags = NDArray[np.bool_]

# An eigenvalue or a pivot below this share of the fastest rate is zero but for rounding.
NEUTRAL = 1e-11


def product(matrix: Floats, columns: Floats) -> Floats:
    """Summed in a fixed order, so that a draw's bits do not depend on how many are beside it."""
    total = np.zeros((len(matrix), *columns.shape[1:]))
    for j, column in enumerate(columns):
        total += (matrix[:, j, None] if columns.ndim == 3 else matrix[:, j]) * column
    return total


def fastest(jacobian: Floats) -> Floats:
    """A rate that sets the scale of time, whatever the units of the states."""
    rate = abs(np.diagonal(jacobian)).max(1, initial=0)
    return np.where(rate > 0, rate, 1.0)


def resolve(shift: Floats, jacobian: Floats, columns: Floats) -> Floats:
    """The solution of (shift - J) x = columns, and NaN where that is singular."""
    matrices = shift[:, None, None] * np.eye(len(jacobian)) - jacobian.transpose(2, 0, 1)
    result: Any
    sides = np.moveaxis(columns if columns.ndim == 3 else columns[:, None], 2, 0)
    try:
        result = np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        matrices[np.linalg.slogdet(matrices).sign == 0] = np.nan
        result = np.linalg.solve(matrices, sides)
    return np.moveaxis(result, 0, 2).reshape(columns.shape)


def eliminate(matrix: Floats, columns: Floats) -> Flags:
    """Solve in place, and say which matrices are non-singular M-matrices, given no positive entry off the diagonal.

    Those need no pivoting, and all their pivots are positive. LAPACK would take a call for each draw.
    """
    least, valid = NEUTRAL * abs(np.diagonal(matrix)).T, np.ones(matrix.shape[2], bool)
    for k in range(len(matrix)):
        valid &= matrix[k, k] > least[k]
        if len(below := k + 1 + np.flatnonzero(matrix[k + 1 :, k].any(1))):
            rows = slice(below[0], below[-1] + 1)
            factors = (matrix[rows, k] / matrix[k, k])[:, None]
            matrix[rows, k + 1 :] -= factors * matrix[k, k + 1 :]
            columns[rows] -= factors * columns[k]
    for k in reversed(range(len(matrix))):
        columns[k] /= matrix[k, k]
        if matrix[:k, k].any():
            columns[:k] -= matrix[:k, k, None] * columns[k]
    return valid


def spectrum(matrix: Floats) -> NDArray[np.complex128]:
    finite = np.isfinite(matrix).all((0, 1))
    values = np.full(matrix.shape[1:], np.nan, complex)
    values[:, finite] = np.linalg.eigvals(matrix[..., finite].transpose(2, 0, 1)).T
    return rounded(values)


def rounded(values: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Eigenvalues by falling real part. Those that are zero but for rounding are zero."""
    values[abs(values) < NEUTRAL * abs(values).max(0, initial=0)] = 0
    return 0 - np.sort(-values, axis=0)


def growth(eigenvalues: NDArray[np.complex128]) -> Floats:
    """The largest real part, but for the zeros that a conserved total gives. Zero if there are only those."""
    largest = np.where(eigenvalues == 0, -np.inf, eigenvalues.real).max(0, initial=-np.inf)
    return np.where(largest == -np.inf, 0.0, largest)
