"""Checks a model's start before anything is compiled, and says what went wrong, or nearly wrong, with the draws."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.compute.solver_settings import RESOLVED
from odesweep.engine.model.system import System
from odesweep.engine.reading.document import Place
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.kernels.codegen.methods import LARGEST_FORCED_TAYLOR_STEP, Method
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.status import EXPLANATIONS, Status
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.elimination import LARGEST_CORE
from odesweep.kernels.symbolic.graph import Node
from odesweep.kernels.symbolic.problem import Problem

# An empty state is fed through at most this many others, for an estimate of its size.
FED_THROUGH = 8


def share(count: int, draws: int) -> str:
    return f"{count:,} of {draws:,} draws ({100 * count / draws:.3g} %)"


def tally(status: NDArray[np.uint8]) -> str:
    """How many draws there are, and how many failed with each status."""
    counts = status_counts(status)
    failed = [
        f"{counts[code]:,} with status {code.value} ({what})"
        for code, (what, _) in EXPLANATIONS.items()
        if counts[code]
    ]
    return f"{len(status):,}, of which " + (f"these failed: {'; '.join(failed)}" if failed else "none failed")


def status_counts(status: NDArray[np.uint8]) -> NDArray[np.int64]:
    """By code. NumPy would first make eight bytes of each."""
    parts = (np.bincount(status[first : first + 2**20], minlength=256) for first in range(0, len(status), 2**20))
    return sum(parts, np.zeros(256, np.int64))


def failures(status: NDArray[np.uint8], stepping: Stepping | None = None, repeats: Any = None) -> list[str]:
    """`stepping` adds the advice that depends on the solver's settings. Each entry may stand for `repeats` draws."""
    if not status.any():
        return []
    counts = np.bincount(status, repeats, 256).astype(np.int64)
    advice = dict.fromkeys(Status, "")
    if stepping and stepping.method not in (None, Method.ROSENBROCK):
        for code in Status.STEP_TOO_SMALL, Status.TOO_MANY_STEPS:
            advice[code] = ' If the model is stiff, use method = "auto".'
    if stepping and stepping.atol:
        for code in Status.NOT_FINITE, Status.STEP_TOO_SMALL, Status.BLOW_UP, Status.NO_CYCLE:
            advice[code] += " First try without atol, since a state smaller than atol can take the wrong sign."
    return [
        f"{share(count, int(counts.sum()))} failed with status {code.value}: {what}. {remedy}{advice[code]}"
        for code, (what, remedy) in EXPLANATIONS.items()
        if (count := int(counts[code]))
    ]


def reason(code: int) -> str:
    return ". ".join(EXPLANATIONS[Status(code)])


def troubles(
    status: NDArray[np.uint8],
    retries: NDArray[np.int32],
    negative: NDArray[np.int32],
    system: System,
    stepping: Stepping,
    repeats: Any = None,
) -> list[str]:
    """A message for each kind of trouble, with the number of draws that had it."""
    messages, ok = failures(status, stepping, repeats), status == Status.OK

    def count_of(mask: Any) -> int:
        return int(np.count_nonzero(mask) if repeats is None else repeats[mask].sum())

    draws = len(status) if repeats is None else int(repeats.sum())
    states, events = list(system.rates), list(system.event_numbers)
    for code, what in (Status.ENDLESS_EVENTS, "fired without end"), (Status.BAD_EVENT, "could not be timed"):
        if len(which := negative[(status == code) & (negative >= 0)]):  # for these, the event that acted last
            names = listing(events[index] for index in np.unique(which))
            messages = [
                text + f" The event that {what}: {names}." * (f"status {code.value}:" in text) for text in messages
            ]
    if stepping.dt and (count := count_of(ok & (retries > 0))):
        messages.append(
            f"{share(count, draws)} failed the error test at dt = {stepping.dt:g}, and were solved with shorter "
            "steps where they needed them. Lower dt, or leave it out, to avoid the retries."
        )
    if len(which := negative[ok & (negative >= 0)]):
        names = listing(states[index] for index in np.unique(which))
        messages.append(
            f"In {share(count_of(ok & (negative >= 0)), draws)} a compartment went clearly negative: {names}. "
            "Check that each outflow vanishes when its compartment is empty, and that no rate or "
            "initial value is negative."
        )
    return messages


