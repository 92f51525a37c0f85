"""Outputs: formulas that reduce a draw's whole solution to one number."""

from collections.abc import Callable, Mapping

from odesweep.engine.compute.presolved_inputs import AVERAGED_R0, R0, at_equilibrium
from odesweep.engine.model.model import END, START, System, value_of
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.expressions import parse_all
from odesweep.engine.reading.functions import FUNCTIONS, Function, Misuse
from odesweep.engine.reading.schema import Quantity
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node
from odesweep.kernels.symbolic.problem import Problem

_NUMBERS = {"R0": R0, "R0_averaged": AVERAGED_R0}


class Outputs:
    """Parses outputs, and asks the problem for what they need. `fixed` has the inputs that all draws share."""

    def __init__(
        self,
        entries: Mapping[str, Quantity],
        system: System,
        problem: Problem,
        fixed: Mapping[str, float],
        place: Place,
    ) -> None:
        self._system, self._problem, self._fixed = system, problem, fixed
        self._units = {system.names[name]: entry.unit for name, entry in system.entries.items() if entry.unit}
        # Each reduction is a leaf at first, so that one left bare or nested can be told from the rest.
        self._reductions: dict[Node, Node] = {}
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
                names={name: graph.number(i) for i, name in enumerate(system.file.events)}
            ),
            "endemic": self._steady("endemic"),
            "disease_free": self._steady("disease-free"),
        }
        texts = {name: str(entry.value) for name, entry in entries.items()}
        names = {name: leaf for name, leaf in _NUMBERS.items() if texts.get(name, name).strip() == name} | system.names
        nodes = parse_all(texts, names, place, functions)
        for name, node in nodes.items():
            if any(not part.args and not part.static for part in graph.walk([node], self._reductions)):
                remedy = "Put what changes inside final(...), peak, peak_time, integral, mean, at or first_time."
                raise (place / name).error("this changes with time, and an output is one number a draw", remedy)
            if node.stateful and END.name not in fixed:
                remedy = "Add a [time] section with an end. In a call, pass end=..."
                raise (place / name).error("this output needs a time span", remedy)
        self.units = {name: entries[name].unit or self._units.get(node, "") for name, node in nodes.items()}
        self.solved = {name for name, node in nodes.items() if node.stateful}
        problem.outputs = graph.substitute(list(nodes.values()), self._reductions)

    def _function(self, usage: str, reduce: Callable[..., Node], unit: Callable[[str], str] = str) -> Function:
        def build(*args: Node) -> Node:
            if any(node in self._reductions for node in graph.walk(args)):
                raise Misuse("one reduction is inside another", "Combine them with arithmetic, side by side.")
            leaf = graph.state(f"reduction {len(self._reductions)}")
            self._reductions[leaf] = reduce(*args)
            self._units[leaf] = unit(self._units.get(args[0], ""))
            return leaf

        return Function(usage, build)

    def _steady(self, kind: str) -> Function:
        def build(x: Node) -> Node:
            if x.timed or any(node in self._reductions for node in graph.walk([x])):
                raise Misuse("an equilibrium has no time", "Give a formula of states and parameters.")
            (result,) = graph.substitute(
                [x], {graph.state(name): at_equilibrium(kind, name) for name in self._system.rates}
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


def _times(unit: str, time_unit: str) -> str:
    if not (unit and time_unit):
        return ""
    if unit == "1":
        return time_unit
    return unit.removesuffix(f"/{time_unit}") if unit.endswith(f"/{time_unit}") else f"{unit} {time_unit}"
