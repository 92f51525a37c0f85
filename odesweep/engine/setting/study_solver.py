"""Solves draws of a whole study: their setting, then each scenario, and then the baseline, which may compare them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from odesweep.engine.compute.draw_solver import DrawSolver, Setup, fail
from odesweep.engine.compute.gradient import Differentiator
from odesweep.engine.compute.sources import Chain, Source, inputs_of, through, with_sizes
from odesweep.engine.design.scenarios import BASELINE, Scenario
from odesweep.engine.model.system import nudge
from odesweep.engine.setting.setting import Setting, shared
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.solve.method_router import Solved
from odesweep.kernels.status import Status
from odesweep.kernels.steady.field import Field
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node


class Results(NamedTuple):
    values: Values  # with those of the setting
    solved: dict[str, Solved]  # by scenario, with the baseline first


class StudySolver:
    """`setup` is the baseline's, with every source. `solvers` are by scenario, with the baseline first."""

    def __init__(self, setting: Setting, scenarios: Mapping[str, Mapping[str, Any]], kept: Sequence[str]) -> None:
        self.setting, self._asked = setting, (scenarios, kept)
        setup, (_, _, entries, place) = setting.setup, setting.recipe
        self.scenarios = {
            name: Scenario(name, scenarios, setup.system, setup.given, place / "scenarios", setting.starts)
            for name in scenarios
        }
        baseline = DrawSolver(setup, entries, kept, place)  # first, so that a fault in an output is blamed on that
        stand_ins = setting.stand_ins() if scenarios else {}
        others = {}
        for name, scenario in self.scenarios.items():
            own = changed(setup, scenario, stand_ins)
            others[name] = DrawSolver(own, entries, kept, place / "scenarios" / name, scenario=True)
        read = baseline.outputs.from_scenarios
        self._comparisons = {
            name: Comparison(self.scenarios[name], others[name], {x: i for x, (of, i) in read.items() if of == name})
            for name in dict.fromkeys(name for name, _ in read.values())
        }
        self.setup = replace(setup, sources=(*setup.sources, *(each.source for each in self._comparisons.values())))
        self.solvers = {BASELINE: baseline.with_setup(self.setup) if read else baseline, **others}
        reads = [each.presolved.reads for each in self.solvers.values()]
        reads += [{*inputs_of(each.changes.values())} for each in self.scenarios.values()]
        # An output such as R0 needs no start, and must not fail for the lack of one.
        self._inputs = Chain(setup.sources, set(setting.tuned.leaves).union(*reads))
        self.reads = self._inputs.reads

    def with_setup(self, plain: Setup) -> "StudySolver":
        return StudySolver(Setting(plain, self.setting.recipe, self.setting.trial), *self._asked)

    def compile(self) -> None:
        """What threads would otherwise each begin."""
        self._ready = (
            [solver.kernel for solver in self.solvers.values()],
            self.setting.tuning and self.setting.tuning.pilot,
        )

    def cancel(self) -> None:
        self.setup.cancelled.fill(1)

    def solve(self, values: Values, draws: int, grid: Floats) -> Results:
        """Parameters are tuned unless they are among the values."""
        found, codes = self._inputs.values(values, draws)
        values, others, compared = {**values, **found}, dict[str, Solved](), dict[str, Floats]()
        for name, scenario in self.scenarios.items():
            own = scenario.applied(values)
            solved, count = self.solvers[name].solve(own, draws, grid), len(self.solvers[name].names)
            if name in self._comparisons:
                compared |= {leaf.name: solved.outputs[count + i] for leaf, i in self._comparisons[name].rows.items()}
            others[name] = replace(solved, outputs=solved.outputs[:count])
        baseline = self.solvers[BASELINE].solve({**values, **compared}, draws, grid)
        for name in self._comparisons:  # its own status says more than that a comparison is undefined
            lost = (baseline.status == Status.UNDEFINED_OUTPUT) & (others[name].status != Status.OK)
            baseline.status[lost], baseline.negative[lost] = others[name].status[lost], others[name].negative[lost]
        for solved in baseline, *others.values():
            fail(solved, codes)
        return Results(values, {BASELINE: baseline, **others})


def changed(setup: Setup, scenario: Scenario, stand_ins: Values) -> Setup:
    """The setup of a scenario. Its setting is the baseline's, and is given to it."""
    fixed = shared(scenario.applied(stand_ins))
    return replace(setup, given={*setup.given, *scenario.changes}, fixed=fixed, sources=())


class Comparison:
    """What the baseline's outputs read from one scenario. `rows` has each leaf's place among what is compared."""

    def __init__(self, scenario: Scenario, solver: DrawSolver, rows: Mapping[Node, int]) -> None:
        self._scenario, self._solver, self.rows = scenario, solver, rows
        reads = solver.presolved.reads | inputs_of(scenario.nudged.values())
        self.source = Source(list(rows), self._values, self._slopes, reads)
        self._derivatives = lru_cache(4)(self._differentiators)

    def _applied(self, values: Values) -> Values:
        """R0 and the like are the scenario's own."""
        computed = {leaf.name for leaf in self._solver.presolved.leaves}
        return self._scenario.applied({name: x for name, x in values.items() if name not in computed})

    def _values(self, values: Values, draws: int) -> tuple[Any, ...]:
        solved = self._solver.solve(self._applied(values), draws, np.array([self._solver.setup.stepping.end]))
        return solved.outputs[[len(self._solver.names) + i for i in self.rows.values()]], solved.status

    def _differentiators(self, names: tuple[str, ...]) -> list[Differentiator]:
        solver, place = self._solver, self._scenario.place
        nodes = [solver.problem.outputs[len(solver.names) + i] for i in self.rows.values()]
        return [Differentiator.of_node(solver.setup, names, solver.problem, node, place) for node in nodes]

    def _slopes(self, values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        """An input acts in the scenario as it is, unless that changes it, and also through the changes."""
        changes = {x: y for x, y in self._scenario.nudged.items() if graph.parameter(x) in self._solver.presolved.reads}
        left = [j for j, leaf in enumerate(inputs) if leaf.name not in changes]
        own, leaves = self._applied(values), list(map(graph.parameter, changes))
        names = (*(inputs[j].name for j in left), *changes)
        slopes = np.array([x.slopes(own, with_sizes(scales[left], own, leaves)) for x in self._derivatives(names)])
        result = np.zeros((len(self.rows), *scales.shape))
        result[:, left] = slopes[:, : len(left)]
        if changes:
            nudges = {nudge(name): 0.0 for name in self._solver.setup.system.rates}
            shifts = Field(list(changes.values()), inputs).jacobian(nudges | graph.point(values), scales.shape[1])
            for j, shift in enumerate(shifts, len(left)):
                result += through(slopes[:, j, None], shift)
        return result
