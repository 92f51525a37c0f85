"""A control problem as the user poses it, and its optimum for each draw and strategy."""

from collections.abc import Collection, Mapping
from functools import cached_property
from itertools import combinations
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool

from odesweep.engine.model.system import END, System
from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import parse
from odesweep.engine.reading.keys import members
from odesweep.engine.reading.schema import Formula, Invalid, Number, Section, Text, Whole
from odesweep.errors import listing, suggest
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.control.optimum import Optima, Optimizer, Options
from odesweep.kernels.control.routines import Control
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node
from odesweep.kernels.symbolic.problem import Problem

MOST_INTERVALS, MOST_STRATEGIES, MOST_CONTROLS = 100_000, 255, 100
# Numbers in a schedule: intervals times controls.
LARGEST_SCHEDULE = 400_000
# The schedules that are in memory at once have about this many numbers.
VALUES_AT_ONCE = 2**19
NOTHING = "none"  # the strategy with every control at its minimum
LEAST_COST = "least_cost"  # the output that each draw gets
MEASURES = {
    "cost": "the whole cost",
    "disease": "the running cost, with each control as near 0 in it as its bounds allow",
    "effort": "the rest of the running cost",
    "terminal": "the terminal cost",
    "infections": "what the strategy is to avert",
    "spending": "what it spends on that",
    "residual": "the share of the cost that minimising the Hamiltonian at each time could still gain",
    "iterations": "iterations of the search",
    "finer": "the share of the cost that ever finer intervals would save, estimated",
}
# A schedule is said to be too coarse if finer ones would save this share.
COARSE = 5e-4


def _strategies(value: Any) -> Any:
    """pydantic's findings about a union would name its members."""
    if not (value is None or isinstance(value, Mapping) or value == "all"):
        raise Invalid("these are not strategies", 'Write "all", or name each: strategies = { A = ["u1", "u2"] }.')
    for name, controls in value.items() if isinstance(value, Mapping) else ():
        if not isinstance(controls, list | tuple) or not all(isinstance(each, str) for each in (name, *controls)):
            raise Invalid("a list is needed", 'Name its controls, as in ["u1", "u2"].', str(name))
    return value


class ControlSettings(Section):
    running_cost: Formula = 0.0
    terminal_cost: Formula | None = None
    controls: list[Text] | None = Field(default=None, min_length=1)
    strategies: Annotated[dict[Text, list[Text]] | Literal["all"] | None, BeforeValidator(_strategies)] = None
    infections: Formula | None = None
    spending: Formula | None = None
    intervals: Whole = Field(default=1000, ge=1, le=MOST_INTERVALS)
    method: Literal["auto", "sweep"] = "auto"
    averaging: Number = Field(default=0.5, gt=0, le=1)
    tolerance: Number = Field(default=1e-7, ge=1e-14, le=0.1)
    max_iterations: Whole = Field(default=2000, ge=1, le=100_000)
    each_draw: StrictBool = True
    shared_draws: Whole = Field(default=1000, ge=0)


class Solution(NamedTuple):
    """Arrays end in strategy and draw."""

    u: Floats  # interval, control
    measures: dict[str, Floats]
    history: Floats  # iteration, and cost or residual
    status: Any


class Course(NamedTuple):
    """By state, lane and time."""

    states: Floats
    adjoints: Floats
    negative: Any  # by lane, as in `Solved`


