"""Formulas with free indices. Each is parsed once, and then gives a node for any position of its indices.

A sum visits only the terms that a sparse array leaves, so the work is that of the terms that are not zero.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from odesweep.engine.reading.dimensions import Array, Dimension, Position, everywhere, size_of
from odesweep.engine.reading.functions import Misuse
from odesweep.engine.reading.tokens import Fault, Token
from odesweep.kernels.symbolic.graph import ONE, ZERO, Node, apply, number

Where = dict[str, int]  # the position of each index, from 0


class Unready(Exception):
    """An array's formula needs this element of the same array first."""


class Site(NamedTuple):
    """A token, and whether it is in a branch of `where`: one that is not taken need not be finite."""

    token: Token
    in_branch: bool

    def built(self, build: Callable[..., Node], *args: Node) -> Node:
        try:
            return self.finite(build(*args), *args)
        except Misuse as misuse:
            raise Fault(self.token, *misuse.args) from None

    def applied(self, op: str, left: Node, right: Node) -> Node:
        if op == "neg":
            return -left
        if op == "div" and right is ZERO and not self.in_branch:
            raise Fault(self.token, "a division by zero", "Change the denominator.")
        return self.finite(apply(op, left, right), left, right)

    def finite(self, node: Node, *args: Node) -> Node:
        """Only what is made from a written ∞ may be infinite or undefined."""
        if not (math.isfinite(node.value) or self.in_branch) and all(math.isfinite(arg.value) for arg in args):
            raise Fault(self.token, f"this gives {node.value}", "Change it to something finite.")
        return node


class Term:
    free: frozenset[str] = frozenset()

    def at(self, where: Where) -> Node:
        raise NotImplementedError

    def density(self, index: str) -> float:
        """The share of this index's positions at which the term can be other than zero."""
        return 1.0

    def support(self, index: str, where: Where) -> Collection[int]:
        """Those positions, given the other indices. Asked only where the density is under 1."""
        raise NotImplementedError


Value = Node | Term


class Fixed(Term):
    def __init__(self, node: Node) -> None:
        self.node = node

    def at(self, where: Where) -> Node:
        return self.node


def as_term(value: Value) -> Term:
    return Fixed(value) if isinstance(value, Node) else value


def settled(term: Term) -> Value:
    """Its node, if it has only one."""
    try:
        return term if term.free else term.at({})
    except Unready:
        return term


def _free(terms: Iterable[Term]) -> frozenset[str]:
    return frozenset[str]().union(*(term.free for term in terms))


class Index(Term):
    """In arithmetic an index is its position, counted from 1."""

    def __init__(self, name: str, dimension: Dimension) -> None:
        self.name, self.dimension, self.free = name, dimension, frozenset([name])

    def at(self, where: Where) -> Node:
        return number(where[self.name] + 1)


class Element(Term):
    """Each subscript is a position, an index, or a function that computes a position. Off an end the element is 0."""

    def __init__(
        self,
        array: Array,
        nodes: Mapping[str, Node],
        subscripts: Sequence[int | str | Callable[[Where], int]],
        free: Iterable[str],
    ) -> None:
        self.array, self.nodes, self.subscripts, self.free = array, nodes, subscripts, frozenset(free)

    @staticmethod
    def _position(subscripts: Iterable[int | str | Callable[[Where], int]], where: Where) -> Position:
        return tuple([where[x] if isinstance(x, str) else x if isinstance(x, int) else x(where) for x in subscripts])

    def at(self, where: Where) -> Node:
        if (name := self.array.elements.get(self._position(self.subscripts, where))) is None:
            return ZERO
        if (node := self.nodes.get(name)) is None:
            raise Unready(name)
        return node

    def density(self, index: str) -> float:
        if self.subscripts.count(index) != 1 or any(map(callable, self.subscripts)):
            return 1.0
        return len(self.array.elements) / math.prod(self.array.shape)

    def support(self, index: str, where: Where) -> Collection[int]:
        others = self._position((x for x in self.subscripts if x != index), where)
        return self.array.lines(self.subscripts.index(index)).get(others, ())


class Call(Term):
    def __init__(self, site: Site, build: Callable[..., Node], args: Iterable[Value]) -> None:
        self.site, self.build, self.args = site, build, list(map(as_term, args))
        self.free = _free(self.args)

    def at(self, where: Where) -> Node:
        return self.site.built(self.build, *[arg.at(where) for arg in self.args])


class Choice(Call):
    """A `where`. If the indices decide it, the other branch is never built."""

    def at(self, where: Where) -> Node:
        condition, yes, no = self.args
        if (test := condition.at(where)).op == "number":
            return (yes if test.value else no).at(where)
        return self.site.built(self.build, test, yes.at(where), no.at(where))

    def density(self, index: str) -> float:
        return min(1.0, sum(0 if _is_zero(x) else x.density(index) for x in self.args[1:]))

    def support(self, index: str, where: Where) -> Collection[int]:
        return sorted({i for x in self.args[1:] if not _is_zero(x) for i in x.support(index, where)})


def _is_zero(term: Term) -> bool:
    return isinstance(term, Fixed) and term.node is ZERO


class Part(NamedTuple):
    op: str
    term: Term
    site: Site


