"""Finishes a search whose optimum lies on a kink of the cost, by Kiwiel's proximal bundle method.

The cost kinks where a threshold is crossed just as the controls step, or where the solution runs along one. No single
gradient vanishes there. A mixture of nearby ones does, and with their errors it bounds what is left to gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odesweep.kernels.arrays import Floats

MOST_CUTS = 40
# A trial is kept if it gains this share of what was foreseen, and the next may go further if it gains that share.
SUFFICIENT, GOOD = 0.1, 0.5
FIRST_REACH, LEAST_REACH, PATIENCE = 0.1, 1e-4, 10

# From a schedule: its cost, gradient and bend.
Passes = Callable[[Floats], tuple[float, Floats, Floats]]


class Polished(NamedTuple):
    u: Floats
    history: Floats  # iteration, and cost or residual


def polish(
    passes: Passes, u: Floats, bounds: Floats, least_bend: Floats, scale: float, tolerance: float, iterations: int
) -> Polished:
    """Arrays are flat, and the bounds have a row each. The residual is a share of `scale`."""
    cost, g, bend = passes(u)
    metric, reach, failures, history = np.maximum(bend, least_bend), FIRST_REACH, 0, []
    cuts, errors, weights = g[None], np.zeros(1), np.ones(1)
    while True:
        room = bounds - u
        weights = _mixture(cuts, errors, weights, metric / reach, room)
        g, error = _mixed(weights, cuts), (weights * errors).sum()
        move = np.clip(-g / metric, *room)
        history.append((cost, (error - (move * (g + 0.5 * metric * move)).sum()) / scale))
        if not history[-1][1] > tolerance or len(history) > iterations:
            return Polished(u, np.array(history))
        if len(weights) >= MOST_CUTS:  # their mixture stands in for those that go
            kept = np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), MOST_CUTS - 2)]
            cuts, errors = np.vstack([g, cuts[kept]]), np.append(error, errors[kept])
            weights = np.eye(len(errors))[0]
        move = np.clip(-reach * g / metric, *room)
        foreseen, (trial, slope, _) = error - (g * move).sum(), passes(np.clip(u + move, *bounds))
        if not np.isfinite(trial + slope.sum()):
            reach /= 2
            continue
        if trial <= cost - SUFFICIENT * foreseen:
            reach = min(1, 2 * reach) if trial <= cost - GOOD * foreseen or not failures else reach
            errors, own = abs(errors + trial - cost - (cuts * move).sum(1)), 0.0
            u, cost, failures = np.clip(u + move, *bounds), trial, 0
        else:
            own, failures = abs(cost - trial + (slope * move).sum()), failures + 1
            if own > foreseen * (1 if failures % PATIENCE == 0 else PATIENCE):
                reach = max(reach / 2, min(reach, LEAST_REACH))
        cuts, errors, weights = np.vstack([cuts, slope]), np.append(errors, own), np.append(weights, 0)


def _mixed(weights: Floats, cuts: Floats) -> Floats:
    """Without BLAS, whose rounding depends on its threads."""
    return np.einsum("i,ij", weights, cuts)


def _mixture(cuts: Floats, errors: Floats, weights: Floats, metric: Floats, room: Floats) -> Floats:
    """The weights that foresee the least gain, with the controls at their bounds that the last weights put there."""
    from scipy.optimize import nnls

    move = np.clip(-_mixed(weights, cuts) / metric, *room)
    free = (room[0] < move) & (move < room[1])
    scaled, linear = cuts[:, free] / np.sqrt(metric[free]), errors - (cuts * (move * ~free)).sum(1)
    square, linear = np.einsum("ik,jk", scaled, scaled), linear - linear.min()
    size = np.trace(square) / len(square) + 1e-6 * linear.max() + 1e-300
    # A penalty holds the sum of the weights near 1, and a ridge makes equal cuts harmless.
    root = np.linalg.cholesky(square / size + 1e-10 * np.eye(len(square)) + 100)
    found = nnls(root.T, np.linalg.solve(root, 100 - linear / size), maxiter=10_000)[0]
    return found / found.sum()
