"""A model's equilibria and R0 for any number of draws."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from odesweep.engine.compute.autonomous import Autonomous, check_size, silenced, without_events
from odesweep.engine.machine.chunks import gathered
from odesweep.engine.model.system import System
from odesweep.engine.reading.document import Place
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.steady.equilibria import Equilibria
from odesweep.kernels.steady.field import Field, Point, folded
from odesweep.kernels.steady.jacobians import Complex
from odesweep.kernels.steady.next_generation import NextGeneration
from odesweep.kernels.steady.r0_formula import r0_formula
from odesweep.kernels.steady.small_matrices import Flags
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import ZERO, Node
from odesweep.kernels.uncollected import uncollected

FORMULA_CHUNK = 2**14
# Stands in for an input that is zero, where the shape of the model is read.
TYPICAL = 0.01


def check_infection(system: System, place: Place) -> None:
    if system.file.infection is None:
        remedy = "Add one to the model, with the infected compartments and the new infections."
        fault = "R0, and the endemic and the disease-free equilibrium, need an [infection] section"
        raise place.error(f"{fault}, and {system.file.name} has none", remedy)
    check_size(system, "R0 and equilibria", place)


def typical_values(system: System) -> dict[str, float]:
    """Values at which every flow of the model is at work."""
    middles = {name: (each.min + each.max) / 2 for name, each in system.controls.items()}
    values = {name: middles.get(name, value) or TYPICAL for name, value in system.defaults.items()}
    return values | {name: system.defaults.get(name, 0.0) for name in system.rates}


def infection_of(system: System, given: Collection[str], fixed: Mapping[str, float], place: Place) -> "Infection":
    check_infection(system, place)
    return _infection(system, frozenset(given).intersection(system.rates), silenced(system, fixed, place))


class Infection(Autonomous):
    """`typical` has a value for any input that `held` puts in."""

    def __init__(
        self, system: System, given: Collection[str], held: Mapping[Node, Node], typical: Values, left_out: list[str]
    ) -> None:
        super().__init__(system, given, held, left_out)
        new = dict(zip(map(graph.state, system.new), folded(list(system.new.values()), held), strict=True))
        self.equilibria = Equilibria(
            self.initial,
            self.rates,
            [graph.state(name) for name in system.infected],
            new,
            self.point({**typical_values(system), **typical}),
        )

    @cached_property
    def generation(self) -> NextGeneration:
        return NextGeneration(self.equilibria)

    @cached_property
    def doubts(self) -> list[str]:
        with np.errstate(all="ignore"):
            names = [leaf.name for leaf in self.generation.misplaced()]
        return self.left_out + [
            f"The equation of {listing(names)} still has an infection term after the one in [infection] new is "
            "subtracted. R0 is then on the correct side of 1, but its value is unreliable. Use the same term in "
            "[infection] new as in the equation."
        ] * bool(names)

    def r0(self, values: Values, draws: int, threads: int) -> list[Any]:
        """It, and a status."""
        r0, status = np.full(draws, np.nan), np.zeros(draws, np.uint8)
        if formula := self._formula:
            (r0,) = gathered(lambda some, n: formula.values(self.point(some), n), values, draws, FORMULA_CHUNK, threads)
        if len(left := np.flatnonzero(~np.isfinite(r0))):
            r0[left], status[left] = self.over_draws(
                lambda *chunk: self.generation.solve(*chunk)[:2], chosen(values, left), len(left), threads
            )
        return [r0, status]

    @cached_property
    def _formula(self) -> Field | None:
        return Field([node]) if (node := r0_formula(self.generation)) else None

    def _solve(self, kind: str, point: Point, draws: int) -> Floats:
        return self.equilibria.solve(kind == "endemic", point, draws)

    def _eigenvalues(self, point: Point, y: Floats) -> Complex:
        return self.equilibria.eigenvalues(point, y)

    def slopes(self, kind: str, wanted: Flags, point: Point, inputs: Sequence[Node], scales: Floats) -> Floats:
        y = self._solve(kind, point, scales.shape[1])
        weights = np.repeat(1.0 * (np.arange(len(y))[:, None] == np.flatnonzero(wanted))[..., None], y.shape[1], 2)
        return self.equilibria.slopes(kind == "endemic", point, y, weights, inputs, scales)


@lru_cache(16)
def _infection(system: System, given: frozenset[str], zeros: tuple[Node, ...]) -> Infection:
    with np.errstate(all="ignore"), uncollected():
        return Infection(system, given, dict.fromkeys(zeros, ZERO), {}, without_events(system))