class Chain(Term):
    """Operations from left to right. It is flat, since a formula may have thousands."""

    def __init__(self, parts: Sequence[Part], free: frozenset[str] | None = None) -> None:
        self.parts, self.free = parts, _free(part.term for part in parts) if free is None else free


class Sum(Chain):
    def at(self, where: Where) -> Node:
        total = ZERO
        for op, term, site in self.parts:
            total = site.applied(op, total, term.at(where))
        return total

    def density(self, index: str) -> float:
        return min(1.0, sum(part.term.density(index) for part in self.parts))

    def support(self, index: str, where: Where) -> Collection[int]:
        return sorted({i for part in self.parts for i in part.term.support(index, where)})


class Product(Chain):
    """A factor of zero spares the others: (age > 1) / N[age - 1] is 0 in the first group."""

    def at(self, where: Where) -> Node:
        nodes, fault = [], None
        for op, term, _ in self.parts:
            try:
                nodes.append(node := term.at(where))
            except Fault as error:
                fault = fault or error
            else:
                if node is ZERO and op == "mul":
                    return ZERO
        if fault:
            raise fault
        product = ONE
        for (op, _, site), node in zip(self.parts, nodes, strict=True):
            product = node if product is ONE and op == "mul" else site.applied(op, product, node)
        return product

    def density(self, index: str) -> float:
        return min((part.term.density(index) for part in self.parts if part.op == "mul"), default=1.0)

    def support(self, index: str, where: Where) -> Collection[int]:
        sparsest = min((part.term for part in self.parts if part.op == "mul"), key=lambda x: x.density(index))
        return sparsest.support(index, where)


def chained(site: Site, op: str, left: Value, right: Value) -> Term:
    kind, first = (Sum, "add") if op in ("add", "sub") else (Product, "mul")
    left, right = as_term(left), as_term(right)
    parts = left.parts if isinstance(left, kind) else [Part(first, left, site)]
    return kind([*parts, Part(op, right, site)], left.free | right.free)


class Remembered(Term):
    """Built once for each position of its own indices, however many others there are around it."""

    def __init__(self, term: Term) -> None:
        self.term, self.free, self.nodes = term, term.free, dict[Position, Node]()

    def at(self, where: Where) -> Node:
        if (key := tuple([where[index] for index in self.free])) not in self.nodes:
            self.nodes[key] = self.term.at(where)
        return self.nodes[key]

    def density(self, index: str) -> float:
        return self.term.density(index)

    def support(self, index: str, where: Where) -> Collection[int]:
        return self.term.support(index, where)


NEUTRAL = {"add": ZERO, "min": number(math.inf), "max": number(-math.inf)}


class Reduction(Term):
    """The sum, least or greatest over one index, of the terms for which the condition holds."""

    def __init__(self, op: str, index: Index, body: Term, condition: Term | None) -> None:
        self.op, self.index, self.body, self.condition = op, index, body, condition
        self.free = _free([body, condition or body]) - index.free
        self.share = body.density(index.name) if op == "add" else 1.0

    def at(self, where: Where) -> Node:
        where, name, neutral, terms = dict(where), self.index.name, NEUTRAL[self.op], []
        for i in self.body.support(name, where) if self.share < 1 else range(len(self.index.dimension)):
            where[name] = i
            if (test := self.condition.at(where) if self.condition else ONE) is ONE:
                terms.append(self.body.at(where))
            elif test is not ZERO:
                terms.append(apply("where", test, self.body.at(where), neutral))
        terms = [term for term in terms if term is not neutral]
        return reduce(lambda a, b: apply(self.op, a, b), terms) if terms else neutral


def reduced(
    site: Site, op: str, index: Index, body: Term, condition: Term | None, check: Callable[[Reduction], None]
) -> Term:
    """In a sum, factors without the index go outside, and those with it alone are shared between the sums.

    So C[age, b] * I[b] / N[b] is a matrix times one vector, in whichever order it is written.
    """

    def over(term: Term) -> Term:
        check(reduction := Reduction(op, index, term, condition))
        return Remembered(reduction)

    if op == "add" and isinstance(body, Sum) and all(isinstance(part.term, Product) for part in body.parts):
        return Sum([x._replace(term=reduced(site, op, index, x.term, condition, check)) for x in body.parts])
    if op != "add" or not isinstance(body, Product):
        return over(body)
    signs = [part for part in body.parts if part.op == "neg"]
    outside = [part for part in body.parts if index.name not in part.term.free and part.op != "neg"]
    alone = [part for part in body.parts if part.term.free == index.free]
    mixed = [part for part in body.parts if part.term.free > index.free]
    inside = Product([*mixed, Part("mul", Remembered(Product(alone)), site)] if mixed else alone)
    return Product([*outside, Part("mul", over(inside), site), *signs])


def nonzero(term: Term, indices: Mapping[str, Dimension]) -> tuple[float, Iterator[Position]]:
    """About how many positions of the indices can give a value other than zero, and those positions."""
    *first, last = indices
    if (share := term.density(last)) == 1:
        return size_of(indices.values()), everywhere(indices.values())
    lines = everywhere(indices[name] for name in first)
    found = ((*at, i) for at in lines for i in term.support(last, dict(zip(first, at, strict=True))))
    return max(share * size_of(indices.values()), size_of(indices[name] for name in first)), found
