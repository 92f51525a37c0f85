"""Solves draws with the right method for each."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen, rows_where
from odesweep.kernels.codegen import methods
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import Equations, equations_of
from odesweep.kernels.solve.launch import NO_TABLE, Launcher, Stepping
from odesweep.kernels.solve.stiff_start import starts_stiff
from odesweep.kernels.status import EDGE, HANDED_ON, UNDERFLOWED, Status
from odesweep.kernels.symbolic.problem import Problem

# How an explicit method fails where even its shortest step is unstable.
TOO_FAST = Status.NOT_FINITE, Status.STEP_TOO_SMALL
# The most numbers that are set aside for draws that may be handed on.
HANDOVER_VALUES = 2**23
# Results depend on a state that underflowed if holding it at the edge changes them by this share, and this much.
NOTICEABLE, NEGLIGIBLE = 1e-3, 1e-150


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
    """Compiles each method when a draw first needs it."""

    def __init__(self, problem: Problem, stepping: Stepping, cancelled: NDArray[np.int64] | None = None) -> None:
        self._equations, self._stepping = equations_of(problem), stepping
        self._endless = np.array(problem.may_be_infinite(), bool)[:, None]
        self._cancelled = np.zeros(1, np.int64) if cancelled is None else cancelled
        self._launchers: dict[tuple[str, Method, bool], Launcher] = {}
        self._route, self._lock = route(self._equations, stepping), threading.Lock()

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
        results, method = self._in_batches(values, grid, kept, table)
        if len(low := np.flatnonzero(results[0] >= UNDERFLOWED)):
            results[0, low] -= UNDERFLOWED
            held = np.empty((shape[0], len(low), shape[2]))
            above = self._in_batches(chosen(values, low), grid, held, table, EDGE)[0]
            differ = _differ(results[4:, low], above[4:]).any(0) | _differ(kept[:, low], held).any((0, 2))
            results[0, low[differ | (above[0] % UNDERFLOWED != results[0, low])]] = Status.UNDERFLOW
        status, outputs = results[0].astype(np.uint8), results[4:]
        if len(failed := np.flatnonzero((status != Status.OK) & (status != Status.UNDEFINED_OUTPUT))):
            outputs[:, failed] = kept[:, failed] = np.nan
        defined = (np.isfinite(outputs) | (self._endless & np.isinf(outputs))).all(axis=0)
        status[(status == Status.OK) & ~defined] = Status.UNDEFINED_OUTPUT
        steps, retries, negative = results[1:4].astype(np.int32)
        return Solved(status, method, steps, retries, negative, outputs, kept)

    def _in_batches(
        self, values: Values, grid: Floats, kept: Floats, table: Floats, held: float = 0
    ) -> tuple[Floats, NDArray[np.uint8]]:
        """The results as `Launcher.run` gives them, and the method of each draw."""
        rows, draws = 4 + len(self._endless), kept.shape[1]
        size = -(-HANDOVER_VALUES // (rows + 4 * len(self._equations.states) + 24) // 8) * 8
        results, method = np.empty((rows, draws)), np.full(draws, Method.ROSENBROCK, np.uint8)
        for part in (slice(first, first + size) for first in range(0, draws, size)):
            some, own, found = chosen(values, part) if size < draws else values, kept[:, part], results[:, part]
            if (stiff := starts_stiff(self._equations, self._stepping, some, own.shape[1])).any():
                with _part_of(some, own, stiff) as (inputs, out):
                    launcher = self._launcher("adaptive", Method.ROSENBROCK)
                    found[:, stiff] = launcher.run(inputs, grid, out, self._cancelled, table, held)[:rows]
                stiff &= ~np.isin(found[0], TOO_FAST)  # its Jacobian may fail where its rates do not
            if not stiff.all():
                others = rows_where(~stiff)
                with _part_of(some, own, ~stiff) as (inputs, out):
                    routed, method[part][others] = self._routed(inputs, grid, out, table, held)
                    found[:, others] = routed[:rows]
        return results, method

    def _routed(
        self, values: Values, grid: Floats, kept: Floats, table: Floats, held: float = 0, priced: bool = False
    ) -> tuple[Floats, NDArray[np.uint8]]:
        """At first a stiff step counts as cheap. If its factors prove dense, it is `priced`, and draws start again."""
        (first, _), *later = self._route
        results = self._launcher(*first, priced).run(values, grid, kept, self._cancelled, table, held)
        method = np.full(kept.shape[1], first[1], np.uint8)
        for solver, statuses in later if results[0].any() else ():
            if not (mask := np.isin(results[0], statuses)).any():
                continue
            stiff, again = solver[1] is Method.ROSENBROCK, rows_where(mask)
            with _part_of(values, kept, mask) as (some, redone):
                if stiff and not priced and not self._equations.factors_are_sparse():
                    results[:, again], method[again] = self._routed(some, grid, redone, table, held, True)
                elif not stiff or self._equations.linear_system.plan:
                    launcher = self._launcher(*solver, priced and not stiff)
                    handed = results[:, again] if stiff else None
                    results[:, again] = launcher.run(some, grid, redone, self._cancelled, table, held, handed)
                    method[again] = solver[1]
        return results, method

    def _stiff_cost(self, priced: bool) -> float:
        equations = self._equations
        return equations.stiff_step_cost() if priced else equations.step_cost(Method.ROSENBROCK, self._stepping.rtol)

    def _launcher(self, loop: str, method: Method, priced: bool = False) -> Launcher:
        with self._lock:
            if (key := (loop, method, priced)) not in self._launchers:
                moves = not self._stepping.method and method is not Method.ROSENBROCK
                own = self._equations.step_cost(method, self._stepping.rtol)
                cost = self._stiff_cost(priced) / own if moves else np.inf
                self._launchers[key] = Launcher(self._equations, loop, method, self._stepping, cost)
            return self._launchers[key]


@contextmanager
def _part_of(values: Values, kept: Floats, mask: NDArray[np.bool_]) -> Iterator[tuple[Values, Floats]]:
    """The inputs of some draws, and their part of `kept` to fill."""
    if mask.all():
        yield values, kept
    else:
        yield chosen(values, mask), (own := np.ascontiguousarray(kept[:, mask]))
        kept[:, mask] = own


def route(equations: Equations, stepping: Stepping) -> list[tuple[tuple[str, Method], Sequence[int]]]:
    """The loops and methods to try in turn, each with the statuses of the draws that it takes over."""
    smooth = not (equations.switches or equations.knots or equations.rough or equations.jumps.updates)
    if stepping.method is Method.RK4 and stepping.dt and smooth:
        return [(("fixed_step", Method.RK4), []), (("adaptive", Method.RK4), [HANDED_ON, Status.BAD_START])]
    if stepping.method:
        return [(("adaptive", stepping.method), [])]
    later: list[tuple[tuple[str, Method], Sequence[int]]] = [
        # A series can fail where the solution is sound: it may overflow, or not exist, as for sqrt(t).
        (("adaptive", Method.RK4 if stepping.avoid is Method.DOPRI5 else Method.DOPRI5), [*TOO_FAST, Status.BLOW_UP]),
        (("adaptive", Method.ROSENBROCK), [HANDED_ON, Status.TOO_MANY_STEPS, *TOO_FAST]),
    ]
    rolled = not equations.rough and equations.rolled_rates(methods.taylor_order(stepping.rtol))
    most = methods.LARGEST_ROLLED_TAYLOR_STEP if rolled else methods.LARGEST_TAYLOR_STEP
    suits = not equations.rough and equations.taylor_size(stepping.rtol) <= most
    return [(("adaptive", Method.TAYLOR), []), *later] if suits and stepping.avoid is not Method.TAYLOR else later


def _differ(a: Floats, b: Floats) -> NDArray[np.bool_]:
    """The last axis is time, or else draws. Each value is weighed against the largest of its trajectory."""
    size = np.fmax.reduce(abs(a), -1, keepdims=True, initial=0) if a.ndim == 3 else abs(a)
    with np.errstate(invalid="ignore"):
        return (abs(a - b) > NEGLIGIBLE + NOTICEABLE * size) | (np.isfinite(a) != np.isfinite(b))
