"""What the model predicts for each row of the data, and the noise that it gives each."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from odesweep.engine.compute.draw_solver import ProblemSolver, Setup
from odesweep.engine.compute.solver_settings import SolverSettings
from odesweep.engine.compute.sources import Chain, inputs_of, through, with_sizes
from odesweep.engine.inference.by_group import bound_indices
from odesweep.engine.inference.observations import Observations
from odesweep.engine.inference.schema import DataSettings
from odesweep.engine.machine.chunks import gathered
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import parse
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.sensitivities.forward import Forward
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node

# Unless [solver] says otherwise. A wild guess must not hold up the others.
MOST_STEPS = 200_000


class Predicted(NamedTuple):
    """By lane, series and row, and NaN in a lane that failed."""

    mean: Floats
    spread: Floats  # NaN for a series that is given none. It has one row if it is the same in all.
    status: Any


class Prediction:
    """`model` has a total for each incidence, and `seen` has what is observed of it."""

    def __init__(self, setup: Setup, settings: DataSettings, data: Observations, place: Place) -> None:
        system, stepping, self._data = setup.system, setup.stepping, data
        system.check_span(stepping.start, data.times[-1], place / "data")
        steps = MOST_STEPS if stepping.max_steps == SolverSettings().max_steps else stepping.max_steps
        end = float(data.times[-1]) if data.times[-1] > stepping.start else stepping.start + data.spacing
        self.stepping = replace(stepping, end=end, max_steps=steps)
        self.model, self.seen, spreads = setup.problem(), list[Node](), list[Node]()
        for name, series in settings.observe.items():
            bound = bound_indices(series, system, own := place / "observe" / name)
            self.seen.append(self.model.final(parse(str(series.value), system.names, own, bound=bound)))
            if series.incidence:
                total = graph.state(f"total of {name}")
                self.model.initial[total], self.model.rates[total], self.seen[-1] = graph.ZERO, self.seen[-1], total
            if isinstance(text := series.spread, str):
                spreads.append(parse(text, system.names, own / ("sd" if series.sd else "dispersion"), bound=bound))
            else:
                spreads.append(graph.number(text or np.nan))
        self.spreads = self.model.current(spreads)
        self._numbers = np.array([[node.value if node.op == "number" else np.nan] for node in self.spreads])
        self.formulas = [i for i, node in enumerate(self.spreads) if node.op != "number"]
        self._static = all(node.static for node in self.spreads)
        kept = [*self.seen, *(self.spreads[i] for i in self.formulas)]
        needed = self.model.restricted(kept)
        problem = replace(needed if needed.rates else self.model, kept=kept, compartments=0)
        self.solver = ProblemSolver(replace(setup, stepping=self.stepping), problem, place)
        self._computed = [leaf for leaf in self.solver.presolved.leaves if leaf in inputs_of(problem.roots())]
        of_means = inputs_of(replace(problem, kept=self.seen).roots())
        self.informing = Chain(setup.sources, of_means).reads  # the inputs that the means depend on
        self._grid = np.union1d(data.times, data.begins[~np.isnan(data.begins)])
        self._ends, self._begins = np.searchsorted(self._grid, data.times), np.searchsorted(self._grid, data.begins)
        self.size = len(kept) * max(len(self._grid), len(data.times))  # the numbers in a lane
        self.forward = lru_cache(2)(self._forward)

    def predict(self, values: Values, lanes: int, threads: int = 1) -> Predicted:
        """In memory the lanes are the last axis, which makes a likelihood several times as fast."""

        def solve(some: Values, count: int) -> tuple[Any, ...]:
            solved = self.solver.solve(some, count, self._grid)
            return solved.kept.swapaxes(1, 2), solved.status

        kept, status = solve(values, lanes) if threads == 1 else gathered(solve, values, lanes, lanes, threads)
        mean, own = self._observed(np.ascontiguousarray(kept))
        spread = np.broadcast_to(self._numbers[..., None], (len(self.seen), *own.shape[1:])).copy()
        spread[self.formulas] = own
        return Predicted(mean.transpose(2, 0, 1), spread.transpose(2, 0, 1), status)

    def slopes(self, values: Values, inputs: Sequence[Node], scales: Floats) -> tuple[Floats, Floats]:
        """Of the means, and of the spreads in `formulas`: by lane, input, series and row."""
        chain, count = self.solver.presolved, len(inputs)
        values = {**values, **chain.values(values, scales.shape[1])[0]}
        own = self.forward(tuple(inputs)).solve(values, with_sizes(scales, values, self._computed), self._grid).gradient
        slopes, shifts = own[:count], chain.slopes(values, inputs, scales)
        for slope, leaf in zip(own[count:], self._computed, strict=True):
            slopes = slopes + through(slope, shifts[leaf][..., None])
        kept = slopes.reshape(*scales.shape, -1, len(self._grid)).transpose(2, 3, 1, 0)
        by_mean, by_spread = (each.transpose(2, 3, 0, 1) for each in self._observed(kept))
        return by_mean, by_spread

    def _forward(self, inputs: tuple[Node, ...]) -> Forward:
        return Forward(self.solver.problem, [*inputs, *self._computed], self.stepping, self.solver.setup.cancelled)

    def _observed(self, kept: Floats) -> tuple[Floats, Floats]:
        """The means and the spreads, from values that are first by kept quantity and time."""
        rows = kept[: len(self.seen)].take(self._ends, 1)
        for i in np.flatnonzero(~np.isnan(self._data.begins[:, 0])):
            rows[i] -= kept[i, self._begins[i]]
        return rows, kept[len(self.seen) :].take(self._ends[: 1 if self._static else None], 1)
