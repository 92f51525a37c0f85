"""Starts each draw at its equilibrium, on its cycle, or where a burn-in ends."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from odesweep.engine.compute.autonomous import timed_names
from odesweep.engine.compute.draw_solver import Setup, Start
from odesweep.engine.compute.presolved_inputs import at_equilibrium, cycle_source, equilibrium_source, model_inputs
from odesweep.engine.compute.seasons import recurring, seasons_of
from odesweep.engine.compute.sources import Source
from odesweep.engine.compute.steady_state import equilibria_of
from odesweep.engine.model.system import START, System, nudge, value_of
from odesweep.engine.reading.document import Place
from odesweep.engine.setting.schema import Time
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.hybrid.automaton import BEFORE, automaton
from odesweep.kernels.hybrid.timetable import Timetable
from odesweep.kernels.sensitivities.forward import Forward
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.steady.field import folded
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import TIME, ZERO, Node
from odesweep.kernels.symbolic.problem import Problem

_NO_GRID = np.empty(0)


def start_of(state: Node) -> Node:
    return graph.parameter(f"start of {state.name}")


def started(setup: Setup, time: Time | None, place: Place) -> tuple[Setup, list[str]]:
    """The setup with the start that [time] asks for, as a source, and any warnings."""
    if time and time.cycle:  # not a source of the setup, since each scenario finds its own
        states = recurring(setup.problem()).rates
        return replace(setup, start=Start({x: at_equilibrium("cycle", x.name) for x in states}, on_cycle=True)), []
    if not (time and (time.initial or time.burn_in)):
        return setup, []
    if time.burn_in:
        start, source, doubts = *BurnIn(setup, time.burn_in, place / "burn_in").parts(), list[str]()
    elif time.initial == "cycle":
        start, source, doubts = _on_cycle(setup, place / "initial")
    else:
        start, source, doubts = _at_equilibrium(setup, str(time.initial), place / "initial")
    reads = model_inputs(setup.system, setup.given, events=True)
    return replace(setup, start=start, sources=(*setup.sources, source._replace(reads=reads))), doubts


def _at_equilibrium(setup: Setup, kind: str, place: Place) -> tuple[Start, Source, list[str]]:
    system, doubts = setup.system, list[str]()
    zeros = {graph.parameter(name): ZERO for name, value in setup.fixed.items() if value == 0}
    if timed := timed_names(system, zeros) if any(x.timed for x in system.rates.values()) else []:
        if _forced(folded(list(system.rates.values()), zeros)):
            doubts.append(
                f"The model changes with time, through {listing(timed, 4)}. Each draw starts at the equilibrium it "
                'would have if that time dependence were frozen. For a forced model, use initial = "cycle" or '
                "burn_in."
            )
        system = _before_start(system)
    if names := early_events(setup):
        doubts.append(
            f"The equilibrium at the start is that of the model without {listing(names)}. To include events, use "
            "burn_in."
        )
    # A tally has no equilibrium, and starts from its own initial value.
    settling = graph.needed({graph.state(name): rate for name, rate in system.rates.items()})
    wanted = np.array([graph.state(name) in settling for name in system.rates])
    source = equilibrium_source(equilibria_of(kind, system, setup.given, setup.fixed, place), kind, wanted)
    states = {graph.state(name): start_of(graph.state(name)) for name in np.compress(wanted, list(system.rates))}
    return Start(states), source._replace(leaves=list(states.values())), doubts


def before_switches(setup: Setup) -> Setup:
    """For a setting's equilibria. A model that time only switches is taken as it is just before the start."""
    rates = list(setup.system.rates.values())
    if setup.year or not any(rate.timed for rate in rates) or _forced(rates):
        return setup
    return replace(setup, system=_before_start(setup.system))


