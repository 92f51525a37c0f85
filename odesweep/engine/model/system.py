"""The checked and parsed form of a model: its equations as one graph."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from odesweep.engine.model.declarations import Declarations, described
from odesweep.engine.model.events import EventReader
from odesweep.engine.model.inputs import days_in, days_or_none
from odesweep.engine.model.schema import ModelFile
from odesweep.engine.reading.cells import as_moment
from odesweep.engine.reading.dimensions import Names, Position, stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import KeyedFormula, assignments, in_order, parse_all
from odesweep.engine.reading.keys import Key, covering, selected
from odesweep.engine.reading.schema import validate
from odesweep.engine.reading.tokens import spelled
from odesweep.errors import InputError, listing, suggest
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.events import Event
from odesweep.kernels.symbolic.graph import Node
from odesweep.kernels.symbolic.piecewise_inputs import curve
from odesweep.kernels.symbolic.problem import Problem
from odesweep.kernels.symbolic.switches import is_forced
from odesweep.kernels.uncollected import uncollected

MOST_OPERATIONS = 4_000_000
T_RENAMED = "t_"

# Inputs of every kernel. The spaces keep them apart from any name of the user's.
START, END = graph.parameter("start time"), graph.parameter("end time")


def nudge(name: str) -> Node:
    """An input that is zero, and is added to an initial value's formula to differentiate by that value."""
    return graph.parameter(f"nudge of {name}")


