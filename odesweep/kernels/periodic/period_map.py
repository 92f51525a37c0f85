"""The map that takes the states through one period, and its fixed points."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.sensitivities.forward import Forward
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.steady.small_matrices import product, resolve
from odesweep.kernels.symbolic.graph import Node, parameter
from odesweep.kernels.symbolic.problem import Problem

Codes = NDArray[np.uint8]

MOST_NEWTON_STEPS, QUICKLY = 16, 0.2
# The matrix only steers the search and judges stability, so its tolerance may be this much looser.
LOOSER = 30
# Keeps the system regular where a total is conserved, and that total as it is.
DAMPING = 1e-6
# A multiplier this near 1 belongs to a conserved total.
NEUTRAL = 1e-8
# A state counts as no smaller than this share of the largest. Newton's method may overshoot zero by as much.
FLOOR = 1e-7
DYING, ROUNDING = 0.1, 2e-14
_NO_GRID = np.empty(0)


def sizes(y: Floats) -> Floats:
    return abs(y) + FLOOR * abs(y).max(0) + 1e-300


class PeriodMap:
    """From before the events at the start of a period to before those at its end.

    `stepping` spans that period. `more` gives further outputs, which may be any of the problem's reductions.
    """

    def __init__(
        self, model: Problem, stepping: Stepping, more: Callable[[Problem], Sequence[Node]] = lambda _: ()
    ) -> None:
        self.stepping, self._starts = stepping, [parameter(f"first {leaf.name}") for leaf in model.rates]
        self._problem = Problem(
            dict(zip(model.rates, self._starts, strict=True)),
            dict(model.rates),
            list(model.rates),
            events=tuple(event.on_cycle() for event in model.events),
            reset_parameters=model.reset_parameters,
            cyclic=True,
        )
        self._problem.outputs += more(self._problem)
        self._events, self.triggered = model.events, any(event.condition for event in model.events)
        self._with_inputs = lru_cache(8)(self._forward_by)

    @cached_property
    def _first_problem(self) -> Problem:
        events = tuple(
            replace(own, at_start=x.at_start) for own, x in zip(self._problem.events, self._events, strict=True)
        )
        return replace(self._problem, events=events)

    @cached_property
    def _first(self) -> Kernel:
        return Kernel(self._first_problem, self.stepping)

    def begun(self, values: Values, y: Floats) -> Floats:
        """The states from which to look for a cycle: after the events whose conditions hold from the start."""
        return self._first.solve(self._from(values, y), y.shape[1], _NO_GRID).outputs if self.triggered else y

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self._problem, self.stepping)

    @cached_property
    def _forward(self) -> Forward:
        stepping = replace(self.stepping, rtol=min(LOOSER * self.stepping.rtol, 1e-4))
        return Forward(self._problem, self._starts, stepping, np.zeros(1, np.int64))

    def _from(self, values: Values, y: Floats) -> dict[str, Any]:
        return {**values, **{leaf.name: row for leaf, row in zip(self._starts, y, strict=True)}}

    def __call__(self, values: Values, y: Floats) -> tuple[Floats, Codes]:
        """The states a period later and then the further outputs, NaN if solving fails, and the status."""
        solved = self._kernel.solve(self._from(values, y), y.shape[1], _NO_GRID)
        return solved.outputs, solved.status

    def course(self, values: Values, y: Floats, nodes: Sequence[Node], grid: Floats) -> Floats:
        """By node, draw and time."""
        problem = replace(self._problem, outputs=[], kept=list(nodes))
        return Kernel(problem, self.stepping).solve(self._from(values, y), y.shape[1], grid).kept

    def linear(self, values: Values, y: Floats, turns: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """The states after each draw's number of periods, and the monodromy matrix."""
        y, matrix = y.copy(), np.repeat(np.eye(len(y))[..., None], y.shape[1], 2)
        for turn in range(turns.max()):
            some = np.flatnonzero(turns > turn)
            later, slopes, _ = self._forward.solve(
                self._from(chosen(values, some), y[:, some]), sizes(y[:, some]), _NO_GRID
            )
            y[:, some], matrix[..., some] = later.T, product(slopes.transpose(2, 0, 1), matrix[..., some])
        return y, matrix

    def _forward_by(self, inputs: tuple[Node, ...], first: bool) -> Forward:
        problem = self._first_problem if first else self._problem
        return Forward(problem, [*self._starts, *inputs], self.stepping, np.zeros(1, np.int64))

    def slopes(
        self, values: Values, y: Floats, inputs: Sequence[Node], scales: Floats, first: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """The states a period later, and their slopes by the states and by the inputs. `first` is as in `begun`."""
        forward = self._with_inputs(tuple(inputs), first and self.triggered)
        later, slopes, _ = forward.solve(self._from(values, y), np.vstack([sizes(y), scales]), _NO_GRID)
        slopes = slopes.transpose(2, 0, 1)
        return later.T, slopes[:, : len(y)], slopes[:, len(y) :]

    def fixed_point(
        self, values: Values, y: Floats, turns: NDArray[np.intp], tolerance: float
    ) -> tuple[Floats, Floats]:
        """By Newton's method from nearby, with the monodromy matrix there. NaN where it fails or goes negative."""
        result, matrices = np.full(y.shape, np.nan), np.full((len(y), *y.shape), np.nan)
        active, signed, stale, before = np.arange(y.shape[1]), y < 0, np.ones(y.shape[1], bool), np.inf
        for _ in range(MOST_NEWTON_STEPS):
            # The matrix costs a solution for each state, so it is kept while the steps shrink quickly.
            if len(renew := active[stale]):
                matrices[..., renew] = self.linear(chosen(values, renew), y[:, stale], turns[renew])[1]
            later = y.copy()
            for turn in range(turns[active].max()):
                some = turns[active] > turn
                later[:, some] = self(chosen(values, active[some]), later[:, some])[0]
            new = y + _newton_step(matrices[..., active], y, later - y)
            sound = (signed[:, active] | (new >= -FLOOR * abs(y).max(0))).all(0) & np.isfinite(new).all(0)
            new = np.where(signed[:, active], new, np.maximum(new, 0))
            # A state in a trough decides when the next wave comes, however small. One that dies out does not.
            stays = (new > DYING * y) & (y > DYING * new)
            step = (abs(new - y) / np.where(stays, new, sizes(new))).max(0)
            done = sound & (step <= tolerance)
            result[:, active[done]] = np.where((y > 0) & (new < DYING * y) & ~signed[:, active], 0, new)[:, done]
            if not (going := sound & ~done).any():
                break
            active, y, stale, before = active[going], new[:, going], (step > QUICKLY * before)[going], step[going]
        matrices[:] = np.nan
        if len(found := np.flatnonzero(~np.isnan(result[0]))):
            matrices[..., found] = self.linear(chosen(values, found), result[:, found], turns[found])[1]
        return result, matrices


def _newton_step(matrix: Floats, y: Floats, residual: Floats) -> Floats:
    """The damping magnifies rounding in a conserved total, which would move the cycle. That part is taken out."""
    shift = np.full(y.shape[1], 1 + DAMPING)
    step = neutral = resolve(shift, matrix, residual)
    for _ in range(2):
        neutral = DAMPING * resolve(shift, matrix, neutral)
    rounding = (DAMPING * abs(neutral)).max(0) <= ROUNDING * abs(y).max(0)
    return np.where((abs(residual) <= ROUNDING * abs(y)).all(0), 0, np.where(rounding, step - neutral, step))


def leading(matrix: Floats) -> NDArray[np.complex128]:
    """The largest Floquet multiplier but for the 1 of a conserved total, and 1 if there is no other."""
    finite, result = np.isfinite(matrix).all((0, 1)), np.full(matrix.shape[2], np.nan, complex)
    values = np.linalg.eigvals(matrix[..., finite].transpose(2, 0, 1))
    result[finite] = values[np.arange(len(values)), np.where(abs(values - 1) < NEUTRAL, -1, abs(values)).argmax(1)]
    return result