class ControlProblem:
    """`given` are the inputs that the user sets. A control among them is held at that value.

    `model` is the system's problem, if it does not start from the initial values.
    """

    def __init__(
        self,
        system: System,
        settings: ControlSettings,
        given: Collection[str],
        stepping: Stepping,
        place: Place,
        model: Problem | None = None,
    ) -> None:
        self.system, self.settings, self.stepping, self._place, self._given = system, settings, stepping, place, given
        self.cancelled = np.zeros(1, np.int64)
        running, terminal = self._formula("running_cost"), self._formula("terminal_cost")
        (terminal,) = graph.substitute([terminal], {graph.TIME: END})
        model = model or system.problem(given)
        read = set(graph.walk([*model.rates.values(), running, *(x for each in model.events for x in each.formulas())]))
        usable = [name for name in system.controls if name not in given and system.names[name] in read]
        self.strategies = self._strategies(usable)
        self.controls = [name for name in usable if any(name in each for each in self.strategies.values())]
        leaves = tuple(system.names[name] for name in self.controls)
        self.control = Control(model, running, terminal, leaves)
        self._check(self.control)
        self.lower, self.upper = (
            np.array([getattr(system.controls[name], end) for name in self.controls]) for end in ("min", "max")
        )
        self.resting = {name: each.min for name, each in system.controls.items() if name not in given}
        idle = map(graph.number, np.clip(0, self.lower, self.upper))
        (disease,) = graph.substitute([running], dict(zip(leaves, idle, strict=True)))
        new = sum(system.new.values(), graph.ZERO) if system.new else disease
        infections = new if settings.infections is None else self._formula("infections")
        spending = running - disease if settings.spending is None else self._formula("spending")
        self._integrands = disease, infections, spending
        self.roots = [*model.roots(), running, terminal, infections, spending]
        self.costly = [leaf for leaf in graph.walk([disease, terminal]) if leaf.op == "state"]
        self.times = np.linspace(stepping.start, stepping.end, settings.intervals + 1)

    @cached_property
    def optimizer(self) -> Optimizer:
        own = self.settings
        options = Options(own.intervals, own.tolerance, own.max_iterations, own.averaging * (own.method == "sweep"))
        return Optimizer(self.control, self._integrands, self.stepping, options, self.cancelled)

    @property
    def draws_at_once(self) -> int:
        return max(1, VALUES_AT_ONCE // (self.settings.intervals * len(self.controls) * len(self.strategies)) // 8) * 8

    def inputs(self, values: Values) -> Values:
        return {**values, **self.resting, END.name: self.stepping.end}

    def bounds(self, strategies: Collection[str], draws: int) -> tuple[Floats, Floats]:
        """By control and lane, where the lanes are by strategy and then draw."""
        active = np.array([[name in self.strategies[each] for each in strategies] for name in self.controls])
        upper = np.repeat(np.where(active, self.upper[:, None], self.lower[:, None]), draws, 1)
        return np.broadcast_to(self.lower[:, None], upper.shape), upper

    def solve(self, values: Values, draws: int) -> Solution:
        """For at most `draws_at_once`."""
        count, names = len(self.strategies), list(self.strategies)
        lanes = chosen(self.inputs(values), np.tile(np.arange(draws), count))
        lower, upper = self.bounds(names, draws)
        # Doing nothing needs no search, and one interval.
        nothing = self.optimizer.pricer.price(chosen(lanes, slice(draws)), lower[None, :, :draws], np.empty(0))
        searched = self.optimizer.each(chosen(lanes, slice(draws, None)), lower[:, draws:], upper[:, draws:])
        optima = _after_nothing(searched, nothing.outputs, nothing.status, self.lower)
        if self.settings.method != "sweep":
            self._beat_subsets(optima, lanes, lower, upper, draws)
        shaped = {name: each.reshape(count, draws) for name, each in self.measures(optima).items()}
        u, history = (each.reshape(*each.shape[:2], count, draws) for each in (optima.u, optima.history))
        return Solution(u, shaped, history, optima.status.reshape(count, draws))

    def shared(self, values: Values, draws: int, strategy: str, map_: Any) -> Optima:
        """The one schedule with the least mean cost over the draws."""
        return self.optimizer.shared(self.inputs(values), *self.bounds([strategy], draws), map_)

    def course(self, values: Values, u: Floats) -> Course:
        """What happens under a schedule for each lane."""
        values = self.inputs(values)
        solved = self.optimizer.pricer.price(values, u, self.times)
        adjoints, n = np.moveaxis(self.optimizer.adjoints(values, u), 0, -1), len(self.system.rates)
        return Course(solved.kept[:n], adjoints[:n], np.where(solved.status, -1, solved.negative))

    def at(self, times: Floats, u: Floats) -> Floats:
        """The values that hold from each of these times on. The last interval's also hold at the end."""
        return u[np.minimum(np.searchsorted(self.times, times + 1e-9 * np.diff(self.times[:2])) - 1, len(u) - 1)]

    def schedules(self, u: Floats) -> dict[str, Floats]:
        """Of every control that is not given a value, with time as the last axis."""
        rows = np.moveaxis(self.at(self.times, u), 0, -1)
        resting = {name: np.full(rows.shape[1:], value) for name, value in self.resting.items()}
        return resting | dict(zip(self.controls, rows, strict=True))

    def doubts(self, finer: Floats, negative: Any) -> list[str]:
        messages = []
        if (worst := np.nan_to_num(finer).max()) > COARSE:
            messages.append(f"A finer schedule would cost about {100 * worst:.2g} % less. Raise intervals.")
        if len(which := np.unique(negative[negative >= 0])):
            names = listing(list(self.system.rates)[i] for i in which)
            messages.append(
                f"With the controls applied, {names} goes clearly negative. Each outflow must vanish when its "
                "compartment is empty."
            )
        return messages

    @staticmethod
    def measures(optima: Optima) -> dict[str, Floats]:
        terminal, running, disease, infections, spending = optima.prices
        own = optima.cost, disease, running - disease, terminal, infections, spending
        return dict(zip(MEASURES, (*own, optima.residual, optima.iterations, optima.finer), strict=True))

    def _beat_subsets(self, optima: Optima, values: Values, lower: Floats, upper: Floats, draws: int) -> None:
        """More controls cannot cost more. Where they do, that is a local minimum: start again from the other."""
        sets = list(map(set, self.strategies.values()))
        within = np.array([[a < b for a in sets] for b in sets])
        for size in sorted(set(map(len, sets)))[1:]:
            cost = np.where(np.isnan(optima.cost), np.inf, optima.cost).reshape(-1, draws)
            for row in (i for i, each in enumerate(sets) if len(each) == size):
                rivals = np.where(within[row, :, None], cost, np.inf)
                with np.errstate(invalid="ignore"):
                    beaten = np.flatnonzero(rivals.min(0) + 10 * self.stepping.rtol * abs(rivals.min(0)) < cost[row])
                if len(beaten):
                    lanes, start = row * draws + beaten, optima.u[..., rivals.argmin(0)[beaten] * draws + beaten]
                    better = self.optimizer.each(chosen(values, lanes), lower[:, lanes], upper[:, lanes], start)
                    optima.take(lanes, better, slice(None))

    def _formula(self, key: str) -> Node:
        text = getattr(self.settings, key)
        return graph.ZERO if text is None else parse(str(text), self.system.names, self._place / key)

    def _named(self, names: list[str], usable: list[str], place: Place) -> list[str]:
        controls, found = self.system.controls, []
        for key in names:
            if not (own := [name for name in members(key, self.system.names, place) if name in controls]):
                raise place.error(f"the model has no control {key!r}", suggest(key, dict.fromkeys(map(stem, controls))))
            if all(name in self._given for name in own):
                raise place.error(f"{own[0]} is also given a value", "Remove it from one of the two places.")
            if set(usable).isdisjoint(own):
                raise place.error(f"neither the equations nor the cost use {key}", "Use it there, or leave it out.")
            found += own
        return [name for name in usable if name in found]

    def _strategies(self, usable: list[str]) -> dict[str, list[str]]:
        """Doing nothing comes first."""
        settings, place = self.settings, self._place
        if not self.system.controls:
            raise place.error("the model has no controls", "Declare them in its [controls]: u = { min = 0, max = 1 }.")
        active = self._named(settings.controls, usable, place / "controls") if settings.controls else usable
        if not active:
            raise place.error("no control is left to choose", "Use one in the equations, and give it no value.")
        if not isinstance(settings.strategies, dict):
            sizes = range(1, len(active) + 1) if settings.strategies else [len(active)]
            if settings.strategies and 2 ** len(active) - 1 > MOST_STRATEGIES:
                fault = f"{len(active)} controls have more subsets than the limit of {MOST_STRATEGIES}"
                raise (place / "strategies").error(fault, "Name the strategies, or list fewer controls.")
            return {NOTHING: []} | {
                "+".join(self.system.names.compact(each)): list(each) for n in sizes for each in combinations(active, n)
            }
        if settings.controls:
            raise (place / "controls").error("the strategies already name their controls", "Remove this.")
        if not 0 < len(settings.strategies) <= MOST_STRATEGIES:
            raise (place / "strategies").error(f"1 to {MOST_STRATEGIES} strategies are needed", "Give that many.")
        strategies: dict[str, list[str]] = {NOTHING: []}
        for name, names in settings.strategies.items():
            own = self._named(names, usable, place / "strategies" / name)
            if name == NOTHING or not name.strip() or not own:
                remedy = f'Give it a name and a control. Doing nothing is always there, as "{NOTHING}".'
                raise (place / "strategies" / name).error("this cannot be a strategy", remedy)
            if alike := [x for x in strategies if x.casefold().replace(" ", "_") == name.casefold().replace(" ", "_")]:
                raise (place / "strategies" / name).error(f"this would share its files with {alike[0]}", "Rename it.")
            if twins := [other for other, each in strategies.items() if each == own]:
                raise (place / "strategies" / name).error(f"this has the same controls as {twins[0]}", "Remove one.")
            strategies[name] = own
        return strategies

    def _check(self, control: Control) -> None:
        def among(roots: Any) -> str:
            return listing(leaf.name for leaf in graph.walk(roots) if leaf in control.controls)

        model, place = control.model, self._place
        changes = [value for event in model.events for value in event.changes.values()]
        nodes = graph.walk([*model.rates.values(), control.running, *changes])
        if names := among(node for event in model.events for node in event.timing()):
            raise place.error(f"the time of an event depends on {names}", "Use a control only in what an event sets.")
        if model.final(control.running + control.terminal).static and not among([control.running]):
            raise place.error("the cost depends on no state or control", 'Give one, as in running_cost = "I + u^2".')
        if names := among([control.terminal]):
            raise (place / "terminal_cost").error(f"this reads {names}", "Put what a control costs in running_cost.")
        if names := among(control.model.initial.values()):
            raise place.error(f"an initial value depends on {names}", "Use a parameter for that in the model.")
        if names := among(node for node in nodes if node.op in graph.JUMPS):
            remedy = "Write it without a comparison or floor of the control. min, max and abs are allowed."
            raise place.error(f"the equations or the cost jump with {names}, so there is no gradient", remedy)
        if len(control.controls) > MOST_CONTROLS or len(control.controls) * self.settings.intervals > LARGEST_SCHEDULE:
            fault = f"the limits are {MOST_CONTROLS} controls, and {LARGEST_SCHEDULE:,} intervals times controls"
            raise (place / "intervals").error(fault, "Use fewer.")


def _after_nothing(optima: Optima, prices: Floats, status: Any, lower: Floats) -> Optima:
    """With lanes in front for doing nothing."""

    def joined(first: Any, rest: Any) -> Any:
        return np.concatenate([np.broadcast_to(first, (*rest.shape[:-1], len(status))), rest], -1)

    first = {"u": lower[:, None], "prices": prices, "history": np.nan, "status": status}
    return Optima(**{name: joined(first.get(name, 0.0), rest) for name, rest in vars(optima).items()})
