"""The steady state that the initial values lead to, found by solving for ever longer times.

Only solving can tell which of several stable states is reached, or where on a line of them.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.sensitivities.gradient import Gradient
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.status import Status
from odesweep.kernels.steady.field import Field, Point
from odesweep.kernels.steady.jacobians import Complex, Jacobians
from odesweep.kernels.steady.small_matrices import Flags
from odesweep.kernels.symbolic.graph import ONE, ZERO, Node, needed, parameter
from odesweep.kernels.symbolic.problem import Problem

# Time runs from 0 to 1 in each leg. A draw that takes more steps than these oscillates.
STEPPING = Stepping(0.0, 1.0, None, None, 1e-8, 0.0, 100_000)
# The first leg lasts so many of the fastest time scale, and each leg multiplies the time that has gone by.
FIRST_LEG, LONGER, MOST_LEGS = 300.0, 4.0, 34
# A state is steady if a leg changes it by this share, or if it falls and is this far below its peak.
STEADY, GONE = 1e-9, 1e-13
# Its rate must also be this small a share of its terms, or else it is only very slow.
BALANCED = 1e-6
# A running total goes on if it grew by this share in the last leg.
GROWING = 1e-3
# Slopes have settled if a longer time changes them by this share. They are given so many of the slowest time scale.
SETTLED, SLOWEST_SCALES, MOST_TRIALS = 1e-6, 25.0, 5

# The shares of a leg at which the states are looked at for their peaks.
_GLANCES = np.array([1e-3, 1e-2, 0.1, 1.0])
_SPAN = parameter("the length of the leg")


class LongRun:
    """The equations do not depend on time."""

    def __init__(self, initial: Mapping[Node, Node], rates: Mapping[Node, Node]) -> None:
        self.states, self._initial, read = list(rates), dict(initial), needed(rates)
        self.tallies = np.array([leaf not in read for leaf in rates])
        self.field, self._first = Field(list(rates.values()), self.states), Field(list(initial.values()))
        self._rates = {leaf: _SPAN * rate for leaf, rate in rates.items()}
        self._starts = [parameter(f"first {leaf.name}") for leaf in rates]
        self._weights = [parameter(f"weight of {leaf.name}") for leaf in rates]
        self._gradient = lru_cache(8)(self._gradient_by)

    @cached_property
    def _leg(self) -> Kernel:
        return Kernel(
            Problem(dict(zip(self.states, self._starts, strict=True)), self._rates, kept=self.states), STEPPING
        )

    def solve(self, point: Point, draws: int) -> tuple[Floats, Floats, Floats]:
        """By state and draw, NaN where there is none. Then the time by which it was reached, and each state's peak."""
        y, result = self._first.values(point, draws), np.full((len(self.states), draws), np.nan)
        f, jacobian = self.field.linearised(self.field.at(point, y), draws)
        span, elapsed, peaks = np.nan_to_num(FIRST_LEG / jacobian.fastest(), nan=1.0), np.zeros(draws), abs(y)
        active, resting = np.arange(draws), (f[~self.tallies] == 0).all(0)
        for _ in range(MOST_LEGS):
            some = chosen(point, active)
            starts = dict(zip(self._starts, y, strict=True))
            solved = self._leg.solve(_named(some | starts | {_SPAN: span}), len(active), _GLANCES)
            later, elapsed[active] = solved.kept[..., -1], elapsed[active] + span
            peaks[:, active] = np.fmax(peaks[:, active], abs(solved.kept).max(2))
            steady = abs(later - y) <= STEADY * abs(later)
            gone = ~steady & (abs(later) <= GONE * peaks[:, active]) & (abs(later) <= abs(y))
            growing = self.tallies[:, None] & (abs(later - y) >= GROWING * abs(later)) & ~steady & ~gone
            final, done = np.where(gone, 0, later), (steady | gone | growing).all(0)
            if len(near := np.flatnonzero(done)):
                f, jacobian = self.field.linearised(self.field.at(chosen(some, near), final[:, near]), len(near))
                done[near] = ~(growing[:, near] & (f == 0)).any(0)  # that total is only slow to come to its end
                sizes = np.where(self.tallies[:, None], 0, final[:, near])
                done[near] &= ~(abs(f) > BALANCED * jacobian.terms(sizes))[~self.tallies].any(0)
                done[near] &= resting[active[near]] | self._holds(jacobian, later[:, near] != 0)
                final[:, near] = np.where(growing[:, near], f * np.inf, final[:, near])
            result[:, active[done]] = final[:, done]
            if not (going := ~done & (solved.status == Status.OK)).any():
                break
            active, y = active[going], later[:, going]
            span = (LONGER - 1) * elapsed[active]
        return result, elapsed, peaks

    def _holds(self, jacobian: Jacobians, present: Flags) -> Flags:
        """Whether nothing that is present can grow away. What was never there cannot invade."""
        kinds, which = np.unique(present & ~self.tallies[:, None], axis=1, return_inverse=True)
        holds = np.ones(len(which), bool)
        for kind, kept in enumerate(kinds.T):
            if kept.any():
                holds[which == kind] = jacobian.of(which == kind).is_stable(kept)
        return holds | ~np.isfinite(jacobian.values).reshape(-1, len(which)).all(0)

    def eigenvalues(self, point: Point, y: Floats) -> Complex:
        """Of the states that some rate depends on."""
        values = self.field.linearised(self.field.at(point, y), y.shape[1])[1].spectrum(~self.tallies)
        return np.where(np.isnan(y).any(0), np.nan, values)

    def _gradient_by(self, inputs: tuple[Node, ...], wanted: tuple[int, ...]) -> Gradient:
        total = sum((self._weights[i] * self.states[i] for i in wanted), ZERO)
        problem = Problem(self._initial, self._rates, [total])
        return Gradient(problem, inputs, (ZERO, ONE), STEPPING, "auto", np.zeros(1, np.int64))

    def slopes(self, point: Point, inputs: Sequence[Node], scales: Floats, wanted: Flags) -> Floats:
        """By wanted state, input and draw: those of the solution, at a time from which they no longer change."""
        (y, elapsed, peaks), rows = self.solve(point, scales.shape[1]), np.flatnonzero(wanted)
        decay = -self.eigenvalues(point, y).real
        span = np.maximum(elapsed / LONGER, SLOWEST_SCALES / np.where(decay > 0, decay, np.inf).min(0, initial=np.inf))
        result, before = (np.full((len(inputs), len(rows), len(span)), np.nan) for _ in range(2))
        open_ = np.isfinite(y[rows])
        for trial in range(MOST_TRIALS if open_.any() else 0):
            row, draw = np.nonzero(open_)
            weights = {self._weights[i]: 1.0 * (rows[row] == i) for i in rows}
            lanes = _named(chosen(point, draw) | weights | {_SPAN: span[draw] * LONGER**trial})
            now = self._gradient(tuple(inputs), tuple(rows)).solve(lanes, scales[:, draw]).gradient
            moves = abs(now * scales[:, draw])
            size = abs(y[rows[row], draw]) + moves + SETTLED * peaks[rows[row], draw] + 1e-200
            agree = (abs(now - before[:, row, draw]) * scales[:, draw] <= SETTLED * size) & np.isnan(
                result[:, row, draw]
            )
            result[:, row, draw], before[:, row, draw] = np.where(agree, now, result[:, row, draw]), now
            open_[row, draw] = (np.isnan(result[:, row, draw]) & np.isfinite(now)).any(0)
            if not open_.any():
                break
        return result.transpose(1, 0, 2)


def _named(point: Point) -> Values:
    return {leaf.name: value for leaf, value in point.items()}
