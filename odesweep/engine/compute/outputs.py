"""Outputs: formulas that reduce a draw's whole solution to one number."""

from collections.abc import Callable, Mapping

from odesweep.engine.compute.presolved_inputs import AVERAGED_R0, R0, at_equilibrium
from odesweep.engine.model.model import END, START, System, value_of
from odesweep.engine.reading.dimensions import Names
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import parse_all, words
from odesweep.engine.reading.functions import FUNCTIONS, Function, Misuse
from odesweep.engine.reading.schema import Quantity
from odesweep.errors import InputError
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node
from odesweep.kernels.symbolic.problem import Problem

_NUMBERS = {"R0": R0, "R0_averaged": AVERAGED_R0}


class Outputs:
    """Parses outputs, and asks the problem for what they need. `fixed` has the inputs that all draws share.

    Its own `names`, `entries` and `units` are by the name of each element.
    """

    def __init__(
        self,
        entries: Mapping[str, Quantity],
        system: System,
        problem: Problem,
        fixed: Mapping[str, float],
        place: Place,
    ) -> None:
        self._system, self._problem, self._fixed = system, problem, fixed
        self._units = {system.names[name]: unit for name in system.names if (unit := system.entries[name].unit)}
        # Each reduction is a leaf at first, so that one left bare or nested can be told from the rest.
        self._reductions: dict[Node, Node] = {}
        self._bare = set[Node]()  # what is known to have no reduction in it
        time_unit = system.file.time_unit
        functions = FUNCTIONS | {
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
        }
        texts = {name: str(entry.value) for name, entry in entries.items()}
        names = Names(system.names)
        for name, leaf in _NUMBERS.items():
            if texts.get(name, name).strip() == name and not names.has(name):
                names[name] = leaf
        nodes, keys = self._parsed(texts, names, functions, place)
        self.names, self.entries = nodes, {name: entries[key] for name, key in keys.items()}
        self.doubts, checked = list[str](), set[Node](self._reductions)
        for name, node in nodes.items():
            hidden = _hidden(str(self.entries[name].value), system)
            parts = graph.walk([node], checked)
            if any(not part.args and not part.static for part in parts):
                remedy = "Put what changes inside final(...), peak, peak_time, integral, mean, at or first_time."
                raise (place / keys[name]).error(
                    "this changes with time, and an output is one number a draw", f"{hidden} {remedy}".strip()
                )
            if node.stateful and END.name not in fixed:
                remedy = "Add a [time] section with an end. In a call, pass end=..."
                raise (place / keys[name]).error("this output needs a time span", remedy)
            checked.update(parts)
            self.doubts += [hidden] * bool(hidden and system.infected and not node.stateful)
        self.units = {name: self.entries[name].unit or self._units.get(node, "") for name, node in nodes.items()}
        self.solved = {name for name, node in nodes.items() if node.stateful}
        problem.outputs = graph.substitute(list(nodes.values()), self._reductions)

    def _parsed(
        self, texts: Mapping[str, str], names: Names, functions: Mapping[str, Function], place: Place
    ) -> tuple[Names, dict[str, str]]:
        try:
            return parse_all(texts, names, place, functions)
        except InputError as error:
            hidden = next((hint for text in texts.values() if (hint := _hidden(text, self._system))), "")
            raise InputError(f"{error}\n{hidden}") if hidden and "R0" in str(error) else error from None

    def _has_reduction(self, *args: Node) -> bool:
        if not (found := not self._reductions.keys().isdisjoint(nodes := graph.walk(args, self._bare))):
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
            raise Misuse("first_time() needs a condition that can come to hold", remedy) from None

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
