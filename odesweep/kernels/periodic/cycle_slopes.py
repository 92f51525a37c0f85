"""How the start of a cycle moves with the inputs: the implicit function theorem for the period map."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.periodic.attractor import MOST_PERIODS
from odesweep.kernels.periodic.period_map import NEUTRAL, PeriodMap, leading, sizes
from odesweep.kernels.steady.jacobians import Dense
from odesweep.kernels.steady.neutral_modes import Response, response
from odesweep.kernels.steady.small_matrices import product
from odesweep.kernels.symbolic.graph import Node

# A push along a line of cycles is the solver's error if it is below so many tolerances in a period.
DRIFT = 100
# The way to the cycle must come this near it along that line.
SAME_CYCLE = 1e-4


def map_response(matrix: Floats, weights: Floats, y: Floats) -> Response:
    """See `steady.neutral_modes`. A fixed point of the map is an equilibrium of its change."""
    return response(Dense(matrix - np.eye(len(y))[..., None]), weights, sizes(y), np.ones(y.shape[1]), NEUTRAL / 10)


def cycle_slopes(
    flow: PeriodMap,
    values: Values,
    y: Floats,
    periods: NDArray[np.intp],
    inputs: Sequence[Node],
    scales: Floats,
    start: tuple[Floats, Floats, NDArray[np.intp]],
) -> Floats:
    """By state, input and draw. `start` has the initial values, their slopes, and the periods that led from them."""
    n, draws = y.shape
    point, matrix, pushes = y.copy(), np.repeat(np.eye(n)[..., None], draws, 2), np.zeros((n, *scales.shape))
    for turn in range(periods.max()):
        some = np.flatnonzero(periods > turn)
        point[:, some], step, push = flow.slopes(chosen(values, some), point[:, some], inputs, scales[:, some])
        matrix[..., some], pushes[..., some] = product(step, matrix[..., some]), product(step, pushes[..., some]) + push
    found = map_response(matrix, np.repeat(np.eye(n)[..., None], draws, 2), y)
    neutral, result = found.neutral.transpose(1, 0, 2), product(found.settling.transpose(1, 0, 2), pushes)
    if len(loose := np.flatnonzero(np.nan_to_num(neutral).any((0, 1)))):
        neutral, own, first = neutral[..., loose], scales[:, loose], [each[..., loose] for each in start]
        allowed = DRIFT * flow.stepping.rtol * product(abs(neutral), sizes(y[:, loose]))[:, None] / own
        kept = _along_line(flow, chosen(values, loose), y[:, loose], neutral, inputs, own, allowed, first)
        result[..., loose] += np.where(abs(product(neutral, pushes[..., loose])) <= allowed, kept, np.nan)
    # Whatever brings in an infection that is absent, and could invade, leads to another cycle altogether.
    brings = ((y == 0)[:, None] & ((pushes != 0) | (start[1] != 0))).any(0)
    return np.where(brings & (abs(leading(matrix)) > 1 + NEUTRAL), np.nan, result)


def _along_line(
    flow: PeriodMap,
    values: Values,
    goal: Floats,
    neutral: Floats,
    inputs: Sequence[Node],
    scales: Floats,
    allowed: Floats,
    start: Sequence[np.ndarray],
) -> Floats:
    """The equations do not say where on a line of cycles a draw ends. So its slopes are carried along its way there."""
    (y, slopes, least), active, result = start, np.arange(goal.shape[1]), np.full(start[1].shape, np.nan)
    last = np.full(slopes.shape, np.inf)
    for period in range(MOST_PERIODS):
        own, before = neutral[..., active], slopes
        y, step, push = flow.slopes(chosen(values, active), y, inputs, scales[:, active], first=not period)
        slopes = product(step, slopes) + push
        now = product(own, slopes)
        change = abs(now - product(own, before))
        still = change <= allowed[..., active] / DRIFT + flow.stepping.rtol * abs(now)
        near = abs(product(own, y - goal[:, active])) <= SAME_CYCLE * product(abs(own), sizes(goal[:, active]))
        due = period + 1 >= least[active]
        result[..., active] = np.where(still & near[:, None] & due, now, np.nan)
        # What moves by the same amount in every period will never be still.
        going = ~due | ((~still & (change < (1 - 1e-6) * last)).any((0, 1)) & np.isfinite(y).all(0))
        if not going.any():
            break
        active, y, slopes, last = active[going], y[:, going], slopes[..., going], change[..., going]
    return result
