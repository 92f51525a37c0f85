"""An output's gradient for each draw, with the steps chosen and checked.

For very few inputs forward sensitivities are the cheaper. Otherwise a stiff draw, and any draw of a large model, takes
the `recorded_adjoint`. For the rest error-controlled RK4 gives each draw a mesh. The adjoint runs on it, and again with
each step halved, until two gradients agree. Events are replayed at the times that the mesh has for them.
Forward sensitivities take over the draws that pass no check, and the models with a switch in a state that cannot be
latched.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.hybrid.final_states import EARLY, FinalStateForm
from odesweep.kernels.sensitivities import recorded_adjoint
from odesweep.kernels.sensitivities.adjoint_pass import AdjointPass
from odesweep.kernels.sensitivities.forward import Forward, Slopes
from odesweep.kernels.sensitivities.recorded_adjoint import RecordedAdjoint
from odesweep.kernels.sensitivities.stiff_moments import StiffMoments
from odesweep.kernels.solve.launch import Launcher, Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.solve.stiff_start import fastest_decay, starts_stiff
from odesweep.kernels.status import Status
from odesweep.kernels.symbolic.graph import JUMPS, ZERO, Node, apply, walk
from odesweep.kernels.symbolic.problem import Problem, is_rough

# The mesh may be this much looser than the tolerance: its test is of order 3, and its steps are then halved.
LOOSER, LOOSEST, AT_CROSSINGS = 100, 1e-3, 0.3
# Halving the steps of a smooth problem divides the error by 16, so the change is 15 errors. Taking that
# error off the result, by Richardson's extrapolation, leaves a margin.
CHANGE_AN_ERROR = 15
MOST_HALVINGS, MOST_HALVINGS_AT_KINKS = 8, 2
# After this many, a draw is halved again only if the last halving gained this factor.
PATIENCE, LEAST_GAIN = 3, 6
SHORTEST_MESH, MESH_BYTES = 256, 2**25
# A peak or a crossing is differentiated only if the result is within this many tolerances of the solver's own.
SAME_EVENT = 1000
# From this rate times the span, rounding in the rates can spoil what a moving jump does to the gradient.
TOO_STIFF_FOR_JUMPS = 1e11
_NO_GRID = np.empty(0)
# Up to so many inputs, forward sensitivities take less time than an adjoint.
FEW_INPUTS = 2

Mode = Literal["auto", "adjoint", "forward"]


class Gradient:
    """Of the problem's one output. `span` has the leaves for the start and the end."""

    def __init__(
        self,
        problem: Problem,
        inputs: Sequence[Node],
        span: tuple[Node, Node],
        stepping: Stepping,
        mode: Mode,
        cancelled: NDArray[np.int64],
    ) -> None:
        self._whole, self._inputs, self._stepping, self._cancelled = problem, inputs, stepping, cancelled
        terminal = FinalStateForm(problem, *span)
        self._problem, self._moments = terminal.problem, list(terminal.moments)
        self._known = dict[str, float]()
        # A time that is a plain number needs no solving, unless the value may jump there.
        plain = all(x.op == "number" and stepping.start < x.value <= stepping.end for x in terminal.moments.values())
        jumping = equations_of(self._problem).jumps.updates or any(x.timed or is_rough([x]) for x, _ in problem.samples)
        if plain and not jumping:
            self._known, self._moments = {name: self._early(x.value) for name, x in terminal.moments.items()}, []
        if self._moments:
            # What never moves from its start has its peak at every time, and a change may favour any of them.
            level = [apply("le", time, span[0]) * apply("eq", height, x) for x, (height, time) in problem.peaks.items()]
            outputs = [*problem.outputs, sum(level, ZERO), *terminal.moments.values()]
            self._events = Kernel(replace(problem, outputs=outputs), stepping, cancelled)
        switched = any(x.op in JUMPS and x.stateful and x.moving for x in walk(self._problem.rates.values()))
        few = mode == "auto" and len(inputs) <= FEW_INPUTS and not stepping.dt
        self._backwards = not (mode == "forward" or few or switched)

    def _early(self, times: Any) -> Any:
        start, end = self._stepping.start, self._stepping.end
        return np.maximum(times - EARLY * max(abs(start), abs(end)), start)

    @cached_property
    def _series(self) -> RecordedAdjoint | None:
        suits = recorded_adjoint.suits_taylor(self._problem, self._stepping)
        return self._recorded(Method.TAYLOR) if suits else None

    @cached_property
    def _stiff(self) -> RecordedAdjoint | None:
        suits = not self._stepping.dt and equations_of(self._problem).linear_system.plan
        return self._recorded(Method.ROSENBROCK) if suits else None

    def _recorded(self, method: Method) -> RecordedAdjoint:
        return RecordedAdjoint(self._problem, self._inputs, method, self._stepping, self._cancelled)

    @cached_property
    def _adjoint(self) -> AdjointPass:
        return AdjointPass(self._problem, self._inputs, self._stepping)

    @cached_property
    def _mesher(self) -> Launcher:
        stepping, equations = self._stepping, equations_of(self._problem)
        looser = max(1, min(LOOSER, LOOSEST / stepping.rtol)) if not stepping.dt else 1
        if equations.jumps.guards:  # halving the steps leaves each crossing where the mesh has it
            looser = min(looser, AT_CROSSINGS)
        meshing = replace(stepping, rtol=looser * stepping.rtol, atol=looser * stepping.atol)
        stiff, own = (equations.step_cost(each, stepping.rtol) for each in (Method.ROSENBROCK, Method.RK4))
        recorded = equations_of(replace(self._problem, recording=True))
        return Launcher(recorded, "adaptive", Method.RK4, meshing, stiff / own)

    @cached_property
    def _forward(self) -> Forward:
        return Forward(self._problem, self._inputs, self._stepping, self._cancelled)

    @cached_property
    def _stiff_moments(self) -> StiffMoments:
        return StiffMoments(self._whole, self._inputs, self._stepping, self._cancelled)

    def solve(self, values: Values, scales: Floats) -> Slopes:
        """`scales` has a size for each input and draw, at which errors in the gradient are weighed."""
        draws, stepping, values = scales.shape[1], self._stepping, {**values, **self._known}
        results, status = np.full((1 + len(scales), draws), np.nan), np.zeros(draws, np.uint8)
        if self._moments:
            events = self._events.solve(values, draws, _NO_GRID)
            status = events.status
            status[(status == Status.OK) & (~np.isfinite(events.outputs).all(0) | (events.outputs[1] > 0))] = (
                Status.NO_DERIVATIVE
            )
            values = {**values, **dict(zip(self._moments, self._early(events.outputs[2:]), strict=True))}
        left, doubtful = np.flatnonzero(status == Status.OK), np.zeros(draws, bool)
        if self._backwards and len(left):
            self._by_adjoints(values, scales, left, results)
            left = left[np.isnan(results[0, left])]
        if len(left):
            value, slopes, status[left] = self._forward.solve(chosen(values, left), scales[:, left], _NO_GRID)
            results[0, left], results[1:, left] = value[:, 0], slopes[..., 0]
        if self._moments:
            size = abs(events.outputs[0]) + np.nan_to_num(abs(results[1:] * scales)).max(0)
            with np.errstate(invalid="ignore"):
                astray = abs(results[0] - events.outputs[0]) > SAME_EVENT * (stepping.atol + stepping.rtol * size)
            results[1:, astray], status[astray] = np.nan, Status.NO_DERIVATIVE
            results[0] = np.where(astray | np.isnan(results[0]), events.outputs[0], results[0])
            doubtful = (events.method == Method.ROSENBROCK) & bool(self._whole.peaks or self._whole.levels)
        equations = equations_of(self._problem)
        if equations.jumps.guards or any(x.op != "number" for event in self._whole.events for x in event.timing()):
            decay = fastest_decay(equations, stepping.start, values, draws)
            doubtful |= decay * (stepping.end - stepping.start) > TOO_STIFF_FOR_JUMPS
        if len(stiff := np.flatnonzero(doubtful & (status == Status.OK))):
            mended = self._stiff_moments.mended(chosen(values, stiff), scales[:, stiff], results[:, stiff])
            results[:, stiff], status[stiff[np.isnan(mended).any(0)]] = mended, Status.NO_DERIVATIVE
        return Slopes(results[0], results[1:], status)

    def _by_adjoints(self, values: Values, scales: Floats, draws: NDArray[np.intp], results: Floats) -> None:
        """Fill in the results of those draws that pass the check of one."""
        stiff = starts_stiff(equations_of(self._problem), self._stepping, chosen(values, draws), len(draws))
        left = draws[~stiff & (self._stepping.method is not Method.ROSENBROCK)]
        if len(left) and self._series:
            left = np.setdiff1d(left, self._series.fill(values, scales, left, results))
        if len(left := left[np.isnan(results[0, left])]):
            self._by_rk4(values, scales, left, SHORTEST_MESH, results)
        if len(left := draws[np.isnan(results[0, draws])]) and self._stiff:
            self._stiff.fill(values, scales, left, results)

    def _by_rk4(self, values: Values, scales: Floats, draws: NDArray[np.intp], times: int, results: Floats) -> None:
        """Fill in the results of those draws that pass the check. `times` is the room for each mesh."""
        batch, planes = max(1, MESH_BYTES // (8 * times)), 1 + bool(equations_of(self._problem).jumps.updates)
        for first in range(0, len(draws), batch):
            some = draws[first : first + batch]
            mesh = (np.zeros if planes > 1 else np.empty)((planes, len(some), times))
            codes = self._mesher.run(chosen(values, some), np.full(times, np.inf), mesh, self._cancelled)[0]
            rows = np.flatnonzero(codes == Status.OK)
            rows = rows[np.argsort(mesh[0, rows, 0])]  # lanes that start together then end together
            fits = mesh[0, rows, 0] + 2 <= times
            if fits.any():
                self._refine(values, scales, some[rows[fits]], mesh, rows[fits], results)
            if not fits.all():
                self._by_rk4(values, scales, some[rows[~fits]], int(mesh[0, rows[-1], 0]) + 2, results)

    def _refine(
        self,
        values: Values,
        scales: Floats,
        draws: NDArray[np.intp],
        mesh: Floats,
        rows: NDArray[np.intp],
        results: Floats,
    ) -> None:
        stepping, rough = self._stepping, equations_of(self._problem).rough
        values = chosen(values, draws)
        weights = np.vstack([np.ones(len(draws)), scales.take(draws, 1)])
        coarse, before = self._adjoint.run(values, mesh, rows, 1, self._cancelled), np.full(len(draws), np.inf)
        for halvings in range(1, 1 + (MOST_HALVINGS_AT_KINKS if rough else MOST_HALVINGS)):
            fine = self._adjoint.run(values, mesh, rows, 2**halvings, self._cancelled)
            with np.errstate(invalid="ignore", over="ignore"):
                step, allowed = fine - coarse, (abs(fine[0]) + stepping.atol / stepping.rtol) / weights
                allowed += abs(fine)
                change = abs(step / allowed).max(0) / stepping.rtol
                best = fine.copy() if rough else fine + step * (1 / CHANGE_AN_ERROR)
            if stepping.dt and halvings == 1:  # a step that the user chose stands if it is good enough
                best = np.where(change <= 1, coarse, best)
            agree = change <= (1 if rough else CHANGE_AN_ERROR)
            best[:, ~agree] = np.nan
            for row, found in zip(results, best, strict=True):  # several times as fast as all rows at once
                row[draws] = found
            again = ~agree & ((halvings < PATIENCE) | (change * LEAST_GAIN < before))
            if not again.any():
                return
            draws, rows, values, weights = draws[again], rows[again], chosen(values, again), weights[:, again]
            coarse, before = fine[:, again], change[again]
