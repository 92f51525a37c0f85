"""`odesweep.optimal_control`."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.control import NOTHING, ControlProblem, ControlSettings
from odesweep.engine.compute.diagnostics import check_start, failures, reason, small_values
from odesweep.engine.compute.solver_settings import SolverSettings
from odesweep.engine.machine.chunks import gathered, interruptibly
from odesweep.engine.model.files import ModelLike
from odesweep.engine.model.schedule import time_column
from odesweep.engine.model.system import START
from odesweep.engine.reading.dimensions import ByElement
from odesweep.engine.reading.schema import validate
from odesweep.kernels.arrays import Floats, Values

_SCALARS = "cost", "disease", "effort", "terminal", "residual"
# An input that no model can name, by which a chunk knows its draws.
_INDEX = "which draw"


@dataclass(frozen=True)
class Optimum:
    """What `optimal_control` returns. Where parameters are arrays, all but `times` has a first axis for the draws."""

    cost: Any
    cost_without: Any  # with every control at its minimum
    disease: Any
    effort: Any
    terminal: Any
    converged: Any
    residual: Any
    history: Floats = field(repr=False)  # the cost by iteration
    times: Floats = field(repr=False)
    controls: dict[str, Floats] = field(repr=False)  # each value holds until the next time
    states: dict[str, Floats] = field(repr=False)
    states_without: dict[str, Floats] = field(repr=False)
    adjoints: dict[str, Floats] = field(repr=False)

    @property
    def schedule(self) -> dict[str, Floats]:
        """For `simulate(..., schedule=...)`, a study's `schedule`, or a DataFrame."""
        return {time_column(self.controls): self.times, **self.controls}


def optimal_control(
    model: ModelLike,
    running_cost: str,
    end: float | None = None,
    terminal_cost: str | None = None,
    controls: list[str] | None = None,
    *,
    parameters: Any = None,
    shared: bool = False,
    start: float = 0,
    intervals: int = 1000,
    method: str = "auto",
    averaging: float = 0.5,
    tolerance: float = 1e-7,
    max_iterations: int = 2000,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
) -> Optimum:
    """The schedule of the controls with the least integral of the running cost, plus the terminal cost.

    `controls` are those to choose; the others stay at their minimum, or at a value in `parameters`. Where
    parameters are arrays each draw gets its own schedule, or with `shared` all get the one with the least mean cost.
    A search that does not converge gives its last schedule, `converged` false, and a `ResultWarning`.
    """
    call = Call("optimal_control", model, parameters, threads)
    system, place, start = call.system, call.place, call.number("start", start)
    if end is None or (end := call.number("end", end)) <= start:
        raise (place / "end").error("an end after the start is needed", "Pass one, as in end=140.")
    given = {
        "running_cost": running_cost,
        "terminal_cost": terminal_cost,
        "controls": [controls] if isinstance(controls, str) else controls,
        "intervals": intervals,
        "method": method,
        "averaging": averaging,
        "tolerance": tolerance,
        "max_iterations": max_iterations,
    }
    settings = validate(ControlSettings, {key: value for key, value in given.items() if value is not None}, place)
    stepping = validate(SolverSettings, {"rtol": rtol, "atol": atol}, place).stepping(start, end, place)
    system.check_span(start, end, place)
    posed, values = ControlProblem(system, settings, call.given, stepping, place), call.values | {START.name: start}
    check_start(system, call.given, values)
    call.check_memory((settings.intervals + 1) * (4 * len(system.rates) + 2 * len(system.controls)))
    interruptibly(lambda: posed.optimizer)

    u, scalars, history, status = (_shared if shared else _each)(posed, values, call)
    states, adjoints, without, negative, cost_without = _courses(posed, values, u, call)
    single = not any(isinstance(value, np.ndarray) for value in call.given.values())
    alone = len(status) == 1 and status[0]
    messages = [f"This is not the optimum: {reason(status[0])}"] if alone else failures(status)
    warn(
        system.doubts
        + small_values(system, call.given, values, stepping.atol)
        + messages
        + posed.doubts(scalars[-1], negative)
    )

    def own(rows: Any) -> Any:
        """Without an axis for the draws, if one search served them all."""
        return (rows[0] if np.ndim(rows) > 1 else rows[0].item()) if single or shared else rows

    def named(rows: Floats) -> dict[str, Floats]:
        return ByElement(zip(system.rates, rows[:, 0] if single else rows, strict=True), system.names.arrays)

    return Optimum(
        **dict(zip(_SCALARS, map(own, scalars), strict=False)),
        cost_without=float(cost_without.mean()) if single or shared else cost_without,
        converged=own(status == 0),
        history=own(history[: max(1, np.isfinite(history).sum(0).max())].T),
        times=posed.times,
        controls=ByElement(((name, own(rows)) for name, rows in posed.schedules(u).items()), system.names.arrays),
        states=named(states),
        states_without=named(without),
        adjoints=named(adjoints),
    )


def _each(posed: ControlProblem, values: Values, call: Call) -> list[Any]:
    histories: dict[int, Floats] = {}

    def solve(some: Values, draws: int) -> list[Any]:
        u, measures, history, status = posed.solve(some, draws)
        histories.update(zip(np.asarray(some[_INDEX], int), history[:, 0, 1].T, strict=True))
        return [u[:, :, 1], np.array([measures[key][1] for key in (*_SCALARS, "finer")]), status[1]]

    u, scalars, status = _gathered(solve, posed, values, call)
    history = np.full((max(map(len, histories.values())), call.draws), np.nan)
    for draw, costs in histories.items():
        history[: len(costs), draw] = costs
    return [u, scalars, history, status]


def _shared(posed: ControlProblem, values: Values, call: Call) -> list[Any]:
    with ThreadPoolExecutor(call.threads) as pool:
        optima = posed.shared(values, call.draws, list(posed.strategies)[1], pool.map)
    measures = posed.measures(optima)
    return [optima.u, np.array([measures[key] for key in (*_SCALARS, "finer")]), optima.history[:, 0], optima.status]


def _courses(posed: ControlProblem, values: Values, u: Floats, call: Call) -> list[Any]:
    def solve(some: Values, draws: int) -> list[Any]:
        course = posed.course(some, u[..., np.asarray(some[_INDEX], int) % u.shape[-1]])
        without = posed.optimizer.pricer.price(posed.inputs(some), posed.bounds([NOTHING], draws)[0][None], posed.times)
        courses = (each.swapaxes(1, 2) for each in (course.states, course.adjoints, without.kept[: len(course.states)]))
        return [*courses, course.negative, without.outputs[:2].sum(0)]

    results = _gathered(solve, posed, values, call)
    return [each.swapaxes(1, 2) for each in results[:3]] + results[3:]


def _gathered(solve: Any, posed: ControlProblem, values: Values, call: Call) -> list[Any]:
    values = {**values, _INDEX: np.arange(call.draws, dtype=float)}
    return gathered(solve, values, call.draws, posed.draws_at_once, call.threads, lambda: posed.cancelled.fill(1))
