"""Solves draws for their outputs and trajectories, after the R0, equilibria and cycles that those need."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.compute.diagnostics import check_method
from odesweep.engine.compute.outputs import Outputs
from odesweep.engine.compute.presolved_inputs import Presolved
from odesweep.engine.compute.seasons import Year
from odesweep.engine.compute.sources import Source
from odesweep.engine.model.system import System
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Quantity
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel, Solved, route
from odesweep.kernels.symbolic.graph import Node
from odesweep.kernels.symbolic.problem import Problem


class Start(NamedTuple):
    """Where the solution begins, if not at the model's initial values."""

    states: Mapping[Node, Node]  # the input that has the first value of each
    on_cycle: bool = False  # whether the events that recur have always done so
    memories: Mapping[int, Mapping[Node, Node]] = {}  # by the index of an event, what it has `resumed`


@dataclass(frozen=True)
class Setup:
    """A model as it is to be solved. `given` names the inputs that the user sets, and `fixed` has those that all
    draws share, with the start and any end. `sources` compute the inputs that are not given.
    """

    system: System
    given: Collection[str]
    fixed: Mapping[str, float]
    stepping: Stepping
    year: Year | None = None
    start: Start | None = None
    sources: tuple[Source, ...] = ()
    against: Mapping[str, str] = field(default_factory=dict)  # what each scenario is set against
    cancelled: NDArray[np.int64] = field(default_factory=lambda: np.zeros(1, np.int64), compare=False)

    def problem(self, nudged: bool = False) -> Problem:
        problem = self.system.problem(self.given, nudged)
        if start := self.start:
            problem.initial |= start.states
            events = (replace(event, resumed=start.memories.get(event.index, {})) for event in problem.events)
            problem.events = tuple(event.on_cycle() if start.on_cycle else event for event in events)
        return problem

    def stepped(self, stepping: Stepping) -> "Setup":
        return replace(self, stepping=stepping, year=self.year and self.year._replace(stepping=stepping))

    def presolved(self, problem: Problem, place: Place) -> Presolved:
        return Presolved(self.system, problem.roots(), self.given, self.fixed, self.year, place, self.sources)

    def outputs(self, entries: Mapping[str, Quantity], problem: Problem, place: Place) -> Outputs:
        return Outputs(entries, self.system, problem, self.fixed, place, self.against)


class ProblemSolver:
    """Solves a problem of a setup's model, after the inputs that must be computed for it."""

    def __init__(self, setup: Setup, problem: Problem, place: Place) -> None:
        self.setup, self.problem, self.presolved = setup, problem, setup.presolved(problem, place)

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.problem, self.setup.stepping, self.setup.cancelled)

    @property
    def first_method(self) -> Method:
        return route(equations_of(self.problem), self.setup.stepping)[0][0][1]

    def solve(self, values: Values, draws: int, grid: Floats) -> Solved:
        presolved, codes = self.presolved.values(values, draws)
        solved = self.kernel.solve({**values, **presolved}, draws, grid if self.problem.kept else grid[:0])
        fail(solved, codes)
        return solved


class DrawSolver(ProblemSolver):
    """Of a study's outputs and trajectories. `names` are the outputs that it gives.

    Those of a scenario leave out the outputs that compare scenarios, and are followed by what these compare.
    """

    def __init__(
        self, setup: Setup, entries: Mapping[str, Quantity], kept: Sequence[str], place: Place, scenario: bool = False
    ) -> None:
        self._asked, problem = (entries, kept, place, scenario), setup.problem()
        self.outputs = outputs = setup.outputs(entries, problem, place / "outputs")
        self.names = [name for name in outputs.names if not (scenario and name in outputs.comparing)]
        if scenario:
            problem.outputs = outputs.resolved([*(outputs.names[name] for name in self.names), *outputs.compared])
        problem.kept = [setup.system.names[name] for name in kept]
        self.solves = bool(kept) or any(node.stateful for node in problem.outputs)
        if not self.solves:
            problem.initial, problem.rates, problem.compartments, problem.events = {}, {}, 0, ()
        super().__init__(setup, problem, place / "outputs")
        check_method(problem, setup.stepping, place / "solver")

    def with_setup(self, setup: Setup) -> "DrawSolver":
        return DrawSolver(setup, *self._asked)


def fail(solved: Solved, codes: np.ndarray) -> None:
    """Give these statuses to the draws where they are not 0."""
    if len(failed := np.flatnonzero(codes)):
        solved.status[failed], solved.outputs[:, failed], solved.kept[:, failed] = codes[failed], np.nan, np.nan
