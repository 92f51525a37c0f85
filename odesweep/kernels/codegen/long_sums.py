"""Finds the sums that are rows of a matrix, and cuts the other long ones into pieces that loops can share."""

from collections import Counter
from collections.abc import Container, Sequence
from functools import reduce
from typing import NamedTuple

from odesweep.kernels.symbolic.graph import ONE, ZERO, Node, apply

SHORTEST_ROW, FEWEST_ROWS, FEWEST_TERMS = 6, 5, 64
# Each matrix with weights of its own costs code. Beyond so many, their rows are sums like any other.
MOST_MATRICES = 12
# The terms in a piece. Pieces do not wait for each other, and come in few shapes.
PIECE = 8

Terms = list[tuple[str, Node]]  # each is added or subtracted
Weights = tuple[tuple[Node, ...], ...]  # static, by row and column


class Matrix(NamedTuple):
    weights: Weights
    rows: list[Node]  # each has the operation "row", and the vector for its one argument


class SplitSums:
    """`results` are the same values, in terms of `pieces` and of the rows of `matrices`, which are by their vector.

    `order` has the operations under the results that were given, and `new` the new form of those that changed.
    """

    def __init__(self, results: Sequence[Node], order: list[Node], exact: Container[Node], matrices: bool) -> None:
        self.pieces, self.new, self.matrices = set[Node](), dict[Node, Node](), dict[Node, Matrix]()
        long, inside = _long_sums(results, order, exact)
        found = _matrices(long) if matrices else {}
        homes = {node: values for values, rows in found.items() for node in rows}
        vectors: dict[tuple[Node, ...], Node] = {}
        for node in order if homes or any(len(terms) > PIECE for terms in long.values()) else ():
            if values := homes.get(node):
                if values not in vectors:
                    vectors[values] = Node("vector", tuple(self.new.get(value, value) for value in values))
                    self.matrices[vectors[values]] = Matrix(tuple(found[values].values()), [])
                self.matrices[vectors[values]].rows.append(row := Node("row", (vectors[values],)))
                self.new[node] = self._sum([("add", row), *_without(long[node], values)])
            elif node in long:
                self.new[node] = self._sum(long[node])
            elif node not in inside and not self.new.keys().isdisjoint(node.args):
                self.new[node] = apply(node.op, *(self.new.get(arg, arg) for arg in node.args))
        self.results = [self.new.get(root, root) for root in results]

    def _sum(self, terms: Terms) -> Node:
        terms = [(op, self.new.get(term, term)) for op, term in terms]
        # In x - y + tiny the difference may be exact, so a sum that subtracts keeps its order.
        while len(terms) > PIECE and all(op == "add" for op, _ in terms):
            terms = [("add", _chain(terms[i : i + PIECE])) for i in range(0, len(terms), PIECE)]
            self.pieces.update(term for _, term in terms)
            if len(terms) <= PIECE:
                self.pieces.add(_chain(terms))
        return _chain(terms)


def _chain(terms: Terms) -> Node:
    return reduce(lambda total, term: apply(term[0], total, term[1]), terms, ZERO)


def _long_sums(
    results: Sequence[Node], order: list[Node], exact: Container[Node]
) -> tuple[dict[Node, Terms], set[Node]]:
    """The terms of each, and the partial sums on the way to them."""
    sums = dict.fromkeys(node for node in order if node.op in ("add", "sub") and node not in exact)
    uses = Counter([*results, *(arg for node in order for arg in node.args if arg in sums)])
    inner = {node.args[0] for node in sums if uses.get(node.args[0]) == 1 and node.args[0] in sums}
    long, inside = dict[Node, Terms](), set[Node]()
    for node in (node for node in sums if node not in inner):
        chain = [node]
        while chain[-1].args[0] in inner:
            chain.append(chain[-1].args[0])
        if len(chain) + 1 >= SHORTEST_ROW:
            long[node] = [("add", chain[-1].args[0]), *((each.op, each.args[1]) for each in reversed(chain))]
            inside.update(chain)
    return long, inside


def _weighted(term: Node) -> tuple[Node, Node]:
    """A value that changes, and its weight."""
    if term.op == "mul" and term.args[0].static != term.args[1].static:
        return term.args[term.args[0].static], term.args[term.args[1].static]
    return term, ONE


def _without(terms: Terms, values: tuple[Node, ...]) -> Terms:
    taken = set(values) if len(values) < len(terms) else None
    return [(op, term) for op, term in terms if op == "sub" or _weighted(term)[0] not in taken] if taken else []


def _matrices(long: dict[Node, Terms]) -> dict[tuple[Node, ...], dict[Node, tuple[Node, ...]]]:
    """For each vector, the sums that weigh all of its values, with their weights."""
    pairs = {node: [_weighted(x) for op, x in terms if op == "add" and not x.static] for node, terms in long.items()}
    sharing = Counter(value for row in pairs.values() for value, _ in row)
    found: dict[tuple[Node, ...], dict[Node, tuple[Node, ...]]] = {}
    for node, row in pairs.items():
        shared = [pair for pair in row if sharing[pair[0]] >= FEWEST_ROWS]
        if len(shared) == len(weights := dict(shared)) >= SHORTEST_ROW:
            found.setdefault(tuple(weights), {})[node] = tuple(weights.values())
    found = {
        values: rows
        for values, rows in found.items()
        if len(rows) >= FEWEST_ROWS
        and len(rows) * len(values) >= FEWEST_TERMS
        and len({not value.args for value in values}) == 1  # so they are all in one array
    }
    terms = Counter[Weights]()
    for values, rows in found.items():
        terms[tuple(rows.values())] += len(rows) * len(values)
    largest = dict(terms.most_common(MOST_MATRICES))
    return {values: rows for values, rows in found.items() if tuple(rows.values()) in largest}
