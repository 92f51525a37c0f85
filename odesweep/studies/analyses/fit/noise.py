"""The spread of each series that is given none, which is estimated beside the parameters.

Arrays are by lane, series and row. Such a spread is the same in every row.
"""

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.inference.likelihood import Likelihood, NegativeBinomial, Normal
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.fit.fitting import Fitting

DISPERSIONS, _PROBE = (1e-3, 1e6), 0.2


class Noise:
    """`estimated` is true for those series, and `dispersed` lists the ones whose spread is a dispersion."""

    def __init__(self, fitting: Fitting) -> None:
        series = list(fitting.settings.observe.values())
        self.likelihood = Likelihood(fitting.settings.families.values(), 10 * fitting.stepping.rtol)
        lacking = np.array([each.spread is None for each in series])
        self._groups = [
            (family, own[lacking[own]])
            for family, own in self.likelihood.groups
            if isinstance(family, Normal | NegativeBinomial) and lacking[own].any()
        ]
        self.estimated = np.isin(range(len(series)), [i for _, own in self._groups for i in own])
        self.dispersed = [int(i) for family, own in self._groups if isinstance(family, NegativeBinomial) for i in own]
        # Weights say how the series' variances compare, so those of one family share what is left to estimate.
        self._weighted = any(each.weight or each.weight_column for each in series)
        # A series of this many values or fewer could be met exactly, and would then take all the weight.
        self._exact = len(fitting.names) + 1

    def merged(self, given: Floats, old: Floats | float) -> Floats:
        """The spreads of a new prediction, with the estimates that there are."""
        return np.where(self.estimated[:, None], old, given)

    def refitted(self, y: Floats, w: Floats, mean: Floats, spread: Floats, pinned: Floats) -> Floats:
        """`pinned` has a value to keep for each lane and series, or NaN."""
        spread = spread.copy()
        for family, own in self._groups:
            arrays = y[:, own], w[:, own], mean[:, own]
            found = (
                self._sd(family, *arrays)
                if isinstance(family, Normal)
                else _dispersion(family, *arrays, spread[:, own, 0])
            )
            spread[:, own] = np.where(np.isnan(pinned[:, own]), found, pinned[:, own])[..., None]
        return spread

    def forced_to_share(self, w: Floats) -> list[int]:
        """The series that are too short for a variance of their own, where that makes others share it."""
        groups = (own for family, own in self._groups if isinstance(family, Normal) and len(own) > 1)
        return [] if self._weighted else [int(i) for own in groups for i in own[self._short(w[own])]]

    def unbiased(self, spread: Floats, factor: float) -> Floats:
        """With each estimated variance made larger by this factor."""
        spread = spread.copy()
        for own in (own for family, own in self._groups if isinstance(family, Normal)):
            spread[own] *= np.sqrt(factor)
        return spread

    def _short(self, w: Floats) -> NDArray[np.bool_]:
        counts = np.count_nonzero(w, axis=-1)
        return (counts > 0) & (counts <= self._exact)

    def _sd(self, family: Normal, y: Floats, w: Floats, mean: Floats) -> Floats:
        squares, counts = np.where(w > 0, w * family.squares(y, mean), 0).sum(-1) + 1e-300, np.count_nonzero(w, axis=-1)
        shared = squares.sum(-1, keepdims=True) / np.maximum(counts.sum(-1, keepdims=True), 1)
        pooled = self._weighted | self._short(w).any(-1, keepdims=True)
        return np.sqrt(np.where(pooled, shared, np.where(counts, squares / np.maximum(counts, 1), 1.0)))


def _dispersion(family: NegativeBinomial, y: Floats, w: Floats, mean: Floats, k: Floats) -> Floats:
    """One safe Newton step in log k."""

    def cost(k: Floats) -> Floats:
        return family.cost(y, w, mean, k[..., None]).sum(-1)

    left, middle, right = (cost(k * np.exp(h)) for h in (-_PROBE, 0, _PROBE))
    step = np.clip(_PROBE * (left - right) / (2 * np.maximum(left + right - 2 * middle, 1e-12)), -2, 2)
    trials = np.array([k, *(np.clip(k * np.exp(share * step), *DISPERSIONS) for share in (1, 0.2))])
    costs = np.array([middle, *map(cost, trials[1:])])
    return np.take_along_axis(trials, np.nan_to_num(costs, nan=np.inf).argmin(0)[None], 0)[0]
