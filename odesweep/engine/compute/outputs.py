"""Outputs: formulas that reduce a draw's whole solution to one number."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from odesweep.engine.compute.presolved_inputs import AVERAGED_R0, R0, at_equilibrium
from odesweep.engine.model.system import END, START, System, value_of
from odesweep.engine.reading.dimensions import Names, Position, stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import KeyedFormula, parse_all, words
from odesweep.engine.reading.functions import FUNCTIONS, Function, Misuse
from odesweep.engine.reading.keys import Key
from odesweep.engine.reading.schema import Quantity
from odesweep.errors import InputError
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.events import NEVER
from odesweep.kernels.symbolic.graph import Node
from odesweep.kernels.symbolic.problem import Problem

_NUMBERS = {"R0": R0, "R0_averaged": AVERAGED_R0}


class Outputs:
    """Parses outputs, and asks the problem for what they need. `fixed` has the inputs that all draws share.

    Its own `names`, `entries` and `units` are by the name of each element. The outputs in `comparing` use averted(),
    and read the quantities in `compared` from the scenarios. `against` has what each of those is set against.
    """

    def __init__(
        self,
        entries: Mapping[str, Quantity],
        system: System,
        problem: Problem,
        fixed: Mapping[str, float],
        place: Place,
        against: Mapping[str, str] | None = None,
    ) -> None:
        self._system, self._problem, self._fixed, self._against = system, problem, fixed, against or {}
        self.compared, self.from_scenarios = list[Node](), dict[Node, tuple[str, int]]()
        self._units = {system.names[name]: unit for name in system.names if (unit := system.entries[name].unit)}
        # Each reduction is a leaf at first, so that one left bare or nested can be told from the rest.
        self._reductions: dict[Node, Node] = {}
        self._bare = set[Node]()  # what is known to have no reduction in it
        time_unit = system.file.time_unit
        scenarios = {name: graph.number(i) for i, name in enumerate(self._against)}
        self._functions = functions = FUNCTIONS | {
            "final": self._function("x", problem.final),
            "peak": self._function("x", problem.peak),
            "peak_time": self._function("x", problem.peak_time, lambda _: time_unit),
            "integral": self._function("x", problem.integral, lambda unit: _times(unit, time_unit)),
            "mean": self._function("x", lambda x: problem.integral(x) / (END - START)),
            "first_time": self._function("condition", self._first_time, lambda _: time_unit),
            "at": self._function("x, time", self._at),
            "fired": self._function("event", lambda x: problem.fired(int(x.value)), lambda _: "")._replace(
                names=system.event_numbers
            ),
            "endemic": self._steady("endemic"),
            "disease_free": self._steady("disease-free"),
            "steady_state": self._steady("steady-state"),
            "averted": Function("output, scenario", self._averted, scenarios),
        }
        texts = {name: str(entry.value) for name, entry in entries.items()}
        names = Names(system.names)
        for name, leaf in _NUMBERS.items():
            if texts.get(name, name).strip() == name and not names.has(name):
                names[name] = leaf
        nodes, keys = self._parsed(texts, names, functions, place)
        self.names, self.entries = nodes, {name: entries[key] for name, key in keys.items()}
        self._scope, self.doubts, self._checked = names, list[str](), set[Node]()
        for name, node in nodes.items():
            hidden = _hidden(str(self.entries[name].value), system)
            self._check(node, place / keys[name], hidden)
            self.doubts += [hidden] * bool(hidden and system.infected and not node.stateful)
        self.units = {name: self.entries[name].unit or self._units.get(node, "") for name, node in nodes.items()}
        self.solved = {name for name, node in nodes.items() if node.stateful}
        comparing = graph.reading(nodes.values(), self.from_scenarios)
        self.comparing = {name for name, node in nodes.items() if node in comparing}
        self.solved |= self.comparing if any(node.stateful for node in self.compared) else set()
        problem.outputs = self.resolved(list(nodes.values()))

    def resolved(self, nodes: Sequence[Node]) -> list[Node]:
        """In terms of the problem's own leaves."""
        return graph.substitute(nodes, self._reductions)

    def further(self, text: float | str, key: Key, position: Position, place: Place) -> Node:
        """One element of a formula that is no output, but is written like one and may use them. It is resolved."""
        scope = Names(self._scope)
        scope.update({name: node for name, node in self.names.items() if not self._scope.has(stem(name))})
        scope.arrays.update({name: each for name, each in self.names.arrays.items() if not self._scope.has(name)})
        if text in self.names and not key.indices:  # as for an output I = "final(I)"
            node = self.names[str(text)]
        else:
            node = KeyedFormula(text, key, scope, place, self._functions).at(position)
        self._check(node, place, _hidden(str(text), self._system))
        return self.resolved([node])[0]

    def _check(self, node: Node, place: Place, hidden: str) -> None:
        self._checked.update(self._reductions)
        parts = graph.walk([node], self._checked)
        if any(not part.args and not part.static for part in parts):
            remedy = "Put what changes inside final(...), peak, peak_time, integral, mean, at or first_time."
            raise place.error(
                "this changes with time, and an output is one number per draw", f"{hidden} {remedy}".strip()
            )
        if node.stateful and END.name not in self._fixed:
            remedy = "Add a [time] section with an end. In a call, pass end=..."
            raise place.error("this output needs a time span", remedy)
        self._checked.update(parts)

    def _averted(self, x: Node, number: Node) -> Node:
        parts = graph.walk([x], self._reductions)
        if not self.from_scenarios.keys().isdisjoint(parts):
            raise Misuse(
                "one averted() is inside another",
                'To compare two scenarios, give one of them against = "the other\'s name".',
            )
        if any(not part.args and not part.static for part in parts):
            raise Misuse("averted() needs one number per draw", "Give it an output, as in averted(integral(I), nets).")
        if x not in self.compared:
            self.compared.append(x)

        def value_in(scenario: str) -> Node:
            if scenario not in self._against:
                return x
            leaf = graph.parameter(
                f"quantity {self.compared.index(x)} in scenario {list(self._against).index(scenario)}"
            )
            self.from_scenarios[leaf] = scenario, self.compared.index(x)
            return leaf

        name = list(self._against)[int(number.value)]
        before, after = value_in(self._against[name]), value_in(name)
        result = before - after
        if replace(self._problem, outputs=self.resolved([x])).may_be_infinite()[0]:
            # Nothing is averted where the condition never holds in either.
            same = graph.apply("eq", before, after) * graph.apply("lt", NEVER, graph.apply("abs", after))
            result = graph.apply("where", same, 0, result)
            self._problem.endless += tuple(leaf for leaf in (before, after) if leaf in self.from_scenarios)
        self._units[result] = self._units.get(x, "")
        return result

    def _parsed(
        self, texts: Mapping[str, str], names: Names, functions: Mapping[str, Function], place: Place
    ) -> tuple[Names, dict[str, str]]:
        try:
            return parse_all(texts, names, place, functions)
        except InputError as error:
            hidden = next((hint for text in texts.values() if (hint := _hidden(text, self._system))), "")
            raise InputError(f"{error}\n{hidden}") if hidden and "R0" in str(error) else error from None

    def _has_reduction(self, *args: Node) -> bool:
        nodes = graph.walk(args, self._bare)
        if not (found := any(node in self._reductions or node in self.from_scenarios for node in nodes)):
            self._bare.update(nodes)
        return found

    def _function(self, usage: str, reduce: Callable[..., Node], unit: Callable[[str], str] = str) -> Function:
        def build(*args: Node) -> Node:
            if self._has_reduction(*args):
                raise Misuse("one reduction is inside another", "Combine them with arithmetic, side by side.")
            leaf = graph.state(f"reduction {len(self._reductions)}")
            self._reductions[leaf] = reduce(*args)
            self._units[leaf] = unit(self._units.get(args[0], ""))
            return leaf

        return Function(usage, build)

    def _steady(self, kind: str) -> Function:
        def build(x: Node) -> Node:
            if x.timed or self._has_reduction(x):
                raise Misuse("an equilibrium has no time", "Give a formula of states and parameters.")
            (result,) = graph.substitute(
                [x], {leaf: at_equilibrium(kind, leaf.name) for leaf in graph.walk([x]) if leaf.op == "state"}
            )
            self._units[result] = self._units.get(x, "")
            return result

        return Function("x", build)

    def _first_time(self, condition: Node) -> Node:
        try:
            return self._problem.first_time(condition)
        except ValueError:
            remedy = "Write an inequality such as I < 1. Join several with * for 'and', and max() for 'or'."
            raise Misuse("first_time() needs a condition that can become true", remedy) from None

    def _at(self, x: Node, time: Node) -> Node:
        if not time.static:
            raise Misuse("the time of at() changes with time", "Give a number, or a formula of parameters.")
        when, start, end = (value_of(node, self._fixed) for node in (time, START, END))
        if when is not None and end is not None and not start <= when <= end:
            raise Misuse(f"time {when:g} is outside the span, {start:g} to {end:g}", "Change it, or widen [time].")
        return self._problem.at(x, time)


def _hidden(text: str, system: System) -> str:
    """A note, if the formula names R0 and the model has taken that name for something else."""
    if not system.names.has("R0") or not any(token.text == "R0" for token in words(text)):
        return ""
    return (
        f"The model declares R0 in [{system.homes['R0']}], and that hides the reproduction number in an output. "
        "To get the reproduction number, rename the model's R0."
    )


def _times(unit: str, time_unit: str) -> str:
    if not (unit and time_unit):
        return ""
    if unit == "1":
        return time_unit
    return unit.removesuffix(f"/{time_unit}") if unit.endswith(f"/{time_unit}") else f"{unit} {time_unit}"
