"""How an equilibrium moves when its equations are pushed, also where it lies on a line of equilibria.

With dy' = J dy + b, the part of dy along that line keeps its starting value, and the rest settles. So w dy tends to
`neutral` dy(0) + `settling` b, provided that `neutral` b is 0. Otherwise the push removes the line, and dy drifts.
Both come from inverse iteration, which needs no eigenvalues and so suits a sparse J.
"""

from typing import NamedTuple

import numpy as np

from odesweep.kernels.arrays import Floats
from odesweep.kernels.steady.jacobians import Jacobians, Solver

# Shifts, as shares of the fastest rate. A larger one rounds less, and a smaller one is needed for slow modes.
SHIFTS, TURNS = (1e-3, 1e-6, 1e-9, 1e-13), 14
GONE = 1e-12


class Response(NamedTuple):
    """By state, row of weights, and draw. NaN where the iteration does not converge."""

    neutral: Floats
    settling: Floats
    rounding: Floats  # of the neutral part, as a share, by draw


def response(jacobian: Jacobians, weights: Floats, sizes: Floats, rate: Floats, slowest: float = 1e-13) -> Response:
    """`sizes` has one for each state and draw. A mode that is slower than this share of the `rate` is neutral."""
    found = Response(np.full(weights.shape, np.nan), np.full(weights.shape, np.nan), np.full(len(rate), np.nan))
    left = np.arange(len(rate))

    def size(rows: Floats) -> Floats:
        return abs(rows * sizes[:, None, left]).max(0, initial=0)

    for share in (share for share in SHIFTS if share >= slowest):
        shift, given, rounding = share * rate[left], weights[..., left], min(slowest / share, 1e-5)
        solve = jacobian.of(left).repeated_solver(shift)
        before, neutral, total = _iterated(solve, shift, given)
        neutral = np.where(gone := size(neutral) <= GONE * size(given), 0, neutral)
        done = (gone | (size(neutral - before) <= rounding * size(neutral))).all(0)
        if (loose := done & ~gone.all(0)).any():  # the sum must be of the settling part alone
            total = np.where(loose, _iterated(solve, shift, given - neutral)[2], total)
        found.neutral[..., left[done]], found.settling[..., left[done]] = neutral[..., done], total[..., done]
        found.rounding[left[done]] = rounding
        if not len(left := left[~done]):
            break
    return found


def _iterated(solve: Solver, shift: Floats, rows: Floats) -> tuple[Floats, Floats, Floats]:
    """The last two iterates, and the sum of all over the shift."""
    total = np.zeros(rows.shape)
    for _ in range(TURNS):
        before, rows = rows, shift * (step := solve(rows))
        total += step
    return before, rows, total


def sizes_of(y: Floats) -> Floats:
    finite = np.nan_to_num(abs(y), posinf=0)
    return finite + 1e-6 * finite.max(0, initial=0) + 1e-300
