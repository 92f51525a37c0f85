"""A model's output as the f(X) -> Y that other tools expect."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.accuracy import Rows, atol_doubts
from odesweep.engine.compute.diagnostics import faint_states, small_values, troubles, unresolved
from odesweep.engine.compute.draw_solver import DrawSolver, Setup
from odesweep.engine.compute.solver_settings import SolverSettings
from odesweep.engine.design.salib_problem import is_problem, translated
from odesweep.engine.machine.chunks import LARGEST_CHUNK, gathered, interruptibly
from odesweep.engine.model.files import ModelLike
from odesweep.engine.model.system import END, START
from odesweep.engine.reading.arrays import real_numbers
from odesweep.engine.reading.schema import Quantity, validate
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.solve.launch import Stepping

MANY_DRAWS = 256


class ModelFunction:
    """What `as_function` returns. It can be pickled, and `names` are the columns that it takes."""

    def __init__(self, model: ModelLike, output: Any, names: Any, parameters: Any, options: Mapping[str, Any]) -> None:
        call = Call("as_function", model, parameters, options["threads"])
        self._arguments = call.model, output, names, parameters, options
        self._model, self._threads, self._calls = call.model, options["threads"], 0
        system, place, start = call.system, call.place, call.number("start", options["start"])
        if isinstance(names, Mapping) and "names" in names:
            names = names["names"]
        elif is_problem(names):
            names = list(translated(names, Path(), place / "names")[0])
        self.names = system.settables(map(str, names), place / "names") if np.iterable(names) else []
        if not self.names or len({*self.names, *call.given}) < len(self.names) + len(call.given):
            raise (place / "names").error(
                "each column needs a name of its own", "List them once, and not in parameters."
            )
        if len(call.fixed) < len(call.values):
            raise (place / "parameters").error("these are the fixed values", "Give a single number for each.")
        self._single, texts = isinstance(output, str), [output] if isinstance(output, str) else output
        if not isinstance(texts, Sequence) or not texts or not all(isinstance(text, str) for text in texts):
            raise (place / "output").error("a formula is needed, or a list of them", 'Give one, such as "peak(I)".')
        end = start if options["end"] is None else call.number("end", options["end"])
        if options["end"] is not None and end <= start:
            raise (place / "end").error(f"the end ({end:g}) is not after the start ({start:g})", "Raise it.")
        self._stepping = stepping = validate(SolverSettings, options["solver"], place).stepping(start, end, place)
        system.check_span(start, end, place)
        fixed = {name: value for name, value in call.fixed.items() if name not in self.names} | {START.name: start}
        self._fixed = fixed | ({END.name: end} if end > start else {})
        self._texts, year = {f"{i}.": x for i, x in enumerate(texts)}, call.year(options["period"], stepping)
        entries = {key: Quantity(value=x) for key, x in self._texts.items()}
        self._solver = DrawSolver(
            Setup(system, {*call.given, *self.names}, self._fixed, stepping, year), entries, [], place
        )
        interruptibly(lambda: self._solver.kernel)
        doubts = system.doubts + self._solver.outputs.doubts + self._solver.presolved.doubts
        if self._solver.solves:
            typical = call.fixed | self._fixed
            doubts += small_values(system, call.given, typical, stepping.atol)
            doubts += faint_states(system, call.given, typical, stepping)
        warn(doubts, 2)

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelFunction, self._arguments

    def __call__(self, X: Any) -> Any:
        place = Call("the function", self._model, None, self._threads).place
        if hasattr(X, "keys") and any(isinstance(key, str) for key in X.keys()):  # noqa: SIM118  a Series yields values
            labels = {self._model.system.meant(str(key)): key for key in X.keys()}  # noqa: SIM118
            if lacking := [name for name in self.names if name not in labels]:
                raise place.error(f"nothing is labelled {lacking[0]}", "Use the model's names, or pass a plain array.")
            X = np.stack([real_numbers(X[labels[name]], place) for name in self.names], -1)
        if (x := real_numbers(X, place)).ndim not in (1, 2) or x.shape[-1] != len(self.names):
            remedy = f"Give a row for each draw, with {len(self.names)} columns: {', '.join(self.names)}."
            raise place.error(f"an array of shape {x.shape} does not fit", remedy)
        columns = dict(zip(self.names, np.ascontiguousarray(np.atleast_2d(x).T), strict=True))
        call = Call("the function", self._model, columns, self._threads)

        def solve(values: Values, draws: int) -> tuple[Any, ...]:
            solved = self._solver.solve(values, draws, np.empty(0))
            return solved.outputs, solved.status, solved.retries, solved.negative

        y, status, retries, negative = gathered(
            solve, {**self._fixed, **call.given}, call.draws, LARGEST_CHUNK, call.threads
        )
        warn(troubles(status, retries, negative, call.system, self._stepping))
        for (key, text), row in zip(self._texts.items(), y, strict=True):
            warn(unresolved(text, row, self._stepping) if key in self._solver.outputs.solved else [])

        def again(other: Stepping, rows: Rows) -> Floats:
            solver = self._solver.with_setup(self._solver.setup.stepped(other))
            return solver.solve(chosen({**self._fixed, **call.given}, rows), len(rows), np.empty(0)).outputs

        # An optimiser makes many small calls, which a check of each would slow.
        self._calls += 1
        if call.draws >= MANY_DRAWS or self._calls.bit_count() == 1:
            warn(atol_doubts(self._stepping, y, again))
        rows: Floats = y[0] if self._single else y.T
        return rows if x.ndim == 2 else rows[0]


def as_function(
    model: ModelLike,
    output: str | Sequence[str],
    names: Any,
    parameters: Any = None,
    *,
    end: float | None = None,
    start: float = 0,
    period: float | None = None,
    method: str = "auto",
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 1_000_000,
    threads: int | None = None,
) -> ModelFunction:
    """A function from an array with a row for each draw to the output of each, for SALib or any other tool.

    `output` is written as in a study; a list of them gives a column each. `names` are the array's columns: a list, or a
    SALib problem or parameter file. `parameters` are fixed changes. A failed draw is NaN, with a `ResultWarning`.
    """
    solver = {"method": method, "dt": dt, "rtol": rtol, "atol": atol, "max_steps": max_steps}
    options = {"start": start, "end": end, "period": period, "threads": threads, "solver": solver}
    return ModelFunction(model, output, names, parameters, options)
