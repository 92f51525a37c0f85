"""The spectral radius of V⁻¹ F for one draw of a large model, with its vectors.

r V - F has a positive inverse exactly if r is above the radius. So each sparse factorisation tells on which side r is,
and from above, inverse iteration with it gives the next estimate.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats
from odesweep.kernels.steady.jacobians import Factors, Pattern, Sparse
from odesweep.kernels.steady.small_matrices import NEUTRAL

MOST_TRIALS, TURNS = 200, 3
# A trial lies this share of the way from the estimate to the upper bound.
CAUTION = 0.003
# The bounds end this near each other. The estimate between them is good to about the square.
BRACKET = 1e-9
# Vectors from two starts that differ by this much belong to two eigenvalues.
APART = 1e-4
OVERFLOWING = 1e250


class Radius(NamedTuple):
    r0: float
    longest_stay: float
    u: Floats  # u F = R0 u V, F x = R0 V x and u V x = 1. NaN unless R0 is a simple eigenvalue.
    x: Floats


@lru_cache(8)
def _places(both: Pattern) -> NDArray[np.intp]:
    """Of the unknowns among the pivots."""
    m, rows = both.shape[1], both.entries
    return np.argsort(Pattern([*(list({*rows[i], *rows[m + i]}) for i in range(m)), *rows[2 * m :]], (m, m)).order)


class Pencil:
    """`both` has a row of F for each of the infected, and then the rows of V."""

    def __init__(self, both: Sparse) -> None:
        self._both, self._place, self._size = both, _places(both.pattern), both.pattern.shape[1]

    def signs_hold(self, draw: int, rounding: float) -> bool:
        least_new, most_new, most_leaving, m = 0.0, 0.0, 0.0, self._size
        for first, rows in self._both.written_out(draw):
            part = rows.tocoo()
            new, i = part.row + first < m, part.row + first - m
            least_new, most_new = np.min(part.data[new], initial=least_new), np.max(part.data[new], initial=most_new)
            most_leaving = np.max(part.data[~new & (i != part.col)], initial=most_leaving)
        return bool(least_new >= -rounding * most_new and most_leaving <= rounding * most_new)

    def solver(self, draw: int, share: float) -> Callable[[Floats, bool], Floats]:
        """For V - share F."""
        return self._factorised(draw, share)[0]

    def _factorised(self, draw: int, share: float) -> tuple[Callable[[Floats, bool], Floats], Factors]:
        own, m, place = self._both.pattern, self._size, self._place
        weights, border = np.where(own.rows < m, -share, np.where(own.rows < 2 * m, 1, -1)), m + np.arange(own.border)
        rows, columns = (
            np.append(np.where(own.rows < m, own.rows, own.rows - m), border),
            np.append(own.columns, border),
        )
        values = np.append(weights * self._both.values[:, draw], np.ones(own.border))
        every = np.arange(len(place))
        factors = Factors(
            np.append(values, 0.0 * every), (place[np.append(rows, every)], place[np.append(columns, every)])
        )

        def solved(sides: Floats, transposed: bool = False) -> Floats:
            padded = np.zeros((len(place), *sides.shape[1:]))
            padded[place[:m]] = sides
            return factors.solve(padded, transposed)[place[:m]]

        return solved, factors

    def products(self, draw: int) -> tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]:
        """Functions that give F x over V x, and u F."""
        whole, m, depth = self._both.bordered(draw), self._size, self._both.pattern.depth

        def right(x: Floats) -> Floats:
            x = np.concatenate([x, np.zeros((whole.shape[1] - m, *x.shape[1:]))])
            for _ in range(1 + depth):
                x[m:] = (sums := whole @ x)[2 * m :]
            return sums[: 2 * m]

        def left(u: Floats) -> Floats:
            u = np.concatenate([u, np.zeros(whole.shape[0] - m)])
            for _ in range(1 + depth):
                u[2 * m :] = (sums := u @ whole)[m:]
            return sums[:m]

        return right, left

    def radius(self, draw: int) -> Radius:
        m, (right, left), ones = self._size, self.products(draw), np.ones(self._size)
        nothing = np.full(m, np.nan)
        stays = self.solver(draw, 0.0)(ones, False)
        if not ((stays > 0).all() and stays.max() * NEUTRAL * self._fastest(draw) < 1):
            return Radius(np.nan, np.nan, nothing, nothing)
        low, high = 0.0, 2 * right(stays)[:m].max()  # V stays is 1, so this is above Collatz's bound
        u, x, trial, estimate = ones, np.column_stack([stays, stays * (1 + np.arange(m) * 0.618 % 1)]), high, 0.0
        for _ in range(MOST_TRIALS if high > 0 else 0):
            solve, factors = self._factorised(draw, 1 / trial)
            if not np.isfinite(filled := solve(ones, False)).all() or filled.max() > OVERFLOWING:
                # Along a chain that runs one way it grows at each link. Only the pivots are left to tell.
                low, high = (low, trial) if factors.has_positive_pivots() else (trial, high)
                estimate = np.nan
            elif (filled > 0).all():
                high = trial
                for _ in range(TURNS):
                    u, x = solve(left(u), True), solve(right(x)[:m], False)
                    if not (u.any() and x.any()):  # every chain of infection ends
                        return Radius(0.0, stays.max(), nothing, nothing)
                    u, x = u / u.max(), x / x.max(0)
                new, leaving = right(x[:, 0]).reshape(2, m) @ u
                estimate = new / leaving
            else:
                low = trial
            if high - low <= 4 * BRACKET * high:
                simple = abs(x[:, 0] - x[:, 1]).max() < APART and low <= estimate <= high
                modes = (u / leaving, x[:, 0]) if simple else (nothing, nothing)
                return Radius(estimate if low <= estimate <= high else high, stays.max(), *modes)
            trial = estimate + max(CAUTION * (high - estimate), BRACKET * high)
            trial = estimate * (1 - BRACKET) if high - estimate <= 2 * BRACKET * high else trial
            trial = trial if low < trial < high else (low + high) / 2
        return Radius(0.0 if high == 0 else np.nan, stays.max(), nothing, nothing)

    def _fastest(self, draw: int) -> float:
        own = self._both.pattern
        return abs(self._both.values[own.rows - self._size == own.columns, draw]).max(initial=0)
