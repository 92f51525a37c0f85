"""Finds the parameters in which an output clearly both rises and falls."""

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.launch import Floats
from odesweep.studies.prcc.ranks import Ranks

# More draws than this add time and no power, since the turn must be large anyway.
_MOST_DRAWS = 50_000
_FEWEST_BINS, _MOST_BINS, _DRAWS_A_BIN = 3, 20, 20
# Both the rise and the fall must exceed this share of the ranks' standard deviation,
_CLEAR = 0.1
# after each bin's mean has been moved against them by this many standard errors.
_MARGIN = 3.0


class Shape:
    """Compares the output's mean rank between bins of each parameter, less the trend in the others."""

    def __init__(self, ranks: Ranks) -> None:
        draws = ranks.shape[1]
        self._chosen = slice(None, None, -(-draws // _MOST_DRAWS))
        self._ranks = ranks[:, self._chosen].astype(np.float64)
        self._bin_count = min(self._ranks.shape[1] // _DRAWS_A_BIN, _MOST_BINS)
        self._bins = ((self._ranks + draws) * (self._bin_count / (2 * draws))).astype(np.intp)

    def turning(self, output: Ranks, weights: Floats) -> NDArray[np.bool_]:
        """`weights` are the slopes of the regression of the output's ranks on the parameters'."""
        if self._bin_count < _FEWEST_BINS:
            return np.zeros(len(weights), bool)
        y = output[self._chosen].astype(np.float64)
        residual, clear = y - weights @ self._ranks, _CLEAR * y.std()
        parts = zip(self._bins, self._ranks, weights, strict=True)
        return np.array([_turn(bins, residual + weight * x) > clear for bins, x, weight in parts])


def _turn(bins: NDArray[np.intp], y: Floats) -> float:
    """The smaller of the largest rise and the largest fall that chance does not explain."""
    counts = np.bincount(bins)
    used = counts >= _DRAWS_A_BIN / 2  # tied values can leave bins empty
    if used.sum() < _FEWEST_BINS:
        return 0.0
    mean, square = (np.bincount(bins, power)[used] / counts[used] for power in (y, y * y))
    margin = _MARGIN * np.sqrt(np.maximum(square - mean**2, 0) / (counts[used] - 1))
    low, high = mean - margin, mean + margin
    return min((low - np.minimum.accumulate(high)).max(), (np.maximum.accumulate(low) - high).max())
