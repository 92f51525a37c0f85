"""The extended Kalman filter, for the states and some parameters together.

The covariance is kept as a square root and updated by QR (Kailath, Sayed and Hassibi, Linear Estimation, chapter 12),
so it stays positive however the sizes differ. A parameter on a log scale is filtered as its logarithm.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from odesweep.engine.compute.diagnostics import reason
from odesweep.engine.design.distributions import z_value
from odesweep.engine.inference.likelihood import Likelihood
from odesweep.engine.model.system import value_of
from odesweep.kernels.arrays import Floats
from odesweep.kernels.hybrid.automaton import automaton
from odesweep.kernels.sensitivities.forward import Forward
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.events import NEVER
from odesweep.kernels.symbolic.graph import ONE, Node
from odesweep.studies.analyses.fit.fitting import Fitting
from odesweep.studies.analyses.fit.results import Origins, Predictions
from odesweep.studies.analyses.fit.schema import Filter


class Diverged(Exception):
    pass


class Belief(NamedTuple):
    time: float
    mean: Floats  # the states, and then the parameters
    root: Floats  # of the covariance


@dataclass
class Filtered:
    predictions: Predictions
    beliefs: list[Belief] = field(default_factory=list)  # after each row of data
    surprises: list[float] = field(default_factory=list)  # squared innovations, in their own variances
    clipped: int = 0  # rows at which the update left the bounds


class ExtendedFilter:
    def __init__(self, fitting: Fitting, settings: Filter, first_origin: int) -> None:
        self.fitting, self.settings, self.data = fitting, settings, fitting.data.by_time
        whole, observed = fitting.prediction.model, fitting.prediction.seen
        setting, status = fitting.setting.whole.values(fitting.baseline, 1)
        if status[0]:
            raise Diverged(f"at the baseline, {reason(status[0])}")
        self._baseline = fitting.baseline | {name: float(row[0]) for name, row in setting.items()}
        # What events remember is carried from row to row with the states, and has no noise of its own.
        self._model = model = replace(automaton(whole) if whole.events else whole, compartments=0)
        self._noisy = np.array([leaf.moving for leaf in model.rates])
        keys = list(fitting.settings.parameters)
        self.places = [
            keys.index(key) for key in dict.fromkeys(keys if settings.parameters is None else settings.parameters)
        ]
        self.names, self.log = [fitting.names[j] for j in self.places], fitting.log[self.places]
        self.states, self._inputs = list(model.rates), list(map(graph.parameter, self.names))
        self._totals = {i: self.states.index(x) for i, x in enumerate(observed) if not np.isnan(self.data.begins[i, 0])}
        seen = automaton(replace(whole, kept=observed)).kept if whole.events else observed
        self._observe, self._rates = self._linearised(seen), self._linearised(list(model.rates.values()))
        self._starts = [graph.parameter(f"filtered {leaf.name}") for leaf in self.states]
        self._problem = problem = replace(
            model, initial=dict(zip(self.states, self._starts, strict=True)), outputs=list(self.states)
        )
        if settings.step == "solver":
            self._forward = Forward(problem, [*self._starts, *self._inputs], fitting.stepping, np.zeros(1, np.int64))
        # A compartment is a state that the model itself keeps from going negative.
        own = Kernel(replace(model, kept=self.states), fitting.stepping)
        course = own.solve(self._baseline, 1, np.linspace(fitting.stepping.start, fitting.stepping.end, 200)).kept[:, 0]
        floor = np.where((course < -100 * fitting.stepping.atol).any(1) | ~self._noisy, -np.inf, 0)
        self.low = np.append(floor, fitting.scaled(fitting.low)[self.places])
        self.high = np.append(np.full(len(floor), np.inf), fitting.scaled(fitting.high)[self.places])
        self._noise = [self._noise_of(i, first_origin) for i in range(len(self.data.names))]

    def values(self, mean: Floats) -> Floats:
        """Of the parameters."""
        own = mean[..., len(self.states) :]
        return np.where(self.log, np.exp(np.where(self.log, own, 0)), own)

    def run(self, origins: Origins) -> Filtered:
        data, z = self.data, z_value(self.fitting.settings.confidence)
        values, one_step, reach = np.full((3, *data.values.shape), np.nan)
        rolling = np.full((len(origins.known), len(data.names), origins.steps), np.nan)
        result, belief = Filtered(Predictions(values, values, values, rolling)), self._prior()
        for row in range(len(data.times)):
            if row in origins.known:
                future = belief
                for step in range(min(origins.steps, data.rows - row)):
                    future = self._predicted(future, row + step)
                    rolling[origins.known.index(row), :, step] = self._seen(future)[0]
            belief = self._predicted(belief, row)
            one_step[:, row], slopes, noise = self._seen(belief, row)
            if (known := data.weights[:, row] > 0).any():
                innovation = (data.values[:, row] - one_step[:, row])[known]
                belief = self._updated(belief, innovation, slopes[known], noise[known], result)
            values[:, row], slopes, noise = self._seen(belief, row)
            reach[:, row] = z * np.sqrt(((slopes @ belief.root) ** 2).sum(1) + noise**2)
            result.beliefs += [belief] * (row < data.rows)
        least = np.where((np.nan_to_num(data.values) < 0).any(1, keepdims=True) | (values < 0), -np.inf, 0)
        result.predictions = Predictions(values, np.maximum(values - reach, least), values + reach, rolling, one_step)
        return result

    def _linearised(self, nodes: list[Node]) -> Any:
        """A function of a belief, which gives the nodes' values and their slopes by its mean."""
        leaves = [*self.states, *self._inputs]
        evaluate = graph.evaluator([*nodes, *(x for leaf in leaves for x in tangents(nodes, {leaf: ONE}))])

        def at(belief: Belief) -> tuple[Floats, Floats]:
            point = {graph.parameter(name): value for name, value in self._baseline.items()}
            point |= dict(zip(leaves, [*belief.mean[: len(self.states)], *self.values(belief.mean)], strict=True))
            rows = np.reshape(evaluate(point | {graph.TIME: belief.time}), (1 + len(leaves), -1)).astype(float)
            if not np.isfinite(rows).all():
                raise Diverged(f"at time {belief.time:g} the model or its derivative is not finite.")
            return rows[0], rows[1:].T * self._stretch(belief.mean)

        return at

    def _stretch(self, mean: Floats) -> Floats:
        """How fast each state and parameter changes with what is filtered."""
        return np.append(np.ones(len(self.states)), np.where(self.log, self.values(mean), 1))

    def _sizes(self, mean: Floats) -> Floats:
        return abs(mean[: len(self.states)]) * self._noisy

    def _parameter_sizes(self, mean: Floats) -> Floats:
        own, width = abs(self.values(mean)), (self.high - self.low)[len(self.states) :]
        return np.where(self.log, 1, np.where(own > 0, own, width))

    def _prior(self) -> Belief:
        fitting, n, start = self.fitting, len(self.states), self.fitting.stepping.start
        own = fitting.scaled(np.clip([fitting.baseline[name] for name in fitting.names], fitting.low, fitting.high))
        mean = np.append(np.zeros(n), own[self.places])
        mean[:n], slopes = self._linearised([self._model.initial[leaf] for leaf in self.states])(
            Belief(start, mean, mean)
        )
        root = np.diag(
            np.append(
                self.settings.state_sd * self._sizes(mean), self.settings.parameter_sd * self._parameter_sizes(mean)
            )
        )
        root[:n, n:] = slopes[:, n:] @ root[n:, n:]
        return Belief(start, mean, root)

    def _predicted(self, belief: Belief, row: int) -> Belief:
        """On to the row's time. An incidence is a total that is emptied where its interval begins."""
        for begin, state in sorted((self.data.begins[i, row], state) for i, state in self._totals.items()):
            belief = self._advanced(belief, begin)
            others = np.arange(len(belief.mean)) != state
            belief = Belief(belief.time, belief.mean * others, belief.root * others[:, None])
        return self._advanced(belief, self.data.times[row])

    def _advanced(self, belief: Belief, time: float) -> Belief:
        n, span, mean, flow = len(self.states), time - belief.time, belief.mean.copy(), np.eye(len(belief.mean))
        if span < 0 or (span <= 1e-9 * self.data.spacing and not self._model.jumps):
            return belief
        bends = np.zeros((len(mean), 0))
        if self.settings.step == "euler":
            rates, slopes = self._rates(belief)
            mean[:n] += span * rates
            flow[:n] += span * slopes
        else:
            own = np.append(mean[:n], self.values(mean))
            inputs = {leaf.name: float(value) for leaf, value in zip([*self._starts, *self._inputs], own, strict=True)}
            sizes = np.where((own == 0) | (abs(own) >= NEVER), 1, abs(own))[:, None]
            found = self._forward.between(belief.time, time).solve(self._baseline | inputs, sizes, np.empty(0))
            if found.status[0]:
                raise Diverged(f"after time {belief.time:g}, {reason(found.status[0])}")
            mean[:n], flow[:n] = found.value[0], found.gradient[:, 0].T * self._stretch(belief.mean)
            bends = self._bends(belief, time)
        drift = np.append(
            self.settings.state_drift * self._sizes(mean), self.settings.parameter_drift * self._parameter_sizes(mean)
        )
        root = _triangular(np.hstack([flow @ belief.root, bends, np.diag(drift * np.sqrt(span))]))
        return Belief(time, np.clip(mean, self.low, self.high), root)

    def _bends(self, belief: Belief, time: float) -> Floats:
        """What linearising leaves out, as more columns of the root (Norgaard, Poulsen and Ravn, Automatica 36, 2000).

        Without it the filter soon believes too much of an epidemic, and its intervals cover too seldom.
        """
        n, columns = len(self.states), belief.root.T
        columns = columns[((belief.mean - abs(columns) >= self.low) & (belief.mean + abs(columns) <= self.high)).all(1)]
        points = belief.mean + np.vstack([np.zeros(len(belief.mean)), columns, -columns])
        rows = np.vstack([points[:, :n].T, self.values(points).T])
        inputs = {leaf.name: row for leaf, row in zip([*self._starts, *self._inputs], rows, strict=True)}
        kernel = Kernel(self._problem, replace(self.fitting.stepping, start=belief.time, end=time))
        ends = kernel.solve({**self._baseline, **inputs}, len(points), np.empty(0)).outputs
        second = ends[:, 1 : 1 + len(columns)] + ends[:, 1 + len(columns) :] - 2 * ends[:, :1]
        return np.pad(np.nan_to_num(second) / np.sqrt(2), [(0, len(self.names)), (0, 0)])

    def _seen(self, belief: Belief, row: int = 0) -> tuple[Floats, Floats, Floats]:
        """Each series' prediction, its slopes, and the standard deviation of its noise."""
        values, slopes = self._observe(belief)
        noise = np.array([of(value) for of, value in zip(self._noise, values, strict=True)])
        series = self.fitting.settings.observe.values()
        weights = self.data.weights[:, row] / [each.weight or 1 for each in series]
        return values, slopes, noise / np.sqrt(np.where(weights > 0, weights, 1))

    def _updated(self, belief: Belief, innovation: Floats, slopes: Floats, noise: Floats, result: Filtered) -> Belief:
        m, size = slopes.shape
        before = np.block([[np.diag(noise), slopes @ belief.root], [np.zeros((size, m)), belief.root]])
        after = _triangular(before)
        surprise = solve_triangular(after[:m, :m], innovation, lower=True, check_finite=False)
        mean = belief.mean + after[m:, :m] @ surprise
        result.surprises += list(surprise**2)
        result.clipped += bool(((mean < self.low - self.fitting.stepping.atol) | (mean > self.high)).any())
        return Belief(belief.time, np.clip(mean, self.low, self.high), after[m:, m:])

    def _noise_of(self, i: int, first_origin: int) -> Any:
        """From a predicted count to the noise. What is estimated uses no row that a rolling forecast is to predict."""
        settings = self.fitting.settings
        series, family = list(settings.observe.values())[i], list(settings.families.values())[i]
        node = self.fitting.prediction.spreads[i]
        spread = value_of(node, self._baseline) if node.static else np.nan
        if not series.noise and ("normal" not in family or not np.isnan(spread)):
            (kind, _), least = Likelihood([family]).groups[0], {"poisson": 1, "negative_binomial": 1, "binomial": 1e-4}
            floor, spread = least.get(family, -np.inf), np.nan_to_num(spread, nan=np.inf)
            return lambda mean: np.sqrt(kind.variance(np.maximum(mean, floor), spread))
        early = (self.data.values[i] * np.sqrt(self.data.weights[i] / (series.weight or 1)))[:first_origin]
        bends = np.diff(early[~np.isnan(early)], 2)
        if not series.noise and not bends.any():
            raise Diverged(f"the noise of {self.data.names[i]} cannot be estimated from its first rows.")
        noise = series.noise or np.sqrt(np.mean(bends**2) / 6)
        return lambda mean: noise


def _triangular(root: Floats) -> Floats:
    """A lower triangular root of the same covariance."""
    return np.transpose(np.linalg.qr(root.T, "r"))
