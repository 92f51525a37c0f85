"""Measures the solver's error, by solving some draws again in another way."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.solve.launch import Stepping

Rows = NDArray[np.intp]

# A relative error above this shows in the third digit of a result.
NOTICEABLE = 1e-3
TIGHTER, TIGHTEST, LOOSEST = 1e-3, 1e-13, 1e-8
# A value that can have either sign is weighed against at least this share of the typical one.
NEAR_ZERO = 0.01
ATOL_DRAWS, ATOL_MARGIN = 16, 100


def reference(stepping: Stepping, first: Method) -> Stepping:
    """For a second opinion on draws that were solved with these settings, starting with this method."""
    rtol = float(np.clip(TIGHTER * stepping.rtol, TIGHTEST, LOOSEST))
    steps = min(10 * stepping.max_steps, 10**9)
    return replace(stepping, method=None, dt=None, rtol=rtol, atol=0.0, max_steps=steps, avoid=first)


def errors(values: Floats, true: Floats) -> tuple[Floats, Floats]:
    """The absolute and the relative error of each draw. Those of a trajectory are its largest, against its height."""
    with np.errstate(all="ignore"):
        absolute, size = np.where(values == true, 0, abs(values - true)), abs(true)
        if true.ndim > 1:
            absolute, size = absolute.max(1), size.max(1)
        elif (true < 0).any() and (true > 0).any():
            size = np.maximum(size, NEAR_ZERO * np.median(size))
        return absolute, np.where(absolute == 0, 0, np.where(size < np.inf, absolute / size, np.inf))


def atol_doubts(
    stepping: Stepping, found: Floats, solve: Callable[[Stepping, Rows], Floats], what: str = "the result"
) -> list[str]:
    """A warning if some of the draws come out otherwise without the user's atol.

    `found` is by quantity, draw and perhaps time. `solve` gives the same for some draws.
    """
    if not (stepping.atol and found.size):
        return []
    rows = np.unique(np.linspace(0, found.shape[1] - 1, ATOL_DRAWS).astype(np.intp))
    free = replace(stepping, atol=0.0)
    true = solve(free, rows)

    def departures(values: Floats) -> Floats:
        absolute, relative = np.array(list(map(errors, values, true))).swapaxes(0, 1)
        clear = (absolute > ATOL_MARGIN * stepping.atol) & (relative > max(NOTICEABLE, ATOL_MARGIN * stepping.rtol))
        failed = (np.isnan(values) & ~np.isnan(true)).reshape(*clear.shape, -1).any(2)
        return np.where(failed, np.inf, np.where(clear, relative, 0)).max(0)

    if not (off := departures(found[:, rows])).any():
        return []
    # A chaotic solution changes with any change in the steps, and atol is not to blame for that.
    off[departures(solve(replace(free, rtol=0.9 * free.rtol), rows)) > 0] = 0
    message = (
        f"A state falls below atol = {stepping.atol:g} and affects later results: without atol, {what} changes "
        f"{by(off.max())} in {np.count_nonzero(off)} of the {len(rows)} draws that were tried. Leave atol out."
    )
    return [message] * bool(off.any())


def by(relative: float) -> str:
    return f"by up to {100 * relative:.2g} %" if relative < 1 else "altogether"
