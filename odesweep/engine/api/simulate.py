"""Solves a model for given parameters, in memory."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.accuracy import Rows, atol_doubts
from odesweep.engine.compute.diagnostics import check_method, small_values, troubles
from odesweep.engine.compute.solver_settings import RESOLVED, SolverSettings
from odesweep.engine.machine.chunks import Workers, even_chunks, interruptibly
from odesweep.engine.model.model import START, Model, System
from odesweep.engine.model.schedule import scheduled
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.keys import Key, covering, selected
from odesweep.engine.reading.schema import validate
from odesweep.engine.storage.datasets import scale_names
from odesweep.errors import InputError, listing, suggest
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.hybrid.latches import switches_in
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.problem import Problem

if TYPE_CHECKING:
    import xarray


class Simulation:
    """What `simulate` returns. `run[name]` is a (draws, times) array of any name in the model.

    An array's dimensions follow those two axes.
    `times` is as given, `status` has a code for each draw, and `ok` is true where that is 0.
    The states of a failed draw are NaN.
    """

    def __init__(
        self, system: System, values: Values, times: Floats, kept: dict[graph.Node, Floats], status: NDArray[np.uint8]
    ) -> None:
        self._system, self._values, self._kept = system, values, kept
        self.times, self.status = times, status
        self.ok: NDArray[np.bool_] = status == 0

    def __getitem__(self, name: str) -> Floats:
        if (node := self._system.names.get(str(name))) in self._kept:
            return self._kept[node]
        system, key = self._system, self._key(str(name))
        covered = covering([key], system.names, Place("the run"), "")
        rows = self._rows([system.names[element] for element in covered])
        if not key.indices:
            return rows[0]
        shape = [len(each) for each in key.indices.values()]
        values = np.zeros((*shape, len(self.ok), len(self.times)))
        for (_, at), row in zip(covered.values(), rows, strict=True):
            values[tuple(key.where(at).values())] = row
        return np.moveaxis(values, (-2, -1), (0, 1))

    def _key(self, name: str) -> Key:
        try:
            if key := selected(self._system.meant(name) or name, self._system.names, Place("the run")):
                return key
        except InputError as error:
            raise KeyError(str(error).replace("\n", " ")) from None
        raise KeyError(f"The model has no {name}. {suggest(name, self._system.homes)}")

    def _rows(self, nodes: list[graph.Node]) -> list[Floats]:
        leaves: dict[graph.Node, Any] = {graph.TIME: self.times, **self._kept}
        for leaf in graph.walk(nodes, self._kept):
            if leaf.op == "parameter":
                leaves[leaf] = np.reshape(self._values[leaf.name], (-1, 1))
        solved, gaps = graph.reading(nodes, self._kept), np.full(len(self.times), np.nan)
        # A comparison of NaN is 0, which would look like a result.
        return [
            value if node in self._kept else np.where((self.ok | (node not in solved))[:, None], value, gaps)
            for node, value in zip(nodes, graph.evaluate(nodes, leaves), strict=True)
        ]

    def to_xarray(self, *names: str) -> "xarray.Dataset":
        """These names of the model, or else its states, with their labels and units. It needs xarray."""
        import xarray

        system, variables = self._system, dict[str, Any]()
        coordinates: dict[str, Any] = {"draw": np.arange(len(self.ok)), "status": ("draw", self.status)}
        coordinates["time"] = "time", self.times, {"units": system.file.time_unit} if system.file.time_unit else {}
        names = tuple(x for each in names for x in ([each] if isinstance(each, str) else each))
        for name in names or [name for name, section in system.homes.items() if section == "states"]:
            dimensions, entry = list((key := self._key(name)).indices.values()), system.entries[key.name]
            axes = scale_names(dimensions, ["draw", "time", "status"])
            coordinates |= {axis: each.coordinates for axis, each in zip(axes, dimensions, strict=True)}
            facts = {fact: text for fact, text in (("units", entry.unit), ("long_name", entry.about)) if text}
            variables[name + "-values" * (name in coordinates)] = ("draw", "time", *axes), self[name], facts
        return xarray.Dataset(variables, coordinates)

    def __repr__(self) -> str:
        return f"<Simulation: {len(self.ok)} draws, {np.count_nonzero(~self.ok)} failed, {len(self.times)} times>"


def simulate(
    model: Model,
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
    if schedule is not None and isinstance(model, Model):
        model = scheduled(model, schedule, Path(), Place("simulate()") / "schedule")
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

    def solve(chunk: range) -> None:
        part = slice(chunk.start, chunk.stop)
        solved = kernel.solve(values | chosen(given, part), len(chunk), grid, states[:, part])
        status[part], retries[part], negative[part] = solved.status, solved.retries, solved.negative

    Workers(call.threads).run(solve, even_chunks(draws, cells, call.threads), cancel=kernel.cancel)
    messages = small_values(system, given, values, stepping.atol) or _faint(system, states, status, stepping.atol)

    def again(other: Stepping, rows: Rows) -> Floats:
        return Kernel(problem, other).solve(chosen(values, rows), len(rows), grid).kept

    messages = messages or atol_doubts(stepping, states, again, "a trajectory")
    warn(system.doubts + messages + troubles(status, retries, negative, system, stepping))
    return Simulation(system, values, grid, dict(zip(problem.kept, states, strict=True)), status)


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
