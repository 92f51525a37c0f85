"""Costs, as -2 log likelihood. Arrays are by lane, series and row.

Each series has a `spread` in each lane, which is estimated beside the parameters: a variance, or a dispersion k.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

from odesweep.kernels.arrays import Floats

# A count of 0 is then possible but no other, and a start that predicts none still has a cost to descend.
LEAST_MEAN = 1e-9
DISPERSIONS, _PROBE = (1e-3, 1e6), 0.2


@dataclass(frozen=True)
class Normal:
    pooled: bool  # whether all series share one variance
    exact: int  # a series of this many values or fewer could be met exactly, and would then take all the weight
    precision: float  # of the predictions, relative; no residual counts as less

    def cost(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        return (self._squares(y, w, mean) / spread + np.count_nonzero(w, axis=-1) * np.log(spread)).sum(-1)

    def refitted(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        squares, counts = self._squares(y, w, mean), np.count_nonzero(w, axis=-1)
        shared = squares.sum(-1, keepdims=True) / counts.sum(-1, keepdims=True)
        pooled = self.pooled | self.short(w).any(-1, keepdims=True)
        return np.where(pooled, shared, np.where(counts, squares / np.maximum(counts, 1), 1.0))

    def short(self, w: Floats) -> NDArray[np.bool_]:
        counts = np.count_nonzero(w, axis=-1)
        return (counts > 0) & (counts <= self.exact)

    def variance(self, mean: Floats, spread: Floats) -> Floats:
        """Of an observation of weight 1."""
        return spread[..., None] * np.ones_like(mean)

    def simulate(self, mean: Floats, w: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        return random.normal(mean, np.sqrt(spread[..., None] / w))

    def _squares(self, y: Floats, w: Floats, mean: Floats) -> Floats:
        return (w * ((y - mean) ** 2 + (self.precision * y) ** 2)).sum(-1) + 1e-300


@dataclass(frozen=True)
class Counts:
    """The negative binomial, with variance m + m^2 / k. Each k is fixed, infinite for Poisson's, or NaN to be found."""

    fixed: Floats

    def cost(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        return self._by_series(y, w, mean, spread).sum(-1)

    def refitted(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        """One safe Newton step in log k."""
        if not np.isnan(self.fixed).any():
            return np.ones_like(spread) * self.fixed
        left, middle, right = (self._by_series(y, w, mean, spread * np.exp(h)) for h in (-_PROBE, 0, _PROBE))
        step = np.clip(_PROBE * (left - right) / (2 * np.maximum(left + right - 2 * middle, 1e-12)), -2, 2)
        trials = np.array([spread, *(np.clip(spread * np.exp(share * step), *DISPERSIONS) for share in (1, 0.2))])
        costs = np.array([middle, *(self._by_series(y, w, mean, each) for each in trials[1:])])
        best = np.take_along_axis(trials, np.nan_to_num(costs, nan=np.inf).argmin(0)[None], 0)[0]
        return np.where(np.isnan(self.fixed), best, self.fixed)

    def variance(self, mean: Floats, spread: Floats) -> Floats:
        mean = np.maximum(mean, LEAST_MEAN)
        return mean + mean**2 / spread[..., None]

    def simulate(self, mean: Floats, w: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        mean, k = np.clip(mean, LEAST_MEAN, 1e15), np.minimum(spread, 1e12)[..., None] * np.ones_like(mean)
        return random.poisson(random.gamma(k, mean / k)).astype(float)

    def _by_series(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        mean, k = np.maximum(mean, LEAST_MEAN), spread[..., None]
        if np.isinf(self.fixed).all():
            logs = xlogy(y, mean) - mean
        else:
            logs = gammaln(y + k) - gammaln(k) - k * np.log1p(mean / k) + xlogy(y, mean / (mean + k))
        return -2 * (w * (logs - gammaln(y + 1))).sum(-1)


Likelihood = Normal | Counts
