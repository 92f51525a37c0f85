"""The disease-free and the endemic equilibrium of a model of infection, and how they move with its inputs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.steady import susceptible_sources
from odesweep.kernels.steady.equilibrium_slopes import EquilibriumSlopes
from odesweep.kernels.steady.field import Field, Point, folded
from odesweep.kernels.steady.pseudo_transient import settle
from odesweep.kernels.steady.small_matrices import Flags, eliminate
from odesweep.kernels.symbolic.graph import ZERO, Node, apply, needed

# The search for the endemic equilibrium starts with this share of the susceptible infected.
HEAVY = 0.9
# Infection below this share of its peak is the last of an approach to the disease-free state.
EXTINCT = 1e-12
# The damping, a share of the fastest rate, keeps conserved totals. A step this small leaves an error of its square.
NEWTON_STEPS, NEWTON_DAMPING, NEWTON_CLOSE = 16, 1e-7, 1e-5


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
        self._slopes = lru_cache(8)(self._slopes_by)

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
        nodes = {leaf: ZERO if leaf in self.without_infection else node for leaf, node in self._initial_nodes.items()}
        for leaf, source in self.sources.items():
            nodes[source], nodes[leaf] = nodes[source] + self._initial_nodes[leaf], ZERO
        return list(nodes.values())

    def solve(self, endemic: bool, point: Point, draws: int) -> Floats:
        """By state and draw; NaN where there is none."""
        return self._endemic(point, draws) if endemic else self._disease_free(point, draws)

    def _disease_free(self, point: Point, draws: int) -> Floats:
        field, healthy, tallies = self._healthy, ~self.sick, self.tallies[~self.sick]
        y, left = np.zeros((len(self.states), draws)), np.arange(draws)
        # Births, deaths and transfers at fixed rates are one linear system.
        if not field.sparse and field.affine and healthy.any():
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

    @cached_property
    def _heavy(self) -> list[Node]:
        """The start of the search for the endemic equilibrium."""
        healthy = dict(zip(self.states, self.start_nodes, strict=True))
        start, sharing = dict(healthy), Counter(map(self.sources.get, self.infected))
        for leaf in (leaf for leaf in self.states if leaf in self.without_infection):
            if source := self.sources.get(leaf):
                start[leaf] = healthy[source] * HEAVY / sharing[source]
                start[source] -= start[leaf]
            else:
                own = self._initial_nodes[leaf]
                start[leaf] = apply("where", apply("lt", 0, own), own, self.typical[leaf])
        return list(start.values())

    @cached_property
    def _heavy_start(self) -> Field:
        return Field(self._heavy)

    def _endemic(self, point: Point, draws: int) -> Floats:
        y, peaks = settle(self.field, point, self._heavy_start.values(point, draws), self.tallies, exchange=True)
        y[:, ~(y > EXTINCT * peaks)[self.sick].any(0)] = np.nan
        return y

    def endemic_near(self, point: Point, guess: Floats) -> Floats:
        """By Newton's method, from the usual start where the guess is NaN. It is NaN unless that soon converges.

        This is far quicker than `solve`, but it may be another equilibrium, or have the guess's conserved totals.
        """
        y = np.where(np.isnan(guess), self._heavy_start.values(point, guess.shape[1]), guess)
        result, active = np.full(y.shape, np.nan), np.arange(y.shape[1])
        for _ in range(NEWTON_STEPS):
            f, jacobian = self.field.linearised(self.field.at(chosen(point, active), y), len(active))
            change = jacobian.solver(NEWTON_DAMPING * jacobian.fastest())(f) * ~self.tallies[:, None]
            y = np.where((y > 0) & (y + change <= 0), y / 10, y + change)
            done = (abs(change) <= NEWTON_CLOSE * abs(y)).all(0)
            result[:, active[done]] = y[:, done]
            if not (going := ~done & np.isfinite(y).all(0)).any():
                break
            active, y = active[going], y[:, going]
        result[:, ~(result[self.sick] > 0).any(0)] = np.nan
        return result

    def eigenvalues(self, point: Point, y: Floats, healthy_only: bool = False) -> NDArray[np.complex128]:
        """Of the states that some rate depends on."""
        kept = ~self.tallies & ~(self.sick & healthy_only)
        values = self.field.linearised(self.field.at(point, y), y.shape[1])[1].spectrum(kept)
        return np.where(np.isnan(y).any(0), np.nan, values)

    def is_stable_without_infection(self, point: Point, y: Floats) -> Flags:
        field, healthy = self._healthy, ~self.sick
        return field.linearised(field.at(point, y[healthy]), y.shape[1])[1].is_stable(~self.tallies[healthy])

    @property
    def affine_without_infection(self) -> bool:
        return self._healthy.affine

    def _slopes_by(self, endemic: bool, inputs: tuple[Node, ...]) -> EquilibriumSlopes:
        present = np.flatnonzero(endemic | ~self.sick)
        field, held = (self.field, {}) if endemic else (self._healthy, self.without_infection)
        rates, start = [self.rates[leaf] for leaf in field.variables], self._heavy if endemic else self.start_nodes
        return EquilibriumSlopes(
            field, rates, held, [start[i] for i in present], inputs, self.tallies[present], endemic
        )

    def slopes(
        self, endemic: bool, point: Point, y: Floats, weights: Floats, inputs: Sequence[Node], scales: Floats
    ) -> Floats:
        """By row, input and draw, for some weighted sums of the states. The weights are by state, row and draw.

        `scales` has a size for each input and draw.
        """
        present, result = endemic | ~self.sick, np.full((weights.shape[1], *scales.shape), np.nan)
        endless = (np.isinf(y)[:, None] & (weights != 0)).any(0)
        if len(good := np.flatnonzero(~np.isnan(y).any(0))):
            own, weights = y[present][:, good], np.where(endless, 0, weights)[present][..., good]
            found = self._slopes(endemic, tuple(inputs))(chosen(point, good), own, weights, scales[:, good])
            result[..., good] = found.transpose(1, 0, 2)
        return np.where(endless[:, None], np.nan, result)
