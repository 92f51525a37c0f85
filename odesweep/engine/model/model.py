"""A model: its sections as the user wrote them, and its equations as one graph."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from odesweep.engine.model.events import MOST_EVENTS, EventEntry, EventReader
from odesweep.engine.model.inputs import Input, Moment, days_in, resolved
from odesweep.engine.reading.cells import as_moment
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.expressions import in_order, parse, parse_all, spelled
from odesweep.engine.reading.schema import Described, Formula, Invalid, Name, Number, Quantity, Section, Text, validate
from odesweep.errors import suggest
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.events import Event
from odesweep.kernels.symbolic.graph import Node
from odesweep.kernels.symbolic.piecewise_inputs import curve
from odesweep.kernels.symbolic.problem import Problem
from odesweep.kernels.symbolic.switches import is_forced

MOST_STATES = 100_000
MOST_OPERATIONS = 4_000_000
T_RENAMED = "t_"

# Inputs of every kernel. The spaces keep them apart from any name of the user's.
START, END = graph.parameter("start time"), graph.parameter("end time")


def nudge(name: str) -> Node:
    """An input that is zero, and is added to an initial value's formula to differentiate by that value."""
    return graph.parameter(f"nudge of {name}")


class Parameter(Quantity):
    value: Number


class ControlEntry(Described):
    min: Number
    max: Number
    default: Number | None = None

    @property
    def value(self) -> float:
        return self.min if self.default is None else self.default

    @model_validator(mode="after")
    def _ordered(self) -> ControlEntry:
        if self.min > self.max:
            raise Invalid(f"min ({self.min:g}) is above max ({self.max:g})", "Swap them.")
        if not self.min <= self.value <= self.max:
            raise Invalid(f"the default ({self.value:g}) is outside min and max", "Move it between them.")
        return self


class InfectionSection(Section):
    compartments: list[Name] = Field(min_length=1)
    new: dict[Name, Formula] = Field(min_length=1)


class ModelFile(Section):
    name: Text = "model"
    about: Text = ""
    source: Text = ""
    time_unit: Text = ""
    origin: Moment | None = None
    parameters: dict[Name, Parameter] = {}
    states: dict[Name, Quantity] = Field(max_length=MOST_STATES)
    controls: dict[Name, ControlEntry] = {}
    definitions: dict[Name, Quantity] = {}
    inputs: dict[Name, Input] = {}
    equations: dict[Name, Formula]
    events: dict[Name, EventEntry] = Field(default={}, max_length=MOST_EVENTS)
    infection: InfectionSection | None = None


class Model:
    """A system of ordinary differential equations. The keywords are the sections of a model file.

    >>> Model(parameters={"r": 0.3}, states={"x": 1}, equations={"x": "r * x"})
    <Model 'model': 1 states, 1 parameters>

    `name`, `parameters` (name to value) and `states` (name to initial value or formula) can be read.
    """

    def __init__(self, **sections: Any) -> None:
        self.system = System(
            {key: value for key, value in sections.items() if value is not None}, Place("Model(...)"), Path()
        )

    @property
    def name(self) -> str:
        return self.system.file.name

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType({name: entry.value for name, entry in self.system.file.parameters.items()})

    @property
    def states(self) -> Mapping[str, float | str]:
        return MappingProxyType({name: entry.value for name, entry in self.system.file.states.items()})

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {len(self.states)} states, {len(self.parameters)} parameters>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Nodes are unique within a process, so a copy is parsed afresh.
        return model_from, (self.system.sections(), self.system.place)


def model_from(sections: Mapping[str, Any], place: Place, folder: Path | None = None) -> Model:
    """A model whose errors point into a file. Its tables are in the folder, and a stored model has none."""
    model = Model.__new__(Model)
    model.system = System(sections, place, folder)
    return model