class System:
    """The checked and parsed form of a model, which the engine works with."""

    @uncollected()
    def __init__(self, sections: Mapping[str, Any], place: Place, folder: Path | None) -> None:
        own = Declarations(validate(ModelFile, sections, place), folder, place)
        self.place, self.file, self.homes = place, own.file, own.homes
        # These are by the name of each element, as is all else below.
        self.entries, self.parameters, self.states = own.entries, own.parameters, own.states
        self.controls, self.series = own.controls, own.series
        self.names = names = Names({}, own.dimensions, own.arrays)
        names.update({name: graph.parameter(name) for name in (*own.parameters, *own.controls)})
        names.update({name: graph.state(name) for name in own.states})
        for name, each in own.series.items():
            names[name] = curve(np.array(each.times), np.array(each.values), each.interpolation, each.period)
        self.definitions = self._define(own)
        self.rates = self._equations()
        events = EventReader(self.file.events, names, own.homes, self._time_of, place / "events")
        self.events, self.event_numbers = events.events, events.numbers
        self._initial, self._starts = self._initial_formulas(own.starts), dict[Any, dict[str, Node]]()
        # A state's name, as an input, stands for its initial value.
        self.inputs: dict[str, float | str] = (
            own.parameters | {x: y.value for x, y in own.controls.items()} | own.states
        )
        self.defaults = {name: value for name, value in self.inputs.items() if not isinstance(value, str)}
        self.initial(())
        self.infected, self.new = self._infection()
        if len(graph.walk(self.formulas())) > MOST_OPERATIONS:
            fault = f"more than the limit of {MOST_OPERATIONS:,} operations"
            raise (place / "equations").error(fault, "Use fewer groups, or drop the terms that are zero.")

    @property
    def dated(self) -> bool:
        """Whether its times can be given as dates."""
        return bool(self.file.origin and days_or_none(self.file.time_unit))

    def formulas(self) -> list[Node]:
        """Of the rates and the events."""
        return [*self.rates.values(), *(node for event in self.events for node in event.formulas())]

    def sections(self) -> dict[str, Any]:
        """Plain data from which the same model can be built."""
        return self.file.model_dump(exclude_defaults=True)

    def substituted(self, replacements: Mapping[Node, Node], defaults: Mapping[str, float]) -> System:
        """The system with these changes to its equations, and any inputs that they add. The start is as it was."""
        other = copy.copy(self)
        names, other.rates, other.new = (
            dict(zip(nodes, graph.substitute(list(nodes.values()), replacements), strict=True))
            for nodes in (self.names, self.rates, self.new)
        )
        other.names = Names(names, self.names.dimensions, self.names.arrays)
        other.events = tuple(event.rewritten(lambda x: graph.substitute(x, replacements)) for event in self.events)
        vars(other).pop("_running", None)
        other.defaults = {**self.defaults, **defaults}
        return other

    def initial(self, given: Collection[str], nudged: bool = False) -> dict[str, Node]:
        """Each state's initial value in terms of the inputs. Those in `given` ignore their formula."""
        if (key := (frozenset(name for name in self._initial if name in given), nudged)) not in self._starts:
            formulas = {name: node for name, node in self._initial.items() if name not in key[0]}
            formulas = {name: node + nudge(name) if nudged else node for name, node in formulas.items()}
            starts = {graph.state(name): formulas.get(name) or graph.parameter(name) for name in self.states}
            self._starts[key] = dict(zip(self.states, self._unwound(starts), strict=True))
        return dict(self._starts[key])

    def _unwound(self, starts: Mapping[Node, Node]) -> list[Node]:
        """Initial values may use each other, as S = "N - I" does."""
        new, opened = {graph.TIME: START}, set[Node]()

        def needs(node: Node) -> Sequence[Node]:
            if node.op == "state" and node in opened:  # a cycle, which is worth the time that it takes to name
                used = {
                    leaf.name: [x.name for x in graph.walk([start]) if x in starts] for leaf, start in starts.items()
                }
                in_order(used, self.place / "states")
            opened.add(node)
            return [starts[node]] if node.op == "state" else () if node.static else node.args

        for node in graph.walk(starts, [graph.TIME], needs):
            new[node] = new[starts[node]] if node.op == "state" else node if node.static else graph.with_args(node, new)
        return [new[leaf] for leaf in starts]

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
        if any(not node.stateful and is_forced(node.args) for node in graph.find(self.rates.values(), ["eq"])):
            return [
                "An equation tests t with ==, which holds for an instant and adds nothing. Write 5 < t < 5.1.",
                *self.names.doubts,
            ]
        return list(self.names.doubts)

    @property
    def burden(self) -> str:
        """What an analysis follows unless it is told: all the infected, or else the first state."""
        return self.names.total(self.infected or self.names.members(stem(next(iter(self.rates)))))

    def meant(self, name: str) -> str | None:
        """The name, the element or the array. Outside a formula t cannot be the time, so it finds what SBML calls t."""
        if "[" not in name or name in self.entries:
            return spelled(T_RENAMED if name == "t" else name, self.entries)
        try:
            key = selected(name, self.names, self.place)
            return next(iter(covering([key], self.names, self.place, ""))) if key and not key.indices else None
        except InputError:
            return None

    def key(self, text: str, place: Place) -> Key:
        """For the parameters, controls or states that the user means by this name, with any subscripts."""
        key = selected(T_RENAMED if text == "t" else text, self.names, place)
        if key is None:
            known = [name for name, section in self.homes.items() if section not in ("definitions", "inputs")]
            raise place.error(f"the model has no parameter, control or state {text!r}", suggest(stem(text), known))
        if self.homes[key.name] == "definitions":
            raise place.error(f"{text} is a definition", "Change the parameters that it is made of.")
        if self.homes[key.name] == "inputs" or text in self.series:
            raise place.error(f"{text} is a series", "To vary it, multiply it by a parameter in the model, or add one.")
        return key._replace(text=text)

    def covered(self, texts: Iterable[str], place: Place, twice: str) -> dict[str, tuple[Key, Position]]:
        """The inputs that the keys of a section cover. For each, the key that holds for it, and its position."""
        found = covering([self.key(text, place / text) for text in texts], self.names, place, twice)
        return {name: each for name, each in found.items() if name not in self.series}

    def settables(self, texts: Iterable[str], place: Place) -> list[str]:
        """The inputs that these names cover, in their order. An array stands for all its elements."""
        keys = [self.key(text, place) for text in texts]
        return [name for key in keys for name in covering([key], self.names, place, "") if name not in self.series]

    def settable(self, name: str, place: Place) -> str:
        """The one parameter, control or state that the user means by this name."""
        if name in self.inputs:
            return name
        if len(found := self.settables([name], place)) != 1:
            remedy = (
                f"Name one of them, such as {listing(found[:1])}, or multiply them all by a parameter in the model."
            )
            raise place.error(f"{name} has {len(found):,} elements", remedy)
        return found[0]

    def check_span(self, start: float, end: float, place: Place) -> None:
        for name, series in self.series.items():
            first, last = series.span
            if start < first - (slack := 1e-12 * max(abs(start), abs(end))) or end > last + slack:
                raise place.error(
                    f"the series {name} runs from {first:.10g} to {last:.10g}, "
                    f"and is needed from {start:.10g} to {end:.10g}",
                    "Stay within it, extend it, or give it a period so that it repeats.",
                )

    def check_range(self, name: str, low: float, high: float, place: Place) -> None:
        control = self.controls.get(name)
        if control and not control.min <= low <= high <= control.max:
            fault = f"the control {name} must stay between {control.min:g} and {control.max:g}"
            raise place.error(fault, "Keep it within these bounds, or widen them in the model.")

    def _define(self, own: Declarations) -> list[str]:
        found, keys = parse_all(own.definitions, self.names, self.place / "definitions")
        self.names.update(found)
        self.names.arrays.update(found.arrays)
        whole = {name: self.file.definitions[group[0].text] for name, group in own.keys["definitions"].items()}
        self.entries |= whole | {x: described(self.file.definitions[key], whole[stem(x)]) for x, key in keys.items()}
        return list(found)

    def _initial_formulas(self, starts: Mapping[str, tuple[Key, Position]]) -> dict[str, Node]:
        formulas, nodes = dict[tuple[str, str], KeyedFormula](), dict[str, Node]()
        for name, (key, at) in starts.items():
            if isinstance(text := self.states[name], str):
                if (key.text, text) not in formulas:
                    formulas[key.text, text] = KeyedFormula(text, key, self.names, self.place / "states" / key.text)
                nodes[name] = formulas[key.text, text].at(at)
        return nodes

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

    def _state(self, text: str, place: Place) -> Key:
        if (key := selected(text, self.names, place)) and self.homes[key.name] == "states":
            return key
        states = [name for name, section in self.homes.items() if section == "states"]
        remedy = f"{suggest(stem(text), states)} A new state needs an initial value in [states]."
        raise place.error(f"{stem(text)} is not a state", remedy)

    def _equations(self) -> dict[str, Node]:
        place = self.place / "equations"
        written = [(self._state(key, place / key), text) for key, text in self.file.equations.items()]
        rates = assignments(written, self.names, place, "has two equations")
        for name in (name for name in self.states if name not in rates):
            key = name if name == stem(name) else f'"{name}"'
            remedy = f'Add {key} = "..." to [equations], or move it to [parameters] if it is constant.'
            raise (self.place / "states" / name).error(f"the state {name} has no equation", remedy)
        return {name: rates[name] for name in self.states}

    def _infection(self) -> tuple[list[str], dict[str, Node]]:
        if (infection := self.file.infection) is None:
            return [], {}
        place = self.place / "infection"
        keys = [self._state(text, place / "compartments") for text in infection.compartments]
        infected = [name for key in keys for name in covering([key], self.names, place, "")]
        if len(known := set(infected)) < len(infected):
            raise (place / "compartments").error("a compartment is listed twice", "Remove one.")
        written = [(self._state(key, place / "new" / key), text) for key, text in infection.new.items()]
        new = assignments(written, self.names, place / "new", "is given twice")
        for name in (name for name in new if name not in known):
            raise (place / "new" / name).error(f"{name} is not an infected compartment", "Add it to compartments.")
        return infected, {name: node for name, node in new.items() if node is not graph.ZERO or name == stem(name)}


def value_of(node: Node, values: Mapping[str, Any]) -> Any:
    """The value of an expression of the inputs, or None if it needs one that is not given."""
    leaves = [leaf for leaf in graph.walk([node]) if leaf.op == "parameter"]
    if any(leaf.name not in values for leaf in leaves):
        return None
    return graph.evaluate([node], {leaf: np.asarray(values[leaf.name], float) for leaf in leaves})[0]
