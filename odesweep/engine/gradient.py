"""The derivatives of an output, or of a trajectory, by a model's inputs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.chunks import gathered, interruptibly
from odesweep.engine.derived import Derived, start_on_cycle
from odesweep.engine.document import Place
from odesweep.engine.health import failures, reason, share
from odesweep.engine.model import END, START, System, nudge
from odesweep.engine.outputs import Outputs
from odesweep.engine.problem import problem_for
from odesweep.engine.schema import Quantity
from odesweep.engine.seasons import Year
from odesweep.engine.solver import RESOLVED
from odesweep.kernels import graph
from odesweep.kernels.derivatives import cotangents
from odesweep.kernels.graph import ONE, Node
from odesweep.kernels.launch import Floats, Stepping, Values, chosen
from odesweep.kernels.problem import Problem
from odesweep.kernels.sensitivities.forward import Forward, Slopes
from odesweep.kernels.sensitivities.gradient import Gradient
from odesweep.kernels.sensitivities.terminal import narrowed, needed
from odesweep.kernels.status import Status
from odesweep.kernels.steady.field import Field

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
    """`fixed` has the inputs that all draws share, with the start and any end. `names` are those to vary."""

    def __init__(
        self,
        system: System,
        given: Collection[str],
        fixed: Mapping[str, float],
        names: Sequence[str],
        stepping: Stepping,
        year: Year | None = None,
        on_cycle: bool = False,
    ) -> None:
        self._year, self._on_cycle = year, on_cycle
        self._system, self._given, self._fixed, self._stepping = system, given, fixed, stepping
        # An initial value that is a formula is changed by adding to it.
        initial = system.initial(given)
        own = [initial.get(name, graph.parameter(name)) for name in names]
        self._leaves = [
            node if node is graph.parameter(name) else nudge(name) for name, node in zip(names, own, strict=True)
        ]
        self._own, self._cancelled = Field(own), np.zeros(1, np.int64)

    def _problem(self) -> Problem:
        problem = problem_for(self._system, self._given, nudged=True)
        if self._on_cycle:
            start_on_cycle(problem)
        return problem

    def output(self, entries: Mapping[str, Quantity], name: str, place: Place, forward: bool = False) -> "Prepared":
        """One of some outputs, which may use each other."""
        problem = self._problem()
        Outputs(entries, self._system, problem, self._fixed, place)
        output = problem.outputs[list(entries).index(name)]
        problem = narrowed(problem, output) if output.stateful else Problem({}, {}, [output])
        derived = Derived(self._system, problem.roots(), self._given, self._fixed, self._year, place / name)

        def build(inputs: list[Node]) -> Callable[[Values, Floats], Slopes]:
            if output.stateful:
                return Gradient(problem, inputs, (START, END), self._stepping, forward, self._cancelled).solve
            field = Field([output, *cotangents([output], [ONE], inputs)])

            def solve(values: Values, scales: Floats) -> Slopes:
                rows = field.values(_point(values), scales.shape[1])
                return Slopes(
                    rows[0], rows[1:], np.where(np.isfinite(rows[0]), 0, Status.UNDEFINED_OUTPUT).astype(np.uint8)
                )

            return solve

        return Prepared(self, problem, derived, build, (), RESOLVED * self._stepping.atol * output.stateful)

    def trajectory(self, node: Node, grid: Floats, place: Place) -> "Prepared":
        whole = self._problem()
        rates = needed(whole.rates, [node])
        problem = replace(whole, initial={leaf: whole.initial[leaf] for leaf in rates}, rates=rates, kept=[node])

        def build(inputs: list[Node]) -> Callable[[Values, Floats], Slopes]:
            forward = Forward(problem, inputs, self._stepping, self._cancelled)
            return lambda values, scales: forward.solve(values, scales, grid)

        derived = Derived(self._system, problem.roots(), self._given, self._fixed, self._year, place)
        return Prepared(self, problem, derived, build, grid.shape, RESOLVED * self._stepping.atol * node.stateful)


class Prepared:
    """One output's or trajectory's derivatives, compiled."""

    def __init__(
        self,
        owner: Differentiator,
        problem: Problem,
        derived: Derived,
        build: Callable[[list[Node]], Callable[[Values, Floats], Slopes]],
        times: tuple[int, ...],
        resolved: float,
    ) -> None:
        self._owner, self._derived, self._times, self._resolved = owner, derived, times, resolved
        self.doubts, used = derived.doubts, set(graph.walk(problem.roots()))
        self._direct = [j for j, leaf in enumerate(owner._leaves) if leaf in used] or [0]
        self._solve = interruptibly(build, [owner._leaves[j] for j in self._direct] + derived.leaves)

    def solve(
        self, values: Values, draws: int, threads: int, done: Callable[[int], None] = lambda _: None
    ) -> Derivatives:
        owner = self._owner
        values = {**{nudge(name).name: 0.0 for name in owner._system.rates}, **owner._fixed, **values}
        size = max(1, min(LARGEST_CHUNK, CHUNK_VALUES // (len(owner._leaves) * max((1, *self._times)))))
        arrays = gathered(self._chunk, values, draws, size, threads, lambda: owner._cancelled.fill(1), done)
        value, gradient = (np.moveaxis(each, -1, -2) if self._times else each for each in arrays[:2])
        return Derivatives(value, gradient, arrays[2], arrays[3], self._resolved)

    def _chunk(self, values: Values, draws: int) -> tuple[Any, ...]:
        at, leaves = self._owner._own.values(_point(values), draws), self._owner._leaves
        extra, status = self._derived.values(values, draws)
        value, gradient = np.full((draws, *self._times), np.nan), np.zeros((len(at), draws, *self._times))
        if len(good := np.flatnonzero(status == Status.OK)):
            some, count = chosen({**values, **extra}, good), len(self._direct)
            scales = _sizes(
                np.vstack([at[self._direct], *(extra[leaf.name] for leaf in self._derived.leaves)])[:, good]
            )
            value[good], slopes, status[good] = self._solve(some, scales)
            gradient[np.ix_(np.array(self._direct), good)] = slopes[:count]
            for slope, shifts in zip(
                slopes[count:], self._derived.slopes(some, leaves, _sizes(at[:, good])) if extra else (), strict=True
            ):
                gradient[:, good] += np.where(slope == 0, 0, slope * (shifts[..., None] if self._times else shifts))
        gradient[~(np.isfinite(gradient) & np.isfinite(value))] = np.nan
        status[(status == Status.OK) & np.isnan(gradient).reshape(len(at), draws, -1).any((0, 2))] = (
            Status.NO_DERIVATIVE
        )
        return *(np.moveaxis(each, -2, -1) if self._times else each for each in (value, gradient)), at, status


def _point(values: Values) -> dict[Node, Any]:
    return {graph.parameter(name): value for name, value in values.items()}


def _sizes(values: Floats) -> Floats:
    return np.where(np.isfinite(values) & (values != 0), abs(values), 1.0)