def early_events(setup: Setup) -> list[str]:
    """Those that may act before the start. The others are interventions, and no part of a setting."""
    return [
        name
        for name, event in zip(setup.system.event_numbers, setup.system.events, strict=True)
        if event.condition or any(_known(time, setup) < setup.stepping.start for time in event.times)
    ]


def _forced(rates: Sequence[Node]) -> bool:
    """Whether the time does more than throw a switch, as it does for an intervention."""
    return any(node is TIME for node in graph.walk(rates, set(graph.find(rates, graph.COMPARISONS))))


@lru_cache(4)
def _before_start(system: System) -> System:
    """The model as it is just before the start, so that what is switched on at the start is still off."""
    return system.substituted({TIME: START - (graph.apply("abs", START) + 1) * BEFORE}, {})


def _known(node: Node, setup: Setup) -> float:
    value = value_of(node, {**setup.system.defaults, **setup.fixed})
    return np.nan if value is None else float(value)


def _on_cycle(setup: Setup, place: Place) -> tuple[Start, Source, list[str]]:
    if setup.year is None:
        remedy = "Give it at the top of the study, above the first section, as in period = 365."
        raise place.error("a cycle needs the period of the forcing", remedy)
    system, seasons = setup.system, seasons_of(setup.system, setup.given, setup.year, place)
    late = [
        name
        for name, event in zip(system.event_numbers, system.events, strict=True)
        if event.recurs and event.every
        if any(_known(time - event.every, setup) >= setup.stepping.start for time in event.times)
    ]
    doubts = [
        f"On a cycle, {listing(late)} is treated as having always repeated, even before its first time. For an event "
        "that begins later, set its until, or use burn_in."
    ] * bool(late)
    states = {leaf: start_of(leaf) for leaf in seasons.cycling}
    return Start(states, on_cycle=True), cycle_source(seasons, 0)._replace(leaves=list(states.values())), doubts


class BurnIn:
    """Solves up to the start. The states are carried over, and what each event remembers."""

    def __init__(self, setup: Setup, length: float, place: Place) -> None:
        end = setup.stepping.start
        if length < 1e-9 * abs(end):
            raise place.error("double precision cannot resolve this time span", "Make it longer.")
        setup.system.check_span(end - length, end, place)
        self._setup, self._stepping = setup, replace(setup.stepping, start=end - length, end=end)
        model = setup.problem()
        self._states = {leaf: start_of(leaf) for leaf in model.rates}
        self._memories = {x.index: {leaf: start_of(leaf) for leaf in Timetable(x, ZERO).memory} for x in model.events}
        self._carried = self._states | {x: y for memory in self._memories.values() for x, y in memory.items()}
        self._forward = lru_cache(4)(self._differentiated)

    def parts(self) -> tuple[Start, Source]:
        source = Source(list(self._carried.values()), self._values, self._slopes)
        return Start(self._states, memories=self._memories), source

    def _problem(self, nudged: bool) -> Problem:
        # What is due at the very start belongs to the study's own span.
        problem = automaton(replace(self._setup.problem(nudged), cyclic=True))
        named = {leaf.name: leaf for leaf in problem.rates}  # a state that only events change has become discrete
        return replace(problem, outputs=[named[leaf.name] for leaf in self._carried])

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self._problem(nudged=False), self._stepping, self._setup.cancelled)

    def _differentiated(self, inputs: tuple[Node, ...]) -> Forward:
        return Forward(self._problem(nudged=True), inputs, self._stepping, self._setup.cancelled)

    def _values(self, values: Values, draws: int) -> tuple[Any, ...]:
        solved = self._kernel.solve({**values, START.name: self._stepping.start}, draws, _NO_GRID)
        return solved.outputs, solved.status

    def _slopes(self, values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
        nudges = {nudge(name).name: 0.0 for name in self._setup.system.rates}
        own = {**nudges, **values, START.name: self._stepping.start}
        return np.moveaxis(self._forward(tuple(inputs)).solve(own, scales, _NO_GRID).gradient, -1, 0)
