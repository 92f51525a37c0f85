"""The disease-free and the endemic equilibrium of a model of infection, and how they move with its inputs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.steady import susceptible_sources
from odesweep.kernels.steady.differences import one_sided
from odesweep.kernels.steady.field import Field, Flags, Point, eliminate, folded, resolve, spectrum
from odesweep.kernels.steady.pseudo_transient import settle
from odesweep.kernels.symbolic.graph import ZERO, Node, needed

# The search for the endemic equilibrium starts with this share of the susceptible infected.
HEAVY = 0.9
# Infection below this share of its peak is the last of an approach to the disease-free state.
EXTINCT = 1e-12


class Equilibria:
    """`typical` has an ordinary value, not zero, for every input. The equations do not depend on time."""

    def __init__(
        self,
        initial: Mapping[Node, Node],
        rates: Mapping[Node, Node],
        infected: Sequence[Node],
        new: Mapping[Node, Node],
        typical: Point,
    ) -> None:
        self.rates, self.states, self.infected, self.new = rates, list(rates), infected, new
        self.field, read = Field(list(rates.values()), self.states), needed(rates)
        self.tallies = np.array([leaf not in read for leaf in self.states])
        self.without_infection, self._places = dict.fromkeys(infected, ZERO), {x: i for i, x in enumerate(rates)}
        self.sick = np.array([leaf in self.without_infection for leaf in self.states])
        self.typical = self.field.at(
            typical, susceptible_sources.occupied(Field(list(initial.values())).values(typical, 1)[:, 0])
        )
        self.sources = susceptible_sources.sources(
            rates, self.field, infected, new, typical, np.array([self.typical[leaf] for leaf in rates])
        )
        self._initial, healthy = (
            Field(list(initial.values())),
            [leaf for leaf in rates if leaf not in self.without_infection],
        )
        self._initial_nodes = initial
        self._healthy = Field([rates[leaf] for leaf in healthy], healthy, self.without_infection)
        inflow = folded([*(rates[leaf] for leaf in infected), *new.values()], self.without_infection)
        self._inflow = Field([node for node in inflow if node is not ZERO])
        self.slope_field = lru_cache(8)(self._slope_field)

    def returned(self, y: Floats) -> Floats:
        """The same people, with the infected and recovered back among the susceptible."""
        result = np.where(self.sick[:, None], 0, y)
        for leaf, source in self.sources.items():
            result[self._places[source]] += y[self._places[leaf]]
            result[self._places[leaf]] = 0
        return result

    @cached_property
    def start_nodes(self) -> list[Node]:
        """`returned` of the initial values, as formulas."""
        nodes = {leaf: ZERO if leaf in self.infected else node for leaf, node in self._initial_nodes.items()}
        for leaf, source in self.sources.items():
            nodes[source], nodes[leaf] = nodes[source] + self._initial_nodes[leaf], ZERO
        return list(nodes.values())

    def solve(self, endemic: bool, point: Point, draws: int) -> Floats:
        """By state and draw; NaN where there is none."""
        return self._endemic(point, draws) if endemic else self._disease_free(point, draws)

    def _disease_free(self, point: Point, draws: int) -> Floats:
        field, healthy, tallies = self._healthy, ~self.sick, self.tallies[~self.sick]
        y, left = np.zeros((len(self.states), draws)), np.arange(draws)
        if field.affine and healthy.any():  # births, deaths and transfers at fixed rates: one linear system
            f, jacobian = field.both(field.at(point, np.zeros(len(tallies))), draws)
            transfers = ((jacobian >= 0) | np.eye(len(f), dtype=bool)[..., None]).all((0, 1))
            solved = eliminate(-jacobian, f[:, None]) & transfers
            y[healthy] = f + 0.0  # no minus zero
            left = np.flatnonzero(~(solved & (y >= 0).all(0) & (y[self._susceptible] > 0).all(0)))
        if len(left) and healthy.any():
            some = chosen(point, left)
            start = self.returned(self._initial.values(some, len(left)))[healthy]
            y[np.ix_(healthy, left)] = settle(field, some, start, tallies, exchange=False)[0]
        y[:, (self._inflow.values(self.field.at(point, y), draws) != 0).any(0) | np.isnan(y).any(0)] = np.nan
        return y

    @cached_property
    def _susceptible(self) -> Flags:
        return np.array([leaf in self.sources.values() for leaf in self.states])

    def _endemic(self, point: Point, draws: int) -> Floats:
        initial = self._initial.values(point, draws)
        start = (healthy := self.returned(initial)).copy()
        sharing = Counter(map(self.sources.get, self.infected))
        for i, leaf in enumerate(self.states):
            if self.sick[i] and leaf in self.sources:
                source = self._places[self.sources[leaf]]
                start[i] = HEAVY * healthy[source] / sharing[self.sources[leaf]]
                start[source] -= start[i]
            elif self.sick[i]:
                start[i] = np.where(initial[i] > 0, initial[i], self.typical[leaf])
        y, peaks = settle(self.field, point, start, self.tallies, exchange=True)
        y[:, ~(y > EXTINCT * peaks)[self.sick].any(0)] = np.nan
        return y

    def eigenvalues(self, point: Point, y: Floats, healthy_only: bool = False) -> NDArray[np.complex128]:
        """Of the states that some rate depends on."""
        kept = ~self.tallies & ~(self.sick & healthy_only)
        jacobian = self.field.jacobian(self.field.at(point, y), y.shape[1])[np.ix_(kept, kept)]
        jacobian[..., np.isnan(y).any(0)] = np.nan
        return spectrum(jacobian)

    @property
    def affine_without_infection(self) -> bool:
        return self._healthy.affine

    def _slope_field(self, endemic: bool, inputs: tuple[Node, ...]) -> Field:
        variables = self.states if endemic else self._healthy.variables
        rates = [self.rates[leaf] for leaf in variables]
        return Field(rates, [*variables, *inputs], None if endemic else self.without_infection)

    def slopes(
        self, endemic: bool, point: Point, y: Floats, inputs: Sequence[Node], scales: Floats, wanted: Flags
    ) -> Floats:
        """By state, input and draw, for the wanted states at least. `scales` has a size for each input and draw."""
        present = np.ones_like(self.sick) if endemic else ~self.sick
        field, draws, n = self.slope_field(endemic, tuple(inputs)), y.shape[1], present.sum()
        kept = (~self.tallies | (wanted & np.isfinite(y).any(1)))[present]
        both = field.jacobian(self.field.at(point, y), draws)[kept]
        jacobian, rows = both[:, :n][:, kept], np.flatnonzero(present)[kept]
        result = np.zeros((len(y), len(inputs), draws))
        result[rows] = resolve(np.zeros(draws), jacobian, both[:, n:])
        # On a line of equilibria the equations do not say which is reached, so the search is repeated.
        if len(loose := np.flatnonzero((spectrum(jacobian) == 0).any(0))):
            for j, leaf in enumerate(inputs):
                some = chosen(point, loose)
                result[:, j, loose] = self._differences(endemic, some, y[:, loose], leaf, scales[j, loose])
        return np.where(np.isfinite(y)[:, None], result, np.nan)

    def _differences(self, endemic: bool, point: Point, y: Floats, leaf: Node, scale: Floats) -> Floats:
        return one_sided(lambda step: self.solve(endemic, point | {leaf: point[leaf] + step}, len(step)), y, scale)
