"""Evaluates a large graph with one NumPy call for all operations of a kind that do not wait for each other."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from odesweep.kernels.arrays import Floats
from odesweep.kernels.symbolic.graph import OPERATIONS, Node, walk

# The most values that are held at a time.
MOST_VALUES = 2**21


def by_levels(roots: Sequence[Node]) -> Callable[[Mapping[Node, Any], tuple[int, ...]], Floats]:
    """A function that gives a row for each root, from a value for each leaf that broadcasts to the shape."""
    order, depth, groups = walk(roots), dict[Node, int](), dict[tuple[int, str, Any], list[Node]]()
    for node in order:
        depth[node] = 1 + max([depth[arg] for arg in node.args], default=-1)
        if node.args:
            groups.setdefault((depth[node], node.op, node.op == "entry" and node.args[0]), []).append(node)
    numbers = [node for node in order if node.op == "number"]
    leaves = [node for node in order if not node.args and node.op not in ("number", "table")]
    kinds = sorted(groups, key=lambda kind: kind[0])
    rows = {node: i for i, node in enumerate([*numbers, *leaves, *(x for kind in kinds for x in groups[kind])])}
    steps = [
        (
            OPERATIONS[kind[1]],
            slice(rows[groups[kind][0]], rows[groups[kind][-1]] + 1),
            [kind[2].data] if kind[2] else [],
            np.array([[rows[arg] for arg in node.args if arg.op != "table"] for node in groups[kind]]).T,
        )
        for kind in kinds
    ]
    wanted, size = np.array([rows[root] for root in roots], np.intp), max(1, MOST_VALUES // max(len(rows), 1))
    constants = np.array([node.value for node in numbers])[:, None]

    def run(point: Mapping[Node, Any], shape: tuple[int, ...]) -> Floats:
        given, result = np.empty((len(leaves), *shape)), np.empty((len(roots), *shape))
        for i, leaf in enumerate(leaves):
            given[i] = point[leaf]
        count = int(np.prod(shape))
        for part in (slice(first, min(first + size, count)) for first in range(0, count, size)):
            table = np.empty((len(rows), part.stop - part.start))
            table[: len(numbers)] = constants
            table[len(numbers) : len(numbers) + len(leaves)] = given.reshape(len(leaves), count)[:, part]
            with np.errstate(all="ignore"):
                for operation, target, data, args in steps:
                    table[target] = operation(*data, *table[args])
            result.reshape(len(roots), count)[:, part] = table[wanted]
        return result

    return run
