"""Cost-effectiveness of strategies (Drummond et al., Methods for the Economic Evaluation of Health Care Programmes).

Arrays are by strategy and draw. The first strategy is doing nothing, and later ones never have fewer controls.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats

EFFICIENT, DOMINATED, EXTENDED, TIED = range(4)
VERDICTS = "efficient", "dominated by {}", "extendedly dominated", "too close to {} to tell"


class Frontier(NamedTuple):
    averted: Floats
    acer: Floats
    icer: Floats  # against the efficient strategy before it
    verdict: NDArray[np.intp]
    other: NDArray[np.intp]  # the strategy that the ICER or the verdict refers to, or -1


def frontier(spending: Floats, infections: Floats, precision: float) -> Frontier:
    """Two strategies are tied if both their numbers are within this share."""
    averted, extra, every = infections[0] - infections, spending - spending[0], np.arange(spending.shape[1])
    verdict, other = np.full(spending.shape, EXTENDED), np.full(spending.shape, -1)

    def mark(row: int, by: NDArray[np.bool_], code: int) -> None:
        by = by & (verdict != TIED) & (verdict[row] == EXTENDED)
        verdict[row, by.any(0)], other[row, by.any(0)] = code, np.where(by, averted, -np.inf).argmax(0)[by.any(0)]

    for i in range(len(spending)):
        near = [abs(each - each[i]) <= precision * abs(each[i]) for each in (spending, infections)]
        mark(i, near[0] & near[1] & (np.arange(len(spending)) < i)[:, None], TIED)
    for i in range(len(spending)):
        mark(
            i, (extra <= extra[i]) & (averted >= averted[i]) & ((extra < extra[i]) | (averted > averted[i])), DOMINATED
        )
    icer, left = np.full(spending.shape, np.nan), verdict == EXTENDED
    current = np.where(left, extra, np.inf).argmin(0)
    verdict[current, every] = EFFICIENT
    with np.errstate(all="ignore"):
        while (ahead := left & (averted > averted[current, every])).any():
            slopes = np.where(ahead, (extra - extra[current, every]) / (averted - averted[current, every]), np.inf)
            draws = np.flatnonzero(ahead.any(0))
            step = slopes.argmin(0)[draws]
            verdict[step, draws], other[step, draws], icer[step, draws] = EFFICIENT, current[draws], slopes[step, draws]
            current[draws] = step
        return Frontier(averted, np.where(averted > 0, extra / averted, np.nan), icer, verdict, other)


def winners(cost: Floats, precision: float) -> NDArray[np.intp]:
    """The strategy with the least cost in each draw. Of those within this share of it, the first."""
    return (cost <= cost.min(0) + precision * abs(cost.min(0))).argmax(0)
