"""The derivatives of an output, or of a trajectory, by a model's inputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.compute.diagnostics import failures, reason, share
from odesweep.engine.compute.draw_solver import Setup
from odesweep.engine.compute.solver_settings import RESOLVED
from odesweep.engine.compute.sources import inputs_of, sizes, through, with_sizes
from odesweep.engine.machine.chunks import gathered, interruptibly
from odesweep.engine.model.system import END, START, nudge
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Quantity
from odesweep.kernels.arrays import Floats, Values, chosen, rows_where
from odesweep.kernels.hybrid.final_states import narrowed
from odesweep.kernels.sensitivities.forward import Forward, Slopes
from odesweep.kernels.sensitivities.gradient import Gradient, Mode
from odesweep.kernels.status import Status
from odesweep.kernels.steady.field import Field
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.derivatives import cotangents
from odesweep.kernels.symbolic.graph import ONE, Node
from odesweep.kernels.symbolic.problem import Problem

# The most draws in a chunk, and the most numbers in its gradients.
LARGEST_CHUNK, CHUNK_VALUES = 2048, 2**20


@dataclass(frozen=True)
class Derivatives:
    """Arrays by draw, and then by time for a trajectory. `gradient` and `at` are first by input."""

    value: Floats
    gradient: Floats
    at: Floats  # each input's own value
    status: NDArray[np.uint8]
    resolved: float  # a smaller value may be mostly the solver's error

    def normalized(self) -> Floats:
        """(p / y) dy/dp: 0 where p is 0, and NaN where y is 0 or undefined."""
        at = self.at if self.value.ndim == 1 else self.at[..., None]
        with np.errstate(all="ignore"):
            indices = np.where(at == 0, 0, self.gradient * at / self.value) + 0.0
        return np.where(np.isfinite(self.value) & (self.value != 0), indices, np.nan)

    def doubts(self, name: str, later: NDArray[np.bool_] | None = None) -> list[str]:
        """Warnings about the normalized indices. A trajectory is judged only at the times `later` than its start."""
        size = abs(self.value if later is None else self.value[:, later])
        draws = len(self.status)
        # A derivative by an input that is zero does not matter to an index.
        lacking = (np.isnan(self.gradient).reshape(*self.at.shape, -1).any(2) & (self.at != 0)).any(0)
        status = np.where((self.status == Status.NO_DERIVATIVE) & ~lacking, Status.OK, self.status)
        if draws == 1:
            messages = [f"{name} has no sensitivity: {reason(status[0])}"] if status[0] else []
        else:
            messages = [f"{name} has no sensitivity where {text}" for text in failures(status)]
        for cases, text in (
            (size == 0, "is 0{}, where its normalized index is undefined. Use the derivative."),
            (
                (size > 0) & (size < self.resolved),
                "is so near 0{} that its index may be the solver's error. Lower atol.",
            ),
        ):
            if count := int(cases.sum()):
                where = (
                    f" at {count:,} of {size.size:,} times"
                    if later is not None
                    else f" in {share(count, draws)}" * (draws > 1)
                )
                messages.append(f"{name} {text.format(where)}")
        return messages


class Differentiator:
    """The derivatives of one output or trajectory by the inputs in `names`, compiled. A trajectory has a `grid`."""

    def __init__(
        self, setup: Setup, names: Sequence[str], problem: Problem, grid: Floats | None, place: Place, mode: Mode
    ) -> None:
        (node,), stepping, initial = problem.outputs or problem.kept, setup.stepping, setup.system.initial(setup.given)
        # An initial value that is a formula is changed by adding to it.
        own = [initial.get(name, graph.parameter(name)) for name in names]
        self._leaves = [x if x is graph.parameter(name) else nudge(name) for name, x in zip(names, own, strict=True)]
        self._setup, self._own, self._cancelled = setup, Field(own), np.zeros(1, np.int64)
        self._presolved, self._times = setup.presolved(problem, place), () if grid is None else grid.shape
        self._resolved = RESOLVED * stepping.atol * node.stateful
        self.doubts, used = self._presolved.doubts, inputs_of(problem.roots())
        self._direct = [j for j, leaf in enumerate(self._leaves) if leaf in used] or [0]
        self._computed = [leaf for leaf in self._presolved.leaves if leaf in used]
        inputs = [self._leaves[j] for j in self._direct] + self._computed
        self._solve: Callable[[Values, Floats], Slopes]
        if grid is not None:
            self._solve = partial(interruptibly(Forward, problem, inputs, stepping, self._cancelled).solve, grid=grid)
        elif node.stateful:
            self._solve = interruptibly(Gradient, problem, inputs, (START, END), stepping, mode, self._cancelled).solve
        else:
            self._solve = partial(_of_formula, Field([node, *cotangents([node], [ONE], inputs)]))

    @classmethod
    def of_output(
        cls,
        setup: Setup,
        names: Sequence[str],
        entries: Mapping[str, Quantity],
        name: str,
        place: Place,
        mode: Mode = "auto",
    ) -> Self:
        """One of some outputs, which may use each other."""
        outputs = setup.outputs(entries, problem := setup.problem(nudged=True), place)
        own = cls.of_node(setup, names, problem, problem.outputs[list(outputs.names).index(name)], place / name, mode)
        own.doubts = own.doubts + outputs.doubts
        return own

    @classmethod
    def of_node(
        cls, setup: Setup, names: Sequence[str], problem: Problem, output: Node, place: Place, mode: Mode = "auto"
    ) -> Self:
        """An output of a problem of this setup."""
        if not output.stateful:
            (output,) = graph.substitute([output], {graph.TIME: END})  # as in final(beta * t)
            return cls(setup, names, Problem({}, {}, [output]), None, place, mode)
        initial = problem.initial | setup.problem(nudged=True).initial
        return cls(setup, names, replace(narrowed(problem, output), initial=initial), None, place, mode)

    @classmethod
    def of_trajectory(cls, setup: Setup, names: Sequence[str], node: Node, grid: Floats, place: Place) -> Self:
        problem = setup.problem(nudged=True).restricted([node])
        problem.kept = problem.current([node])
        return cls(setup, names, problem, grid, place, "forward")

    def solve(
        self, values: Values, draws: int, threads: int, done: Callable[[int], None] = lambda _: None
    ) -> Derivatives:
        each = len(self._leaves) * max((1, *self._times, len(self._presolved.leaves) // 8))
        size = max(1, min(LARGEST_CHUNK, CHUNK_VALUES // each))
        arrays = gathered(
            self._chunk, self._complete(values), draws, size, threads, lambda: self._cancelled.fill(1), done
        )
        value, gradient = (np.moveaxis(each, -1, -2) if self._times else each for each in arrays[:2])
        return Derivatives(value, gradient, arrays[2], arrays[3], self._resolved)

    def slopes(self, values: Values, scales: Floats) -> Floats:
        """Of an output, for one chunk: by input and draw, and NaN where there is none. `scales` has their sizes."""
        return self._chunk(self._complete(values), scales.shape[1], scales)[1]

    def _complete(self, values: Values) -> Values:
        return {**{nudge(name).name: 0.0 for name in self._setup.system.rates}, **self._setup.fixed, **values}

    def _chunk(self, values: Values, draws: int, scales: Floats | None = None) -> tuple[Any, ...]:
        at = self._own.values(graph.point(values), draws)
        scales = sizes(at) if scales is None else scales
        extra, status = self._presolved.values(values, draws)
        value, gradient = np.full((draws, *self._times), np.nan), np.zeros((len(at), draws, *self._times))
        if (status == Status.OK).any():
            good = rows_where(status == Status.OK)
            some, count = chosen({**values, **extra}, good), len(self._direct)
            own = with_sizes(scales[self._direct][:, good], some, self._computed)
            value[good], slopes, status[good] = self._solve(some, own)
            for row, slope in zip(self._direct, slopes, strict=False):
                gradient[row, good] = slope
            shifts = self._presolved.slopes(some, self._leaves, scales[:, good])
            for slope, leaf in zip(slopes[count:], self._computed, strict=True):
                gradient[:, good] += through(slope, shifts[leaf][..., None] if self._times else shifts[leaf])
        if (undefined := ~(np.isfinite(gradient) & np.isfinite(value))).any():
            gradient[undefined] = np.nan
            status[(status == Status.OK) & undefined.reshape(len(at), draws, -1).any((0, 2))] = Status.NO_DERIVATIVE
        return *(np.moveaxis(each, -2, -1) if self._times else each for each in (value, gradient)), at, status


def _of_formula(field: Field, values: Values, scales: Floats) -> Slopes:
    rows = field.values(graph.point(values), scales.shape[1])
    return Slopes(rows[0], rows[1:], np.where(np.isfinite(rows[0]), 0, Status.UNDEFINED_OUTPUT).astype(np.uint8))
