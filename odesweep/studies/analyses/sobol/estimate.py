"""Sobol indices by the estimators that SALib uses (Saltelli et al., Comput. Phys. Commun. 181, 2010), as sums.

The intervals are by the delta method. They agree with SALib's bootstrap, which takes ten times as long as solving.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from odesweep.engine.columns.column import Column
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.indices import monte_carlo
from odesweep.studies.analyses.indices.estimator import Indices

_TINY = np.finfo(float).tiny


class Sample:
    """One output's values, as SALib separates and scales them: the rows of A, of each AB, of any BA, and of B."""

    def __init__(self, y: Column, count: int, runs: int, confidence: float) -> None:
        self._rows = y.apply(_separated, y.mean, y.sd, runs, unit=runs)
        self._count, self._confidence, samples = count, confidence, len(self._rows)
        sums = self._rows.sum(_first_sums, count)
        self._mean, extremes = sums[0, 0] / (2 * samples), np.sqrt(sums[1:, 1] / np.maximum(sums[1:, 0], _TINY))
        # The size of the values that make up their mean square: of all, and of what each factor changes.
        self._extreme, self._extremes = extremes[0], extremes[1:]

    def indices(self) -> Indices:
        extremes = np.append(self._extreme * self._extremes, self._extremes**2 / 2)
        value, reach = self._shares(_single_terms, self._count, extremes).reshape(2, 2, -1)
        return {"S1": (value[0], reach[0]), "ST": (value[1], reach[1])}

    def pairs(self, j: int) -> Floats:
        """The second-order index of this factor with each later one, and its reach."""
        return self._shares(_pair_terms, (self._count, j), self._extremes[j] * self._extremes[j + 1 :])

    def _shares(self, function: Callable[[Floats, Any], Floats], argument: Any, extreme: Floats) -> Floats:
        """The mean of some terms over the variance, and the half-width of its interval.

        A term is `extreme` where two rare runs meet in one sample. A few such may be due, and none have come.
        """
        terms, samples = self._rows.apply(_with_squares, function, argument, self._mean), len(self._rows)
        *means, variance = terms.sum(np.sum, -1) / samples
        if not variance:  # a rare event that only the crossed rows met
            return np.array([np.zeros(len(means)), np.ones(len(means))])
        second, third = terms.sum(_moments, shares := np.array(means) / variance) / samples
        with np.errstate(all="ignore"):
            sd = np.sqrt(second * samples / (samples - 1))
            seen = monte_carlo.reach_of(samples, sd, (third / second**1.5) ** 2, self._confidence)
        return np.array([shares, np.hypot(seen, -np.log1p(-self._confidence) * extreme / samples) / variance])


def _separated(y: Floats, mean: float, sd: float, runs: int) -> Floats:
    return np.ascontiguousarray(((y - mean) / sd).reshape(-1, runs).T)


def _first_sums(rows: Floats, count: int) -> Floats:
    """That of A and B. Then the second and fourth powers of all values, and of what each factor changes."""
    squares, changes = rows * rows, (rows[1 : 1 + count] - rows[0]) ** 2
    own = [[rows[[0, -1]].sum(), 0], [squares.sum(), (squares * squares).sum()]]
    return np.vstack([own, np.column_stack([changes.sum(1), (changes * changes).sum(1)])])


def _with_squares(rows: Floats, function: Callable[[Floats, Any], Floats], argument: Any, mean: float) -> Floats:
    return np.vstack([function(rows, argument), ((rows[0] - mean) ** 2 + (rows[-1] - mean) ** 2) / 2])


def _single_terms(rows: Floats, count: int) -> Floats:
    changes = rows[1 : 1 + count] - rows[0]
    return np.vstack([rows[-1] * changes, changes**2 / 2])


def _pair_terms(rows: Floats, which: tuple[int, int]) -> Floats:
    (count, j), a, b = which, rows[0], rows[-1]
    later = rows[2 + j : 1 + count]
    return rows[1 + count + j] * later - a * b - b * (rows[1 + j] + later - 2 * a)


def _moments(terms: Floats, shares: Floats) -> Floats:
    """Of each sample's influence on each share, whose mean is 0."""
    influence = terms[:-1] - shares[:, None] * terms[-1]
    squares = influence * influence
    return np.array([squares.sum(1), (squares * influence).sum(1)])
