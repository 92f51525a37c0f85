"""R0 as the spectral radius of the next-generation matrix (van den Driessche and Watmough, 2002)."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.status import Status
from odesweep.kernels.steady.equilibria import Equilibria
from odesweep.kernels.steady.field import Field, Point, folded
from odesweep.kernels.steady.jacobians import Sparse
from odesweep.kernels.steady.small_matrices import Flags, eliminate, perron_root, product
from odesweep.kernels.steady.sparse_radius import Pencil
from odesweep.kernels.symbolic.derivatives import cotangents, tangents
from odesweep.kernels.symbolic.graph import JUMPS, KINKS, ONE, ZERO, Node, state, walk

# A model with a corner at no infection is linearised just beside it, at two depths that must agree.
TRACES, _TRACE = (1e-30, 1e-60), state("a trace of infection")
# V is F less the Jacobian, so its zeros carry this share of F as rounding.
ROUNDING = 1e-12
# R0 has no derivative where a second eigenvalue is this near.
TIE = 1e-7
# Of a large model, so many compartments are examined for a mistake in `new`. One formula usually gives them all.
MOST_EXAMINED = 24


class Generation(NamedTuple):
    r0: Floats
    status: NDArray[np.uint8]
    y: Floats  # the disease-free state
    longest_stay: Floats  # in the infected compartments, roughly


class Modes(NamedTuple):
    """F x = R0 V x and u F = R0 u V, with u V x = 1. Where R0 is 1, these are the Jacobian's null vectors."""

    u: Floats
    x: Floats


