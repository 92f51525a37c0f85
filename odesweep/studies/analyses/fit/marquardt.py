"""Levenberg-Marquardt within the unit box, for many lanes at once. With a likelihood it is Fisher's scoring.

The damping is the same for every input, which suits models with directions that the data do not see (Transtrum and
Sethna, 2012), and is updated as Nielsen does (1999).
"""

from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.fit.fitting import Fitting
from odesweep.studies.analyses.fit.noise import Noise

MOST_ITERATIONS = 300
# The slopes of the lanes that are searched together have at most this many numbers.
SLOPES_AT_ONCE = 2**22
# A lane is done after this many steps in a row that gain, or could gain, too little.
QUIET_STEPS = 3
# The data feel an input if multiplying it by e raises the cost this much.
FELT = 10.0
FIRST_DAMPING, LEAST_DAMPING, LONGEST_STEP = 1e-2, 1e-13, 0.1


class Trials(NamedTuple):
    points: Floats
    cost: Floats  # infinite where the start could not be solved
    mean: Floats
    spread: Floats
    converged: Any

    def at(self, index: Any) -> "Trials":
        return Trials(*(each[index] for each in self))


class Search(NamedTuple):
    fitting: Fitting
    noise: Noise
    pool: Executor
    threads: int

    def run(
        self, points: Floats, y: Floats, w: Floats, tolerance: float, held: Any = False, pinned: Any = np.nan
    ) -> Trials:
        """`y` and `w` are by series and row, for all lanes or each. The tolerance is on the cost of each value.

        Inputs may be `held`, and the estimated spread of a series `pinned` at a value.
        """
        shape, count = (len(points), *y.shape[-2:]), len(points)
        arrays = (
            points,
            np.broadcast_to(np.where(w > 0, y, 0), shape),
            np.broadcast_to(w, shape),
            np.broadcast_to(held, points.shape),
            np.broadcast_to(pinned, shape[:2]),
        )
        size = max(
            1, min(max(32, -(-count // self.threads)), SLOPES_AT_ONCE // (points.shape[1] * shape[1] * shape[2]))
        )

        def solve(first: int) -> Trials:
            with np.errstate(all="ignore"):
                return self._descend(tolerance, *(each[first : first + size] for each in arrays))

        return Trials(*map(np.concatenate, zip(*self.pool.map(solve, range(0, count, size)), strict=True)))

    def _descend(self, tolerance: float, points: Floats, y: Floats, w: Floats, held: Any, pinned: Floats) -> Trials:
        fitting, noise, likelihood, (count, size) = self.fitting, self.noise, self.noise.likelihood, points.shape
        points, (mean, spread, _) = points.copy(), fitting.predict(points)
        spread = noise.merged(spread, 1.0)
        for _ in range(4):
            spread = noise.refitted(y, w, mean, spread, pinned)
        cost = np.nan_to_num(likelihood.cost(y, w, mean, spread), nan=np.inf, posinf=np.inf)
        slope, bend = np.zeros((count, size)), np.zeros((count, size, size))
        damping, growth, quiet = np.full(count, FIRST_DAMPING), np.full(count, 2.0), np.zeros(count, int)
        enough = tolerance * np.count_nonzero(w, axis=(1, 2))
        going = cost < np.inf
        moved = np.flatnonzero(cost < np.inf)
        for _ in range(MOST_ITERATIONS):
            if len(moved := moved[going[moved]]):
                slope[moved], bend[moved] = self._local(points[moved], y[moved], w[moved], mean[moved], spread[moved])
                going[moved] &= np.isfinite(bend[moved]).all((1, 2)) & np.isfinite(slope[moved]).all(1)
            if not len(i := np.flatnonzero(going)):
                break
            step = _step(points[i], slope[i], bend[i], damping[i], held[i])
            hope = _hope(step, slope[i], bend[i])
            trial, given, _ = fitting.predict(ahead := np.clip(points[i] + step, 0, 1))
            gain = cost[i] - likelihood.cost(y[i], w[i], trial, given := noise.merged(given, spread[i]))
            kept, before = gain > 0, cost[i]
            easing = np.maximum(1 / 5, 1 - (2 * np.clip(gain / hope, 0, 1) - 1) ** 3)
            damping[i] = np.maximum(damping[i] * np.where(kept, easing, growth[i]), LEAST_DAMPING)
            growth[i], moved = np.where(kept, 2, 2 * growth[i]), i[kept]
            points[moved], mean[moved] = ahead[kept], trial[kept]
            spread[moved] = noise.refitted(y[moved], w[moved], mean[moved], given[kept], pinned[moved])
            cost[moved] = likelihood.cost(y[moved], w[moved], mean[moved], spread[moved])
            quiet[i] = np.where(np.maximum(abs(hope), before - cost[i]) < enough[i], quiet[i] + 1, 0)
            going[i] = quiet[i] < QUIET_STEPS
        return Trials(points, cost, mean, spread, quiet >= QUIET_STEPS)

    def _local(self, points: Floats, y: Floats, w: Floats, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Half the cost's gradient, and the Fisher information."""
        each, (by_mean, by_spread) = self.noise.likelihood.each, self.fitting.slopes(points)
        weights = w / each("variance", mean, spread)
        parts: list[Any] = [(by_mean, weights * each("excess", y, mean), weights, w > 0)]
        if own := self.fitting.prediction.formulas:  # a mean and its spread are orthogonal in each family
            arrays = each("by_spread", y, w, mean, spread), each("spread_information", w, mean, spread), w > 0
            parts.append((by_spread * np.ones(w.shape[-1]), *(x[:, own] for x in arrays)))
        slope, bend = np.zeros(points.shape), np.zeros((*points.shape, points.shape[1]))
        for slopes, pull, information, seen in parts:
            slopes = np.where(seen[:, None], slopes, 0).reshape(*points.shape, -1)
            pull, information = (np.where(seen, x, 0).reshape(len(points), 1, -1) for x in (pull, information))
            slope += (slopes @ pull.swapaxes(1, 2))[..., 0]
            bend += (slopes * information) @ slopes.swapaxes(1, 2)
        return slope, bend

    def revived(self, lanes: Trials, y: Floats, w: Floats) -> Floats:
        """The points, with each input that has faded on its log scale raised until the data feel it.

        Such an input is on a plateau, and no step leaves that. Its effect is in proportion to its value.
        """
        with np.errstate(all="ignore"):
            y, w = (np.broadcast_to(each, lanes.mean.shape) for each in (np.where(w > 0, y, 0), w))
            bend = np.diagonal(self._local(lanes.points, y, w, lanes.mean, lanes.spread)[1], 0, 1, 2)
            folds = np.where(self.fitting.log, np.log(self.fitting.high / self.fitting.low), np.nan)
            rise = np.log(FELT * folds**2 / bend) / 2 / folds
        return np.where((rise > 0) & (rise < np.inf), np.minimum(lanes.points + rise, 1), lanes.points)

    def pressure(self, lanes: Trials, y: Floats, w: Floats, held: Any) -> Floats:
        """Roughly what each lane would gain if every bound were half its range further out."""
        with np.errstate(all="ignore"):
            y, w = (np.broadcast_to(each, lanes.mean.shape) for each in (np.where(w > 0, y, 0), w))
            slope, bend = map(np.nan_to_num, self._local(lanes.points, y, w, lanes.mean, lanes.spread))
            step = 2 * _step(lanes.points / 2 + 0.25, 2 * slope, 4 * bend, np.full(len(y), 1e-9), held)
            return np.where(((lanes.points + step < 0) | (lanes.points + step > 1)).any(1), _hope(step, slope, bend), 0)

    def information(self, best: Trials, w: Floats) -> Floats:
        return self._local(best.points[None], best.mean[None], w[None], best.mean[None], best.spread[None])[1][0]


def _hope(step: Floats, slope: Floats, bend: Floats) -> Floats:
    return -(step * (2 * slope + (bend @ step[..., None])[..., 0])).sum(1)


def _step(points: Floats, slope: Floats, bend: Floats, damping: Floats, held: Any) -> Floats:
    """An input that would pass its bound is put on it, and the others are solved for again."""
    identity, fixed = np.eye(points.shape[1]), held | ((points <= 0) & (slope > 0)) | ((points >= 1) & (slope < 0))
    largest = np.where(fixed, 0, np.diagonal(bend, 0, 1, 2)).max(1) + abs(np.where(fixed, 0, slope)).max(1) + 1e-200
    matrix, step = bend / largest[:, None, None] + damping[:, None, None] * identity, np.zeros_like(points)
    for _ in range(3):
        # What is fixed leaves the matrix on both sides, which keeps it positive definite.
        pull = slope + (bend @ np.where(fixed, step, 0)[..., None])[..., 0]
        right = np.where(fixed, step, -pull / largest[:, None])
        step = np.linalg.solve(np.where(fixed[:, None] | fixed[..., None], identity, matrix), right[..., None])[..., 0]
        step *= np.minimum(1, LONGEST_STEP / abs(step).max(1, keepdims=True))
        inside = np.clip(step, -points, 1 - points)
        fixed, step = fixed | (inside != step), inside
    return step
