"""R0, equilibria and cycles as inputs, which are computed before solving so that outputs can use them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.compute.infection import KINDS, Infection, infection_of
from odesweep.engine.compute.seasons import Seasons, Year, seasons_of
from odesweep.engine.model.model import System
from odesweep.engine.reading.document import Place
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.status import Status
from odesweep.kernels.steady.differences import one_sided
from odesweep.kernels.steady.field import Point
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node

R0, AVERAGED_R0 = graph.parameter("the R0"), graph.parameter("the averaged R0")
# Differences of periodic results need them to this tolerance.
FOR_DIFFERENCES = 1e-11


def at_equilibrium(kind: str, name: str) -> Node:
    return graph.parameter(f"{kind} {name}")


class _Source(NamedTuple):
    leaves: list[Node]
    values: Callable[[Values, int], Sequence[Any]]  # a row for each leaf, and a status
    slopes: Callable[[Values, Sequence[Node], Floats], Floats]  # by leaf, input and draw, given each input's size


class Presolved:
    """What some expressions use of them, as `leaves`. With a `year`, R0 is the periodic one."""

    def __init__(
        self,
        system: System,
        roots: Sequence[Node],
        given: Collection[str],
        fixed: Mapping[str, float],
        year: Year | None,
        place: Place,
    ) -> None:
        used, self._sources, self.doubts = set(graph.walk(roots)), list[_Source](), list[str]()
        if AVERAGED_R0 in used and not year:
            raise place.error("R0_averaged needs the period of the forcing", "Give it, as in period = 365.")
        if year and (rows := [i for i, leaf in enumerate((R0, AVERAGED_R0)) if leaf in used]):
            seasons = seasons_of(system, given, year, place)
            self.doubts = seasons.infection(place).doubts
            self._sources.append(_periodic_r0(seasons, rows))
        elif R0 in used:
            infection = infection_of(system, given, fixed, place)
            self.doubts = infection.doubts
            self._sources.append(_plain_r0(infection))
        for kind in KINDS:
            if any(wanted := [at_equilibrium(kind, name) in used for name in system.rates]):
                infection = infection_of(system, given, fixed, place)
                self._sources.append(_equilibrium(infection, kind, np.array(wanted)))
                self.doubts = self.doubts + infection.left_out
        if year and any(at_equilibrium("cycle", name) in used for name in system.inputs):
            self._sources.append(_cycle(seasons := seasons_of(system, given, year, place), year))
            self.doubts = self.doubts + seasons.doubts
        self.doubts = list(dict.fromkeys(self.doubts))
        self.leaves = [leaf for source in self._sources for leaf in source.leaves]
        model = [*system.rates.values(), *system.new.values(), *system.initial(given).values()]
        model += [node for event in system.events for node in event.formulas()] if year else []
        self.roots = model if self.leaves else []  # what they depend on

    def values(self, values: Values, draws: int) -> tuple[dict[str, Floats], NDArray[np.uint8]]:
        """Each leaf's values by its name, and a status."""
        result, status = dict[str, Floats](), np.zeros(draws, np.uint8)
        for source in self._sources:
            rows, codes = source.values(values, draws)
            result |= {leaf.name: row for leaf, row in zip(source.leaves, rows, strict=True)}
            status = np.where(status, status, codes).astype(np.uint8)
        return result, status

    def slopes(self, values: Values, inputs: Sequence[Node], scales: Floats) -> list[Floats]:
        """For each leaf, by input and draw. `scales` has a size for each input and draw."""
        return [each for source in self._sources for each in source.slopes(values, inputs, scales)]


def _steady_slopes(infection: Infection, compute: Callable[[Point, int, Sequence[Node], Floats], Any]) -> Any:
    def slopes(values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        sizes = {f"size {j}": row for j, row in enumerate(scales)}

        def chunk(point: Point, draws: int) -> list[Floats]:
            return [compute(point, draws, inputs, np.array([point[graph.parameter(name)] for name in sizes]))]

        (result,) = infection.over_draws(chunk, {**values, **sizes}, scales.shape[1], 1, len(inputs))
        result[:, [leaf in infection.held for leaf in inputs]] = np.nan  # with any of it there is no equilibrium
        return result

    return slopes


def _plain_r0(infection: Infection) -> _Source:
    def values(values: Values, draws: int) -> tuple[Any, ...]:
        r0, status = infection.r0(values, draws, 1)
        return [r0], status

    def slopes(point: Point, draws: int, inputs: Sequence[Node], scales: Floats) -> Floats:
        return infection.generation.gradient(point, infection.generation.solve(point, draws), inputs, scales)[None]

    return _Source([R0], values, _steady_slopes(infection, slopes))


def _equilibrium(infection: Infection, kind: str, wanted: NDArray[np.bool_]) -> _Source:
    model, endemic = infection.equilibria, kind == "endemic"

    def values(values: Values, draws: int) -> tuple[Any, ...]:
        y, status = infection.equilibrium(kind, values, draws, 1)
        return y[wanted], status

    def slopes(point: Point, draws: int, inputs: Sequence[Node], scales: Floats) -> Floats:
        return model.slopes(endemic, point, model.solve(endemic, point, draws), inputs, scales, wanted)[wanted]

    leaves = [at_equilibrium(kind, leaf.name) for leaf, used in zip(model.states, wanted, strict=True) if used]
    return _Source(leaves, values, _steady_slopes(infection, slopes))


def _by_differences(seasons: Seasons, leaves: list[Node], compute: Callable[[Seasons, Values, int], Any]) -> _Source:
    def solve(own: Seasons, values: Values, draws: int) -> list[Any]:
        return own.over_draws(lambda *chunk: compute(own, *chunk), values, draws, 1)

    def slopes(values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        tight, draws = seasons.tightened(FOR_DIFFERENCES), scales.shape[1]
        base = solve(tight, values, draws)[0]

        def by(leaf: Node, scale: Floats) -> Floats:
            return one_sided(
                lambda step: solve(tight, {**values, leaf.name: values[leaf.name] + step}, draws)[0], base, scale
            )

        return np.stack([by(leaf, scale) for leaf, scale in zip(inputs, scales, strict=True)], 1)

    return _Source(leaves, lambda values, draws: solve(seasons, values, draws), slopes)


def _periodic_r0(seasons: Seasons, rows: list[int]) -> _Source:
    def compute(own: Seasons, values: Values, draws: int) -> tuple[Any, ...]:
        *both, status, _ = own.r0(values, draws)
        return np.array(both)[rows], status

    return _by_differences(seasons, [(R0, AVERAGED_R0)[i] for i in rows], compute)


def _cycle(seasons: Seasons, year: Year) -> _Source:
    turns = round((year.stepping.end - year.stepping.start) / year.period)

    def compute(own: Seasons, values: Values, draws: int) -> tuple[Any, ...]:
        found = own.attractor(values, draws)
        fits = turns % np.maximum(found.periods, 1) == 0
        return np.where(fits, found.y, np.nan), np.where(fits, found.status, Status.LONGER_CYCLE)

    return _by_differences(seasons, [at_equilibrium("cycle", leaf.name) for leaf in seasons.cycling], compute)
