"""Finds, for each draw, the values of some parameters at which some outputs meet their targets."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from odesweep.engine.compute.draw_solver import ProblemSolver, Setup
from odesweep.engine.compute.gradient import Differentiator
from odesweep.engine.compute.infection import infection_of
from odesweep.engine.compute.presolved_inputs import at_equilibrium
from odesweep.engine.compute.sources import Source, inputs_of, through, with_sizes
from odesweep.engine.model.system import System
from odesweep.engine.reading.dimensions import Position
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.keys import Key
from odesweep.engine.reading.schema import Quantity
from odesweep.engine.setting import roots
from odesweep.engine.setting.schema import MOST_TUNED, Target
from odesweep.engine.setting.start import before_switches
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.hybrid.final_states import narrowed
from odesweep.kernels.status import Status
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import ZERO, Node
from odesweep.kernels.symbolic.problem import Problem

# These draws are searched thoroughly, and teach the others where to begin.
PILOT_DRAWS = 64
_NO_GRID = np.empty(0)


class Tuned(NamedTuple):
    """One element's entry in [tune]."""

    target: Target
    key: Key
    position: Position


def tuned_inputs(section: Mapping[str, Target], system: System, place: Place) -> dict[str, Tuned]:
    covered = system.covered(section, place, "is tuned twice")
    if len(covered) > MOST_TUNED:
        fault = f"this tunes {len(covered):,} parameters, and the limit is {MOST_TUNED}"
        raise place.error(fault, "Tune one factor that multiplies a whole array.")
    for name, (key, _) in covered.items():
        system.check_range(name, *section[key.text].within, place / key.text / "within")
    return {name: Tuned(section[key.text], key, at) for name, (key, at) in covered.items()}


class _Pilot(NamedTuple):
    typical: Floats  # the size of each miss, for a target of 0
    terms: list[tuple[str, bool, float, Floats]]  # of the guess: an input, whether by its log, its mean, its weights
    centre: Floats
    safe: Floats  # a point at which most draws have an answer
    jacobian: Floats | None  # None if no draw may take the short way
    several: bool


