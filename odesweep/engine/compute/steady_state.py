"""The steady state that the initial values lead to, which needs no [infection]."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from odesweep.engine.compute.autonomous import Autonomous, check_size, silenced, without_events
from odesweep.engine.compute.infection import infection_of
from odesweep.engine.model.system import System
from odesweep.engine.reading.document import Place
from odesweep.kernels.arrays import Floats
from odesweep.kernels.steady.field import Point
from odesweep.kernels.steady.jacobians import Complex
from odesweep.kernels.steady.long_run import LongRun
from odesweep.kernels.steady.small_matrices import Flags
from odesweep.kernels.symbolic.graph import ZERO, Node


def usual_kinds(system: System) -> list[str]:
    """The last is the one meant where no kind is named."""
    return ["disease-free", "endemic"] if system.file.infection else ["steady-state"]


def equilibria_of(
    kind: str, system: System, given: Collection[str], fixed: Mapping[str, float], place: Place
) -> Autonomous:
    if kind != "steady-state":
        return infection_of(system, given, fixed, place)
    check_size(system, "steady states", place)
    return _steady_state(system, frozenset(given).intersection(system.rates), silenced(system, fixed, place))


class SteadyState(Autonomous):
    def __init__(self, system: System, given: frozenset[str], zeros: tuple[Node, ...]) -> None:
        super().__init__(system, given, dict.fromkeys(zeros, ZERO), without_events(system))
        self._run = LongRun(self.initial, self.rates)

    def _solve(self, kind: str, point: Point, draws: int) -> Floats:
        return self._run.solve(point, draws)[0]

    def _eigenvalues(self, point: Point, y: Floats) -> Complex:
        return self._run.eigenvalues(point, y)

    def slopes(self, kind: str, wanted: Flags, point: Point, inputs: Sequence[Node], scales: Floats) -> Floats:
        return self._run.slopes(point, inputs, scales, wanted)


_steady_state = lru_cache(16)(SteadyState)
