"""Solves draws for their outputs and trajectories, after the R0, equilibria and cycles that those need."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odesweep.engine.compute.diagnostics import check_method
from odesweep.engine.compute.outputs import Outputs
from odesweep.engine.compute.presolved_inputs import Presolved, at_equilibrium
from odesweep.engine.compute.seasons import Year, recurring
from odesweep.engine.model.model import System
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Quantity
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel, Solved, route
from odesweep.kernels.symbolic.problem import Problem


@dataclass(frozen=True)
class Setup:
    """A model as it is to be solved. `given` names the inputs that the user sets, and `fixed` has those that all
    draws share, with the start and any end.
    """

    system: System
    given: Collection[str]
    fixed: Mapping[str, float]
    stepping: Stepping
    year: Year | None = None
    on_cycle: bool = False

    def problem(self, nudged: bool = False) -> Problem:
        problem = self.system.problem(self.given, nudged)
        if self.on_cycle:  # a tally has no cycle, and starts from its own initial value
            problem.initial |= {leaf: at_equilibrium("cycle", leaf.name) for leaf in recurring(problem).rates}
            problem.events = tuple(event.on_cycle() for event in problem.events)
        return problem

    def stepped(self, stepping: Stepping) -> "Setup":
        return replace(self, stepping=stepping, year=self.year and self.year._replace(stepping=stepping))

    def presolved(self, problem: Problem, place: Place) -> Presolved:
        return Presolved(self.system, problem.roots(), self.given, self.fixed, self.year, place)


class DrawSolver:
    def __init__(self, setup: Setup, entries: Mapping[str, Quantity], kept: Sequence[str], place: Place) -> None:
        self.setup, self._asked = setup, (entries, kept, place)
        self.problem = problem = setup.problem()
        self.outputs = Outputs(entries, setup.system, problem, setup.fixed, place / "outputs")
        problem.kept, self.solves = [setup.system.names[name] for name in kept], bool(self.outputs.solved or kept)
        if not self.solves:
            problem.initial, problem.rates, problem.compartments, problem.events = {}, {}, 0, ()
        self.presolved = setup.presolved(problem, place / "outputs")
        check_method(problem, setup.stepping, place / "solver")

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.problem, self.setup.stepping)

    @property
    def first_method(self) -> Method:
        return route(equations_of(self.problem), self.setup.stepping)[0][0][1]

    def with_setup(self, setup: Setup) -> "DrawSolver":
        return DrawSolver(setup, *self._asked)

    def solve(self, values: Values, draws: int, grid: Floats) -> Solved:
        presolved, codes = self.presolved.values(values, draws)
        solved = self.kernel.solve({**values, **presolved}, draws, grid if self.problem.kept else grid[:0])
        fail(solved, codes)
        return solved


def fail(solved: Solved, codes: np.ndarray) -> None:
    """Give these statuses to the draws where they are not 0."""
    if len(failed := np.flatnonzero(codes)):
        solved.status[failed], solved.outputs[:, failed], solved.kept[:, failed] = codes[failed], np.nan, np.nan
