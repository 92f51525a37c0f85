"""R0, equilibria and cycles as inputs, which are computed before solving so that outputs can use them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.compute.autonomous import KINDS, Autonomous
from odesweep.engine.compute.infection import Infection, infection_of
from odesweep.engine.compute.seasonal_slopes import averaged_slopes, r0_slopes, start_slopes
from odesweep.engine.compute.seasons import Seasons, Year, seasons_of
from odesweep.engine.compute.steady_state import equilibria_of
from odesweep.engine.model.model import System
from odesweep.engine.reading.document import Place
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.status import Status
from odesweep.kernels.steady.field import Point
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node

R0, AVERAGED_R0 = graph.parameter("the R0"), graph.parameter("the averaged R0")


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
            self.doubts = self.doubts + seasons.averaged_doubts * (AVERAGED_R0 in used)
            self._sources.append(_periodic_r0(seasons, rows))
        elif R0 in used:
            infection = infection_of(system, given, fixed, place)
            self.doubts = infection.doubts
            self._sources.append(_plain_r0(infection))
        for kind in KINDS:
            if any(wanted := [at_equilibrium(kind, name) in used for name in system.rates]):
                steady = equilibria_of(kind, system, given, fixed, place)
                self._sources.append(_equilibrium(steady, kind, np.array(wanted)))
                self.doubts = self.doubts + steady.left_out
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


def _in_chunks(over_draws: Callable[..., list[Any]], compute: Callable[[Any, Sequence[Node], Floats], Floats]) -> Any:
    """`compute(values, inputs, scales)` gives the slopes of one chunk."""

    def slopes(values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        sizes = {f"size {j}": row for j, row in enumerate(scales)}

        def chunk(some: Any, _: int) -> list[Floats]:
            return [compute(some, inputs, np.array([some[name] for name in sizes]))]

        return over_draws(chunk, {**values, **sizes}, scales.shape[1], 1)[0]

    return slopes


def _steady_slopes(model: Autonomous, compute: Callable[[Point, Sequence[Node], Floats], Floats]) -> Any:
    def slopes(values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        result = compute(model.point(values), inputs, scales)
        result[:, [leaf in model.held for leaf in inputs]] = np.nan  # with any of it there is no equilibrium
        return result

    return _in_chunks(model.in_chunks, slopes)


def _plain_r0(infection: Infection) -> _Source:
    def values(values: Values, draws: int) -> tuple[Any, ...]:
        r0, status = infection.r0(values, draws, 1)
        return [r0], status

    def slopes(point: Point, inputs: Sequence[Node], scales: Floats) -> Floats:
        generation = infection.generation
        return generation.gradient(point, generation.solve(point, scales.shape[1]), inputs, scales)[None]

    return _Source([R0], values, _steady_slopes(infection, slopes))


def _equilibrium(model: Autonomous, kind: str, wanted: NDArray[np.bool_]) -> _Source:
    def values(values: Values, draws: int) -> tuple[Any, ...]:
        y, status = model.equilibrium(kind, values, draws, 1)
        return y[wanted], status

    leaves = [at_equilibrium(kind, name) for name, used in zip(model.system.rates, wanted, strict=True) if used]
    return _Source(leaves, values, _steady_slopes(model, partial(model.slopes, kind, wanted)))


def _periodic_r0(seasons: Seasons, rows: list[int]) -> _Source:
    def compute(values: Values, draws: int) -> tuple[Any, ...]:
        if rows == [1]:
            averaged, status, _ = seasons.averaged_r0(values, draws)
            return averaged[None], status
        *both, status, _ = seasons.r0(values, draws)
        return np.array(both)[rows], status

    def slopes(values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        return np.array([(r0_slopes, averaged_slopes)[i](seasons, values, inputs, scales) for i in rows])

    leaves = [(R0, AVERAGED_R0)[i] for i in rows]
    return _Source(leaves, partial(seasons.over_draws, compute, threads=1), _in_chunks(seasons.over_draws, slopes))


def _cycle(seasons: Seasons, year: Year) -> _Source:
    turns = round((year.stepping.end - year.stepping.start) / year.period)

    def compute(values: Values, draws: int) -> tuple[Any, ...]:
        found = seasons.attractor(values, draws)
        fits = turns % np.maximum(found.periods, 1) == 0
        return np.where(fits, found.y, np.nan), np.where(fits, found.status, Status.LONGER_CYCLE)

    leaves, slopes = [at_equilibrium("cycle", leaf.name) for leaf in seasons.cycling], partial(start_slopes, seasons)
    return _Source(leaves, partial(seasons.over_draws, compute, threads=1), _in_chunks(seasons.over_draws, slopes))
