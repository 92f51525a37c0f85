"""Runs each draw until it is on a stable cycle of one period or several.

Solving on finds the basin. From time to time Newton's method tries the cycle that the last periods suggest, and that
is accepted if it is stable. So a slow demography costs a few periods, and a saddle is never taken for the answer.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.periodic.period_map import NEUTRAL, Codes, PeriodMap, leading, sizes
from odesweep.kernels.status import Status

LONGEST_CYCLE, MOST_PERIODS = 8, 1000
FIRST_TRIAL, LATER_BY = 10, 1.4
# A cycle is tried when the states come back to within this share.
NEAR = 0.05
# Points of a cycle within this many tolerances of each other are one.
SAME = 100
BEFORE_ANY_TRIGGER = 1e-4


class Attractor(NamedTuple):
    y: Floats  # at the start of a period
    periods: NDArray[np.intp]  # the cycle's length, or 0
    multiplier: NDArray[np.complex128]
    settled: NDArray[np.intp]  # the periods solved before it was found
    status: Codes


def attractor(flow: PeriodMap, values: Values, y: Floats, tolerance: float) -> Attractor:
    draws = y.shape[1]
    status = np.full(draws, Status.NO_CYCLE, np.uint8)
    found = Attractor(
        np.full(y.shape, np.nan), np.zeros(draws, int), np.full(draws, np.nan, complex), np.zeros(draws, int), status
    )
    active, recent, trial = np.arange(draws), [flow.begun(values, y)], float(FIRST_TRIAL)
    for period in range(1, MOST_PERIODS + 1):
        y, codes = flow(chosen(values, active), recent[0])
        recent, going = [y, *recent[:LONGEST_CYCLE]], codes == Status.OK
        status[active[~going]] = codes[~going]
        if period >= min(trial, MOST_PERIODS):
            trial *= LATER_BY
            distances = np.array([(abs(y - earlier) / sizes(y)).max(0) for earlier in recent[1:]])
            turns = 1 + (distances <= 2 * distances.min(0) + tolerance).argmax(0)
            if len(near := np.flatnonzero(going & (distances.min(0) < NEAR))):
                points, periods, multipliers = _try(
                    flow, chosen(values, active[near]), y[:, near], turns[near], tolerance
                )
                good, which = periods > 0, active[near[periods > 0]]
                found.y[:, which] = points[:, good]
                found.periods[which] = periods[good]
                found.multiplier[which] = multipliers[good]
                found.settled[which], status[which], going[near[good]] = period, Status.OK, False
        if not going.all():
            active, recent = active[going], [each[:, going] for each in recent]
        if not len(active):
            break
    return found


def _try(
    flow: PeriodMap, values: Values, y: Floats, turns: NDArray[np.intp], tolerance: float
) -> tuple[Floats, NDArray[np.intp], NDArray[np.complex128]]:
    """The stable cycle near each point, at its shortest length, or 0 for that."""
    point, matrix = flow.fixed_point(values, y, turns, tolerance)
    orbit, periods = [point], turns.copy()
    for turn in range(1, turns.max()):
        orbit.append(flow(values, orbit[-1])[0])
        back = (abs(orbit[-1] - point) <= SAME * tolerance * sizes(point)).all(0)
        periods = np.where(back & (periods == turns) & (turn < turns), turn, periods)
    if len(shorter := np.flatnonzero(periods < turns)):
        point[:, shorter], matrix[..., shorter] = flow.fixed_point(
            chosen(values, shorter), point[:, shorter], periods[shorter], tolerance
        )
    # An infection that was never there cannot invade, however unstable its absence.
    stable = abs(leading(matrix * (y != 0)[None])) <= 1 + NEUTRAL
    if flow.triggered:  # on the way to a point further off, some condition might turn true
        stable &= (abs(point - y) <= BEFORE_ANY_TRIGGER * sizes(y)).all(0)
    # A longer cycle starts at a period that does not depend on how it was reached: that of its largest first state.
    best = np.where(np.arange(len(orbit))[:, None] < periods, np.array(orbit)[:, 0], -np.inf).argmax(0)
    point = np.where(best > 0, np.array(orbit)[best, :, np.arange(len(best))].T, point)
    return point, periods * stable, leading(matrix)
