"""Expressions and their Jacobian as arrays."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from odesweep.kernels.arrays import Floats
from odesweep.kernels.steady.jacobians import Dense, Jacobians, Pattern, Sparse
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.graph import ZERO, Node, apply, evaluator, state, walk
from odesweep.kernels.symbolic.levels import by_levels
from odesweep.kernels.symbolic.sparse_jacobian import sparse_jacobian
from odesweep.kernels.uncollected import uncollected

Point = dict[Node, Any]  # a number, or an array with one for each draw, for each leaf
Rows = Callable[[Point, tuple[int, ...]], Floats]  # gives an array of that shape for each expression

# From so many variables a Jacobian is sparse, and from so many nodes a graph is evaluated level by level.
FEWEST_SPARSE, FEWEST_LEVELLED = 64, 1500


def folded(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Substitute, and take x - x and 0 / x for 0: nobody leaves an empty compartment, however small the whole."""
    new = dict(replacements)
    for node in walk(roots, replacements):
        args = [new[arg] for arg in node.args]
        nothing = (node.op == "div" and args[0] is ZERO) or (node.op == "sub" and args[0] is args[1])
        new[node] = node if not args else ZERO if nothing else apply(node.op, *args)
    return [new[root] for root in roots]


class Field:
    """Some expressions, as functions of some of their leaves. `held` is substituted after differentiating."""

    def __init__(
        self, nodes: Sequence[Node], variables: Sequence[Node] = (), held: Mapping[Node, Node] | None = None
    ) -> None:
        self.variables, self.shape = variables, (len(nodes), len(variables))
        self.sparse = len(variables) >= FEWEST_SPARSE
        self._written, self._held, self._nodes = nodes, held or {}, folded(nodes, held or {})
        self._directions = [state(f"direction {j}") for j in range(len(variables))]

    @cached_property
    def _slopes(self) -> list[Node]:
        return folded(tangents(self._written, dict(zip(self.variables, self._directions, strict=True))), self._held)

    @cached_property
    def affine(self) -> bool:
        return set(self.variables).isdisjoint(walk(self._slopes))

    @cached_property
    def _values(self) -> Rows:
        return _rows(self._nodes)

    @cached_property
    def _along(self) -> Rows:
        return _rows(self._slopes)

    @cached_property
    def _dense(self) -> tuple[Callable[[Point], list[Any]], Point]:
        unit = dict(zip(self._directions, np.eye(self.shape[1])[..., None], strict=True))
        return evaluator([*self._nodes, *self._slopes]), unit

    @cached_property
    @uncollected()
    def _entries(self) -> tuple[Rows, Pattern]:
        rows = sparse_jacobian(self._written, self.variables).rows
        entries = iter(folded([entry for row in rows for entry in row.values()], self._held))
        rows = [{j: entry for j in row if (entry := next(entries)) is not ZERO} for row in rows]
        nodes = [*self._nodes, *(entry for row in rows for entry in row.values())]
        return _rows(nodes), Pattern(list(map(list, rows)), self.shape)

    def at(self, point: Point, y: Floats) -> Point:
        return point | dict(zip(self.variables, y, strict=True))

    def values(self, point: Point, *shape: int) -> Floats:
        return self._values(point, shape)

    def along(self, point: Point, directions: Floats) -> Floats:
        """The slopes in one direction for each draw."""
        return self._along(point | dict(zip(self._directions, directions, strict=True)), directions.shape[1:])

    def linearised(self, point: Point, draws: int) -> tuple[Floats, Jacobians]:
        count = self.shape[0]
        if self.sparse:
            values = self._entries[0](point, (draws,))
            return values[:count], Sparse(self._entries[1], values[count:])
        rows = self._dense[0](point | self._dense[1])
        return _stacked(rows[:count], draws), Dense(_stacked(rows[count:], self.shape[1], draws))

    def both(self, point: Point, draws: int) -> tuple[Floats, Floats]:
        values, jacobian = self.linearised(point, draws)
        return values, jacobian.dense()

    def jacobian(self, point: Point, draws: int) -> Floats:
        return self.both(point, draws)[1]


def _rows(nodes: Sequence[Node]) -> Rows:
    if len(walk(nodes)) >= FEWEST_LEVELLED:
        return by_levels(nodes)
    run = evaluator(nodes)
    return lambda point, shape: _stacked(run(point), *shape)


def _stacked(rows: Sequence[Any], *shape: int) -> Floats:
    result = np.empty((len(rows), *shape))
    for i, row in enumerate(rows):
        result[i] = row
    return result
