"""Finds where some functions are all zero within the unit box, for many draws at once.

A function takes points, by coordinate and lane, and the draw of each lane. It gives relative misses in the same
form, which are NaN where the model has no answer. No draw's search depends on another's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats

Rows = NDArray[np.intp]
Function = Callable[[Floats, Rows], Floats]

# A search ends on a step no longer than this, which is taken without another look.
LAST_STEP = 1e-5
FIRST_RADIUS, DIFFERENCE = 0.25, 1e-4
MOST_STEPS_FROM_GUESS, MOST_STEPS, MOST_MISSTEPS = 10, 60, 4
# Points of a scan, and of a second one where the first found no answer at all.
SCAN, FINE_SCAN, MOST_ZOOMS = 9, 65, 40
# A miss may stay this many tolerances where the search cannot lessen it. More is a jump over the target.
NOISE = 100
STARTS_TRIED = 6
RETREATS = 0.15, 0.3, 0.5, 1


class Roots(NamedTuple):
    points: Floats  # NaN where there is none
    several: Any  # whether a scan saw another root


def from_guess(f: Function, rows: Rows, guess: Floats, safe: Floats, jacobian: Floats, tolerance: float) -> Floats:
    """The few steps that suffice for most draws. All start with one Jacobian, by miss and coordinate.

    A guess at which the model has no answer retreats towards the `safe` point.
    """
    f, guess = _tamed(f), guess.copy()
    misses = f(guess, rows)
    for share in RETREATS:
        if len(lost := np.flatnonzero(np.isnan(misses).any(0))):
            guess[:, lost] += share * (safe - guess[:, lost])
            misses[:, lost] = f(guess[:, lost], rows[lost])
    each = np.repeat(jacobian[..., None], len(rows), 2)
    return _broyden(f, rows, guess, misses, each, tolerance, MOST_STEPS_FROM_GUESS + 4 * len(guess))


def thoroughly(f: Function, rows: Rows, size: int, tolerance: float) -> Roots:
    """Looks all over the box. In one dimension it gives the first root that it sees."""
    if size == 1:
        return _by_scanning(lambda x, some: f(x[None], some)[0], rows, tolerance)
    # The diagonal is there for a model that has an answer only where all are high.
    starts = np.hstack([np.tile(np.linspace(0, 1, SCAN), (size, 1)), np.random.default_rng(0).random((size, 24))])
    f = _tamed(f)
    misses = f(np.repeat(starts, len(rows), 1), np.tile(rows, starts.shape[1])).reshape(*starts.shape, -1)
    lengths = _length(misses)
    order, points = np.argsort(lengths, 0, kind="stable"), np.full((size, len(rows)), np.nan)
    for best in order[:STARTS_TRIED]:
        if len(left := np.flatnonzero(np.isnan(points[0]) & np.isfinite(lengths[best, np.arange(len(rows))]))):
            own = starts[:, best[left]], misses[:, best[left], left]
            points[:, left] = _broyden(f, rows[left], *own, None, tolerance, MOST_STEPS)
    return Roots(points, np.zeros(len(rows), bool))


def differences(f: Function, rows: Rows, x: Floats, misses: Floats) -> Floats:
    """The Jacobian, by miss, coordinate and lane."""
    steps = np.where(x < 1 - DIFFERENCE, DIFFERENCE, -DIFFERENCE)
    return np.stack(
        [(f(x + steps * unit[:, None], rows) - misses) / h for unit, h in zip(np.eye(len(x)), steps, strict=True)], 1
    )


def _tamed(f: Function) -> Function:
    """Like a logarithm for large misses, since an output can grow exponentially with a parameter."""
    return lambda x, rows: np.arcsinh(f(x, rows))


def _length(vectors: Floats) -> Floats:
    return np.nan_to_num(np.sqrt(sum(row**2 for row in vectors)), nan=np.inf, posinf=np.inf)


def _newton(jacobian: Floats, misses: Floats) -> Floats:
    """A step that is finite also where the Jacobian is singular."""
    if len(misses) == 1:
        return np.nan_to_num(-misses / jacobian[0], posinf=1e9, neginf=-1e9)
    matrices = np.ascontiguousarray(np.nan_to_num(np.moveaxis(jacobian, -1, 0), posinf=0, neginf=0))
    matrices[np.linalg.slogdet(matrices)[0] == 0] += 1e-6 * np.pi * np.eye(len(misses))
    return np.nan_to_num(-np.linalg.solve(matrices, misses.T[..., None])[..., 0].T, posinf=1e9, neginf=-1e9)


def _broyden(
    f: Function, rows: Rows, x: Floats, misses: Floats, jacobian: Floats | None, tolerance: float, most: int
) -> Floats:
    """Broyden's method within a trust region. With no Jacobian it takes differences, and again after two missteps."""
    found, lanes = np.full(x.shape, np.nan), np.arange(len(rows))
    slopes = differences(f, rows, x, misses) if jacobian is None else jacobian
    radius, missteps = np.full(len(rows), FIRST_RADIUS), np.zeros(len(rows), int)
    for _ in range(most):
        step, size = _newton(slopes, misses), _length(misses)
        done = (abs(misses).max(0) <= tolerance) & (abs(step).max(0) <= LAST_STEP)
        found[:, lanes[done]] = np.clip(x + step, 0, 1)[:, done]
        step = np.clip(x + step * np.minimum(1, radius / abs(step).max(0)), 0, 1) - x
        going = (
            ~done & (size < np.inf) & (abs(step).max(0) > 1e-14) & (missteps < MOST_MISSTEPS * (1 + (jacobian is None)))
        )
        stalled = ~done & ~going & (abs(misses).max(0) <= NOISE * tolerance) & (jacobian is None)
        found[:, lanes[stalled]] = x[:, stalled]
        if not going.any():
            break
        x, misses, slopes, radius, step, size = (each[..., going] for each in (x, misses, slopes, radius, step, size))
        lanes, missteps = lanes[going], missteps[going]
        new = f(x + step, rows[lanes])
        surprise = new - misses - sum(slopes[:, j] * row for j, row in enumerate(step))
        slopes = slopes + np.nan_to_num(surprise[:, None] * step / _length(step) ** 2)
        better, taken = _length(new) < size, abs(step).max(0)
        x, misses = np.where(better, x + step, x), np.where(better, new, misses)
        radius, missteps = np.where(better, np.maximum(radius, 2 * taken), taken / 2), np.where(better, 0, missteps + 1)
        if jacobian is None and len(stale := np.flatnonzero(missteps == 2)):
            slopes[..., stale] = differences(f, rows[lanes[stale]], x[:, stale], misses[:, stale])
    return found


