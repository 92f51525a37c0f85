"""The adjoint of the stiff method, and of the Taylor method for all but small models.

A mesh that suits the solution may not suit its derivatives, as when it starts at an equilibrium. So the mesh comes from
solving the model beside its derivative in one direction, in which all inputs move, under the error test. The adjoint
is exact for that mesh, and must give the same slope in that direction.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.codegen import methods
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import Equations, Program, assemble, equations_of
from odesweep.kernels.codegen.rolling import rolled
from odesweep.kernels.codegen.routines import Code, Product, Routine
from odesweep.kernels.codegen.taylor_loops import transposed_loops
from odesweep.kernels.hybrid.automaton import automaton
from odesweep.kernels.jit import cpu
from odesweep.kernels.sensitivities.adjoint_pass import adjoint_parts
from odesweep.kernels.sensitivities.forward import with_changes
from odesweep.kernels.solve.launch import Launcher, Stepping, compiled_for, inflow
from odesweep.kernels.solve.method_router import Kernel, route
from odesweep.kernels.status import HANDED_ON, UNDERFLOWED, Status
from odesweep.kernels.symbolic.graph import ZERO, Node, changing, find, parameter, reading, state, substitute
from odesweep.kernels.symbolic.hoisting import exact_nodes
from odesweep.kernels.symbolic.problem import Problem
from odesweep.kernels.symbolic.taylor_recurrences import separable

# Each input moves by about this share of its size. A normalized index then gets ten times a state's tolerance.
REACH = 1e-4
# A smaller model's adjoint stays in registers under RK4, which is faster.
FEWEST_STATES, FEWEST_OPERATIONS = 40, 160
MESH_BYTES, LARGEST_MESH_BYTES = 2**24, 2**29
# Meshes are made for at least so many registers of draws if they fit, so that like ones can be swept together.
FEWEST_BLOCKS = 6
LONGEST_FIRST_MESH = 2**14


def suits_taylor(problem: Problem, stepping: Stepping) -> bool:
    equations = equations_of(problem)
    small = len(equations.states) < FEWEST_STATES and len(changing(equations.rates)) < FEWEST_OPERATIONS
    return not (small or stepping.dt or equations.rough) and route(equations, stepping)[0][0][1] is Method.TAYLOR


@lru_cache(8)
def _program(problem: Problem, inputs: tuple[Node, ...], method: Method, order: int) -> Program:
    equations, routines, facts, indices = adjoint_parts(problem, inputs, method)
    facts["tape_rows"] = 2 + len(equations.states) + bool(equations.jumps.updates)
    if method is Method.ROSENBROCK:
        program = assemble(equations, method, methods.traits(method, 1), routines, facts)
        return replace(program, indices={**program.indices, **indices})
    pullback, n = routines.pop("pullback"), len(equations.states)
    facts |= {"series_order": order, "series_reads": 3 * n, "series_rows": order * 3 * n + facts["pullback_rows"]}
    series = {"series pullback": partial(_series, equations, pullback, order)}
    return assemble(equations, Method.RK4, methods.traits(Method.RK4, 1), routines, facts, series)


def _series(equations: Equations, pullback: Routine, order: int, exact: frozenset[Node]) -> Code:
    n, weighted = len(equations.states), reading(pullback.results, pullback.reads[len(equations.states) :])
    # A test for a weight of zero would read only the first coefficient of its series.
    pulled = substitute(pullback.results, {x: ZERO for x in find(pullback.results, ["eq"]) if x in weighted})
    given = [state(f"term of {leaf.name}") for leaf in equations.states]
    results = separable([*pulled[:n], *(a + b for a, b in zip(pulled[n:], given, strict=False)), *pulled[2 * n :]])
    exact = frozenset((exact_nodes(results) | exact).intersection(changing(results)))
    return transposed_loops(rolled(Routine((*pullback.reads, *given), tuple(results)), exact, True, True), n, order)


@lru_cache(8)
def _meshed(problem: Problem, inputs: tuple[Node, ...], method: Method, order: int) -> tuple[Problem, dict[int, Node]]:
    """With its derivative in a direction, and the leaves that give that direction.

    In a series the weights of a matrix stay still. They would double its work,
    and only mix terms that the mesh follows anyway.
    """
    still = set[Node]()
    if method is Method.TAYLOR and (rates := equations_of(problem).rolled_rates(order)):
        products = [x.weights for x in rates.steps if isinstance(x, Product) and x.weights.array == "constants"]
        still = {rates.constants[row] for weights in products for row in weights.index.ravel()}
    moving = {j: parameter(f"direction of input {j}") for j, leaf in enumerate(inputs) if leaf not in still}
    both = with_changes(own := automaton(problem), {inputs[j]: leaf for j, leaf in moving.items()})
    return replace(both, kept=list(own.rates), recording=True), moving


class RecordedAdjoint:
    """The problem has only states and one output. The method is Taylor's or Rosenbrock's."""

    def __init__(
        self, problem: Problem, inputs: Sequence[Node], method: Method, stepping: Stepping, cancelled: NDArray[np.int64]
    ) -> None:
        series, own = method is Method.TAYLOR, equations_of(problem)
        parts = problem, tuple(inputs), method, methods.taylor_order(stepping.rtol) * series
        both, self._moving = _meshed(*parts)
        stiff, explicit = (own.step_cost(each, stepping.rtol) for each in (Method.ROSENBROCK, method))
        self._mesher = Launcher(
            equations_of(both), "adaptive", method, stepping, stiff / explicit if series else np.inf
        )
        self._parts, self._stepping, self._cancelled = parts, stepping, cancelled
        self._planes, self._times = 2 + len(both.kept), 0
        self._first_times = min(
            64 if series and self._planes > FEWEST_STATES else 128 * self._planes, LONGEST_FIRST_MESH
        )

    @cached_property
    def _sweep(self) -> tuple[Program, Callable[..., None]]:
        program, transpose = _program(*self._parts), f"sensitivities.{self._parts[2].name.lower()}_transpose"
        return program, compiled_for(program, "sensitivities.recorded_sweep", transpose)

    def fill(self, values: Values, scales: Floats, draws: NDArray[np.intp], results: Floats) -> list[int]:
        """The results of those draws that pass the check: a row for the output, and one for each slope.

        Gives the draws that turned stiff.
        """
        rows, stiff = np.fromiter(self._moving, int), list[int]()
        # Uneven and of either sign, so that no symmetry hides a mode.
        uneven = (0.5 + rows * 0.618 % 0.5) * np.where(rows * 0.414 % 1 < 0.5, -1, 1)
        direction = REACH * np.where(scales[rows] == 1, abs(uneven)[:, None], uneven[:, None]) * scales[rows]
        values = {**values, **{leaf.name: row for leaf, row in zip(self._moving.values(), direction, strict=True)}}
        width, times, memory = cpu.register_width(), self._times, np.empty(0)
        while len(draws) and 8 * self._planes * times <= LARGEST_MESH_BYTES:
            # Until the length of a mesh is known, few are made that may prove too short.
            room = times or min(self._first_times, LARGEST_MESH_BYTES // (8 * self._planes * width))
            size = 8 * self._planes * room
            count = max(MESH_BYTES // size // width, FEWEST_BLOCKS) * width if times else width
            some, draws = np.split(draws, [max(1, min(count, LARGEST_MESH_BYTES // size))])
            if len(memory) < (cells := self._planes * len(some) * room):
                memory = np.empty(cells)
            mesh, own = memory[:cells].reshape(self._planes, len(some), room), chosen(values, some)
            mesh[1] = 0
            solved = self._mesher.run(own, np.full(room, np.inf), mesh, self._cancelled)
            if len(low := np.flatnonzero(solved[0] == UNDERFLOWED)):  # the plain solver can tell if that matters
                plain = Kernel(self._parts[0], self._stepping, self._cancelled)
                solved[0, low] = plain.solve(chosen(own, low), len(low), np.empty(0)).status
            stiff += some[solved[0] == HANDED_ON].tolist()
            needed = np.where(solved[0] == Status.OK, mesh[0, :, 0] + 2, 0)
            if len(fit := np.flatnonzero((needed > 0) & (needed <= room))):
                fit = fit[np.argsort(needed[fit])]  # lanes that start together then end together
                found = self._swept(own, mesh, fit)
                terms = found[1:][rows] * direction[:, some[fit]]
                allowed = self._stepping.rtol * (REACH * abs(found[0]) + abs(terms).sum(0))
                agree = (abs(terms.sum(0) - solved[5, fit]) <= allowed) & np.isfinite(found).all(0)
                results[:, some[fit[agree]]] = found[:, agree]
            draws = np.concatenate([some[needed > room], draws])
            times = max(times, 64, int(1.5 * needed.max()) * (needed.max() > times))
        self._times = times if 8 * self._planes * times * width <= LARGEST_MESH_BYTES else self._times
        return stiff

    def _swept(self, values: Values, mesh: Floats, rows: NDArray[np.intp]) -> Floats:
        settings = {"start": self._stepping.start, "end": self._stepping.end, "draw": -1}
        program, sweep = self._sweep
        arguments = inflow(program, settings, chosen(values, rows), len(rows))
        results = np.empty((1 + program.facts["gradient_rows"], len(rows)))
        sweep(*arguments, mesh, mesh[0].size, rows * float(mesh.shape[2]), results, self._cancelled)
        if self._cancelled[0]:
            raise InterruptedError("the run was cancelled")
        return results
