"""A model that does not depend on time, and its equilibria for any number of draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.machine.chunks import gathered
from odesweep.engine.model.system import START, System, nudge
from odesweep.engine.reading.document import Place
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.status import Status
from odesweep.kernels.steady.field import FEWEST_SPARSE, Point, folded
from odesweep.kernels.steady.jacobians import Complex
from odesweep.kernels.steady.small_matrices import Flags
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import ZERO, Node

# Each kind of equilibrium, and the status of a draw that has none.
KINDS = {"disease-free": Status.NO_DISEASE_FREE, "endemic": Status.NO_ENDEMIC, "steady-state": Status.NO_STEADY_STATE}
# The most numbers in a chunk's Jacobians, so that they stay in the cache. The factors of a sparse one count as
# so many for each state.
CHUNK_VALUES, SPARSE_ROW = 2**18, 16
# For what needs only sparse factors, and for what needs every eigenvalue or a dense matrix.
MOST_STATES, MOST_DENSE_STATES = 20_000, 4000


def check_size(system: System, what: str, place: Place, most: int = MOST_STATES) -> None:
    if len(system.rates) > most:
        fault = f"{what} are limited to {most:,} states, and the model has {len(system.rates):,}"
        raise place.error(fault, "Use fewer groups, or solve over a long time.")


def silenced(system: System, fixed: Mapping[str, float], place: Place) -> tuple[Node, ...]:
    """Among the inputs that all draws share, those of zero that take the time out of a forced model."""
    nodes, zeros = [*system.rates.values(), *system.new.values()], {}
    if any(node.timed for node in nodes):
        parts = [node for node in graph.walk(nodes) if node.op == "parameter" and fixed.get(node.name) == 0]
        zeros = dict.fromkeys(parts, ZERO)
        if any(node.timed for node in folded(nodes, zeros)):
            timed = timed_names(system, zeros)
            raise place.error(
                f"the model depends on time, through {listing(timed, 4)}, so it has no equilibrium and no plain R0",
                "Set the strength of the forcing to 0. Or give its period, as in period = 365, "
                "for the periodic R0 and the cycle.",
            )
        for leaf in parts:  # the others stay, so that they have derivatives
            fewer = {other: ZERO for other in zeros if other is not leaf}
            if not any(node.timed for node in folded(nodes, fewer)):
                zeros = fewer
    return tuple(zeros)


def timed_names(system: System, zeros: Mapping[Node, Node]) -> list[str]:
    """The definitions and equations that depend on time even with these inputs at zero."""
    nodes = {name: system.names[name] for name in system.definitions} | system.rates
    return [name for name, node in zip(nodes, folded(list(nodes.values()), zeros), strict=True) if node.timed]


def without_events(system: System) -> list[str]:
    return [
        f"R0 and equilibria are those of the model without its events ({listing(system.event_numbers)}). "
        "For events that repeat, give their period, and use the periodic R0 and the cycle."
    ] * bool(system.events)


class Autonomous(ABC):
    """`held` takes the time out of the equations. `left_out` says what becomes of the events."""

    def __init__(self, system: System, given: Collection[str], held: Mapping[Node, Node], left_out: list[str]) -> None:
        self.system, self.held, self.left_out = system, held, left_out
        self.initial = {graph.state(name): node for name, node in system.initial(given, nudged=True).items()}
        self.rates = dict(zip(map(graph.state, system.rates), folded(list(system.rates.values()), held), strict=True))
        self._neutral = {START: 0.0, **{nudge(name): 0.0 for name in system.rates}}

    @abstractmethod
    def _solve(self, kind: str, point: Point, draws: int) -> Floats: ...

    @abstractmethod
    def _eigenvalues(self, point: Point, y: Floats) -> Complex: ...

    @abstractmethod
    def slopes(self, kind: str, wanted: Flags, point: Point, inputs: Sequence[Node], scales: Floats) -> Floats:
        """For one chunk, by wanted state, input and draw. `scales` has a size for each input and draw."""

    def point(self, values: Values) -> Point:
        return self._neutral | graph.point(values)

    def in_chunks(self, compute: Callable[[Values, int], Any], values: Values, draws: int, threads: int) -> list[Any]:
        """`compute` gives arrays whose last axis is the draws. It may use a dense matrix for each draw."""
        n = len(self.rates)
        return gathered(compute, values, draws, max(1, CHUNK_VALUES // (n * (n + len(values)))), threads)

    def over_draws(self, compute: Callable[[Point, int], Any], values: Values, draws: int, threads: int) -> list[Any]:
        """The same for what is sparse in a large model."""
        n = len(self.rates)
        size = max(1, CHUNK_VALUES // (n * (n if n < FEWEST_SPARSE else SPARSE_ROW)))
        return gathered(lambda some, count: compute(self.point(some), count), values, draws, size, threads)

    def equilibrium(self, kind: str, values: Values, draws: int, threads: int) -> tuple[Floats, NDArray[np.uint8]]:
        (y,) = self.over_draws(lambda *chunk: [self._solve(kind, *chunk)], values, draws, threads)
        return y, np.where(np.isnan(y[0]), KINDS[kind], Status.OK).astype(np.uint8)

    def stability(self, kind: str, values: Values, draws: int, threads: int) -> list[Any]:
        """The equilibrium, and its eigenvalues."""

        def compute(point: Point, count: int) -> tuple[Any, ...]:
            return (y := self._solve(kind, point, count)), self._eigenvalues(point, y)

        return self.over_draws(compute, values, draws, threads)
