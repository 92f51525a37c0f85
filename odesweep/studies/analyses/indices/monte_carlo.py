"""The Monte Carlo error of a mean, also where its terms are skewed."""

import numpy as np
from scipy.special import stdtrit

from odesweep.kernels.arrays import Floats

# Hall's correction to a two-sided interval is in the squared skewness, which a sample underrates about this much.
UNDERRATED = 4.0
# Values are ruled by their extremes if their kurtosis is this high, and no more than so many make up their variance.
HEAVY, FEW = 6.0, 20.0
# Values within this share of each other differ by rounding or the solver's error alone.
LEVEL = 1e-5


def reach(terms: Floats, confidence: float) -> Floats:
    """The half-width of the interval of the mean along the last axis."""
    count, scaled = terms.shape[-1], _scaled(terms)
    t, squares = stdtrit(count - 1, 0.5 + confidence / 2), scaled * scaled
    with np.errstate(all="ignore"):
        skewness = np.nan_to_num((squares * scaled).mean(-1) ** 2 / squares.mean(-1) ** 3)
        wider = 1 + UNDERRATED * skewness * max(t**4 + 2 * t**2 - 3, 0) / (18 * count)
        return t * wider * terms.std(-1, ddof=1) / np.sqrt(count)


def ruled_by_few(values: Floats, independent: int | None = None) -> bool:
    """Whether a few extremes make up the variance of some row. No interval then allows for those not yet seen."""
    with np.errstate(all="ignore"):
        squares = _scaled(values) ** 2
        kurtosis = (squares**2).mean(-1) / squares.mean(-1) ** 2
        kurtosis = np.where(np.ptp(values, axis=-1) > LEVEL * abs(values).max(-1), kurtosis, 0)
    return bool(((kurtosis > HEAVY) & (kurtosis * FEW > (independent or values.shape[-1]))).any())


def few_warning(name: str, what: str) -> str:
    return (
        f"A few extreme draws make up the variance of {name}, so {what} may not hold. "
        "Use many more draws, or study its logarithm."
    )


def _scaled(values: Floats) -> Floats:
    """Centred, and at most 1 in size, so that no power of them leaves the range of doubles."""
    with np.errstate(all="ignore"):
        centred = values - values.mean(-1, keepdims=True)
        return centred / abs(centred).max(-1, keepdims=True)