def unresolved(name: str, values: Floats, stepping: Stepping) -> list[str]:
    """A warning if a result of the solver is not 0, yet within its error of that in every draw."""
    size = np.fmax.reduce(np.abs(values), axis=None, initial=0)
    message = f"{name} is too near 0 for atol = {stepping.atol:g} to resolve. If it matters, lower atol."
    return [message] * bool(0 < size < RESOLVED * stepping.atol)


def check_start(system: System, given: Collection[str], values: Mapping[str, Any]) -> None:
    """Refuse a start that is finite for none of these values: a number or some draws for each input."""
    for section, nodes in (("states", system.initial(given)), ("equations", system.at_start(system.rates, given))):
        for name, value in _values(nodes, values).items():
            if not np.isfinite(value).any():
                remedy = "Look for a division by zero, or a log or root of a negative number, with these values."
                raise (system.place / section / name).error(f"this is {np.ravel(value)[0]} at the start", remedy)


def check_method(problem: Problem, stepping: Stepping, place: Place) -> None:
    if stepping.method is Method.ROSENBROCK and not equations_of(problem).linear_system.plan:
        fault = f"factorising this Jacobian leaves a dense matrix of more than the limit of {LARGEST_CORE:,} rows"
        raise (place / "method").error(fault, 'Use method = "auto", or couple fewer groups to each other.')
    if stepping.method is Method.TAYLOR:
        operations = equations_of(problem).taylor_size(stepping.rtol)
        if operations > LARGEST_FORCED_TAYLOR_STEP:
            raise (place / "method").error(
                f"the Taylor series takes {operations:,} operations, and the limit is {LARGEST_FORCED_TAYLOR_STEP:,}",
                'Use method = "auto".',
            )


def small_values(system: System, given: Collection[str], values: Mapping[str, Any], atol: float) -> list[str]:
    """A warning if states start so near zero that atol lets them be wrong."""
    initial = _values(system.initial(given), values) if atol else {}
    small = [name for name, value in initial.items() if np.any((value != 0) & (abs(value) < RESOLVED * atol))]
    if not small:
        return []
    return [f"The initial value of {listing(small)} is too small for atol = {atol:g} to resolve. Lower atol."]


def faint_states(system: System, given: Collection[str], values: Mapping[str, float], stepping: Stepping) -> list[str]:
    """A warning if states start at 0, and could not grow clear of atol even with their rates held over the span."""
    sizes = _values(system.initial(given), values)
    empty, times = [name for name, value in sizes.items() if value == 0], np.linspace(stepping.start, stepping.end, 17)
    rates = graph.evaluator([system.rates[name] for name in empty])
    leaves = graph.point(values) | {graph.TIME: times}
    for _ in range(min(len(empty) + 1, FED_THROUGH)):
        found = rates(leaves | {graph.state(name): size for name, size in sizes.items()})
        for name, rate in zip(empty, found, strict=True):
            sizes[name] = float(np.maximum(sizes[name], float(np.max(np.abs(rate))) * (stepping.end - stepping.start)))
    faint = [name for name in empty if 0 < sizes[name] < RESOLVED * stepping.atol]
    return [f"{listing(faint)} stays too small for atol = {stepping.atol:g} to resolve. Lower atol."] * bool(faint)


def _values(nodes: Mapping[str, Node], values: Mapping[str, Any]) -> dict[str, Any]:
    leaves = graph.point(values)
    return dict(zip(nodes, graph.evaluate(list(nodes.values()), leaves), strict=True))
