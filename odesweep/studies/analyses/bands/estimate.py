"""Statistics of independent draws, each with the interval of its Monte Carlo error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odesweep.engine.columns.column import Column
from odesweep.engine.design.distributions import z_value
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.indices import monte_carlo
from odesweep.studies.reporting.spreads import quantiles_of


class Statistic(NamedTuple):
    statistic: str
    level: float  # a quantile's probability, or a threshold
    value: float
    low: float
    high: float


def mean(values: Floats | Column, confidence: float) -> Statistic:
    column = Column.of(values)
    with np.errstate(all="ignore"):
        reach = monte_carlo.reach_of(len(column), column.sd, column.shape[0], confidence) if len(column) > 1 else np.nan
        return Statistic("mean", np.nan, column.mean, column.mean - reach, column.mean + reach)


def statistics(
    values: Floats | Column, ordered: Any, levels: Sequence[float], thresholds: Sequence[float], confidence: float
) -> list[Statistic]:
    """A quantile lies between two order statistics, and a probability has Wilson's interval."""
    count, z = len(values), z_value(confidence)
    results = [mean(values, confidence)]
    for p, value in zip(levels, quantiles_of(ordered, levels), strict=True):
        reach = z * np.sqrt(count * p * (1 - p))
        first, last = int(np.floor(count * p - 0.5 - reach)), int(np.ceil(count * p - 0.5 + reach))
        ends = ordered[first] if first >= 0 else -np.inf, ordered[last] if last < count else np.inf
        results.append(Statistic("quantile", p, value, *ends))
    for threshold in thresholds:
        p, weight = 1 - ordered.searchsorted(threshold, "right") / count, z**2 / count
        centre, reach = (p + weight / 2) / (1 + weight), np.sqrt(weight * (p * (1 - p) + weight / 4)) / (1 + weight)
        results.append(Statistic("exceedance", threshold, float(p), max(0, centre - reach), min(1, centre + reach)))
    return results
