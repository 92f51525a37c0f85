"""The sampling variance of PRCC, with no assumption on the residuals.

It is the variance of each draw's influence on Fisher's z of the coefficient. A draw acts through its own residuals,
and by moving the ranks of the others. With r the coefficient, s^2 = 1 - r^2, e the parameter's residual and u the
whole regression's, both standardised, the first part is s e u + r (e^2 - u^2) / 2.
"""

from typing import NamedTuple

import numpy as np

from odesweep.engine.columns.ranks import Ranks, ordering
from odesweep.kernels.arrays import Floats

PAIRS = 8192


class Inflation(NamedTuple):
    """For each parameter."""

    factor: Floats  # the variance, over what it would be with normal residuals
    kurtosis: Floats  # of the influences, which says how well that is known
    ranking: float = 0  # the share of the residual variance that only comes from ranking a finite sample


class _Above:
    """Sums values over the draws that rank above each draw, and half over those that tie with it."""

    def __init__(self, ranks: Ranks) -> None:
        self._order = ordering(ranks.astype(np.float64))
        in_order = ranks[self._order]
        new = np.r_[True, in_order[1:] != in_order[:-1]]
        self._edges = None if new.all() else np.flatnonzero(np.r_[new, True])  # of the groups of ties
        self._groups = np.empty_like(self._order)
        self._groups[self._order] = np.cumsum(new) - 1

    def __call__(self, values: Floats) -> Floats:
        """The values have mean zero."""
        sums = np.zeros(len(values) + 1)
        np.cumsum(values.take(self._order), out=sums[1:])
        sums = sums if self._edges is None else sums[self._edges]
        return ((sums[:-1] + sums[1:]) * (-0.5 / len(values))).take(self._groups)


class Influence:
    """Of the draws in `rows`, whose ranks it is given.

    `inverse` is that of the ranks' correlations, and `lengths` are their norms.
    """

    def __init__(self, ranks: Ranks, draws: int, lengths: Floats, inverse: Floats, rows: np.ndarray) -> None:
        self.rows, self._draws = rows, draws
        self._x = np.ascontiguousarray(ranks) * (np.sqrt(draws) / lengths[:, None])
        self._unit = 2 * draws**1.5  # over a column's norm: how far it moves, standardised, from lowest to highest
        self._spans = self._unit / lengths
        self._weights = inverse / np.sqrt(np.where(np.diag(inverse) > 0, np.diag(inverse), 1))[:, None]
        self._e = _centred(self._weights @ self._x)
        self._above = [_Above(row) for row in ranks]
        self._pairs = np.random.default_rng(0).integers(len(rows), size=(2, PAIRS))
        self._signs = np.sign(self._x[:, self._pairs[0]] - self._x[:, self._pairs[1]]) * self._spans[:, None]
        self._own = np.array([above(e) for above, e in zip(self._above, self._e, strict=True)]) * self._spans[:, None]

    def residuals(self, ranks: Ranks, length: float, slopes: Floats) -> Floats:
        return _centred(ranks * (np.sqrt(self._draws) / length) - slopes @ self._x)

    def inflation(self, ranks: Ranks, length: float, slopes: Floats, prcc: Floats) -> Inflation:
        """`slopes` are those of the standardised regression of the output's ranks, whose norm is `length`."""
        u, r = self.residuals(ranks, length, slopes), prcc[:, None]
        size, s = np.sqrt(np.mean(u**2)), np.sqrt(1 - r**2)
        u, by_x, by_y = u / size, -slopes / size, self._unit / length / size
        moved, output = np.empty_like(self._e), _Above(ranks)
        for row, above in zip(moved, self._above, strict=True):
            row[:] = above(u)
        influences = ((s * self._weights - r * by_x) * self._spans) @ moved
        common, moments = u**2 / 2 + by_y * output(u), np.empty((2, len(prcc)))
        # One parameter at a time, so that the arrays of a large sample stay in the cache.
        for j, (influence, e) in enumerate(zip(influences, self._e, strict=True)):
            influence += s[j] * (e * u + by_y * output(e)) + r[j] * (e**2 / 2 - common)
            # A parameter's residual has no trend in another parameter, so only its own ranks count here.
            influence += (r[j] * self._weights[j, j] + s[j] * by_x[j]) * self._own[j]
            squares = _centred(influence) ** 2
            moments[:, j] = squares.mean(), (squares**2).mean()
        # A rank is a mean of comparisons with the other draws, and so has the variance of a mean.
        compared = (by_x @ self._signs + by_y * np.sign(np.subtract(*ranks[self._pairs], dtype=float))) / 2
        ranking = max(np.mean(compared**2) - 1, 0) / self._draws
        return Inflation(moments[0], moments[1] / moments[0] ** 2, ranking)


def _centred(values: Floats) -> Floats:
    return values - values.mean(-1, keepdims=True)
