"""What is fitted: the free inputs within their bounds, and the model's prediction of each observation."""

from typing import Any

import numpy as np

from odesweep.engine.inference.observations import observations
from odesweep.engine.inference.prediction import Predicted, Prediction
from odesweep.engine.study.plan import TRIAL_DRAWS, Plan
from odesweep.kernels.arrays import Floats
from odesweep.kernels.symbolic import graph
from odesweep.studies.analyses.fit.schema import Bounds, Settings

# Unless [solver] says otherwise. A search compares costs that differ by less than the usual tolerance.
RTOL = 1e-8


class Fitting:
    """A point has a share of its range for each free input, on a linear or a log scale. Lanes are the first axis."""

    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.settings, self.place = plan, settings, plan.place / "fit"
        system, self.data = plan.model.system, observations(settings, plan.stepping.start, settings.forecast)
        self.names = [system.settable(key, self.place / "parameters" / key) for key in settings.parameters]
        plan.refuse_tuned(self.names, self.place / "parameters")
        self.baseline = plan.untuned(plan.baseline_of(self.names))
        bounds = np.array([self._bounds(*each) for each in zip(self.names, settings.parameters.items(), strict=True)])
        self.low, self.high, logs = bounds.reshape(-1, 3).T
        self.log = logs > 0
        self._first, self._width = self.scaled(self.low), self.scaled(self.high) - self.scaled(self.low)

        self._leaves = list(map(graph.parameter, self.names))
        trial = self._inputs(np.random.default_rng(0).random((TRIAL_DRAWS, len(self.names))))
        self.setting = plan.setting_for(self.names, trial, plan.file.solver.rtol or RTOL)
        self.prediction = Prediction(self.setting.setup, settings, self.data, self.place)
        self.stepping = self.prediction.stepping

    @property
    def method(self) -> str:
        """What the best fit is called."""
        plain = set(self.settings.families.values()) == {"normal"} and not self.prediction.formulas
        return "least squares" if plain else "maximum likelihood"

    def compile(self) -> None:
        self._ready = self.prediction.solver.kernel, self.prediction.forward(tuple(self._leaves))

    def scaled(self, values: Floats) -> Floats:
        return np.where(self.log, np.log(np.where(self.log, values, 1)), values)

    def values(self, points: Floats) -> Floats:
        scaled = self._first + points * self._width
        inner = np.where(self.log, np.exp(np.where(self.log, scaled, 0)), scaled)
        return np.where(points <= 0, self.low, np.where(points >= 1, self.high, inner))

    def point(self, values: Floats) -> Floats:
        return (self.scaled(np.clip(values, self.low, self.high)) - self._first) / self._width

    def predict(self, points: Floats) -> Predicted:
        return self.prediction.predict(self._inputs(points), len(points))

    def slopes(self, points: Floats) -> list[Floats]:
        """Of the means, and of the spreads that are formulas: by lane, input, series and row."""
        size = np.where(self.log, self.values(points), 1.0) * np.where(self.log, 1.0, self._width)
        stretch = (size * np.where(self.log, self._width, 1.0))[..., None, None]
        return [each * stretch for each in self.prediction.slopes(self._inputs(points), self._leaves, size.T)]

    def _inputs(self, points: Floats) -> dict[str, Any]:
        return {**self.baseline, **dict(zip(self.names, np.ascontiguousarray(self.values(points).T), strict=True))}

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
