"""Hands a model to the kernels, and looks at its start before anything is compiled."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from odesweep.engine.document import Place
from odesweep.engine.model import System
from odesweep.engine.solver import RESOLVED
from odesweep.errors import listing
from odesweep.kernels import graph
from odesweep.kernels.graph import Node
from odesweep.kernels.launch import Stepping
from odesweep.kernels.methods import LARGEST_FORCED_SERIES, Method
from odesweep.kernels.problem import Problem
from odesweep.kernels.program import equations_of

# An empty state is fed through at most this many others, for an estimate of its size.
FED_THROUGH = 8


def problem_for(system: System, given: Collection[str], nudged: bool = False) -> Problem:
    """`given` names the inputs that the user sets, among them any initial values."""
    return Problem(
        initial={graph.state(name): node for name, node in system.initial(given, nudged).items()},
        rates={graph.state(name): node for name, node in system.rates.items()},
        compartments=len(system.rates) if system.file.infection else 0,
    )


def check_start(system: System, given: Collection[str], values: Mapping[str, Any]) -> None:
    """Refuse a start that is finite for none of these values: a number or some draws for each input."""
    for section, nodes in (
        ("states", system.initial(given)),
        ("equations", system.at_start(system.rates, given)),
    ):
        for name, value in _values(nodes, values).items():
            if not np.isfinite(value).any():
                remedy = "Look for a division by zero, or a log or root of a negative number, with these values."
                raise (system.place / section / name).error(f"this is {np.ravel(value)[0]} at the start", remedy)


def check_method(problem: Problem, stepping: Stepping, place: Place) -> None:
    if stepping.method is Method.TAYLOR:
        operations = equations_of(problem).step_cost(Method.TAYLOR, stepping.rtol)
        if operations > LARGEST_FORCED_SERIES:
            raise (place / "method").error(
                f"the Taylor series takes {operations:,} operations, and the limit is {LARGEST_FORCED_SERIES:,}",
                'Use method = "auto".',
            )


def small_values(system: System, given: Collection[str], values: Mapping[str, Any], atol: float) -> list[str]:
    """A warning if states start so near zero that atol lets them be wrong."""
    initial = _values(system.initial(given), values)
    small = [name for name, value in initial.items() if np.any((value != 0) & (abs(value) < RESOLVED * atol))]
    if not small:
        return []
    return [f"The initial value of {listing(small)} is too small for atol = {atol:g} to resolve. Lower atol."]


def faint_states(system: System, given: Collection[str], values: Mapping[str, float], stepping: Stepping) -> list[str]:
    """A warning if states start at 0, and could not grow clear of atol even with their rates held over the span."""
    sizes = _values(system.initial(given), values)
    empty, times = [name for name, value in sizes.items() if value == 0], np.linspace(stepping.start, stepping.end, 17)
    rates = graph.evaluator([system.rates[name] for name in empty])
    leaves = {graph.parameter(name): value for name, value in values.items()} | {graph.TIME: times}
    for _ in range(min(len(empty) + 1, FED_THROUGH)):
        found = rates(leaves | {graph.state(name): size for name, size in sizes.items()})
        for name, rate in zip(empty, found, strict=True):
            sizes[name] = float(np.maximum(sizes[name], float(np.max(np.abs(rate))) * (stepping.end - stepping.start)))
    faint = [name for name in empty if 0 < sizes[name] < RESOLVED * stepping.atol]
    return [f"{listing(faint)} stays too small for atol = {stepping.atol:g} to resolve. Lower atol."] * bool(faint)


def _values(nodes: Mapping[str, Node], values: Mapping[str, Any]) -> dict[str, Any]:
    leaves = {graph.parameter(name): value for name, value in values.items()}
    return dict(zip(nodes, graph.evaluate(list(nodes.values()), leaves), strict=True))