class NextGeneration:
    def __init__(self, equilibria: Equilibria) -> None:
        self.equilibria = model = equilibria
        self.new = [model.new.get(leaf, ZERO) for leaf in model.infected]
        self.leaving = [new - model.rates[leaf] for leaf, new in zip(model.infected, self.new, strict=True)]
        self.entries = [i for i, leaf in enumerate(model.infected) if leaf in model.new]
        cornered = [node for node in walk(self.leaving) if node.op in JUMPS | KINKS | {"sqrt", "pow"}]
        self.cornered = not set(model.infected).isdisjoint(walk(cornered))
        self._held = dict.fromkeys(model.infected, _TRACE if self.cornered else ZERO)
        self._field = Field([*(self.new[i] for i in self.entries), *self.leaving], model.infected, self._held)
        self.sparse = self._field.sparse
        self._slope_field = lru_cache(8)(self._slopes)

    def solve(self, point: Point, draws: int) -> Generation:
        model = self.equilibria
        y = model.solve(False, point, draws)
        r0, stay = self._radius(model.field.at(point, y) | {_TRACE: TRACES[0]}, draws)
        if self.cornered:
            deeper = self._radius(model.field.at(point, y) | {_TRACE: TRACES[1]}, draws)[0]
            r0 = np.where(abs(deeper - r0) <= 1e-9 * np.maximum(r0, 1), deeper, np.nan)
        if not model.affine_without_infection:  # an affine system that settles at all is stable
            r0[~model.is_stable_without_infection(point, y)] = np.nan
        status = np.where(np.isfinite(r0), 0, Status.NO_NEXT_GENERATION).astype(np.uint8)
        status[np.isnan(y[0])] = Status.NO_DISEASE_FREE
        r0[status != 0] = np.nan
        return Generation(r0, status, y, stay)

    def radius_at(self, point: Point, draws: int) -> Floats:
        """At the states that the point has, in place of the equilibrium."""
        return self._radius(point | {_TRACE: TRACES[1]}, draws)[0]

    def signs_hold(self, point: Point, draws: int) -> Flags:
        if self.sparse:
            pencil = self._pencil(point | {_TRACE: TRACES[1]}, draws)
            return np.array([pencil.signs_hold(draw, ROUNDING) for draw in range(draws)], bool)
        return _signs_hold(*self._matrices(point | {_TRACE: TRACES[1]}, draws))

    def matrix(self, point: Point, y: Floats) -> Floats:
        """For the compartments with new infections, and one draw whose R0 is defined."""
        there, m = self.equilibria.field.at(point, y) | {_TRACE: TRACES[1]}, len(self.new)
        if not self.sparse:
            return self._dense(there, 1)[1][..., 0]
        pencil, entering = self._pencil(there, 1), 1.0 * (np.arange(m)[:, None] == self.entries)
        return pencil.products(0)[0](pencil.solver(0, 0.0)(entering, False))[self.entries]

    @cached_property
    def _linear(self) -> Field:
        """F x over V x. Putting the zeros in first takes out the totals that no longer matter."""
        x = {leaf: state(f"few {leaf.name}") for leaf in self.equilibria.infected}
        return Field(folded(tangents([*self.new, *self.leaving], x), self._held), list(x.values()))

    def _pencil(self, point: Point, draws: int) -> Pencil:
        both = self._linear.linearised(point | dict.fromkeys(self._linear.variables, 0.0), draws)[1]
        assert isinstance(both, Sparse)
        return Pencil(both)

    def _matrices(self, point: Point, draws: int) -> tuple[Floats, Floats]:
        both = self._field.jacobian(point, draws)
        return both[: len(self.entries)], both[len(self.entries) :]

    def _radius(self, point: Point, draws: int) -> tuple[Floats, Floats]:
        """It, and the longest stay."""
        if not self.sparse:
            r0, _, dwell = self._dense(point, draws)
            return r0, dwell.max((0, 1))
        pencil, found = self._pencil(point, draws), np.full((2, draws), np.nan)
        for draw in (draw for draw in range(draws) if pencil.signs_hold(draw, ROUNDING)):
            found[:, draw] = pencil.radius(draw)[:2]
        return found[0], found[1]

    def _dense(self, point: Point, draws: int) -> tuple[Floats, Floats, Floats]:
        """R0, the next-generation matrix, and the inverse of V's columns for the compartments with new infections."""
        f, v = self._matrices(point, draws)
        count, valid = len(f), _signs_hold(f, v)
        dwell = np.zeros((len(v), count, draws))
        dwell[self.entries, range(count)] = 1
        valid &= eliminate(v, dwell)
        k = product(f, dwell)
        if count == 1:
            radius = k[0, 0]
        elif count == 2:  # the root is real, since no entry is negative
            radius = (k[0, 0] + k[1, 1]) / 2 + np.sqrt(((k[0, 0] - k[1, 1]) / 2) ** 2 + abs(k[0, 1] * k[1, 0]))
        else:
            valid &= np.isfinite(k).all((0, 1))
            radius = perron_root(np.where(valid, k, 0))
        return np.where(valid, abs(radius), np.nan), k, dwell

    def modes(self, point: Point, solved: Generation) -> Modes:
        """NaN where R0 is not a simple eigenvalue."""
        draws, good = len(solved.r0), solved.status == 0
        there = self.equilibria.field.at(point, solved.y) | {_TRACE: TRACES[1]}
        if self.sparse:
            pencil, both = self._pencil(there, draws), np.full((2, len(self.new), draws), np.nan)
            for draw in np.flatnonzero(good):
                both[..., draw] = pencil.radius(int(draw))[2:]
            return Modes(*both)
        _, k, dwell = self._dense(there, draws)
        k, every = np.where(good, k, 0).transpose(2, 0, 1), np.arange(draws)
        vectors: list[Any] = []
        for matrix in k, k.transpose(0, 2, 1):
            values, columns = np.linalg.eig(matrix)
            vectors.append(abs(columns[every, :, values.real.argmax(1)]).T)
        simple = (abs(values - solved.r0[:, None]) <= TIE * solved.r0[:, None]).sum(1) == 1
        right, left = vectors
        right = np.where(simple, right / product(left[None], right)[0], np.nan)
        # u is the left vector of K carried back through F and V. Where R0 is 0, that takes its limit.
        f, v = self._matrices(there, draws)
        u = product(f.transpose(1, 0, 2), left)[:, None]
        eliminate(v.transpose(1, 0, 2), u)
        u = np.where(solved.r0 > 0, u[:, 0] / solved.r0, 0)
        u[self.entries] = left
        return Modes(u, product(dwell, right))

    def _slopes(self, inputs: tuple[Node, ...]) -> tuple[Field, list[Node]]:
        model = self.equilibria
        u, x = ([state(f"{side} {leaf.name}") for leaf in model.infected] for side in ("left of", "right of"))
        r0, along = state("the radius"), dict(zip(model.infected, x, strict=True))
        rows = zip(u, tangents(self.new, along), tangents(self.leaving, along), strict=True)
        (form,) = folded([sum((left * (new - r0 * leaving) for left, new, leaving in rows), ZERO)], self._held)
        return Field(cotangents([form], [ONE], [*model.states, *inputs])), [*u, *x, r0]

    def gradient(self, point: Point, solved: Generation, inputs: Sequence[Node], scales: Floats) -> Floats:
        """By input and draw: u (dF - R0 dV) x, with the disease-free state moving too."""
        model, (field, leaves) = self.equilibria, self._slope_field(tuple(inputs))
        vectors = dict(zip(leaves, np.vstack([*self.modes(point, solved), solved.r0]), strict=True))
        there = model.field.at(point, solved.y) | vectors
        slopes = field.values(there | {_TRACE: TRACES[1]}, len(solved.r0))
        if self.cornered:  # R0 jumps with the exponent of I^p, and its slope then depends on the depth
            slopes[~np.isclose(field.values(there | {_TRACE: TRACES[0]}, len(solved.r0)), slopes, 1e-6, 1e-20)] = np.nan
        by_state, by_input = slopes[: len(model.states)], slopes[len(model.states) :]
        if len(moves := np.flatnonzero((by_state[~model.sick] != 0).any(0))):
            y, weights = solved.y[:, moves], by_state[:, None, moves]
            by_input[:, moves] += model.slopes(False, chosen(point, moves), y, weights, inputs, scales[:, moves])[0]
        return np.where(np.isnan(vectors[leaves[-2]]), np.nan, by_input)

    def misplaced(self) -> list[Node]:
        """The compartments whose transitions seem to hold some infection, as when `new` differs from the equation."""
        model, suspects = self.equilibria, []
        for i in self.entries[:: -(-len(self.entries) // MOST_EXAMINED)]:
            leaf, new, leaving = model.infected[i], self.new[i], self.leaving[i]
            inputs = [node for node in walk([new]) if node.op == "parameter"]
            if leaf in model.new and leaf in model.sources and inputs:
                linear = folded(tangents([new, leaving], dict.fromkeys(model.infected, ONE)), self._held)
                field = Field(linear, [model.sources[leaf], *inputs])
                slopes = abs(field.jacobian(model.typical | {_TRACE: TRACES[1]}, 1)[..., 0])
                shared = (slopes[1] > 1e-9 * slopes[0]) & (slopes[0] > 0)
                # Under frequency dependence F does not change with the susceptible, so the parameters must tell alone.
                level = (
                    slopes[0, 0] * model.typical[model.sources[leaf]]
                    <= 1e-9 * field.values(model.typical | {_TRACE: TRACES[1]}, 1)[0, 0]
                )
                suspects += [leaf] * bool(
                    (shared[0] and shared[1:].any()) or (level and shared[1:][slopes[0, 1:] > 0].all())
                )
        return suspects


def _signs_hold(f: Floats, v: Floats) -> Flags:
    slack = ROUNDING * f.max((0, 1))
    return (f.min((0, 1)) >= -slack) & (v[~np.eye(len(v), dtype=bool)].max(0, initial=-np.inf) <= slack)