class System:
    """The checked and parsed form of a model, which the engine works with."""

    def __init__(self, sections: Mapping[str, Any], place: Place, folder: Path | None) -> None:
        self.place, file = place, validate(ModelFile, sections, place)
        series, origin = resolved(file.inputs, file.origin, file.time_unit, folder, place)
        self.file = file = file.model_copy(update={"inputs": series, "origin": origin})
        self.entries, homes = self._declarations()
        leaves = {name: graph.parameter(name) for name in (*file.parameters, *file.controls)}
        leaves |= {name: graph.state(name) for name in file.states}
        for name, each in series.items():
            leaves[name] = curve(np.array(each.times), np.array(each.values), each.interpolation, each.period)
        formulas = {name: str(entry.value) for name, entry in file.definitions.items()}
        self.names = leaves | parse_all(formulas, leaves, place / "definitions")
        self.rates = self._equations()
        self.events = EventReader(file.events, self.names, homes, self._time_of, place / "events").events
        self._initial = {
            name: parse(entry.value, self.names, place / "states" / name)
            for name, entry in file.states.items()
            if isinstance(entry.value, str)
        }
        # A state's name, as an input, stands for its initial value.
        self.inputs: dict[str, Quantity | ControlEntry] = {**file.parameters, **file.controls, **file.states}
        self.defaults = {name: entry.value for name, entry in self.inputs.items() if not isinstance(entry.value, str)}
        self.initial(())
        self.infected, self.new = self._infection()
        if len(graph.walk(self.formulas())) > MOST_OPERATIONS:
            fault = f"more than the limit of {MOST_OPERATIONS:,} operations"
            raise (place / "equations").error(fault, "Use fewer groups, or drop the terms that are zero.")

    def formulas(self) -> list[Node]:
        """Of the rates and the events."""
        return [*self.rates.values(), *(node for event in self.events for node in event.formulas())]

    def sections(self) -> dict[str, Any]:
        """Plain data from which the same model can be built."""
        return self.file.model_dump(exclude_defaults=True)

    def substituted(self, replacements: Mapping[Node, Node], defaults: Mapping[str, float]) -> System:
        """The system with these changes to its equations, and any inputs that they add. The start is as it was."""
        other = copy.copy(self)
        other.names, other.rates, other.new = (
            dict(zip(nodes, graph.substitute(list(nodes.values()), replacements), strict=True))
            for nodes in (self.names, self.rates, self.new)
        )
        other.events = tuple(event.rewritten(lambda x: graph.substitute(x, replacements)) for event in self.events)
        vars(other).pop("_running", None)
        other.defaults = {**self.defaults, **defaults}
        return other

    def initial(self, given: Collection[str], nudged: bool = False) -> dict[str, Node]:
        """Each state's initial value in terms of the inputs. Those in `given` ignore their formula."""
        formulas = {name: node for name, node in self._initial.items() if name not in given}
        formulas = {name: node + nudge(name) if nudged else node for name, node in formulas.items()}
        if not formulas:
            return {name: graph.parameter(name) for name in self.file.states}
        needs = {
            name: [leaf.name for leaf in graph.walk([formulas[name]]) if leaf.op == "state"] if name in formulas else []
            for name in self.file.states
        }
        known = {graph.TIME: START}
        for name in in_order(needs, self.place / "states"):
            value = graph.substitute([formulas[name]], known)[0] if name in formulas else graph.parameter(name)
            known[graph.state(name)] = value
        return {name: known[graph.state(name)] for name in self.file.states}

    def problem(self, given: Collection[str], nudged: bool = False) -> Problem:
        """The equations for the kernels. `given` names the inputs that the user sets, among them any initial values."""
        initial = {graph.state(name): node for name, node in self.initial(given, nudged).items()}
        initial |= {state: leaf for leaf, state in self.reset_parameters.items()}
        rates, events = self._running
        compartments = len(self.rates) if self.file.infection else 0
        return Problem(
            initial, dict(rates), compartments=compartments, events=events, reset_parameters=self.reset_parameters
        )

    @cached_property
    def reset_parameters(self) -> dict[Node, Node]:
        """The parameters that events set, and the state that each becomes."""
        leaves = (leaf for event in self.events for leaf in event.changes)
        return {leaf: graph.discrete(leaf.name) for leaf in leaves if leaf.op == "parameter"}

    @cached_property
    def _running(self) -> tuple[dict[Node, Node], tuple[Event, ...]]:
        """The rates and events, with states for those parameters."""
        problem = Problem({}, {graph.state(name): node for name, node in self.rates.items()}, events=self.events)
        problem = problem.renamed(self.reset_parameters) if self.reset_parameters else problem
        return problem.rates | dict.fromkeys(self.reset_parameters.values(), graph.ZERO), problem.events

    def at_start(self, nodes: Mapping[str, Node], given: Collection[str]) -> dict[str, Node]:
        """What these expressions are at the start, in terms of the inputs."""
        known = {graph.TIME: START} | {graph.state(name): node for name, node in self.initial(given).items()}
        return dict(zip(nodes, graph.substitute(list(nodes.values()), known), strict=True))

    @cached_property
    def doubts(self) -> list[str]:
        """Warnings about equations that are sound, but probably not what was meant."""
        nodes = graph.walk(self.rates.values())
        if any(node.op == "eq" and not node.stateful and is_forced(node.args) for node in nodes):
            return ["An equation tests t with ==, which holds for an instant and adds nothing. Write 5 < t < 5.1."]
        return []

    def meant(self, name: str) -> str | None:
        """Outside a formula t cannot be the time, so it finds what an SBML model calls t."""
        return spelled(T_RENAMED if name == "t" else name, self.entries)

    def settable(self, name: str, place: Place) -> str:
        """The parameter, control or state that the user means by this name."""
        found = self.meant(name)
        if found in self.file.definitions:
            raise place.error(f"{name} is a definition", "Change the parameters that it is made of.")
        if found in self.file.inputs:
            raise place.error(f"{name} is a series", "To vary it, multiply it by a parameter in the model, or add one.")
        if found is None:
            raise place.error(f"the model has no parameter, control or state {name!r}", suggest(name, self.inputs))
        return found

    def check_span(self, start: float, end: float, place: Place) -> None:
        for name, series in self.file.inputs.items():
            first, last = series.span
            if start < first - (slack := 1e-12 * max(abs(start), abs(end))) or end > last + slack:
                raise place.error(
                    f"the series {name} runs from {first:.10g} to {last:.10g}, "
                    f"and is needed from {start:.10g} to {end:.10g}",
                    "Stay within it, extend it, or give it a period so that it repeats.",
                )

    def check_range(self, name: str, low: float, high: float, place: Place) -> None:
        control = self.file.controls.get(name)
        if control and not control.min <= low <= high <= control.max:
            fault = f"the control {name} must stay between {control.min:g} and {control.max:g}"
            raise place.error(fault, "Keep it within these bounds, or widen them in the model.")

    def _declarations(self) -> tuple[dict[str, Described], dict[str, str]]:
        """Each name's entry, and its section."""
        entries: dict[str, Described] = {}
        homes: dict[str, str] = {}
        for section in "parameters", "controls", "states", "inputs", "definitions":
            for name, entry in getattr(self.file, section).items():
                if name in entries:
                    raise (self.place / section / name).error(f"{name} is also in [{homes[name]}]", "Rename one.")
                entries[name], homes[name] = entry, section
        return entries, homes

    def _time_of(self, text: str, place: Place) -> float:
        if self.file.origin is None:
            raise place.error(
                "a date needs the date of time 0", "Give it at the top of the model: origin = 2024-01-01."
            )
        try:
            since = as_moment(datetime.fromisoformat(text)) - datetime.fromisoformat(self.file.origin)
        except (ValueError, OverflowError):
            raise place.error(f"{text[:60]!r} is not a date", "Write it alone, as 2024-03-31.") from None
        return since / timedelta(days=days_in(self.file.time_unit, self.place))

    def _state(self, name: str, place: Place) -> str:
        if found := spelled(name, self.file.states):
            return found
        remedy = f"{suggest(name, self.file.states)} A new state needs an initial value in [states]."
        raise place.error(f"{name} is not a state", remedy)

    def _equations(self) -> dict[str, Node]:
        rates = {}
        for key, text in self.file.equations.items():
            place = self.place / "equations" / key
            if (name := self._state(key, place)) in rates:
                raise place.error(f"{name} has two equations", "Remove one.")
            rates[name] = parse(str(text), self.names, place)
        for name in self.file.states:
            if name not in rates:
                remedy = f'Add {name} = "..." to [equations], or move it to [parameters] if it is constant.'
                raise (self.place / "states" / name).error(f"the state {name} has no equation", remedy)
        return {name: rates[name] for name in self.file.states}

    def _infection(self) -> tuple[list[str], dict[str, Node]]:
        if (infection := self.file.infection) is None:
            return [], {}
        place, new = self.place / "infection", {}
        infected = [self._state(name, place / "compartments") for name in infection.compartments]
        if len(set(infected)) < len(infected):
            raise (place / "compartments").error("a compartment is listed twice", "Remove one.")
        for name, text in infection.new.items():
            if self._state(name, place / "new" / name) not in infected:
                raise (place / "new" / name).error(f"{name} is not an infected compartment", "Add it to compartments.")
            new[self._state(name, place)] = parse(str(text), self.names, place / "new" / name)
        return infected, new


def value_of(node: Node, values: Mapping[str, Any]) -> Any:
    """The value of an expression of the inputs, or None if it needs one that is not given."""
    leaves = [leaf for leaf in graph.walk([node]) if leaf.op == "parameter"]
    if any(leaf.name not in values for leaf in leaves):
        return None
    return graph.evaluate([node], {leaf: np.asarray(values[leaf.name], float) for leaf in leaves})[0]
