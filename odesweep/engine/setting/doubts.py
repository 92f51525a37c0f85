"""Warnings about a setting that is sound, but probably not what was meant."""

from collections.abc import Collection, Iterator

import numpy as np

from odesweep.engine.compute.presolved_inputs import AVERAGED_R0, R0, model_inputs
from odesweep.engine.compute.sources import inputs_of
from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.model.system import nudge
from odesweep.engine.reading.dimensions import condensed
from odesweep.engine.setting.schema import Time
from odesweep.engine.setting.study_solver import StudySolver
from odesweep.errors import listing
from odesweep.kernels.arrays import Values
from odesweep.kernels.symbolic import graph


def doubts_of(solver: StudySolver, chosen: Collection[str], stand_ins: Values) -> list[str]:
    """`chosen` are the inputs that the study sets or varies."""
    time, doubts = solver.setting.recipe.time, list(_idle_changes(solver))
    if time and solver.setting.starts:
        doubts += [*_of_start(solver, time, chosen), *_of_totals(solver, time, stand_ins)]
    return doubts


def _of_start(solver: StudySolver, time: Time, chosen: Collection[str]) -> Iterator[str]:
    system, problem = solver.setup.system, solver.solvers[BASELINE].problem
    if time.burn_in:
        read = {*graph.walk([*problem.outputs, *problem.kept]), *(x for x, _ in problem.samples)}
        tallies = problem.rates.keys() - problem.restricted().rates.keys()
        if names := condensed(name for name in system.rates if graph.state(name) in tallies & read):
            yield (
                f"{listing(names)} is a running total, and includes what accumulated during the burn-in. To count "
                "only from the start, use the integral of its rate as the output."
            )
    elif names := condensed(x for x in system.infected if x in chosen and graph.state(x) in solver.setting.starts):
        yield (
            f'The study gives {listing(names)} an initial value, but initial = "{time.initial}" replaces that. To '
            "bring in an infection, use a scenario or an event."
        )
    seeded = system.events or any(x in each.changes for each in solver.scenarios.values() for x in system.infected)
    if time.initial == "disease-free" and not seeded:
        yield (
            "Each draw starts with nobody infected, and no event or scenario brings an infection in. Add one, such "
            f"as the scenario outbreak = {{ {system.infected[0]} = 1 }}."
        )


def _of_totals(solver: StudySolver, time: Time, stand_ins: Values) -> Iterator[str]:
    """From the initial values, S = "N - I" follows a change in N or I. From a start, nothing does."""
    system, starts = solver.setup.system, solver.setting.starts
    formulas = system.initial(solver.setup.given, nudged=True)
    leaves = {name: starts[graph.state(name)].name for name in system.rates if graph.state(name) in starts}
    # Any sizes will do that are not 0, since only whether the changes cancel counts.
    sizes = {leaf: np.array([2 + np.sin(i)]) for i, leaf in enumerate(leaves.values())}
    for name, scenario in solver.scenarios.items():
        own, moved = scenario.applied({**stand_ins, **sizes}), [x for x in leaves if x in scenario.changes]
        lost = moved and not np.allclose(sum(own[leaves[x]] - sizes[leaves[x]] for x in moved), 0)
        lost = lost and time.initial != "disease-free"  # where a few cases are simply brought in
        changed = {y for x in scenario.changes if lost or x not in leaves for y in (graph.parameter(x), nudge(x))}
        left = [x for x in leaves if x not in moved and not changed.isdisjoint(inputs_of([formulas[x]]))]
        steady = set(solver.solvers[name].presolved.leaves) - {R0, AVERAGED_R0}
        if left and solver.solvers[name].solves:
            yield (
                f"Scenario {name} starts from the baseline's state, so {listing(condensed(left))} is not recomputed "
                "from its initial formula, and the size of the population may not be what you meant. Set every state "
                'that should change, as in I = "0.2 * I" with S = "S + 0.8 * I".'
            )
        elif lost and steady:
            yield (
                f"Scenario {name} changes the size of the population at the start. Its equilibria are found from the "
                "model's initial values, so its trajectory may approach a different one."
            )


def _idle_changes(solver: StudySolver) -> Iterator[str]:
    """A scenario is not tuned again."""
    for name, scenario in solver.scenarios.items() if (tuning := solver.setting.tuning) else ():
        assert tuning
        only_tuning = tuning.solver.presolved.reads - solver.solvers[name].presolved.reads
        only_tuning -= model_inputs(solver.setup.system, (), events=True)
        if targets := [
            x for x in scenario.changes if graph.parameter(x) in only_tuning and x in solver.setup.system.inputs
        ]:
            yield (
                f"Scenario {name} changes {listing(targets)}, which only tuning uses. The change has no effect, "
                "since scenarios keep the baseline's tuned values. Use [sweep] instead."
            )
