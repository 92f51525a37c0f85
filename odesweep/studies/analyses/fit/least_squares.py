"""The best fit from many starts, the profile of each parameter, and the bootstrap."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from odesweep.engine.compute.sources import inputs_of
from odesweep.engine.design.sampling import latin_hypercube
from odesweep.kernels.arrays import Floats
from odesweep.kernels.symbolic import graph
from odesweep.studies.analyses.fit.fitting import Fitting
from odesweep.studies.analyses.fit.marquardt import Search, Trials
from odesweep.studies.analyses.fit.noise import DISPERSIONS, Noise
from odesweep.studies.analyses.fit.results import Origins, Predictions, ahead

# On the cost of each value: for every search, and then for the best few.
TOLERANCE, POLISHED, BEST_FEW = 1e-6, 1e-10, 8
# The starts that each rolling forecast has, unless the fit has fewer.
ROLLING_STARTS = 24
PROFILE_ROUNDS, PROFILE_PRECISION = 24, 0.01
BISECTIONS = 14
# How often a start may go on, if its cost is this much above the best.
SECOND_WINDS, SHORT = 2, 0.02
WAYPOINTS = 0.25, 0.5, 0.75


class LeastSquares:
    """`ends` has where each start ended, the best first."""

    def __init__(self, fitting: Fitting, pool: Executor, threads: int) -> None:
        self.fitting, self.data, self.settings = fitting, fitting.data, fitting.settings
        self.noise = Noise(fitting)
        # As with an estimated spread, a parameter of the noise alone takes no degree of freedom.
        own = inputs_of(fitting.prediction.spreads) - fitting.prediction.informing
        self._of_noise = [i for i, name in enumerate(fitting.names) if graph.parameter(name) in own]
        self.search = Search(fitting, self.noise, pool, threads)
        starts = self._hypercube(self.settings.starts)
        starts[0] = self.baseline = fitting.point(np.array([fitting.baseline[name] for name in fitting.names]))
        ends = self._run(starts, TOLERANCE)
        for _ in range(SECOND_WINDS):
            self._carry_on(ends)
        self.ends = ends.at(np.argsort(ends.cost, kind="stable"))
        self._polish(self.ends.points[:BEST_FEW])

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.data.weights))

    def freedom(self) -> int:
        """The values, less the directions in which the data say more than the bounds do."""
        information = np.nan_to_num(self.search.information(self.best, self.data.weights), posinf=1e300)
        own = [i for i in range(len(information)) if i not in self._of_noise]
        return self.count - int((np.linalg.eigvalsh(information[np.ix_(own, own)]) > 1).sum())

    @property
    def estimates_noise(self) -> bool:
        free = set(map(graph.parameter, self.fitting.names))
        return bool(self.noise.estimated.any() or free & inputs_of(self.fitting.prediction.spreads))

    def threshold(self) -> float:
        """The rise in cost at the end of an interval. It is Student's where a spread is estimated too."""
        level, freedom = 0.5 + self.settings.confidence / 2, self.freedom()
        if not self.estimates_noise:
            return float(ndtri(level) ** 2)
        return float(self.count * np.log1p(stdtrit(freedom, level) ** 2 / freedom))

    def profiles(self) -> tuple[Floats, Any, Floats]:
        """By side and input, an interval's end and whether the data set it. Then rows of input, point and cost.

        Each end is approached from inside, with the others refitted at every step. So a flat valley is followed
        however it bends. Should that lead to a better fit, all begins again from there.
        """
        size, threshold, best = len(self.fitting.names), self.threshold(), self.best
        which, side = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
        good, lanes = self.as_good(), np.arange(2 * size)
        held = np.eye(size, dtype=bool)[which]
        inner = self._run(good.points[(good.points[:, which] * side).argmax(0)], TOLERANCE, held)
        outer, outer_rise = np.full(2 * size, np.nan), np.full(2 * size, np.inf)
        beyond = inner.at(lanes)  # the fits at `outer`
        information = np.nan_to_num(self.search.information(best, self.data.weights), posinf=1e300)
        stride = np.clip(
            np.sqrt(threshold * np.diag(np.linalg.pinv(information + np.eye(size), hermitian=True))), 1e-9, 0.1
        )[which]
        trace = [np.column_stack([which, best.points[which], np.full(2 * size, best.cost)])]
        trace.append(np.column_stack([which, inner.points[lanes, which], inner.cost]))
        trace.append(self._between(inner, which, stride))
        for _ in range(PROFILE_ROUNDS):
            here, rise = inner.points[lanes, which], np.sqrt(np.maximum(inner.cost - best.cost, 0) / threshold)
            share = np.clip((1 - rise) / (outer_rise - rise), 0.1, 0.9)  # the root of the rise is nearly linear
            target = np.where(np.isnan(outer), np.clip(here + side * stride, 0, 1), here + share * (outer - here))
            settled = (abs(outer - here) < PROFILE_PRECISION * abs(here - best.points[which])) | (rise > 1 - 1e-3)
            if not len(i := np.flatnonzero((target != here) & ~settled)):
                break
            points = inner.points[i]
            points[np.arange(len(i)), which[i]] = target[i]
            found = self._run(points, TOLERANCE, held[i])
            if found.cost.min() < best.cost - 0.01 * threshold:
                self._polish(found.points[[found.cost.argmin()]])
                return self.profiles()
            trace.append(np.column_stack([which[i], target[i], found.cost]))
            within = found.cost <= best.cost + threshold
            for inside, outside, part in zip(inner, beyond, found, strict=True):
                inside[i[within]], outside[i[~within]] = part[within], part[~within]
            outer[i[~within]] = target[i[~within]]
            outer_rise[i[~within]] = np.sqrt((found.cost[~within] - best.cost) / threshold)
            stride = np.minimum(2 * stride, 0.2)
        here, rise = inner.points[lanes, which], np.sqrt(np.maximum(inner.cost - best.cost, 0) / threshold)
        ends = np.where(np.isnan(outer), (side + 1) / 2, here + (1 - rise) / (outer_rise - rise) * (outer - here))
        # Where only a product matters, one factor's interval ends because the other has run into its bound.
        pressures = (
            self.search.pressure(x, self.data.values, self.data.weights, held) for x in (beyond, good.at(0 * which))
        )
        by_data = ~np.isnan(outer) & ~(np.subtract(*pressures) > np.minimum(outer_rise**2, 4) * threshold / 2)
        return ends.reshape(2, size), by_data.reshape(2, size), np.vstack(trace)

    def dispersions(self) -> tuple[Floats, Floats]:
        """By side and `dispersed` series, the end of the interval. Then rows of series, dispersion and cost."""
        which, best = np.tile(self.noise.dispersed, 2), self.best
        inner, outer = np.log(best.spread[which, 0]), np.repeat(np.log(DISPERSIONS), len(which) // 2)
        points, trace = (
            np.tile(best.points, (len(which), 1)),
            [np.column_stack([which, np.exp(inner), 0 * inner + best.cost])],
        )
        limit, target = best.cost + self.threshold(), outer
        for _ in range(BISECTIONS):  # the first look is at the bound itself
            pinned = np.where(which[:, None] == np.arange(len(self.data.names)), np.exp(target)[:, None], np.nan)
            found = self.search.run(points, self.data.values, self.data.weights, TOLERANCE, pinned=pinned)
            trace.append(np.column_stack([which, np.exp(target), found.cost]))
            within = found.cost <= limit
            inner, outer, points[within] = (
                np.where(within, target, inner),
                np.where(within, outer, target),
                found.points[within],
            )
            target = (inner + outer) / 2
        return np.exp(target).reshape(2, -1), np.vstack(trace)

    def _between(self, far: Trials, which: Any, stride: Floats) -> Floats:
        """Rows of the profiles on the way to other good fits, which a ridge may part from the best."""
        lanes = np.flatnonzero(abs(far.points - self.best.points)[np.arange(len(which)), which] > stride)
        if not len(lanes):
            return np.empty((0, 3))
        ends, own = np.repeat(far.points[lanes], len(WAYPOINTS), 0), np.repeat(which[lanes], len(WAYPOINTS))
        straight = self.best.points + np.tile(WAYPOINTS, len(lanes))[:, None] * (ends - self.best.points)
        held = np.eye(ends.shape[1], dtype=bool)[own]
        starts = np.vstack([np.where(held, straight, each) for each in (straight, ends, self.best.points)])
        costs = self._run(starts, TOLERANCE, np.tile(held, (3, 1))).cost.reshape(3, -1).min(0)
        return np.column_stack([own, straight[held], costs])

    def as_good(self) -> Trials:
        """The best fit, and the ends that the data cannot tell from it."""
        others = self.ends.at(self.ends.cost <= self.best.cost + self.threshold())
        return Trials(*(np.concatenate([[own], rest]) for own, rest in zip(self.best, others, strict=True)))

    def bootstrap(self) -> Trials:
        """Fits to data that are simulated from the best fit. They start from all that fit as well, in turn."""
        draws, starts = self.settings.draws, self.as_good().points
        y = self._noisy(np.repeat(self.best.mean[None], draws, 0), "data")
        return self.search.run(starts[np.arange(draws) % len(starts)], y, self.data.weights, TOLERANCE)

    def predictions(self, draws: Trials | None, origins: Origins) -> Predictions:
        """The interval is that of an observation: it has the parameters' uncertainty and the noise."""
        ends: Any = np.full((2, *self.best.mean.shape), np.nan)
        if draws is not None and len(means := draws.mean[draws.cost < np.inf]):
            level, repeats = self.settings.confidence / 2, -(-min(4000, 2**22 // means[0].size) // len(means))
            ends = np.quantile(
                self._noisy(np.repeat(means, max(repeats, 1), 0), "future"), [0.5 - level, 0.5 + level], axis=0
            )
        firsts = self.data.firsts
        return Predictions(self.best.mean[:, firsts], ends[0][:, firsts], ends[1][:, firsts], self._rolling(origins))

    def _rolling(self, origins: Origins) -> Floats:
        """From the hypercube alone: the best fit has seen the future, and the model's own values may have too."""
        starts, rows = self._hypercube(min(ROLLING_STARTS, self.settings.starts)), self.data.firsts
        if not origins.known:
            return np.empty((0, len(self.data.names), origins.steps))
        w = np.repeat(
            [self.data.weights * (self.data.times < self.data.times[rows[known]]) for known in origins.known],
            len(starts),
            0,
        )
        found = self.search.run(np.tile(starts, (len(origins.known), 1)), self.data.values, w, TOLERANCE)
        best = found.cost.reshape(-1, len(starts)).argmin(1) + len(starts) * np.arange(len(origins.known))
        return np.array(
            [ahead(found.mean[i][:, rows], known, origins.steps) for i, known in zip(best, origins.known, strict=True)]
        )

    def _noisy(self, means: Floats, purpose: str) -> Floats:
        spread = self.noise.unbiased(self.best.spread, self.count / self.freedom())
        random = np.random.default_rng([self.fitting.plan.seed, *purpose.encode()])
        return self.noise.likelihood.simulate(means, self.data.usual_weights, spread, random)

    def _hypercube(self, count: int) -> Floats:
        return np.column_stack(
            [latin_hypercube(x, self.fitting.plan.seed, count, range(count)) for x in self.fitting.names]
        )

    def _run(self, points: Floats, tolerance: float, held: Any = False) -> Trials:
        return self.search.run(points, self.data.values, self.data.weights, tolerance, held)

    def _carry_on(self, ends: Trials) -> None:
        """Each start that ended short of the best goes on from its own end, where that may have been a plateau."""
        if not len(i := np.flatnonzero((ends.cost > ends.cost.min() + SHORT) & (ends.cost < np.inf))):
            return
        points = self.search.revived(ends.at(i), self.data.values, self.data.weights)
        if (changed := (points != ends.points[i]).any(1) | ~ends.converged[i]).any():
            found, i = self._run(points[changed], TOLERANCE), i[changed]
            better = found.cost < ends.cost[i]
            for old, new in zip(ends, found, strict=True):
                old[i[better]] = new[better]

    def _polish(self, points: Floats) -> None:
        found = self._run(points, POLISHED)
        # Along a valley that the data do not see, the last digits need never settle.
        self.best = self._run(found.points[[found.cost.argmin()]], TOLERANCE).at(0)
