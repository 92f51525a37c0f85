"""How data scatter around a prediction. Arrays are by lane, series and row, or broadcast to that.

`y` has the data, `w` their weights, and `spread` a standard deviation or a dispersion. A cost is -2 log likelihood,
less a `constant` that depends on the data alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln, xlog1py, xlogy

from odesweep.kernels.arrays import Floats

# A count of 0 is then possible but no other, and a start that predicts none still has a cost to descend.
LEAST_MEAN, LEAST_SHARE = 1e-9, 1e-12
# Beyond this dispersion counts are Poisson's to nine digits, and the gamma functions would cancel.
POISSON_LIKE = 1e8
# A share may leave its range by so much of the solver's error.
SLACK = 1e-6


class Family(ABC):
    @abstractmethod
    def cost(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats: ...

    @abstractmethod
    def variance(self, mean: Floats, spread: Floats) -> Floats:
        """Of a value of weight 1."""

    @abstractmethod
    def simulate(self, mean: Floats, w: Floats, spread: Floats, random: np.random.Generator) -> Floats: ...

    def constant(self, y: Floats, w: Floats) -> Floats:
        return np.zeros_like(y)

    def excess(self, y: Floats, mean: Floats) -> Floats:
        """Times w / variance, half the cost's derivative by the mean."""
        return mean - y

    def by_spread(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        """Half the cost's derivative by the spread."""
        return np.zeros_like(mean)

    def spread_information(self, w: Floats, mean: Floats, spread: Floats) -> Floats:
        return np.zeros_like(mean)


class Normal(Family):
    """`precision` is that of the predictions, relative. No residual counts as less, so a perfect fit has a cost."""

    def __init__(self, precision: float = 0) -> None:
        self._precision = precision

    def squares(self, y: Floats, mean: Floats) -> Floats:
        squares = mean - y
        squares *= squares  # in place, since fresh memory costs more than the arithmetic
        squares += (self._precision * y) ** 2
        return squares

    def cost(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        costs = self.squares(y, mean)
        costs *= w
        costs *= spread**-2
        costs += 2 * np.log(spread)
        return costs

    def constant(self, y: Floats, w: Floats) -> Floats:
        return np.log(2 * np.pi / w)

    def variance(self, mean: Floats, spread: Floats) -> Floats:
        return spread**2 * np.ones_like(mean)

    def simulate(self, mean: Floats, w: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        return mean + spread / np.sqrt(w) * random.standard_normal(mean.shape)

    def by_spread(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        return (1 - w * self.squares(y, mean) / spread**2) / spread

    def spread_information(self, w: Floats, mean: Floats, spread: Floats) -> Floats:
        return 2 / spread**2 * np.ones_like(mean)


class Lognormal(Normal):
    """The prediction is the median, and the spread is that of the logarithm."""

    def squares(self, y: Floats, mean: Floats) -> Floats:
        squares = np.log(own := _positive(mean), out=own)
        squares -= np.log(y)
        squares *= squares
        squares += self._precision**2
        return squares

    def constant(self, y: Floats, w: Floats) -> Floats:
        return np.log(2 * np.pi / w) + 2 * np.log(y)

    def variance(self, mean: Floats, spread: Floats) -> Floats:
        return (spread * _positive(mean)) ** 2

    def excess(self, y: Floats, mean: Floats) -> Floats:
        return _positive(mean) * np.log(_positive(mean) / y)

    def simulate(self, mean: Floats, w: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        return np.exp(super().simulate(np.log(_positive(mean)), w, spread, random))


class Poisson(Family):
    def cost(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        mean = np.maximum(mean, LEAST_MEAN)
        return -2 * w * (y * np.log(mean) - mean - gammaln(y + 1))

    def variance(self, mean: Floats, spread: Floats) -> Floats:
        return np.maximum(mean, LEAST_MEAN)

    def simulate(self, mean: Floats, w: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        return random.poisson(np.clip(mean, LEAST_MEAN, 1e15)).astype(float)


class NegativeBinomial(Poisson):
    """With the variance m + m^2 / k, where k is the spread."""

    def cost(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        mean, k = np.maximum(mean, LEAST_MEAN), np.where(spread > 0, np.minimum(spread, POISSON_LIKE), np.nan)
        logs = gammaln(y + k) - gammaln(k) - k * np.log1p(mean / k) + y * np.log(mean / (mean + k))
        return -2 * w * (logs - gammaln(y + 1))

    def variance(self, mean: Floats, spread: Floats) -> Floats:
        mean = np.maximum(mean, LEAST_MEAN)
        return mean + mean**2 / spread

    def simulate(self, mean: Floats, w: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        mean, k = np.clip(mean, LEAST_MEAN, 1e15), np.minimum(spread, 1e12) * np.ones_like(mean)
        return super().simulate(random.gamma(k, mean / k), w, spread, random)

    def by_spread(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        mean, k = np.maximum(mean, LEAST_MEAN), spread
        return -w * (digamma(y + k) - digamma(k) - np.log1p(mean / k) + (mean - y) / (mean + k))

    def spread_information(self, w: Floats, mean: Floats, spread: Floats) -> Floats:
        """That of a normal value with the same variance, which is near enough to steer a search."""
        mean = np.maximum(mean, LEAST_MEAN)
        return w * (mean / (mean + spread) / spread) ** 2 / 2


class Binomial(Family):
    """Of shares, whose weights are their trials. A prediction that is no probability has no likelihood."""

    def cost(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        share = np.where(abs(mean - 0.5) > 0.5 + SLACK, np.nan, _share(mean))
        return -2 * w * (xlogy(y, share) + xlog1py(1 - y, -share))

    def constant(self, y: Floats, w: Floats) -> Floats:
        return -2 * (gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w - w * y + 1))

    def variance(self, mean: Floats, spread: Floats) -> Floats:
        return _share(mean) * (1 - _share(mean))

    def simulate(self, mean: Floats, w: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        return random.binomial(w.astype(np.int64), _share(mean)) / w


def _positive(mean: Floats) -> Floats:
    return np.maximum(mean, 1e-150)


def _share(mean: Floats) -> Floats:
    return np.clip(mean, LEAST_SHARE, 1 - LEAST_SHARE)


class Likelihood:
    """Of several series, each with its own family. `groups` has each family with the places of its series."""

    def __init__(self, families: Iterable[str], precision: float = 0) -> None:
        kinds = {"normal": Normal(precision), "lognormal": Lognormal(precision), "poisson": Poisson()}
        kinds |= {"negative_binomial": NegativeBinomial(), "binomial": Binomial()}
        names = np.array(list(families))
        self.groups = [(family, np.flatnonzero(names == name)) for name, family in kinds.items() if name in names]

    def each(self, method: str, *arrays: Floats, **others: Any) -> Floats:
        """A method of `Family`, for every series."""
        with np.errstate(all="ignore"):
            if len(self.groups) == 1:
                return getattr(self.groups[0][0], method)(*arrays, **others)
            result = np.empty(np.broadcast_shapes(*(each.shape for each in arrays)))
            for family, series in self.groups:
                result[..., series, :] = getattr(family, method)(*(each[..., series, :] for each in arrays), **others)
            return result

    def cost(self, y: Floats, w: Floats, mean: Floats, spread: Floats) -> Floats:
        """By lane. NaN where the prediction or the spread has no meaning."""
        costs = self.each("cost", y, w, mean, spread)
        return (costs if w.all() else np.where(w > 0, costs, 0)).sum((-2, -1))

    def constant(self, y: Floats, w: Floats) -> float:
        return float(self.each("constant", y, w)[w > 0].sum())

    def simulate(self, mean: Floats, w: Floats, spread: Floats, random: np.random.Generator) -> Floats:
        return self.each("simulate", mean, w, spread, random=random)
