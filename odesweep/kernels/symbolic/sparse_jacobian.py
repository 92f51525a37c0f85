"""The entries of a Jacobian that are not zero, as graphs.

A total population or a force of infection reads many states and is read by many rates, so it would fill the matrix.
Each such node becomes one more unknown instead, with an equation of its own: a border on a matrix that stays sparse.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from odesweep.kernels.symbolic.derivatives import chain_rule, fading_nodes
from odesweep.kernels.symbolic.graph import JUMPS, ONE, ZERO, Node, walk

# A node joins the border if that saves more entries than this. Its readers are counted up to the second number.
WORTH_A_ROW, MOST_READERS = 12, 16

Row = dict[int, Node]  # by column


class SparseJacobian(NamedTuple):
    """A row for each root and then each node of the border. The columns are the variables, and then those nodes."""

    rows: list[Row]
    border: list[Node]


def sparse_jacobian(roots: Sequence[Node], variables: Sequence[Node], bordered: bool = True) -> SparseJacobian:
    slopes: dict[Node, Row] = {leaf: {j: ONE} for j, leaf in enumerate(variables)}
    live, order = set(slopes), []
    for node in walk(roots, slopes):
        if node.op not in JUMPS and not live.isdisjoint(node.args):
            live.add(node)
            order.append(node)
    uses = Counter([*roots, *(arg for node in order for arg in node.args)])
    readers, fading = _readers(roots, order) if bordered else {}, fading_nodes(roots)
    border, lower = list[Node](), list[Row]()
    for node in order:
        parts, first = [slopes.get(arg, {}) for arg in node.args], node.args[0]
        if node.op in ("add", "sub"):  # a sum of thousands must not be copied for each term
            row = parts[0] if uses[first] == 1 else dict(parts[0])
            columns = parts[1]
        else:
            row, columns = {}, {j: each for part in parts for j, each in part.items()}
        for j in columns:
            row[j] = chain_rule(node, [part.get(j, ZERO) for part in parts], node in fading)
        if bordered and uses[node] > 1 and (len(row) - 1) * (len(readers[node]) - 1) > WORTH_A_ROW:
            lower.append(row)
            row = {len(variables) + len(border): ONE}
            border.append(node)
        slopes[node] = row
    rows = [slopes.get(root, {}) for root in roots] + lower
    return SparseJacobian([{j: entry for j, entry in row.items() if entry is not ZERO} for row in rows], border)


def _readers(roots: Sequence[Node], order: list[Node]) -> dict[Node, frozenset[int]]:
    """Some of the roots that depend on each node, or all if they are few."""
    found: dict[Node, frozenset[int]] = {}

    def add(node: Node, more: frozenset[int]) -> None:
        if (own := found.setdefault(node, more)) is not more and len(own) < MOST_READERS:
            found[node] = own | more

    for i, root in enumerate(roots):
        add(root, frozenset([i]))
    for node in reversed(order):
        for arg in node.args:
            add(arg, found.setdefault(node, frozenset()))
    return found
