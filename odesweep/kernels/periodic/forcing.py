"""The coefficients through which time enters a model: their means, and whether they repeat."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.sensitivities.forward import Forward
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.steady.field import Field
from odesweep.kernels.steady.small_matrices import Flags
from odesweep.kernels.symbolic.graph import TIME, ZERO, Node, apply, parameter, point, state, substitute, walk
from odesweep.kernels.symbolic.problem import Problem

# Shares of a period that no calendar favours.
PHASES = (np.arange(12) + 0.5 * 5**0.5 - 1) / 12
# They are compared one period on, and so many that a slow drift or a single change shows.
LAPS = 1, 1009
REPEATS, IN_STEP, NUDGE = 1e-6, 1e-12, 1e-4


class Forcing:
    """A coefficient is a largest part that depends on time and on no state. `leaves` has an input to stand for each."""

    def __init__(self, roots: Sequence[Node], intervals: Sequence[Node], stepping: Stepping) -> None:
        self._intervals = Field(list(intervals))  # of the events that repeat
        parts = [*roots, *(arg for node in walk(roots) if node.stateful for arg in node.args)]
        nodes = list(dict.fromkeys(node for node in parts if node.timed and not node.stateful))
        self.leaves = {node: parameter(f"coefficient {i}") for i, node in enumerate(nodes)}
        self._field, self._stepping, self.period = Field(nodes), stepping, stepping.end - stepping.start

    def at(self, values: Values, draws: int, times: Floats) -> Floats:
        """By coefficient, time and draw."""
        return self._field.values(point(values) | {TIME: times[:, None]}, len(times), draws)

    def phases(self, values: Values, draws: int, laps: int = 0) -> Floats:
        return self.at(values, draws, self._stepping.start + (PHASES + laps) * self.period)

    def repeats(self, values: Values, draws: int) -> Flags:
        first = self.phases(values, draws)
        allowed = REPEATS * abs(first).max(1, keepdims=True)
        changed = [(abs(self.phases(values, draws, laps) - first) > allowed).any((0, 1)) for laps in LAPS]
        return ~np.any(changed, 0) & self.in_step(values, draws).all(0)

    def in_step(self, values: Values, draws: int) -> Flags:
        """By interval and draw, whether a whole number of them makes the period."""
        counts = self.period / self._intervals.values(point(values), draws)
        return (abs(counts - np.round(counts)) <= IN_STEP * counts) & (counts > 0)

    @cached_property
    def _kernel(self) -> Kernel:
        problem = Problem({}, {})
        later = substitute(list(self.leaves), {TIME: TIME + self.period})
        # Where a series repeats is known from its period, and its knots would not line up with a shifted copy's.
        later = [
            node if any(part.op == "piece" for part in walk([node])) else moved
            for node, moved in zip(self.leaves, later, strict=True)
        ]
        problem.outputs = [problem.integral(node) / self.period for node in (*self.leaves, *later)]
        problem.outputs += [problem.integral(apply("mul", node, node)) / self.period for node in self.leaves]
        return Kernel(problem, self._stepping)

    def keeps_period(self, values: Values, inputs: Sequence[Node], scales: Floats) -> Flags:
        """By input and draw, whether the forcing still repeats after a small change in that input."""
        moved = ({**values, x.name: values[x.name] + NUDGE * scale} for x, scale in zip(inputs, scales, strict=True))
        return np.array([self.repeats(each, scales.shape[1]) for each in moved])

    def mean_slopes(self, values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        """By coefficient, input and draw."""
        if not self.leaves:
            return np.empty((0, *scales.shape))
        rates = {state(f"mean of {leaf.name}"): node / self.period for node, leaf in self.leaves.items()}
        problem = Problem(dict.fromkeys(rates, ZERO), rates, list(rates))
        forward = Forward(problem, inputs, self._stepping, np.zeros(1, np.int64))
        return forward.solve(values, scales, np.empty(0)).gradient.transpose(2, 0, 1)

    def means(self, values: Values, draws: int) -> tuple[Floats, Any]:
        """Over the first period, and whether the next has the same, which shows a pulse that comes only once."""
        if not self.leaves:
            return np.empty((0, draws)), np.ones(draws, bool)
        first, second, square = np.split(self._kernel.solve(values, draws, np.empty(0)).outputs, 3)
        return first, ~(abs(first - second) > 1e3 * self._stepping.rtol * np.sqrt(square)).any(0)
