"""Moves work that depends on parameters alone out of the time loop."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from odesweep.kernels.symbolic.graph import JUMPS, LITERALS, ONE, ZERO, Node, apply, changing, find, walk, with_args

# One ulp in the argument of these can flip a branch or leave the domain: floor(t / 7), sqrt(1 - x / K).
_TOUCHY = JUMPS | {"sqrt", "log", "log1p", "pow"}
_MINUS_ONE = -ONE


def exact_nodes(roots: Iterable[Node]) -> set[Node]:
    """The nodes that must round as written: no regrouping and no fused multiply-add."""
    return set(walk(arg for node in find(roots, _TOUCHY) for arg in node.args))


class _Product(NamedTuple):
    fixed: Node
    moving: Node
    worth: int  # of regrouping: 2 for each fixed factor, 1 for each fixed divisor


def regroup(roots: Sequence[Node]) -> list[Node]:
    """Gather the parameters of each product: beta * S * I / N becomes (beta / N) * (S * I)."""
    order = walk(roots)
    uses = Counter([*roots, *(arg for node in order for arg in node.args)])
    exact, last = exact_nodes(roots), {root for root in roots if uses[root] == 1}
    new: dict[Node, Node] = {}
    products: dict[Node, _Product] = {}

    def factors(node: Node) -> _Product:
        if node.static:
            return _Product(node, ONE, 2)
        # A shared product is computed anyway, so opening it up would only add work.
        return products[node] if node in products and uses[node] == 1 else _Product(ONE, new[node], 0)

    for node in order:
        if node.static or not node.args or node in exact:
            new[node] = node
            continue
        new[node] = with_args(node, new)
        if node.op in ("mul", "div"):
            a, b = map(factors, node.args)
            product = products[node] = _Product(
                a.fixed if b.fixed is ONE else apply(node.op, a.fixed, b.fixed),
                a.moving if b.moving is ONE else apply(node.op, a.moving, b.moving),
                a.worth + (min(b.worth, 1) if node.op == "div" else b.worth),
            )
            # A lone x / K stays a division, which is exactly 1 at x = K, unless nothing is taken from it.
            if product.worth > 1 or (product.worth and node in last):
                new[node] = product.fixed * product.moving
        elif node.op == "neg":
            a = factors(node.args[0])
            products[node] = a._replace(fixed=-a.fixed)
    return [new[root] for root in roots]


def reorder_sums(roots: Sequence[Node]) -> list[Node]:
    """Shorten the wait for each sum: like terms are collected, and slow terms are added last."""
    order = walk(roots)
    uses = Counter([*roots, *(arg for node in order for arg in node.args)])
    exact = exact_nodes(roots)
    sums = {node for node in order if node.op in ("add", "sub") and not node.static and node not in exact}
    inner = {node.args[0] for node in sums if node.args[0] in sums and uses[node.args[0]] == 1}
    new: dict[Node, Node] = {}
    for node in order:
        if node in inner:
            continue
        if node not in sums:
            new[node] = with_args(node, new)
            continue
        terms, rest = [], node
        while rest is node or rest in inner:
            terms.append((rest.op, new[rest.args[1]]))
            rest = rest.args[0]
        new[node] = _sum([("add", new[rest]), *reversed(terms)])
    return [new[root] for root in roots]


def _sum(terms: list[tuple[str, Node]]) -> Node:
    products = [term.op == "mul" for _, term in terms]
    if any(op == "sub" for op, _ in terms) and any(not (term.args or term.static) for _, term in terms):
        # In x - y + tiny the difference may be exact, and another order would lose the tiny.
        return reduce(lambda total, term: apply(term[0], total, term[1]), terms, ZERO)
    if not any(products) and all(op == "add" for op, _ in terms):
        level = sorted((term for _, term in terms), key=lambda term: term.depth)
        while len(level) > 1:
            level = [sum(level[i : i + 2], ZERO) for i in range(0, len(level), 2)]
        return level[0]
    weights: dict[Node, Node] = {}
    for op, term in terms:
        weight, moving = term.args[:: -1 if term.args[1].static else 1] if term.op == "mul" else (term, term)
        if not weight.static or term.static:
            weight, moving = (term, ONE) if term.static else (ONE, term)
        if moving in weights or (op == "sub" and weight is not ONE):
            weights[moving] = apply(op, weights.get(moving, ZERO), weight)
        else:
            weights[moving] = weight if op == "add" else _MINUS_ONE
    total = ZERO
    for moving in sorted(weights, key=lambda node: node.depth):
        total = total - moving if weights[moving] is _MINUS_ONE else total + weights[moving] * moving
    return total


def constants(roots: Sequence[Node]) -> tuple[Node, ...]:
    """The largest parts of the roots that depend on parameters alone."""
    used = [*roots, *(arg for node in changing(roots) for arg in node.args)]
    return tuple(node for node in dict.fromkeys(used) if node.static and node.op not in LITERALS)
