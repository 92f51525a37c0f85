"""The Monte Carlo error of a mean, also where its terms are skewed."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from odesweep.engine.columns.column import Column
from odesweep.kernels.arrays import Floats

# Hall's correction to a two-sided interval is in the squared skewness, which a sample underrates about this much.
UNDERRATED = 4.0
# Values are ruled by their extremes if their kurtosis is this high, and no more than so many make up their variance.
HEAVY, FEW = 6.0, 20.0
# Values within this share of each other differ by rounding or the solver's error alone.
LEVEL = 1e-5


def reach(terms: Floats, confidence: float) -> Floats:
    """The half-width of the interval of the mean along the last axis."""
    scaled = _scaled(terms)
    with np.errstate(all="ignore"):
        skewness = ((squares := scaled * scaled) * scaled).mean(-1) ** 2 / squares.mean(-1) ** 3
        return reach_of(terms.shape[-1], terms.std(-1, ddof=1), skewness, confidence)


def reach_of(count: int, sd: Any, skewness: Any, confidence: float) -> Any:
    """The same from the terms' standard deviation, and their squared skewness."""
    t = stdtrit(count - 1, 0.5 + confidence / 2)
    wider = 1 + UNDERRATED * np.nan_to_num(skewness) * max(t**4 + 2 * t**2 - 3, 0) / (18 * count)
    return t * wider * sd / np.sqrt(count)


def ruled_by_few(values: Floats | Column, independent: int | None = None) -> bool:
    """Whether a few extremes make up the variance of some row. No interval then allows for those not yet seen."""
    if not isinstance(values, Column):
        return any(ruled_by_few(Column.of(row), independent) for row in np.atleast_2d(values))
    kurtosis = values.shape[1] if values.high - values.low > LEVEL * values.size else 0
    return bool(kurtosis > HEAVY and kurtosis * FEW > (independent or len(values)))


def few_warning(name: str, what: str) -> str:
    return (
        f"A few extreme draws dominate the variance of {name}, so {what} may be unreliable. "
        "Use many more draws, or study its logarithm."
    )


def _scaled(values: Floats) -> Floats:
    """Centred, and at most 1 in size, so that no power of them leaves the range of doubles."""
    with np.errstate(all="ignore"):
        centred = values - values.mean(-1, keepdims=True)
        return centred / abs(centred).max(-1, keepdims=True)
