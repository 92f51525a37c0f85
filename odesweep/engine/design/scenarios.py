"""Named sets of changes, which are run on the same draws as the study itself."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from odesweep.engine.design.by_element import values_of
from odesweep.engine.model.array_values import Cells
from odesweep.engine.model.system import System
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import assignments
from odesweep.engine.reading.schema import formula
from odesweep.errors import suggest
from odesweep.kernels.arrays import Values
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node

BASELINE = "baseline"  # the study without changes
AGAINST = "against"
MOST_SCENARIOS = 100


def opponents(section: Mapping[str, Mapping[str, Any]], system: System) -> dict[str, str]:
    """What each scenario is set against."""
    return {
        x: str(each.get(AGAINST, BASELINE)) if AGAINST not in system.homes else BASELINE for x, each in section.items()
    }


class Scenario:
    """Each change is a number, or a formula of the draw's own parameters and initial values.

    `starts` has the input from which each state starts in place of its initial value. `nudged` has the changes for
    derivatives by initial values.
    """

    def __init__(
        self,
        name: str,
        section: Mapping[str, Mapping[str, Any]],
        system: System,
        given: Collection[str],
        place: Place,
        starts: Mapping[Node, Node],
    ) -> None:
        self.texts, self.against, place = dict(section[name]), BASELINE, place / name
        if name == BASELINE or not name.strip():
            raise place.error("this cannot name a scenario", f"The study itself is the {BASELINE}. Rename it.")
        if AGAINST in self.texts and AGAINST not in system.homes:
            self.against, others = str(self.texts.pop(AGAINST)), [BASELINE, *(key for key in section if key != name)]
            if self.against not in others:
                raise (place / AGAINST).error(
                    f"there is no other scenario {self.against!r}", suggest(self.against, others)
                )
        if not self.texts:
            raise place.error("this scenario changes nothing", 'Give a change, as in beta = "0.5 * beta".')
        self._system, self.place = system, place
        keys = [system.key(text, place / text) for text in self.texts]
        found = [values_of(self.texts[key.text], key, system, formula, None, place / key.text) for key in keys]
        written = [(key, x.values if isinstance(x, Cells) else x) for key, x in zip(keys, found, strict=True)]
        nodes = assignments(written, system.names, place, "is changed twice")
        for key in (key for key, node in nodes.items() if node.timed):
            raise (place / key).error(
                "a scenario's change applies from the start, so it cannot depend on time",
                "Put what changes with time in the model.",
            )
        nodes = {key: node for key, node in nodes.items() if key in system.inputs}
        self.changes, self.nudged = (_at_start(nodes, system, given, starts, nudged) for nudged in (False, True))

    def applied(self, values: Values) -> Values:
        leaves = graph.point(values)
        results = graph.evaluate(list(self.changes.values()), leaves)
        return {
            **values,
            **{name: x if np.ndim(x) else float(x) for name, x in zip(self.changes, results, strict=True)},
        }

    def check(self, values: Values) -> None:
        for name, value in self.applied(values).items():
            if name in self.changes:
                self._system.check_range(name, np.min(value), np.max(value), self.place / name)


def _at_start(
    nodes: Mapping[str, Node], system: System, given: Collection[str], starts: Mapping[Node, Node], nudged: bool
) -> dict[str, Node]:
    """The new inputs in terms of the old. R0 and equilibria go on from the initial values, so a state changes twice."""
    initial = {graph.state(name): node for name, node in system.initial(given, nudged).items()}
    begun, changes = initial | {state: leaf for state, leaf in starts.items() if state in initial}, dict[str, Node]()
    leaves = {state.name: leaf for state, leaf in starts.items()}
    # A parameter that events set has its own value at the start too.
    carried = {leaf: starts[state] for leaf, state in system.reset_parameters.items() if state in starts}
    first = {leaves[name].name: node for name, node in nodes.items() if name in leaves}
    states = {name: node for name, node in nodes.items() if name in leaves and name in system.rates}
    others = {name: node for name, node in nodes.items() if name not in states}
    for part, known in (others, begun), (states, initial), (first, begun | carried):
        changes |= dict(zip(part, graph.substitute(list(part.values()), known), strict=True))
    return changes
