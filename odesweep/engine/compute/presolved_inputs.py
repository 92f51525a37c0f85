"""R0, equilibria and cycles as inputs, which are computed before solving so that outputs can use them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.compute.autonomous import KINDS, Autonomous
from odesweep.engine.compute.infection import Infection, infection_of
from odesweep.engine.compute.seasonal_slopes import averaged_slopes, r0_slopes, start_slopes
from odesweep.engine.compute.seasons import Seasons, Year, seasons_of
from odesweep.engine.compute.sources import Chain, Source, inputs_of
from odesweep.engine.compute.steady_state import equilibria_of
from odesweep.engine.model.system import System
from odesweep.engine.reading.document import Place
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.status import Status
from odesweep.kernels.steady.field import Point
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node

R0, AVERAGED_R0 = graph.parameter("the R0"), graph.parameter("the averaged R0")


def at_equilibrium(kind: str, name: str) -> Node:
    return graph.parameter(f"{kind} {name}")


class Presolved(Chain):
    """What some expressions use of them, and of `earlier` sources. With a `year`, R0 is the periodic one."""

    def __init__(
        self,
        system: System,
        roots: Sequence[Node],
        given: Collection[str],
        fixed: Mapping[str, float],
        year: Year | None,
        place: Place,
        earlier: Sequence[Source] = (),
    ) -> None:
        used, own, self.doubts = inputs_of(roots), list[Source](), list[str]()
        if AVERAGED_R0 in used and not year:
            raise place.error("R0_averaged needs the period of the forcing", "Give it, as in period = 365.")
        if year and (rows := [i for i, leaf in enumerate((R0, AVERAGED_R0)) if leaf in used]):
            seasons = seasons_of(system, given, year, place)
            self.doubts = seasons.infection(place).doubts
            self.doubts = self.doubts + seasons.averaged_doubts * (AVERAGED_R0 in used)
            own.append(_periodic_r0(seasons, rows))
        elif R0 in used:
            infection = infection_of(system, given, fixed, place)
            self.doubts = infection.doubts
            own.append(_plain_r0(infection))
        for kind in KINDS:
            if any(wanted := [at_equilibrium(kind, name) in used for name in system.rates]):
                steady = equilibria_of(kind, system, given, fixed, place)
                own.append(equilibrium_source(steady, kind, np.array(wanted)))
                self.doubts = self.doubts + steady.left_out
        if year and any(at_equilibrium("cycle", name) in used for name in system.inputs):
            turns = round((year.stepping.end - year.stepping.start) / year.period)
            own.append(cycle_source(seasons := seasons_of(system, given, year, place), turns))
            self.doubts = self.doubts + seasons.doubts
        self.doubts = list(dict.fromkeys(self.doubts))
        reads = model_inputs(system, given, events=bool(year)) if own else ()
        super().__init__([*earlier, *(source._replace(reads=reads) for source in own)], used)


def model_inputs(system: System, given: Collection[str], events: bool) -> frozenset[Node]:
    """What a model's R0, equilibria and cycles may depend on."""
    model = [*system.rates.values(), *system.new.values(), *system.initial(given, nudged=True).values()]
    return inputs_of(model + [node for event in system.events * events for node in event.formulas()])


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


def _plain_r0(infection: Infection) -> Source:
    def values(values: Values, draws: int) -> tuple[Any, ...]:
        r0, status = infection.r0(values, draws, 1)
        return [r0], status

    def slopes(point: Point, inputs: Sequence[Node], scales: Floats) -> Floats:
        generation = infection.generation
        return generation.gradient(point, generation.solve(point, scales.shape[1]), inputs, scales)[None]

    return Source([R0], values, _steady_slopes(infection, slopes))


def equilibrium_source(model: Autonomous, kind: str, wanted: NDArray[np.bool_]) -> Source:
    def values(values: Values, draws: int) -> tuple[Any, ...]:
        y, status = model.equilibrium(kind, values, draws, 1)
        return y[wanted], status

    leaves = [at_equilibrium(kind, name) for name, used in zip(model.system.rates, wanted, strict=True) if used]
    return Source(leaves, values, _steady_slopes(model, partial(model.slopes, kind, wanted)))


def _periodic_r0(seasons: Seasons, rows: list[int]) -> Source:
    def compute(values: Values, draws: int) -> tuple[Any, ...]:
        if rows == [1]:
            averaged, status, _ = seasons.averaged_r0(values, draws)
            return averaged[None], status
        *both, status, _ = seasons.r0(values, draws)
        return np.array(both)[rows], status

    def slopes(values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        return np.array([(r0_slopes, averaged_slopes)[i](seasons, values, inputs, scales) for i in rows])

    leaves = [(R0, AVERAGED_R0)[i] for i in rows]
    return Source(leaves, partial(seasons.over_draws, compute, threads=1), _in_chunks(seasons.over_draws, slopes))


def cycle_source(seasons: Seasons, turns: int) -> Source:
    """A cycle must fit into this many periods a whole number of times. With 0 it may have any length."""

    def compute(values: Values, draws: int) -> tuple[Any, ...]:
        found = seasons.attractor(values, draws)
        fits = turns % np.maximum(found.periods, 1) == 0
        return np.where(fits, found.y, np.nan), np.where(fits, found.status, Status.LONGER_CYCLE)

    leaves, slopes = [at_equilibrium("cycle", leaf.name) for leaf in seasons.cycling], partial(start_slopes, seasons)
    return Source(leaves, partial(seasons.over_draws, compute, threads=1), _in_chunks(seasons.over_draws, slopes))