def _by_scanning(f: Function, rows: Rows, tolerance: float, count: int = SCAN) -> Roots:
    from scipy.optimize.elementwise import find_root

    grid, lanes = np.linspace(0, 1, count), np.arange(len(rows))
    places = np.repeat(grid[:, None], len(rows), 1)
    misses = f(places.ravel(), np.tile(rows, count)).reshape(places.shape)
    several = (misses[:-1] * misses[1:] < 0).sum(0) > 1
    blank, ends, points = np.isnan(misses).all(0), np.full((2, len(rows)), np.nan), np.full(len(rows), np.nan)
    for _ in range(MOST_ZOOMS):
        crossed = misses[:-1] * misses[1:] <= 0
        first, seen = crossed.argmax(0), np.flatnonzero(crossed.any(0))
        ends[:, lanes[seen]] = places[first[seen], seen], places[first[seen] + 1, seen]
        # A root may yet lie beside the least miss: under a hump, or next to where the model has no answer.
        best = np.nan_to_num(abs(misses), nan=np.inf).argmin(0)
        near = np.clip(best + np.array([[-1], [0], [1]]), 0, len(misses) - 1)
        places, misses = np.take_along_axis(places, near, 0), np.take_along_axis(misses, near, 0)
        met = ~crossed.any(0) & (abs(misses[1]) <= tolerance)
        points[lanes[met]] = places[1, met]
        reach = np.fmax(*abs(misses[::2] - misses[1])) * np.where(np.isnan(misses).any(0), 4, 2)
        alone = (np.isnan(misses[::2]) | (places[::2] == places[1])).all(0)
        going = ~crossed.any(0) & ~met & np.isfinite(misses[1]) & (alone | (abs(misses[1]) <= reach))
        if not going.any():
            break
        lanes, places, misses = lanes[going], places[:, going], misses[:, going]
        halves = (places[:-1] + places[1:]) / 2
        between = f(halves.ravel(), np.tile(rows[lanes], 2)).reshape(halves.shape)
        places, misses = np.insert(places, [1, 2], halves, 0), np.insert(misses, [1, 2], between, 0)
    if len(lanes := np.flatnonzero(np.isfinite(ends[0]))):
        limits = {"xatol": 1e-13, "fatol": 1e-3 * tolerance}
        root = find_root(
            lambda x, i: _tamed(f)(x, i.astype(np.intp)), tuple(ends[:, lanes]), args=(rows[lanes],), tolerances=limits
        )
        points[lanes] = np.where(abs(root.f_x) <= NOISE * tolerance, root.x, np.nan)
    if blank.any() and count < FINE_SCAN:
        points[None, blank], several[blank] = _by_scanning(f, rows[blank], tolerance, FINE_SCAN)
    return Roots(points[None], several)
