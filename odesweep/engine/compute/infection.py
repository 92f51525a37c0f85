"""A model's equilibria and R0 for any number of draws."""

from collections.abc import Collection, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.machine.chunks import gathered
from odesweep.engine.model.model import START, System, nudge
from odesweep.engine.reading.document import Place
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.status import Status
from odesweep.kernels.steady.equilibria import Equilibria
from odesweep.kernels.steady.field import Field, Point, folded
from odesweep.kernels.steady.next_generation import NextGeneration
from odesweep.kernels.steady.r0_formula import r0_formula
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import ZERO, Node

KINDS = {"disease-free": Status.NO_DISEASE_FREE, "endemic": Status.NO_ENDEMIC}
# The most numbers in a chunk's Jacobians, so that they stay in the cache.
CHUNK_VALUES = 2**18
FORMULA_CHUNK = 2**14
# Their Jacobians and eigenvalue problems are dense.
MOST_DENSE_STATES = 4000
# Stands in for an input that is zero, where the shape of the model is read.
TYPICAL = 0.01


def check_infection(system: System, place: Place) -> None:
    if system.file.infection is None:
        remedy = "Add one to the model, with the infected compartments and the new infections."
        raise place.error(f"R0 and equilibria need an [infection] section, and {system.file.name} has none", remedy)
    check_size(system, "R0 and equilibria", place)


def check_size(system: System, what: str, place: Place) -> None:
    if len(system.rates) > MOST_DENSE_STATES:
        fault = f"{what} are limited to {MOST_DENSE_STATES:,} states, and the model has {len(system.rates):,}"
        raise place.error(fault, "Use fewer groups, or solve over a long time.")


def typical_values(system: System) -> dict[str, float]:
    """Values at which every flow of the model is at work."""
    middles = {name: (each.min + each.max) / 2 for name, each in system.controls.items()}
    values = {name: middles.get(name, value) or TYPICAL for name, value in system.defaults.items()}
    return values | {name: system.defaults.get(name, 0.0) for name in system.rates}


def infection_of(system: System, given: Collection[str], fixed: Mapping[str, float], place: Place) -> "Infection":
    """`fixed` has the inputs that all draws share. Those that are zero may take the time out of a forced model."""
    check_infection(system, place)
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
    return _infection(system, frozenset(given).intersection(system.rates), tuple(zeros))


def timed_names(system: System, zeros: Mapping[Node, Node]) -> list[str]:
    """The definitions and equations that depend on time even with these inputs at zero."""
    nodes = {name: system.names[name] for name in system.definitions} | system.rates
    return [name for name, node in zip(nodes, folded(list(nodes.values()), zeros), strict=True) if node.timed]


class Infection:
    """`held` takes the time out of the equations, and `typical` has a value for any input that it puts in.

    `left_out` says what becomes of the events.
    """

    def __init__(
        self, system: System, given: Collection[str], held: Mapping[Node, Node], typical: Values, left_out: list[str]
    ) -> None:
        self.left_out = left_out
        self.system, self.held, initial = system, held, system.initial(given, nudged=True)
        rates, new = (
            dict(zip(map(graph.state, nodes), folded(list(nodes.values()), held), strict=True))
            for nodes in (system.rates, system.new)
        )
        self._neutral = {START: 0.0, **{nudge(name): 0.0 for name in system.rates}}
        self.equilibria = Equilibria(
            {graph.state(name): node for name, node in initial.items()},
            rates,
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
            f"The equation of {listing(names)} still has infection in it once [infection] new is taken out. "
            "R0 is then right only in being above or below 1. Make new the same term as in the equation."
        ] * bool(names)

    def point(self, values: Values) -> Point:
        return self._neutral | graph.point(values)

    def over_draws(self, compute: Any, values: Values, draws: int, threads: int, width: int = 0) -> list[Any]:
        """`compute(point, draws)` gives arrays whose last axis is the draws. It varies `width` inputs."""
        n = len(self.system.rates)
        size = max(1, CHUNK_VALUES // (n * (n + width)))
        return gathered(lambda some, count: compute(self.point(some), count), values, draws, size, threads)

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

    def equilibrium(self, kind: str, values: Values, draws: int, threads: int) -> tuple[Floats, NDArray[np.uint8]]:
        (y,) = self.over_draws(
            lambda *chunk: [self.equilibria.solve(kind == "endemic", *chunk)], values, draws, threads
        )
        return y, np.where(np.isnan(y[0]), KINDS[kind], Status.OK).astype(np.uint8)

    def stability(self, kind: str, values: Values, draws: int, threads: int) -> list[Any]:
        """The equilibrium, and its eigenvalues."""

        def compute(point: Point, count: int) -> tuple[Any, ...]:
            y = self.equilibria.solve(kind == "endemic", point, count)
            return y, self.equilibria.eigenvalues(point, y)

        return self.over_draws(compute, values, draws, threads)


@lru_cache(16)
def _infection(system: System, given: frozenset[str], silenced: tuple[Node, ...]) -> Infection:
    left_out = (
        f"R0 and equilibria are those of the model without its events ({listing(system.event_numbers)}). "
        "For events that repeat, give their period, and use the periodic R0 and the cycle."
    )
    with np.errstate(all="ignore"):
        return Infection(system, given, dict.fromkeys(silenced, ZERO), {}, [left_out] * bool(system.events))
