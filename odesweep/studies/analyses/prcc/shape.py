"""Finds the parameters in which an output clearly both rises and falls."""

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.columns.ranks import Ranks
from odesweep.kernels.arrays import Floats

# More draws than this add time and no power, since the turn must be large anyway.
_MOST_DRAWS = 50_000
_FEWEST_BINS, _MOST_BINS, _DRAWS_A_BIN = 3, 20, 20
# Both the rise and the fall must exceed this share of the ranks' standard deviation,
_CLEAR = 0.1
# after each bin's mean has been moved against them by this many standard errors.
_MARGIN = 3.0


def shape_rows(draws: int) -> NDArray[np.intp]:
    return np.arange(0, draws, -(-draws // _MOST_DRAWS))


class Shape:
    """Compares the output's mean rank between bins of each parameter, less the trend in the others.

    It is given the ranks at the `shape_rows` of all the draws.
    """

    def __init__(self, ranks: Ranks, draws: int) -> None:
        self._ranks = np.ascontiguousarray(ranks, np.float64)
        self._bin_count = min(self._ranks.shape[1] // _DRAWS_A_BIN, _MOST_BINS)
        self._bins = ((self._ranks + draws) * (self._bin_count / (2 * draws))).astype(np.intp)
        self._counts = [np.bincount(bins) for bins in self._bins]
        self._sums = [np.bincount(bins, x) for bins, x in zip(self._bins, self._ranks, strict=True)]

    def turning(self, output: Ranks, weights: Floats) -> NDArray[np.bool_]:
        """`weights` are the slopes of the regression of the output's ranks on the parameters'."""
        if self._bin_count < _FEWEST_BINS:
            return np.zeros(len(weights), bool)
        y = output.astype(np.float64)
        residual, clear = y - weights @ self._ranks, _CLEAR * y.std()
        return np.array([self._turns(j, residual, weight, clear) for j, weight in enumerate(weights)])

    def _turns(self, j: int, residual: Floats, weight: float, clear: float) -> bool:
        used = self._counts[j] >= _DRAWS_A_BIN / 2  # tied values can leave bins empty
        if used.sum() < _FEWEST_BINS:
            return False
        bins, counts = self._bins[j], self._counts[j][used]
        mean = (np.bincount(bins, residual) + weight * self._sums[j])[used] / counts
        if _turn(mean, mean) <= clear:  # the usual case, which margins could only confirm
            return False
        square = np.bincount(bins, np.square(residual + weight * self._ranks[j]))[used] / counts
        margin = _MARGIN * np.sqrt(np.maximum(square - mean**2, 0) / (counts - 1))
        return _turn(mean - margin, mean + margin) > clear


def _turn(low: Floats, high: Floats) -> float:
    """The smaller of the largest rise and the largest fall through these intervals."""
    return min((low - np.minimum.accumulate(high)).max(), (np.maximum.accumulate(low) - high).max())
