"""How the equilibrium that `settle` finds moves with the inputs.

Its equations say so, except along a line of equilibria. That part is the derivative of the search's own steps.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.steady.field import Field, Point
from odesweep.kernels.steady.neutral_modes import response, sizes_of
from odesweep.kernels.steady.pseudo_transient import Step, settle
from odesweep.kernels.steady.small_matrices import Flags
from odesweep.kernels.symbolic.derivatives import cotangents, tangents
from odesweep.kernels.symbolic.graph import Node, state

# A push along the line is rounding if it is below this many times what rounding leaves in the neutral part.
DRIFT = 10


class EquilibriumSlopes:
    """`field` has the `rates` with `held` put in, and `start` the formulas of the search's first point."""

    def __init__(
        self,
        field: Field,
        rates: Sequence[Node],
        held: Mapping[Node, Node],
        start: Sequence[Node],
        inputs: Sequence[Node],
        tallies: Flags,
        exchange: bool,
    ) -> None:
        self._field, self._rates, self._held, self._start, self._inputs = field, rates, held, start, inputs
        self._tallies, self._exchange = tallies, exchange
        self._weights, self._changes = (
            [state(f"{kind} {leaf.name}") for leaf in field.variables] for kind in ("weight of", "step in")
        )
        self._push = Field(cotangents(rates, self._weights, inputs), held=held)

    def __call__(self, point: Point, y: Floats, weights: Floats, scales: Floats) -> Floats:
        """By input, row and draw, for some weighted sums of the states. The weights are by state, row and draw."""
        there, sizes = self._field.at(point, y), sizes_of(y)
        jacobian = self._field.linearised(there, y.shape[1])[1]
        found = response(jacobian, weights, sizes, rate := jacobian.fastest())
        result = self._pulled(self._push, there, found.settling)
        if len(loose := np.flatnonzero(np.nan_to_num(found.neutral).any((0, 1)))):
            neutral = found.neutral[..., loose]
            drift = abs(self._pulled(self._push, chosen(there, loose), neutral)) * scales[:, None, loose]
            allowed = DRIFT * (found.rounding * rate)[loose] * abs(neutral * sizes[:, None, loose]).max(0)
            result[..., loose] += np.where(drift <= allowed, self._along_line(chosen(point, loose), neutral), np.nan)
        return np.where(np.isnan(found.settling).any(0), np.nan, result)

    def _pulled(self, field: Field, point: Point, weights: Floats) -> Floats:
        return field.values(point | dict(zip(self._weights, weights, strict=True)), *weights.shape[1:])

    @cached_property
    def _step(self) -> Field:
        """The weighted slopes of J change by the states, and of f + J change by the inputs."""
        states = self._field.variables
        linear = tangents(self._rates, dict(zip(states, self._changes, strict=True)))
        whole = [rate + slope for rate, slope in zip(self._rates, linear, strict=True)]
        nodes = [*cotangents(linear, self._weights, states), *cotangents(whole, self._weights, self._inputs)]
        return Field(nodes, held=self._held)

    @cached_property
    def _first(self) -> tuple[Field, Field]:
        return Field(self._start), Field(cotangents(self._start, self._weights, self._inputs))

    def _along_line(self, point: Point, weights: Floats) -> Floats:
        path, (start, by_start), n = list[Step](), self._first, len(weights)
        settle(self._field, point, start.values(point, weights.shape[2]), self._tallies, self._exchange, path)
        result, mixed, weights = np.zeros((len(self._inputs), *weights.shape[1:])), 0 * weights, weights.copy()
        for draws, y, change, mixing, damping in (step for step in reversed(path) if len(step.draws)):
            there = self._field.at(chosen(point, draws), y)
            own = self._field.linearised(there, len(draws))[1].solver(mixing + damping, True)(weights[..., draws])
            pulled = self._pulled(self._step, there | dict(zip(self._changes, change, strict=True)), own)
            weights[..., draws] = damping * own + pulled[:n]
            mixed[..., draws] += mixing * own
            result[..., draws] += pulled[n:]
        return result + self._pulled(by_start, point, weights + mixed)