class Tuning:
    """The search is in the unit box, which is logarithmic for a positive range. `trial` has some typical draws."""

    def __init__(
        self, setup: Setup, tuned: Mapping[str, Tuned], entries: Mapping[str, Quantity], trial: Values, place: Place
    ) -> None:
        self.names, self._trial, self._place = list(tuned), trial, place / "tune"
        self._low, self._high = np.array([each.target.within for each in tuned.values()]).T[..., None]
        outputs = setup.outputs(entries, problem := setup.problem(), place / "outputs")
        sides = [
            outputs.further(getattr(each.target, side), each.key, each.position, self._place / each.key.text / side)
            for side in ("so_that", "equals")
            for each in tuned.values()
        ]
        if not inputs_of(sides).isdisjoint(outputs.from_scenarios):
            raise self._place.error(
                "a target cannot use averted()", "Tuning comes before the scenarios. Tune the baseline."
            )
        for side, each in zip(sides, tuned.values(), strict=False):
            if side.op in graph.COMPARISONS:
                remedy = "Give one side here, and the other as equals."
                raise (self._place / each.key.text / "so_that").error("this is a condition, not a quantity", remedy)
        self._problem, self._setup = problem, (setup := before_switches(setup))
        self._misses = [a - b for a, b in zip(sides, sides[len(tuned) :], strict=False)]
        stateful = any(node.stateful for node in sides)
        own = replace(narrowed(problem, sum(sides, ZERO)), compartments=0) if stateful else Problem({}, {})
        # An integral that no target reads would only cost time.
        used = set(graph.walk(sides))
        integrals = {x: leaf for x, leaf in own.integrals.items() if leaf in used or own.peaks or own.levels}
        self.solver = ProblemSolver(setup, replace(own, outputs=sides, integrals=integrals), self._place)
        for name, each in tuned.items():
            if graph.parameter(name) not in self.solver.presolved.reads:
                raise (self._place / each.key.text).error(f"no target depends on {name}", "Tune another parameter.")
        # The search follows an endemic equilibrium from one trial to the next, where a target reads one.
        system, reads = setup.system, self.solver.presolved.reads
        leaves = [at_equilibrium("endemic", name) for name in system.rates]
        self._endemic = {leaf.name: i for i, leaf in enumerate(leaves) if leaf in reads}
        self._infection = infection_of(system, setup.given, setup.fixed, place) if self._endemic else None
        self._tolerance, self._lock = setup.stepping.rtol, threading.Lock()
        self._learned: _Pilot | None = None
        self._derivatives = lru_cache(4)(self._differentiators)

    @property
    def source(self) -> Source:
        leaves = list(map(graph.parameter, self.names))
        # The start that a target needs is found within the search.
        return Source(
            leaves, self._values, self._slopes, self.solver.presolved.reads - set(self.solver.presolved.leaves)
        )

    @property
    def pilot(self) -> _Pilot:
        with self._lock, np.errstate(all="ignore"):
            self._learned = self._learned or self._learn()
            return self._learned

    def at(self, points: Floats) -> Floats:
        """The parameters' values at points of the box."""
        low, high = self._low, self._high
        with np.errstate(all="ignore"):
            return np.clip(np.where(low > 0, low * (high / low) ** points, low + points * (high - low)), low, high)

    def sides(self, values: Values, points: Floats, near: Floats | None = None) -> Floats:
        """What is to equal its target, and that target, by parameter and draw.

        With `near`, the endemic equilibrium is found quickly from there, and replaces it.
        """
        computed = {leaf.name for leaf in self.solver.presolved.leaves}
        own = {name: x for name, x in values.items() if name not in computed}
        own |= dict(zip(self.names, self.at(points), strict=True))
        if near is not None and (model := self._infection):
            y = model.equilibria.endemic_near(point := model.point(own), near)
            # From too little infection Newton's method heads for none. From the usual start it comes from above.
            if len(lost := np.flatnonzero(np.isnan(y[0]) & ~np.isnan(near[0]))):
                y[:, lost] = model.equilibria.endemic_near(chosen(point, lost), y[:, lost])
            own |= {name: y[i] for name, i in self._endemic.items()}
            np.copyto(near, y, where=~np.isnan(y))
        return self.solver.solve(own, points.shape[1], _NO_GRID).outputs.reshape(2, *points.shape)

    def _function(self, values: Values, typical: Floats, near: Floats | None = None) -> roots.Function:
        def misses(points: Floats, rows: roots.Rows) -> Floats:
            found, target = self.sides(chosen(values, rows), points, own := None if near is None else near[:, rows])
            if near is not None:
                near[:, rows] = own
            return np.clip((found - target) / np.where(target == 0, typical, abs(target)), -1e100, 1e100)

        return misses

    def _values(self, values: Values, draws: int) -> tuple[Any, ...]:
        pilot, points = self.pilot, np.full((len(self.names), draws), np.nan)
        f = self._function(values, pilot.typical)
        if pilot.jacobian is not None:
            guess = np.repeat(pilot.centre, draws, 1)
            for name, log, mean, weights in pilot.terms:
                guess += weights * np.nan_to_num((np.log(values[name]) if log else values[name]) - mean)
            near = np.full((len(self._setup.system.rates), draws), np.nan) if self._endemic else None
            quick = self._function(values, pilot.typical, near)
            points = roots.from_guess(
                quick, np.arange(draws), np.clip(guess, 0, 1), pilot.safe, pilot.jacobian, self._tolerance
            )
            if self._endemic and len(found := np.flatnonzero(np.isfinite(points[0]))):  # it must hold for the true one
                points[:, found[~(abs(f(points[:, found], found)) <= 10 * self._tolerance).all(0)]] = np.nan
        if len(left := np.flatnonzero(np.isnan(points[0]))):
            points[:, left] = roots.thoroughly(f, left, len(points), self._tolerance).points
        return self.at(points), np.where(np.isnan(points[0]), Status.NOT_TUNED, Status.OK)

    def _learn(self) -> _Pilot:
        size, trial = len(self.names), chosen(self._trial, slice(PILOT_DRAWS))
        rows = np.arange(max(map(np.size, trial.values())))
        lanes = np.resize(rows, PILOT_DRAWS)
        anywhere = np.random.default_rng(0).random((size, len(lanes)))
        gaps = abs(np.subtract(*self.sides(chosen(trial, lanes), anywhere)))
        answered = ~np.isnan(gaps).any(0)
        safe = anywhere[:, answered if answered.any() else slice(None)].mean(1, keepdims=True)
        typical = np.array([[np.median(x) if len(x := row[(row > 0) & (row < np.inf)]) else 1.0] for row in gaps])
        f = self._function(trial, typical)
        points, several = roots.thoroughly(f, rows, size, self._tolerance)
        rows, points = rows[found := np.isfinite(points[0])], points[:, found]
        if several.any() or not len(rows):
            return _Pilot(typical, [], points[:, :0], safe, None, bool(several.any()))
        jacobian = np.median(np.nan_to_num(roots.differences(f, rows, points, f(points, rows))), -1)
        centre = points.mean(1, keepdims=True)
        return _Pilot(typical, self._regression(chosen(trial, rows), points - centre), centre, safe, jacobian, False)

    def _regression(self, values: Values, points: Floats) -> list[tuple[str, bool, float, Floats]]:
        read = {name: x for name, x in values.items() if graph.parameter(name) in self.solver.presolved.reads}
        logs = {name: bool(np.min(x) > 0) for name, x in read.items() if np.ndim(x) and np.ptp(x)}
        if not logs or points.shape[1] < 2 * len(logs) + 2:
            return []
        columns = np.array([np.log(read[name]) if log else read[name] for name, log in logs.items()])
        means, spreads = columns.mean(1), columns.std(1)[:, None]
        weights = np.linalg.lstsq(((columns - means[:, None]) / spreads).T, points.T)[0] / spreads
        return [(*pair, mean, row[:, None]) for pair, mean, row in zip(logs.items(), means, weights, strict=True)]

    def _differentiators(self, names: tuple[str, ...]) -> list[Differentiator]:
        return [Differentiator.of_node(self._setup, names, self._problem, miss, self._place) for miss in self._misses]

    def _slopes(self, values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        """By the implicit function theorem: the misses stay 0."""
        leaves, size = [*inputs, *self.source.leaves], len(self.names)
        sizes = with_sizes(scales, values, self.source.leaves)
        slopes = np.array([x.slopes(values, sizes) for x in self._derivatives(tuple(leaf.name for leaf in leaves))])
        matrices = np.moveaxis(slopes[:, -size:], -1, 0)
        sound = np.isfinite(matrices).all((1, 2)) & (np.linalg.slogdet(np.nan_to_num(matrices))[0] != 0)
        inverse = np.full(matrices.shape, np.nan)
        inverse[sound] = np.linalg.inv(matrices[sound])
        return -sum((through(inverse[..., j].T[:, None], slopes[j, :-size]) for j in range(size)), np.zeros(()))
