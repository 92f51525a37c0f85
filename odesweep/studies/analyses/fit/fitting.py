"""What is fitted: the free inputs within their bounds, and the model's prediction of each observation."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from odesweep.engine.reading.formulas import parse
from odesweep.engine.study.plan import Plan
from odesweep.kernels.arrays import Floats
from odesweep.kernels.sensitivities.forward import Forward
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.symbolic import graph
from odesweep.studies.analyses.fit.by_group import bound_indices
from odesweep.studies.analyses.fit.data import observations
from odesweep.studies.analyses.fit.schema import Bounds, Settings

# Unless [solver] says otherwise. A search compares costs that differ by less than the usual tolerance, and a wild
# start must not hold up the others.
RTOL, MOST_STEPS = 1e-8, 200_000


class Fitting:
    """A point has a share of its range for each free input, on a linear or a log scale. Lanes are the first axis."""

    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.settings, self.place = plan, settings, plan.place / "fit"
        system, solver = plan.model.system, plan.file.solver
        self.data = data = observations(settings, plan.stepping.start)
        system.check_span(plan.stepping.start, data.times[-1], self.place / "data")
        self.stepping = replace(
            plan.stepping,
            end=float(data.times[-1]),
            rtol=solver.rtol or RTOL,
            max_steps=MOST_STEPS if solver.max_steps == type(solver)().max_steps else solver.max_steps,
        )
        self.names = [system.settable(key, self.place / "parameters" / key) for key in settings.parameters]
        self.baseline = plan.baseline_of(self.names)
        bounds = np.array([self._bounds(*each) for each in zip(self.names, settings.parameters.items(), strict=True)])
        self.low, self.high, logs = bounds.reshape(-1, 3).T
        self.log = logs > 0
        self._first, self._width = self.scaled(self.low), self.scaled(self.high) - self.scaled(self.low)

        self.model = system.problem({*plan.changes, *self.names})
        self.seen = []
        for name, series in settings.observe.items():
            bound = bound_indices(series, system, place := self.place / "observe" / name)
            self.seen.append(self.model.final(parse(str(series.value), system.names, place, bound=bound)))
            if series.incidence:
                total = graph.state(f"total of {name}")
                self.model.initial[total], self.model.rates[total], self.seen[-1] = graph.ZERO, self.seen[-1], total
        needed = self.model.restricted(self.seen)
        self._problem = replace(needed if needed.rates else self.model, kept=self.seen, compartments=0)
        self._grid = np.union1d(data.times, data.begins[~np.isnan(data.begins)])
        self._ends, self._begins = np.searchsorted(self._grid, data.times), np.searchsorted(self._grid, data.begins)

    @cached_property
    def kernels(self) -> tuple[Kernel, Forward]:
        inputs = list(map(graph.parameter, self.names))
        return Kernel(self._problem, self.stepping), Forward(
            self._problem, inputs, self.stepping, np.zeros(1, np.int64)
        )

    def scaled(self, values: Floats) -> Floats:
        return np.where(self.log, np.log(np.where(self.log, values, 1)), values)

    def values(self, points: Floats) -> Floats:
        scaled = self._first + points * self._width
        inner = np.where(self.log, np.exp(np.where(self.log, scaled, 0)), scaled)
        return np.where(points <= 0, self.low, np.where(points >= 1, self.high, inner))

    def point(self, values: Floats) -> Floats:
        return (self.scaled(np.clip(values, self.low, self.high)) - self._first) / self._width

    def predict(self, points: Floats) -> Floats:
        """By lane, series and row. NaN in a lane that failed."""
        kept = self.kernels[0].solve(self._inputs(points), len(points), self._grid).kept
        return self._observed(kept.swapaxes(0, 1))

    def slopes(self, points: Floats) -> Floats:
        """By lane, input, series and row."""
        size = np.where(self.log, self.values(points), 1.0) * np.where(self.log, 1.0, self._width)
        slopes = self.kernels[1].solve(self._inputs(points), size.T, self._grid).gradient
        slopes = slopes.swapaxes(0, 1) * (size * np.where(self.log, self._width, 1.0))[..., None]
        return self._observed(slopes.reshape(*points.shape, len(self.seen), -1))

    def _inputs(self, points: Floats) -> dict[str, Any]:
        return {**self.baseline, **dict(zip(self.names, np.ascontiguousarray(self.values(points).T), strict=True))}

    def _observed(self, kept: Floats) -> Floats:
        rows = kept[..., self._ends]
        for i in np.flatnonzero(~np.isnan(self.data.begins[:, 0])):
            rows[..., i, :] -= kept[..., i, self._begins[i]]
        return rows

    def _bounds(self, name: str, entry: tuple[str, Bounds]) -> tuple[float, float, bool]:
        place, bounds, own = self.place / "parameters" / entry[0], entry[1], self.baseline[name]
        if self.names.count(name) > 1:
            raise place.error(f"{name} is listed twice", "Remove one.")
        low, high = sorted((own / bounds.factor, own * bounds.factor)) if bounds.factor else (-np.inf, np.inf)
        low = max(low, low if bounds.min is None else bounds.min)
        high = min(high, high if bounds.max is None else bounds.max)
        if not low < high:
            raise place.error(
                f"the bounds, {low:g} and {high:g}, leave no room", "Write [low, high], with low below high."
            )
        if bounds.log and low <= 0:
            raise place.error("a log scale needs bounds above 0", "Raise the lower one, or leave out log.")
        self.plan.model.system.check_range(name, low, high, place)
        return low, high, low > 0 if bounds.log is None else bounds.log
