"""Inputs that are computed from other inputs before solving, and their derivatives by the chain rule.

R0, equilibria, cycles, tuned parameters, a setting's start and what a scenario averts all enter a solver in this way.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.events import NEVER
from odesweep.kernels.symbolic.graph import Node


class Source(NamedTuple):
    leaves: list[Node]
    values: Callable[[Values, int], Sequence[Any]]  # a row for each leaf, and a status
    # By leaf, input and draw, given each input's size. All other inputs are held, those of earlier sources too.
    slopes: Callable[[Values, Sequence[Node], Floats], Floats]
    reads: Collection[Node] = ()  # the inputs that it depends on


class Chain:
    """Those of some sources that these leaves need. Each may read the leaves of those before it."""

    def __init__(self, sources: Sequence[Source], wanted: Iterable[Node]) -> None:
        self.reads, self._sources = set(wanted), list[Source]()
        for source in reversed(sources):
            if not self.reads.isdisjoint(source.leaves):
                self._sources.insert(0, source)
                self.reads.update(source.reads)
        self.leaves = [leaf for source in self._sources for leaf in source.leaves]

    def values(self, values: Values, draws: int) -> tuple[dict[str, Floats], NDArray[np.uint8]]:
        """Each leaf's values by its name, and a status. What is among the values already is not computed again."""
        result, status = dict[str, Floats](), np.zeros(draws, np.uint8)
        for source in self._sources:
            if any(leaf.name not in values for leaf in source.leaves):
                with np.errstate(all="ignore"):
                    rows, codes = source.values({**values, **result}, draws)
                result |= {leaf.name: row for leaf, row in zip(source.leaves, rows, strict=True)}
                status = np.where(status, status, codes).astype(np.uint8)
        return result, status

    def slopes(self, values: Values, inputs: Sequence[Node], scales: Floats) -> dict[Node, Floats]:
        """For each leaf, by input and draw. `values` has the leaves too, and `scales` a size for each input."""
        found = dict[Node, Floats]()
        for source in self._sources:
            earlier = [leaf for leaf in found if leaf in source.reads]
            own = source.slopes(values, [*inputs, *earlier], with_sizes(scales, values, earlier))
            total = own[:, : len(inputs)]
            for j, leaf in enumerate(earlier, len(inputs)):
                total = total + through(own[:, j, None], found[leaf])
            found |= dict(zip(source.leaves, total, strict=True))
        return found


def inputs_of(roots: Iterable[Node]) -> frozenset[Node]:
    return frozenset(node for node in graph.walk(roots) if node.op == "parameter")


def through(outer: Floats, inner: Floats) -> Floats:
    """Their product. What has no effect needs no derivative."""
    with np.errstate(invalid="ignore"):
        return np.where((outer == 0) | (inner == 0), 0, outer * inner)


def sizes(values: Floats) -> Floats:
    return np.where((abs(values) < NEVER) & (values != 0), abs(values), 1.0)


def with_sizes(scales: Floats, values: Values, leaves: Sequence[Node]) -> Floats:
    """With a row more for each leaf."""
    return np.vstack([scales, *(sizes(np.broadcast_to(values[leaf.name], scales.shape[1])) for leaf in leaves)])
