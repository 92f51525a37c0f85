"""Solves a model for given parameters, in memory."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.api.simulation import Simulation
from odesweep.engine.compute.accuracy import Rows, atol_doubts
from odesweep.engine.compute.diagnostics import check_method, small_values, troubles
from odesweep.engine.compute.solver_settings import RESOLVED, SolverSettings
from odesweep.engine.machine import notebook
from odesweep.engine.machine.chunks import Workers, even_chunks, interruptibly
from odesweep.engine.model.files import ModelLike, as_model
from odesweep.engine.model.schedule import scheduled
from odesweep.engine.model.system import START, System
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import validate
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.hybrid.latches import switches_in
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.problem import Problem


def simulate(
    model: ModelLike,
    parameters: Any = None,
    times: ArrayLike | None = None,
    *,
    start: float = 0,
    schedule: Any = None,
    method: str = "auto",
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 1_000_000,
    threads: int | None = None,
) -> Simulation:
    """Solve the model from `start`, and give its values at `times`.

    `parameters` maps names of parameters, controls or states (for their initial values) to numbers,
    or to arrays with one value a draw. A DataFrame works. The other keywords are those of a study's
    [solver] section; `rtol` is 1e-6 unless `dt` is given. Failed draws give a `ResultWarning`.
    `schedule` is a table or a file with a column `time`, and one for each control that steps in time.
    """
    if schedule is not None:
        model = scheduled(
            as_model(model, Place("simulate()") / "model"), schedule, Path(), Place("simulate()") / "schedule"
        )
    call = Call("simulate", model, parameters, threads)
    system, given, draws, start = call.system, call.given, call.draws, call.number("start", start)
    grid = call.times(times, start)
    settings = {"method": method, "dt": dt, "rtol": rtol, "atol": atol, "max_steps": max_steps}
    stepping = validate(SolverSettings, settings, call.place).stepping(start, float(grid[-1]), call.place)
    problem = system.problem(given)
    problem.kept = [*map(graph.state, system.rates), *problem.reset_parameters]
    problem = replace(problem, kept=problem.kept + _mixed(system, problem))
    values, cells = call.values | {START.name: start}, len(problem.kept) * len(grid)
    call.check_memory(cells)
    system.check_span(start, stepping.end, call.place)

    check_method(problem, stepping, call.place)
    kernel = interruptibly(Kernel, problem, stepping)
    states = np.empty((len(problem.kept), draws, len(grid)))
    status = np.empty(draws, np.uint8)
    retries = np.empty(draws, np.int32)
    negative = np.empty(draws, np.int32)

    def solve(chunk: range) -> int:
        part = slice(chunk.start, chunk.stop)
        solved = kernel.solve(values | chosen(given, part), len(chunk), grid, states[:, part])
        status[part], retries[part], negative[part] = solved.status, solved.retries, solved.negative
        return len(chunk)

    with notebook.progress("Solving draws", draws) as show:
        done = 0

        def use(count: int) -> None:
            nonlocal done
            show("Solving draws", done := done + count, draws)

        Workers(call.threads).run(solve, even_chunks(draws, cells, call.threads), use, kernel.cancel)
    messages = small_values(system, given, values, stepping.atol) or _faint(system, states, status, stepping.atol)

    def again(other: Stepping, rows: Rows) -> Floats:
        return Kernel(problem, other).solve(chosen(values, rows), len(rows), grid).kept

    messages = messages or atol_doubts(stepping, states, again, "a trajectory")
    warn(system.doubts + messages + troubles(status, retries, negative, system, stepping))
    return Simulation(system, values, grid, dict(zip(problem.kept, states, strict=True)), status, call.index)


def _mixed(system: System, problem: Problem) -> list[graph.Node]:
    """The definitions that do not follow from the states while the solution slides along a switch."""
    if not equations_of(problem).jumps.sliding:
        return []
    switches = set(switches_in(problem.rates))
    nodes = dict.fromkeys(system.names[name] for name in system.definitions)
    return [node for node in nodes if not switches.isdisjoint(graph.walk([problem.final(node)]))]


def _faint(system: System, states: Floats, status: NDArray[np.uint8], atol: float) -> list[str]:
    """A warning for the states that are not zero, yet too small to resolve in every draw and at every time."""
    faint = [
        name
        for name, values in zip(system.rates, states, strict=False)
        if atol
        and not (abs(values[0]) >= RESOLVED * atol).any()
        and 0 < abs(values[status == 0]).max(initial=0) < RESOLVED * atol
    ]
    return [f"At these times {listing(faint)} is too small for atol = {atol:g} to resolve. Lower atol."] * bool(faint)
