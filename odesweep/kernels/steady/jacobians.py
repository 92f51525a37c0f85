"""One Jacobian for each draw, dense or sparse, behind the same few operations. The draws are the last axis."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats
from odesweep.kernels.steady.small_matrices import Flags, balanced, fastest, growth, product, resolve, rounded, spectrum
from odesweep.kernels.symbolic.elimination import eliminated

Solver = Callable[[Floats], Floats]  # for a right-hand side by row and draw, or by row, column and draw
Complex = NDArray[np.complex128]

# The most entries of a matrix that are written out at a time.
MOST_WRITTEN_OUT = 2**22


class Dense:
    def __init__(self, values: Floats) -> None:
        self.values = values

    def of(self, draws: Any) -> "Dense":
        return Dense(self.values[..., draws])

    def dense(self) -> Floats:
        return self.values

    def rows(self, draw: int) -> Iterator[Floats]:
        return iter(self.values[..., draw])

    def fastest(self) -> Floats:
        return fastest(self.values)

    def terms(self, sizes: Floats) -> Floats:
        """|J| |sizes|"""
        return product(abs(self.values), abs(sizes))

    def solver(self, shift: Floats, transposed: bool = False) -> Solver:
        """For (shift - J) x = b, or its transpose. x is NaN where that is singular."""
        return lambda sides: resolve(shift, self.values.transpose(1, 0, 2) if transposed else self.values, sides)

    def repeated_solver(self, shift: Floats) -> Solver:
        """For the transpose, where it is solved many times."""
        identity = np.repeat(np.eye(len(self.values))[..., None], len(shift), 2)
        return partial(product, self.solver(shift, True)(identity))

    def spectrum(self, kept: Flags) -> Complex:
        """Of these rows and columns."""
        return spectrum(self.values[np.ix_(kept, kept)])

    def is_stable(self, kept: Flags) -> Flags:
        return growth(self.spectrum(kept)) <= 0


class Pattern:
    """The entries that all draws share, by rows. After the `shape` come the rows and columns of the border."""

    def __init__(self, entries: Sequence[Sequence[int]], shape: tuple[int, int]) -> None:
        from scipy.sparse import csr_array

        self.entries, self.shape, self.border = entries, shape, len(entries) - shape[0]
        self.ends = np.cumsum([0, *map(len, entries)])
        self.columns = np.array([j for row in entries for j in row], np.intp)
        self.rows = np.repeat(np.arange(len(entries)), np.diff(self.ends))
        count = len(self.columns)
        self.adder = csr_array((np.ones(count), np.arange(count), self.ends), (len(entries), count))
        depths = list[int]()  # a node of the border reads only earlier ones
        for row in entries[shape[0] :]:
            depths.append(1 + max((depths[j - shape[1]] for j in row if j >= shape[1]), default=0))
        self.depth = max(depths, default=0)

    @cached_property
    def order(self) -> NDArray[np.intp]:
        """Of the pivots. Finding it for each matrix would take longer than factorising."""
        plan = eliminated(self.entries)
        return np.array(plan.pivots + plan.core) if plan else np.arange(len(self.entries))


class Sparse:
    """See `symbolic.sparse_jacobian` for the border."""

    def __init__(self, pattern: Pattern, values: Floats) -> None:
        self.pattern, self.values = pattern, values

    def of(self, draws: Any) -> Self:
        return type(self)(self.pattern, self.values[:, draws])

    def bordered(self, draw: int) -> Any:
        from scipy.sparse import csr_array

        own = self.pattern
        shape = len(own.entries), own.shape[1] + own.border
        return csr_array((self.values[:, draw], own.columns, own.ends), shape, copy=True)

    def written_out(self, draw: int) -> Iterator[tuple[int, Any]]:
        """Some rows at a time, without the border, each time with the number of the first."""
        (m, n), whole = self.pattern.shape, self.bordered(draw)
        slopes = direct = whole[m:, :n]
        for _ in range(1, self.pattern.depth):
            slopes = direct + whole[m:, n:] @ slopes
        size = max(1, MOST_WRITTEN_OUT // n)
        for first in range(0, m, size):
            rows = whole[first : min(first + size, m)]
            yield first, rows[:, :n] + rows[:, n:] @ slopes

    def rows(self, draw: int) -> Iterator[Floats]:
        return (row for _, rows in self.written_out(draw) for row in rows.toarray())

    def matrix(self, draw: int) -> Any:
        from scipy.sparse import vstack

        return vstack([rows for _, rows in self.written_out(draw)], "csr")

    def dense(self) -> Floats:
        result = np.empty((*self.pattern.shape, self.values.shape[1]))
        for draw in range(self.values.shape[1]):
            result[..., draw] = self.matrix(draw).toarray()
        return result

    def fastest(self) -> Floats:
        own = self.pattern
        rate = abs(self.values[(own.rows == own.columns) & (own.rows < own.shape[0])]).max(0, initial=0)
        return np.where(rate > 0, rate, 1.0)

    def terms(self, sizes: Floats) -> Floats:
        own, magnitudes = self.pattern, abs(self.values)
        sizes = np.vstack([abs(sizes), np.zeros((own.border, sizes.shape[1]))])
        for _ in range(1 + own.depth):
            sums = own.adder @ (magnitudes * sizes[own.columns])
            sizes[own.shape[1] :] = sums[own.shape[0] :]
        return sums[: own.shape[0]]

    def solver(self, shift: Floats, transposed: bool = False) -> Solver:
        own, n = self.pattern, self.pattern.shape[0]
        place, every = np.argsort(own.order), np.arange(len(own.entries))
        where = place[np.append(own.rows, every)], place[np.append(own.columns, every)]
        factors = [
            Factors(np.append(-self.values[:, draw], np.where(every < n, each, 1.0)), where)
            for draw, each in enumerate(shift)
        ]

        def solve(sides: Floats) -> Floats:
            padded = np.zeros((len(every), *sides.shape[1:]))
            padded[place[:n]] = sides
            for draw, each in enumerate(factors):
                padded[..., draw] = each.solve(padded[..., draw], transposed)
            return padded[place[:n]]

        return solve

    def repeated_solver(self, shift: Floats) -> Solver:
        return self.solver(shift, True)

    def spectrum(self, kept: Flags) -> Complex:
        """By groups, as `small_matrices.spectrum` does."""
        from scipy.sparse.csgraph import connected_components

        values = np.full((np.count_nonzero(kept), self.values.shape[1]), np.nan, complex)
        for draw in np.flatnonzero(np.isfinite(self.values).all(0)):
            matrix = self.matrix(int(draw))[kept][:, kept]
            matrix.eliminate_zeros()
            groups = connected_components(matrix, connection="strong")[1]
            order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
            matrix = matrix[order][:, order]
            values[:, draw] = matrix.diagonal()
            for end, size in zip(np.cumsum(sizes)[sizes > 1], sizes[sizes > 1], strict=True):
                part = slice(end - size, end)
                values[part, draw] = np.linalg.eigvals(balanced(matrix[part, part].toarray()))
        return rounded(values)

    def is_stable(self, kept: Flags) -> Flags:
        """A matrix with no negative entry off its diagonal is stable if a steady inflow leaves all states positive."""
        own, stable = self.pattern, np.zeros(self.values.shape[1], bool)
        if kept.all() and len(some := np.flatnonzero((self.values[own.rows != own.columns] >= 0).all(0))):
            stable[some] = (self.of(some).solver(np.zeros(len(some)))(np.ones((len(kept), len(some)))) > 0).all(0)
        stable[~stable] = growth(self.of(~stable).spectrum(kept)) <= 0
        return stable


Jacobians = Dense | Sparse


class Factors:
    """Of the matrix that has these values at these places.

    The pivots are taken in order from the diagonal, so that the factors stay sparse.
    """

    def __init__(self, values: Floats, where: tuple[Any, Any]) -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        self._matrix, self._factors = csc_array((values, where)), None
        if np.isfinite(values).all():
            with suppress(RuntimeError):  # it is singular
                self._factors = splu(self._matrix, "NATURAL", 0.0, options={"SymmetricMode": True})

    def solve(self, sides: Floats, transposed: bool) -> Floats:
        """NaN if it is singular. A second pass makes up for any poor pivot."""
        if self._factors is None:
            return np.full(sides.shape, np.nan)
        x = self._factors.solve(sides, way := "T" if transposed else "N")
        return x + self._factors.solve(sides - (self._matrix.T if transposed else self._matrix) @ x, way)

    def has_positive_pivots(self) -> bool:
        return self._factors is not None and bool((self._factors.U.diagonal() > 0).all())
