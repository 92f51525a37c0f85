"""Checked differences, for a periodic R0 of 0, where the equation that defines it divides by zero."""

from collections.abc import Callable

import numpy as np

from odesweep.kernels.arrays import Floats

# The relative step, and how well the slopes from two step lengths must agree.
NUDGE, AGREEMENT = 1e-4, 1e-5


def one_sided(shifted: Callable[[Floats], Floats], y: Floats, scale: Floats) -> Floats:
    """The slope of y, by row and draw, or NaN. `shifted(step)` gives y with the input changed by so much.

    An input may be at a bound, so the steps go up, and down only where that fails. Shorter ones follow, for an
    input of zero, whose scale is a guess.
    """
    result = np.full(y.shape, np.nan)
    for step in (NUDGE * share * scale for share in (1, -1, 1e-2, 1e-4)):
        one, two, four = (shifted(k * step) - y for k in (1, 2, 4))
        fine, coarse = (2 * one - two / 2) / step, (two - four / 4) / step
        size = np.nan_to_num(abs(y), posinf=0).max(0) * AGREEMENT + abs(y) + abs(fine) * scale
        agree = np.isnan(result) & (abs(fine - coarse) * scale <= AGREEMENT * size)
        result[agree] = (fine + (fine - coarse) / 3)[agree]
        if not (np.isnan(result) & np.isfinite(y)).any():
            break
    return result
