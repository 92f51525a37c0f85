"""A periodically forced model's R0 and cycles, for any number of draws."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from odesweep.engine.compute.autonomous import MOST_DENSE_STATES, check_size, timed_names
from odesweep.engine.compute.infection import Infection, check_infection, typical_values
from odesweep.engine.machine.chunks import gathered
from odesweep.engine.model.system import START, System, nudge
from odesweep.engine.reading.document import Place
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.periodic.attractor import Attractor, attractor
from odesweep.kernels.periodic.forcing import Forcing
from odesweep.kernels.periodic.period_map import PeriodMap
from odesweep.kernels.periodic.reproduction import Reproduction
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.status import Status
from odesweep.kernels.steady.field import Field, Point, folded
from odesweep.kernels.steady.next_generation import TRACES, Generation
from odesweep.kernels.steady.small_matrices import Flags, growth, product
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import ZERO, Node
from odesweep.kernels.symbolic.problem import Problem

# The solver's tolerance is this much tighter than the result's, since the errors of a period's steps add up.
FOR_R0, FOR_CYCLES, TIGHTEST = 10, 100, 1e-13
# A trough between epidemics can be very deep, and still decides when the next one comes. So an atol is at most this.
DEEPEST = 1e-18
LARGEST_CHUNK = 1024
# Below this relative range a quantity is level, and has no day of its peak.
LEVEL = 1e-5
STATISTICS = "mean", "peak", "peak_day", "trough", "burden", "lag"


class Year(NamedTuple):
    """The period of a model's forcing, and the solver's settings for a study of it."""

    period: float
    stepping: Stepping


def seasons_of(system: System, given: Collection[str], year: Year, place: Place) -> "Seasons":
    """Refuses a model whose forcing cannot have this period."""
    check_size(system, "cycles and the periodic R0", place, MOST_DENSE_STATES)
    used = set(graph.walk(system.rates.values()))
    for name, series in system.series.items():
        laps = year.period / series.period if series.period else 0.5
        if system.names[name] in used and abs(laps - round(laps)) > 1e-9 * laps:
            raise place.error(
                f"the series {name} does not repeat every {year.period:g}", "Give it that period in [inputs]."
            )
    for name, event in zip(system.event_numbers, system.events, strict=True):
        if event.recurs and event.condition and event.delay is not ZERO:
            remedy = "Leave out the period, or replace the delay with a state that follows the condition with a lag."
            raise place.error(f"the event {name} has a delay, which a cycle cannot carry into the next period", remedy)
    start = year.stepping.start
    year = Year(year.period, replace(year.stepping, end=start + year.period))
    return _seasons(system, frozenset(given).intersection(system.rates), year)


def recurring(problem: Problem) -> Problem:
    """The states that have a cycle, and the events that are a part of it."""
    return replace(problem, events=tuple(event for event in problem.events if event.recurs)).restricted()


class Seasons:
    def __init__(self, system: System, given: frozenset[str], year: Year) -> None:
        self.system, self._given, self.period = system, given, year.period
        self.stepping = year.stepping
        whole = system.problem(given, nudged=True)
        self.rates, self.model = whole.rates, recurring(whole)
        self.cycling, self._pulses = self.model.rates, [event for event in self.model.events if event.every]
        read = [x for event in self.model.events for x in (*filter(None, [event.condition]), *event.changes.values())]
        intervals = [event.every or ZERO for event in self._pulses]
        self.forcing = Forcing([*system.rates.values(), *system.new.values(), *read], intervals, self._tighter(FOR_R0))
        passing = [name for name, event in zip(system.event_numbers, system.events, strict=True) if not event.recurs]
        self.doubts = [
            f"Cycles and the periodic R0 leave out the events that do not go on for ever: {listing(passing)}."
        ] * bool(passing)
        self.averaged_doubts = ["The averaged R0 is that of the model without its events."] * bool(self.model.events)
        self._statistics = lru_cache(8)(self._statistics_flow)

    def _tighter(self, factor: float) -> Stepping:
        rtol = max(self.stepping.rtol / factor, TIGHTEST)
        return replace(self.stepping, rtol=rtol, atol=min(self.stepping.atol, 1e-3 * rtol))

    def stepped(self, stepping: Stepping) -> "Seasons":
        return _seasons(self.system, self._given, Year(self.period, stepping))

    def check(self, values: Values, place: Place) -> None:
        """Refuse these values, which are plain numbers, if the forcing does not repeat."""
        with np.errstate(all="ignore"):
            names = list(self.system.event_numbers)
            for event, (fits,) in zip(self._pulses, self.forcing.in_step(self._complete(values), 1), strict=True):
                if not fits:
                    fault = f"the event {names[event.index]} does not repeat every {self.period:g}"
                    raise place.error(fault, "Give a period that is a whole number of its intervals.")
            if not self.forcing.repeats(self._complete(values), 1)[0]:
                timed = timed_names(self.system, {})
                timed += [names[each.index] for each in self.model.events if any(x.timed for x in each.formulas())]
                raise place.error(
                    f"the forcing does not repeat every {self.period:g}", f"Give the period of {listing(timed, 4)}."
                )

    def _complete(self, values: Values) -> dict[str, Any]:
        return {nudge(name).name: 0.0 for name in self.system.rates} | {**values, START.name: self.stepping.start}

    def over_draws(
        self, compute: Callable[[Values, int], Any], values: Values, draws: int, threads: int, done: Any = None
    ) -> list[Any]:
        size = max(1, min(LARGEST_CHUNK, 2**18 // len(self.rates) ** 2))
        return gathered(compute, self._complete(values), draws, size, threads, done=done or (lambda _: None))

    def infection(self, place: Place) -> Infection:
        """The model with each coefficient held at a value, which is an input."""
        check_infection(self.system, place)
        return self.frozen

    @cached_property
    def frozen(self) -> Infection:
        with np.errstate(all="ignore"):
            means = self.forcing.phases(self._complete(typical_values(self.system)), 1).mean((1, 2))
            return Infection(self.system, self._given, self.forcing.leaves, self._coefficients(means), self.doubts)

    def _coefficients(self, rows: Floats) -> dict[str, Any]:
        return {leaf.name: row for leaf, row in zip(self.forcing.leaves.values(), rows, strict=True)}

    @cached_property
    def reproduction(self) -> Reproduction:
        model, system = self.frozen.equilibria, self.system
        healthy = [leaf for leaf in self.cycling if leaf not in model.infected]
        rates = dict(zip(healthy, folded([self.rates[leaf] for leaf in healthy], model.without_infection), strict=True))
        new = {leaf: self.model.final(system.new.get(leaf.name, ZERO)) for leaf in model.infected}
        leaving = {leaf: new[leaf] - self.rates[leaf] for leaf in new}
        trace = graph.number(TRACES[0]) if self.frozen.generation.cornered else ZERO
        return Reproduction(rates, new, leaving, self.model.events, trace, self._tighter(FOR_R0), self.stepping.rtol)

    @cached_property
    def healthy(self) -> Flags:
        """Among the states and then the parameters that events set, those of the disease-free cycle."""
        return np.array([leaf in self.cycling and leaf not in self.frozen.equilibria.infected for leaf in self.rates])

    def _first_guess(self, values: Values, averaged: Floats) -> Floats:
        """The averaged model's disease-free state, with initial values for what only events read or set."""
        y = np.zeros((len(self.rates), averaged.shape[1]))
        y[[leaf in self.cycling for leaf in self.rates]] = self._initial.values(graph.point(values), y.shape[1])
        known = np.flatnonzero(~(self.frozen.equilibria.tallies & self.healthy[: len(averaged)]))
        y[known] = averaged[known]
        return y

    def _at(self, values: Values, coefficients: Floats, y: Floats) -> Point:
        """A point of the frozen model."""
        n, frozen = len(self.system.rates), self.frozen
        reset = {leaf.name: row for leaf, row in zip(self.model.reset_parameters, y[n:], strict=True)}
        cycling = {name: row for name, row in reset.items() if graph.discrete(name) in self.cycling}
        return frozen.equilibria.field.at(
            frozen.point({**values, **cycling, **self._coefficients(coefficients)}), y[:n]
        )

    def averaged(self, values: Values, draws: int) -> tuple[Point, Generation]:
        means, same = self.forcing.means(values, draws)
        point = self.frozen.point({**values, **self._coefficients(means)})
        solved, astray = self.frozen.generation.solve(point, draws), ~(same & self.forcing.repeats(values, draws))
        solved.r0[astray], solved.status[astray] = np.nan, Status.NOT_PERIODIC
        return point, solved

    def averaged_r0(self, values: Values, draws: int) -> tuple[Any, ...]:
        """For one chunk: it, the status, and the averaged model's disease-free state."""
        return self.averaged(values, draws)[1][:3]

    def r0(self, values: Values, draws: int) -> tuple[Any, ...]:
        """For one chunk: periodic R0, the averaged model's, the status, and the disease-free cycle's start."""
        generation = self.frozen.generation
        model = self.frozen.equilibria
        (point, averaged) = self.averaged(values, draws)
        healthy, n, pulsed = self.healthy, len(self.system.rates), bool(self.model.events)
        r0, status = np.where(averaged.r0 == 0, 0.0, np.nan), averaged.status.copy()
        y = self._first_guess(values, averaged.y)
        if len(good := np.flatnonzero(status == Status.OK)):
            rates = growth(model.eigenvalues(chosen(point, good), y[:n, good], healthy_only=True))
            slowest = np.where(rates < 0, -np.expm1(rates * self.period), 1) * (not pulsed)
            y[np.ix_(healthy, good)] = self.reproduction.cycle(chosen(values, good), y[np.ix_(healthy, good)], slowest)
            status[good[np.isnan(y[:, good]).any(0)]] = Status.NO_DISEASE_FREE
            # A mean can hide a rate that is negative for part of the year.
            for row in self.forcing.phases(values, draws).transpose(1, 0, 2):
                there = self._at(values, row, y)
                status[(status == Status.OK) & ~generation.signs_hold(there, draws)] = Status.NO_NEXT_GENERATION
        guess = averaged.r0.copy()
        if pulsed and len(idle := np.flatnonzero((status == Status.OK) & (guess == 0))):
            # An event may turn on a transmission that is 0 without it.
            grid = self.stepping.start + np.linspace(0, self.period, 1001)
            guess[idle] = self.instantaneous(chosen(values, idle), y[:, idle], grid).mean(1)
        if len(good := np.flatnonzero((status == Status.OK) & (guess > 0))):
            u, x = (each[:, good] for each in generation.modes(point, averaged))
            # Where two strains tie there are no single vectors, and any positive start will do.
            time = product(u[None], x)[0]
            slope = -self.period / np.where(time > 0, time, averaged.longest_stay[good])
            x = np.nan_to_num(x, nan=1)
            start = y[np.ix_(healthy, good)], guess[good], x + 1e-6 * x.max(0), slope
            r0[good], status[good] = self.reproduction.solve(chosen(values, good), *start)
        r0[status != Status.OK] = np.nan
        return r0, averaged.r0, status, y

    def instantaneous(self, values: Values, y: Floats, grid: Floats) -> Floats:
        """By draw and time: R0 if everything stayed as it is at that moment of the disease-free cycle from y."""
        draws, values = y.shape[1], self._complete(values)
        healthy, result = self.healthy, np.empty((draws, len(grid)))
        course = np.repeat(y[..., None], len(grid), 2)
        course[healthy] = self.reproduction.course(values, y[healthy], grid) if healthy.any() else 0
        for k, row in enumerate(self.forcing.at(values, draws, grid).transpose(1, 0, 2)):
            result[:, k] = self.frozen.generation.radius_at(self._at(values, row, course[..., k]), draws)
        return result

    @cached_property
    def flow(self) -> PeriodMap:
        return PeriodMap(self.model, replace(self._tighter(FOR_CYCLES), atol=min(self.stepping.atol, DEEPEST)))

    @cached_property
    def _initial(self) -> Field:
        return Field(list(self.model.initial.values()))

    def attractor(self, values: Values, draws: int) -> Attractor:
        """For one chunk, from the initial values. It has the `cycling` states."""
        y = self._initial.values(graph.point(values), draws)
        y[:, astray := ~(self.forcing.repeats(values, draws) & self.forcing.means(values, draws)[1])] = np.nan
        found = attractor(self.flow, values, y, self.stepping.rtol)
        found.status[astray] = Status.NOT_PERIODIC
        return found

    def _statistics_flow(self, x: Node, forcing: Node | None) -> PeriodMap:
        def more(problem: Problem) -> Sequence[Node]:
            driver = [problem.peak(forcing), -problem.peak(-forcing), problem.peak_time(forcing)] if forcing else []
            return [problem.integral(x), problem.peak(x), -problem.peak(-x), problem.peak_time(x), *driver]

        return PeriodMap(self.model, self.flow.stepping, more)

    def statistics(self, values: Values, found: Attractor, x: Node, forcing: Node | None) -> Floats:
        """The `STATISTICS` of x over each draw's whole cycle. Days are times within the first period."""
        y, rows = found.y.copy(), np.full((found.periods.max(initial=1), 7, len(found.periods)), np.nan)
        for turn, row in enumerate(rows):
            if len(some := np.flatnonzero(found.periods > turn)):
                final = self._statistics(x, forcing)(chosen(values, some), y[:, some])[0]
                y[:, some], row[: len(final) - len(y), some] = final[: len(y)], final[len(y) :]
        burden = sum(np.where(turn < found.periods, row[0], 0) for turn, row in enumerate(rows)) / found.periods
        peak, trough, start = np.fmax.reduce(rows[:, 1]), np.fmin.reduce(rows[:, 2]), self.stepping.start

        def day(time: Floats, top: Floats, bottom: Floats) -> Floats:
            level = top - bottom <= LEVEL * abs(top) + self.stepping.atol
            return np.where(level, np.nan, start + (time - start) % self.period)

        highest = np.nan_to_num(rows[:, 1], nan=-np.inf).argmax(0)
        peak_day = day(rows[highest, 3, np.arange(len(peak))], peak, trough)
        lag = (peak_day - day(rows[0, 6], rows[0, 4], rows[0, 5])) % self.period
        return np.array([burden / self.period, peak, peak_day, trough, burden, lag])

    def course(self, values: Values, nodes: Sequence[Node], grid: Floats) -> tuple[Floats, Floats]:
        """The times and the nodes' values through one draw's cycle, given the times of its first period."""
        found, parts = self.attractor(values := self._complete(values), 1), []
        y = found.y
        for _ in range(found.periods[0]):
            parts.append(self.flow.course(values, y, nodes, grid)[:, 0])
            y = self.flow(values, y)[0]
        times = [grid[turn > 0 :] + turn * self.period for turn in range(len(parts))]
        return np.concatenate(times), np.hstack([part[:, turn > 0 :] for turn, part in enumerate(parts)])


_seasons = lru_cache(16)(Seasons)
