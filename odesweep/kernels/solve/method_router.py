"""Solves draws with the right method for each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.codegen import methods
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.solve.launch import NO_TABLE, Launcher, Stepping
from odesweep.kernels.status import HANDED_ON, Status
from odesweep.kernels.symbolic.problem import Problem


@dataclass(frozen=True)
class Solved:
    """Results for some draws. Every value of a draw that did not reach the end is NaN."""

    status: NDArray[np.uint8]
    method: NDArray[np.uint8]  # the last that was tried
    steps: NDArray[np.int32]
    retries: NDArray[np.int32]
    negative: NDArray[np.int32]  # the first compartment to go clearly negative, or -1
    outputs: Floats  # output, draw
    kept: Floats  # value, draw, time


class Kernel:
    """Compiles the first method at once, and the others when a draw needs them."""

    def __init__(self, problem: Problem, stepping: Stepping, cancelled: NDArray[np.int64] | None = None) -> None:
        self._equations, self._stepping = equations_of(problem), stepping
        self._endless = np.array(problem.may_be_infinite(), bool)[:, None]
        self._cancelled = np.zeros(1, np.int64) if cancelled is None else cancelled
        self._launchers: dict[tuple[str, Method], Launcher] = {}
        self._route = self._plan()
        self._launcher(*self._route[0][0])

    def cancel(self) -> None:
        """Make every call of `solve`, running or to come, raise within a step."""
        self._cancelled[0] = 1

    def solve(
        self, values: Values, draws: int, grid: Floats, kept: Floats | None = None, table: Floats = NO_TABLE
    ) -> Solved:
        """`values` has a number, or one for each draw, for every input. The grid is sorted and in the span.

        `kept` may be a slice, along the draws, of a larger array. `table` is what `graph.CALL_TABLE` reads.
        """
        shape = len(self._equations.problem.kept), draws, len(grid)
        kept = np.empty(shape) if kept is None else kept
        (first, _), *later = self._route
        results = self._launcher(*first).run(values, grid, kept, self._cancelled, table)
        method = np.full(draws, first[1], np.uint8)
        for solver, statuses in later if results[0].any() else ():
            if len(again := np.flatnonzero(np.isin(results[0], statuses))):
                redone = np.empty((shape[0], len(again), shape[2]))
                some = chosen(values, again)
                results[:, again] = self._launcher(*solver).run(some, grid, redone, self._cancelled, table)
                kept[:, again], method[again] = redone, solver[1]
        status, outputs = results[0].astype(np.uint8), results[4:]
        if len(failed := np.flatnonzero((status != Status.OK) & (status != Status.UNDEFINED_OUTPUT))):
            outputs[:, failed] = kept[:, failed] = np.nan
        defined = (np.isfinite(outputs) | (self._endless & np.isinf(outputs))).all(axis=0)
        status[(status == Status.OK) & ~defined] = Status.UNDEFINED_OUTPUT
        steps, retries, negative = results[1:4].astype(np.int32)
        return Solved(status, method, steps, retries, negative, outputs, kept)

    def _plan(self) -> list[tuple[tuple[str, Method], list[int]]]:
        """The loops and methods to try in turn, each with the statuses of the draws that it takes over."""
        equations, stepping = self._equations, self._stepping
        if (
            stepping.method is Method.RK4
            and stepping.dt
            and not (equations.switches or equations.knots or equations.rough)
        ):
            return [(("fixed_step", Method.RK4), []), (("adaptive", Method.RK4), [HANDED_ON, Status.BAD_START])]
        if stepping.method:
            return [(("adaptive", stepping.method), [])]
        route: list[tuple[tuple[str, Method], list[int]]] = [
            (("adaptive", Method.TAYLOR), []),
            # A series can fail where the solution is sound: it may overflow, or not exist, as for sqrt(t).
            (("adaptive", Method.DOPRI5), [Status.NOT_FINITE, Status.STEP_TOO_SMALL, Status.BLOW_UP]),
            (("adaptive", Method.ROSENBROCK), [HANDED_ON, Status.TOO_MANY_STEPS]),
        ]
        suits = not equations.rough and equations.step_cost(Method.TAYLOR, stepping.rtol) <= methods.LARGEST_TAYLOR_STEP
        return route if suits else route[1:]

    def _launcher(self, loop: str, method: Method) -> Launcher:
        if (loop, method) not in self._launchers:  # two threads may both build it, to the same effect
            moves = not self._stepping.method and method is not Method.ROSENBROCK
            stiff, own = (self._equations.step_cost(each, self._stepping.rtol) for each in (Method.ROSENBROCK, method))
            stiff_cost = stiff / own if moves else np.inf
            self._launchers[loop, method] = Launcher(self._equations, loop, method, self._stepping, stiff_cost)
        return self._launchers[loop, method]
