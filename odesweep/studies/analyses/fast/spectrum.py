"""eFAST by SALib's estimator (Saltelli, Tarantola and Chan, Technometrics 41, 1999).

The intervals come from repeats with other phases, as in Marino et al. (J. Theor. Biol. 254, 2008). SALib warns
against its own, which are by bootstrap. They are widened by what the estimator misses beyond its harmonics.
"""

import numpy as np
from SALib.analyze.fast import compute_orders
from scipy.special import stdtrit

from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.indices.estimator import ROUNDING, Indices

# Harmonics are followed this many times as far as the estimator's. What lies beyond those is at most as much again.
FURTHER, BEYOND = 8, 2.0


class Spectrum:
    """`x` has each parameter's values along its own curve: repeat, parameter, sample."""

    def __init__(self, x: Floats, harmonics: int, confidence: float) -> None:
        self._shape, self._harmonics, self._confidence = x.shape[1:], harmonics, confidence
        self._frequency = (x.shape[-1] - 1) // (2 * harmonics)
        higher = np.arange(harmonics + 1, FURTHER * harmonics + 1)
        # They fold back into the spectrum. Those that land among the other parameters' frequencies are passed over.
        places = higher * self._frequency % x.shape[-1]
        clear = np.minimum(places, x.shape[-1] - places) > self._frequency // 2
        phases = np.angle(np.fft.fft(np.argsort(np.argsort(x)))[..., self._frequency])
        self._places, self._turns = places[clear], np.exp(-1j * higher[clear] * phases[..., None])

    def indices(self, y: Floats) -> Indices:
        found = np.reshape(list(map(self._orders, y.reshape(-1, self._shape[1]))), (-1, self._shape[0], 2))
        reach = stdtrit(len(found) - 1, 0.5 + self._confidence / 2) * found.std(0, ddof=1) / np.sqrt(len(found))
        reach += BEYOND * self.missed(y)[:, None]
        return {key: (found.mean(0)[:, k], reach[:, k]) for k, key in enumerate(("S1", "ST"))}

    def missed(self, y: Floats) -> Floats:
        """The share of the variance in each parameter's higher harmonics.

        In phase with the parameter these are the same in each repeat, and the interactions that they overlap are not.
        """
        curves = y.reshape(-1, *self._shape)
        with np.errstate(all="ignore"):
            curves = (curves - curves.mean(-1, keepdims=True)) / np.ptp(curves, axis=-1, keepdims=True)
            curves = np.nan_to_num(curves / curves.std(-1, keepdims=True))
        waves = (np.fft.fft(curves)[..., self._places] * self._turns[: len(curves)]).real / self._shape[1]
        pairs = (waves.sum(0) ** 2 - (waves**2).sum(0)) / (len(curves) * (len(curves) - 1))
        return np.maximum(2 * pairs.sum(-1), 0)

    def _orders(self, curve: Floats) -> tuple[float, float]:
        if np.ptp(curve) <= ROUNDING * abs(curve).max():
            return 0, 0
        return compute_orders((curve - curve.mean()) / np.ptp(curve), len(curve), self._harmonics, self._frequency)
