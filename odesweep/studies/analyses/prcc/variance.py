"""The sampling variance of PRCC, with no assumption on the residuals.

It is the variance of each draw's influence on Fisher's z of the coefficient. A draw acts through its own residuals,
and by moving the ranks of the others. With r the coefficient, s^2 = 1 - r^2, e the parameter's residual and u the
whole regression's, both standardised, the first part is s e u + r (e^2 - u^2) / 2.
"""

from typing import NamedTuple

import numpy as np

from odesweep.engine.columns.ranks import Ranks
from odesweep.kernels.arrays import Floats

PAIRS = 8192


class Inflation(NamedTuple):
    """For each parameter."""

    factor: Floats  # the variance, over what it would be with normal residuals
    kurtosis: Floats  # of the influences, which says how well that is known
    ranking: float = 0  # the share of the residual variance that only comes from ranking a finite sample


class _Above:
    """Sums values over the draws that rank above each draw, and half over those that tie with it."""

    def __init__(self, ranks: Floats | Ranks) -> None:
        self._order = np.argsort(ranks, kind="stable")
        self._ends = [np.searchsorted(ranks[self._order], ranks, side) for side in ("left", "right")]

    def __call__(self, values: Floats) -> Floats:
        """The draws are the last axis, and the values have mean zero."""
        sums = np.zeros((*values.shape[:-1], len(self._order) + 1))
        np.cumsum(values[..., self._order], -1, out=sums[..., 1:])
        return (sums[..., self._ends[0]] + sums[..., self._ends[1]]) * (-0.5 / len(self._order))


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
        self._above = [_Above(row) for row in self._x]
        self._pairs = np.random.default_rng(0).integers(len(rows), size=(2, PAIRS))
        self._signs = np.sign(self._x[:, self._pairs[0]] - self._x[:, self._pairs[1]]) * self._spans[:, None]
        self._own = np.array([above(e) for above, e in zip(self._above, self._e, strict=True)]) * self._spans[:, None]

    def residuals(self, ranks: Ranks, length: float, slopes: Floats) -> Floats:
        return _centred(ranks * (np.sqrt(self._draws) / length) - slopes @ self._x)

    def inflation(self, ranks: Ranks, length: float, slopes: Floats, prcc: Floats) -> Inflation:
        """`slopes` are those of the standardised regression of the output's ranks, whose norm is `length`."""
        u, e, r = self.residuals(ranks, length, slopes), self._e, prcc[:, None]
        size, s = np.sqrt(np.mean(u**2)), np.sqrt(1 - r**2)
        u, by_x, by_y = u / size, -slopes / size, self._unit / length / size
        moved, output = np.array([above(u) for above in self._above]), _Above(ranks)
        influence = s * e * u + r * (e**2 - u**2) / 2
        influence += ((s * self._weights - r * by_x) * self._spans) @ moved + by_y * output(s * e - r * u)
        # A parameter's residual has no trend in another parameter, so only its own ranks count here.
        influence += (r * np.diag(self._weights)[:, None] + s * by_x[:, None]) * self._own
        squares = _centred(influence) ** 2
        # A rank is a mean of comparisons with the other draws, and so has the variance of a mean.
        compared = (by_x @ self._signs + by_y * np.sign(np.subtract(*ranks[self._pairs], dtype=float))) / 2
        ranking = max(np.mean(compared**2) - 1, 0) / self._draws
        return Inflation(squares.mean(1), (squares**2).mean(1) / squares.mean(1) ** 2, ranking)


def _centred(values: Floats) -> Floats:
    return values - values.mean(-1, keepdims=True)
