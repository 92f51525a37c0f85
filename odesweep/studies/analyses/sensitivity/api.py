"""`odesweep.gradient` and `odesweep.sensitivity`."""

from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.accuracy import Rows, atol_doubts
from odesweep.engine.compute.diagnostics import failures
from odesweep.engine.compute.draw_solver import Setup
from odesweep.engine.compute.gradient import Derivatives, Differentiator
from odesweep.engine.compute.solver_settings import SolverSettings
from odesweep.engine.model.files import ModelLike
from odesweep.engine.model.system import END, START
from odesweep.engine.reading.formulas import parse
from odesweep.engine.reading.schema import Quantity, validate
from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.sensitivities.gradient import Mode
from odesweep.kernels.solve.launch import Stepping


def gradient(
    model: ModelLike,
    output: str,
    parameters: Any = None,
    *,
    end: float | None = None,
    times: ArrayLike | None = None,
    start: float = 0,
    period: float | None = None,
    mode: Mode = "auto",
    method: str = "auto",
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 1_000_000,
    threads: int | None = None,
    with_value: bool = False,
) -> Any:
    """The derivative of an output: a row a draw, and a column for each parameter, control and initial value.

    `output` is written as in a study, such as "integral(I)" or "R0". With `times` in place of `end` it is a
    formula such as "I", and the rows are by draw and time. With a `period`, R0 is the periodic one.
    `mode` is "adjoint" or "forward", and "auto" takes the cheaper. `with_value`
    gives a pair: the output as a Series, and the table. What is undefined is NaN, with a `ResultWarning`.
    """
    call, solver = Call("gradient", model, parameters, threads), (method, dt, rtol, atol, max_steps)
    result, grid, doubts = _differentiate(call, output, start, end, period, times, mode, solver)
    warn(doubts + failures(result.status))
    table = _table(call, result.gradient, grid)
    return (pd.Series(result.value.ravel(), table.index, name=output), table) if with_value else table


def sensitivity(
    model: ModelLike,
    output: str,
    parameters: Any = None,
    *,
    end: float | None = None,
    times: ArrayLike | None = None,
    start: float = 0,
    period: float | None = None,
    mode: Mode = "auto",
    method: str = "auto",
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 1_000_000,
    threads: int | None = None,
) -> pd.DataFrame:
    """`gradient`, normalized: (p / y) dy/dp. It is 0 where p is 0, and NaN where y is."""
    call, solver = Call("sensitivity", model, parameters, threads), (method, dt, rtol, atol, max_steps)
    result, grid, doubts = _differentiate(call, output, start, end, period, times, mode, solver)
    warn(doubts + result.doubts(output, None if grid is None else grid > start))
    return _table(call, result.normalized(), grid)


def _differentiate(
    call: Call,
    output: str,
    start: float,
    end: float | None,
    period: Any,
    times: Any,
    mode: Mode,
    solver: tuple[Any, ...],
) -> tuple[Derivatives, Floats | None, list[str]]:
    system, place, start = call.system, call.place, call.number("start", start)
    if not isinstance(output, str):
        raise (place / "output").error("a formula is needed", 'Give one in quotes, such as "integral(I)" or "R0".')
    if mode not in get_args(Mode):
        raise (place / "mode").error(f"{str(mode)[:60]!r} is not available", "Choose 'auto', 'adjoint' or 'forward'.")
    if times is not None and end is not None:
        raise place.error("both end and times were given", "Give end for an output, or times for a trajectory.")
    grid = None if times is None else call.times(times, start)
    if end is not None and (end := call.number("end", end)) <= start:
        raise (place / "end").error(f"the end ({end:g}) is not after the start ({start:g})", "Raise it.")
    end = end if grid is None else float(grid[-1])
    settings = validate(
        SolverSettings, dict(zip(("method", "dt", "rtol", "atol", "max_steps"), solver, strict=True)), place
    )
    stepping = settings.stepping(start, start if end is None else end, place)
    system.check_span(start, stepping.end, place)
    call.check_memory(3 * len(system.inputs) * (1 if grid is None else len(grid)))
    fixed = call.fixed | {START.name: start} | ({} if end is None else {END.name: end})
    setup, names = Setup(system, call.given, fixed, stepping, call.year(period, stepping)), list(system.inputs)

    def differentiator(setup: Setup) -> Differentiator:
        if grid is None:
            entries = {"output": Quantity(value=output)}
            return Differentiator.of_output(setup, names, entries, "output", place, mode)
        return Differentiator.of_trajectory(setup, names, parse(output, system.names, place / "output"), grid, place)

    def again(other: Stepping, rows: Rows) -> Floats:
        return differentiator(setup.stepped(other)).solve(chosen(call.values, rows), len(rows), 1).value[None]

    result = (own := differentiator(setup)).solve(call.values, call.draws, call.threads)
    return result, grid, system.doubts + own.doubts + atol_doubts(stepping, result.value[None], again)


def _table(call: Call, columns: Floats, grid: Floats | None) -> pd.DataFrame:
    index = pd.RangeIndex(call.draws, name="draw") if call.index is None else call.index
    if grid is not None:
        index = pd.MultiIndex.from_product([index.to_flat_index(), grid], names=["draw", "time"])
    return pd.DataFrame(np.reshape(columns, (len(columns), -1)).T, index, list(call.system.inputs), copy=False)
