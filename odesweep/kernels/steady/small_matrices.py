"""Linear algebra for many small matrices at once. The draws are the last axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats

Flags = NDArray[np.bool_]

# An eigenvalue or a pivot below this share of the fastest rate is zero but for rounding.
NEUTRAL = 1e-11
# LAPACK's spectral radius stands if it is proved to this share.
PROVED = 1e-9
FEWEST_BALANCED, MOST_BALANCINGS = 12, 12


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


def perron_root(matrix: Floats) -> Floats:
    """The spectral radius of finite matrices with no negative entry.

    LAPACK's can be far off, as for a chain of patches in which infection runs one way. But r - K is an M-matrix exactly
    if r is above the radius, and elimination tells that without cancellation.
    """
    radius, identity = abs(np.linalg.eigvals(matrix.transpose(2, 0, 1))).max(1), np.eye(len(matrix))[..., None]

    def is_above(r: Floats, draws: Any) -> Flags:
        return eliminate(r * identity - matrix[..., draws], np.empty((len(matrix), 0, len(r))))

    right = is_above(radius * (1 + PROVED), slice(None)) & ~is_above(radius * (1 - PROVED), slice(None))
    if len(wrong := np.flatnonzero(~right & (radius > 0))):
        high = 2 * product(abs(matrix[..., wrong]), np.ones((len(matrix), len(wrong)))).max(0)
        low = 1e-30 * high
        for _ in range(56):
            above = is_above(middle := np.sqrt(low) * np.sqrt(high), wrong)
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        radius[wrong] = high
    return radius


def spectrum(matrix: Floats) -> NDArray[np.complex128]:
    """The states fall into groups that feed each other, and each group has its own eigenvalues."""
    from scipy.sparse.csgraph import connected_components

    values, patterns = np.full(matrix.shape[1:], np.nan, complex), dict[bytes, list[int]]()
    present = np.ascontiguousarray(matrix.transpose(2, 0, 1) != 0)
    for draw in np.flatnonzero(np.isfinite(matrix).all((0, 1))).tolist() if len(matrix) else ():
        patterns.setdefault(present[draw].tobytes(), []).append(draw)
    for draws in map(np.array, patterns.values()):
        count, groups = connected_components(present[draws[0]], connection="strong")
        for group in (np.flatnonzero(groups == k) for k in range(count)):
            blocks = matrix[np.ix_(group, group, draws)].transpose(2, 0, 1)
            blocks = np.array(list(map(balanced, blocks))) if len(group) >= FEWEST_BALANCED else blocks
            values[np.ix_(group, draws)] = np.linalg.eigvals(blocks).T
    return rounded(values)


def balanced(matrix: Floats) -> Floats:
    """One group's matrix, with the states in the units that make it smallest.

    LAPACK scales one state at a time, which leaves a lopsided chain as it is, and its eigenvalues wrong. Newton's
    method scales all at once.
    """
    if len(matrix) < FEWEST_BALANCED:
        return matrix
    diagonal = np.diag(np.diagonal(matrix))
    rows, columns = np.nonzero(matrix - diagonal)
    entries, n = matrix[rows, columns], len(matrix)
    for _ in range(MOST_BALANCINGS):
        squares = np.zeros((n, n))
        squares[rows, columns] = (entries / abs(entries).max()) ** 2
        links, excess = squares + squares.T, squares.sum(1) - squares.sum(0)
        weights = links.sum(1) + 1e-300
        step = np.linalg.solve(np.diag(weights * (1 + 1e-9)) - links, excess) / 2
        change = step[columns] - step[rows]
        if abs(change).max() < 0.02:
            break
        trial = entries * np.exp(change / max(1.0, abs(change).max() / 2))
        if not np.linalg.norm(trial) < np.linalg.norm(entries):
            break
        entries = trial
    diagonal[rows, columns] = entries
    return diagonal


def rounded(values: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Eigenvalues by falling real part. Those that are zero but for rounding are zero."""
    values[abs(values) < NEUTRAL * abs(values).max(0, initial=0)] = 0
    return 0 - np.sort(-values, axis=0)


def growth(eigenvalues: NDArray[np.complex128]) -> Floats:
    """The largest real part, but for the zeros that a conserved total gives. Zero if there are only those."""
    largest = np.where(eigenvalues == 0, -np.inf, eigenvalues.real).max(0, initial=-np.inf)
    return np.where(largest == -np.inf, 0.0, largest)
