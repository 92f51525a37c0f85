"""Forward sensitivities: the equations beside their derivative by one input, with a lane for each draw and input.

They are an ordinary problem, so every method solves them, and the error test covers them.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.hybrid.automaton import automaton
from odesweep.kernels.hybrid.saltation import jump_tangents, saltation
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.status import Status
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.events import Jumps
from odesweep.kernels.symbolic.graph import ZERO, Node, apply, like, parameter
from odesweep.kernels.symbolic.problem import Problem

# The input that a lane changes, and how fast. At the input's own size a sensitivity is in its state's units.
_WHICH, _SCALE = parameter("which input"), parameter("its scale")


class Slopes(NamedTuple):
    value: Floats  # by draw, and by time for a trajectory
    gradient: Floats  # by input, and then likewise
    status: NDArray[np.uint8]


def with_changes(problem: Problem, moves: Mapping[Node, Node]) -> Problem:
    """An automaton beside its derivative, where each of some inputs moves at its given rate."""
    changes = {leaf: like(leaf, f"change in {leaf.name}") for leaf in problem.rates}
    seeds = {**changes, **moves}

    def extended(nodes: dict[Node, Node]) -> dict[Node, Node]:
        slopes = zip(changes, tangents([nodes[leaf] for leaf in changes], seeds), strict=True)
        return nodes | {changes[leaf]: slope for leaf, slope in slopes}

    sides, distances, kicks = saltation(problem.rates, list(moves))
    shifts = list(zip(kicks, tangents(distances, seeds), strict=True))
    resets = [sum((kick[i] * shift for kick, shift in shifts), ZERO) for i in range(len(changes))]
    jumps = problem.jumps or Jumps()
    if jumps.updates:
        carried = {changes[leaf]: slope for leaf, slope in jump_tangents(problem, seeds).items()}
        jumps = replace(jumps, updates={**jumps.updates, **carried})
    return Problem(
        extended(problem.initial),
        extended(problem.rates),
        problem.outputs + tangents(problem.outputs, seeds),
        problem.kept + tangents(problem.kept, seeds),
        sides=sides,
        resets=[ZERO] * len(changes) + resets,
        directions=(seeds,),
        cyclic=problem.cyclic,
        jumps=jumps,
    )


class Forward:
    """The problem has only states, and outputs or kept values. A result's last axis is those, each at all times."""

    def __init__(
        self,
        problem: Problem,
        inputs: Sequence[Node],
        stepping: Stepping,
        cancelled: NDArray[np.int64],
    ) -> None:
        seeds = {leaf: apply("where", apply("eq", _WHICH, j), _SCALE, 0) for j, leaf in enumerate(inputs)}
        both = with_changes(automaton(problem), seeds)
        self._may_slide = any(side.stateful for side in both.sides)
        self._kernel, self._made_of = Kernel(both, stepping, cancelled), (both, stepping, cancelled)

    def between(self, start: float, end: float) -> "Forward":
        other, (both, stepping, cancelled) = copy.copy(self), self._made_of
        other._kernel = Kernel(both, replace(stepping, start=start, end=end), cancelled)
        return other

    def solve(self, values: Values, scales: Floats, grid: Floats) -> Slopes:
        """`scales` has a size for each input and draw."""
        count, draws = scales.shape
        lanes = chosen(values, np.tile(np.arange(draws), count))
        lanes |= {_WHICH.name: np.repeat(np.arange(count, dtype=float), draws), _SCALE.name: scales.ravel()}
        solved = self._kernel.solve(lanes, count * draws, grid)
        rows = solved.kept if len(grid) else solved.outputs[..., None]
        value, change = rows.reshape(2, -1, *rows.shape[1:]).swapaxes(1, 2).reshape(2, count, draws, -1)
        codes = solved.status.reshape(count, draws)
        good, every = codes == Status.OK, np.arange(draws)
        status = np.where(good.all(0), Status.OK, np.where(good.any(0), Status.NO_DERIVATIVE, codes[0]))
        value = value[good.argmax(0), every]
        status[(status == Status.UNDEFINED_OUTPUT) & np.isfinite(value).all(1)] = Status.NO_DERIVATIVE
        status[(status == Status.NOT_FINITE) & self._may_slide] = Status.NO_DERIVATIVE
        gradient = np.where(good[..., None], change / scales[..., None], np.nan)
        return Slopes(value, gradient, status.astype(np.uint8))
