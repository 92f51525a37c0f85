"""Derivatives of the expression graph, as graphs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from odesweep.kernels.symbolic.graph import JUMPS, ONE, ZERO, Node, apply, leading_to, walk

# These can be infinite or undefined at finite arguments, and so can their slopes.
_RISKY = {"div", "log", "sqrt", "pow", "exp", "expm1", "log1p"}
_OVERFLOWING = {"exp", "expm1", "pow"}
# These level off, however fast their argument runs to infinity.
_LEVELLING = {"exp", "expm1", "tanh", "atan", "softplus"}
_CHOICES = {"where", "min", "max"}


def tangents(roots: Sequence[Node], seeds: Mapping[Node, Node]) -> list[Node]:
    """Forward mode: how fast each root changes when each seeded leaf changes at its given rate."""
    rate, fading = dict(seeds), fading_nodes(roots)
    for node in walk(roots, seeds):
        rates = [rate[arg] for arg in node.args]
        still = node.op in JUMPS or all(each is ZERO for each in rates)
        rate[node] = ZERO if still else chain_rule(node, rates, node in fading)
        if not still and node.static and node.op in _RISKY:
            rate[node] = _unless_zero(sum((apply("abs", each) for each in rates), ZERO), rate[node])
    return [rate[root] for root in roots]


def cotangents(roots: Sequence[Node], weights: Sequence[Node], targets: Sequence[Node]) -> list[Node]:
    """Reverse mode: the slope of the weighted sum of the roots by each target, with the other targets held still."""
    live, risky, optional = set(targets), set(leading_to(roots, _RISKY)), set[Node]()
    order = walk(roots, set(targets))
    for node in order:
        if node.op not in JUMPS and not live.isdisjoint(node.args):
            live.add(node)
    total: dict[Node, Node] = defaultdict(lambda: ZERO)
    for root, weight in zip(roots, weights, strict=True):
        total[root] += weight
    fading = fading_nodes(roots)
    for node in reversed(order):
        if node in optional or node.op in _CHOICES:
            optional.update(node.args)
        elif node in fading:
            optional.update(node.args[-1:])
        for i, arg in enumerate(node.args if node in live and total[node] is not ZERO else ()):
            if arg in live and (i or node.op != "where"):
                part = _pull(node, i, total[node])
                # A branch that is not taken may be NaN, and must count for nothing.
                unsafe = node in risky and (node in optional or node.static) and node.op in _RISKY | {"mul", "fading"}
                total[arg] += _unless_zero(total[node], part) if unsafe else part
    return [total[target] for target in targets]


def fading_nodes(roots: Sequence[Node]) -> set[Node]:
    """The nodes that can be finite and level where their last argument is infinite, as in a steep logistic."""
    overflowing, risky, found = set[Node](), set[Node](), set[Node]()
    for node in leading_to(roots, _RISKY) if leading_to(roots, _OVERFLOWING | _LEVELLING) else ():
        last = node.args[-1] if node.args else None
        if (node.op == "div" and last in overflowing) or (node.op in _LEVELLING and last in risky):
            found.add(node)
        if node.op in _OVERFLOWING or not overflowing.isdisjoint(node.args):
            overflowing.add(node)
        # Dividing by a constant is harmless, and common in the argument of a bell.
        if (node.op in _RISKY and not (node.op == "div" and node.args[1].static)) or not risky.isdisjoint(node.args):
            risky.add(node)
    return found


def _pull(node: Node, index: int, weight: Node) -> Node:
    if node.op == "div" and node.args[0] is ONE:
        return -(weight * (node * node))
    if node.op == "div":  # the two arguments share one division
        return -(weight / node.args[1] * node) if index else weight / node.args[1]
    if node.op == "pow" and index and not node.static:
        return _unless_zero(node.args[0], apply("fading", node, apply("log", node.args[0])) * weight)
    return chain_rule(node, [weight if i == index else ZERO for i in range(len(node.args))])


def _unless_zero(factor: Node, product: Node) -> Node:
    return apply("where", apply("eq", factor, 0), ZERO, product)


def chain_rule(node: Node, rates: list[Node], fading: bool = False) -> Node:
    a, b = node.args[0], node.args[-1]
    da, db = rates[0], rates[-1]
    times = "fading" if fading else "mul"
    match node.op:
        case "add" | "sub" | "neg":
            return apply(node.op, *rates)
        case "mul":
            return da * b + a * db
        case "fading":
            return apply("fading", da, b) + apply("fading", a, db)
        case "div":
            return da / b - apply("fading", node, db / b) if fading and db is not ZERO else (da - node * db) / b
        case "pow":
            by_base, by_exponent = (
                b * (apply("pow", a, b - 1) if node.static else node / a) * da,
                _unless_zero(db, apply("fading", node, apply("log", a)) * db),
            )
            if node.static:
                return _unless_zero(da, by_base) + _unless_zero(a, by_exponent)
            return apply("where", apply("eq", a, 0), apply("eq", b, 1) * da, by_base + by_exponent)
        case "exp":
            return apply(times, node, da)
        case "expm1":
            return apply(times, apply("exp", a), da)
        case "log1p":
            return da / (a + 1)
        case "softplus":
            return apply(times, ONE / (apply("exp", -a) + 1), da)
        case "log":
            return da / a
        case "sqrt":
            # At zero the slope is infinite, or 0 / 0 for a clipped argument. Zero serves both, as for a power.
            # A parameter can stay at zero, and its slope is then truly infinite.
            return da / (node * 2) if node.static else _unless_zero(node, da / (node * 2))
        case "sin":
            return apply("cos", a) * da
        case "cos":
            return -(apply("sin", a) * da)
        case "tanh":
            return apply(times, ONE - node * node, da)
        case "atan":
            return apply("fading", ONE / (a * a + 1), da) if fading else da / (a * a + 1)
        case "asinh":
            return da / apply("sqrt", a * a + 1)
        case "abs":
            return apply("where", apply("lt", a, 0), -da, da)
        case "min":
            return apply("where", apply("lt", a, b), da, db)
        case "max" if b.op == "number":  # on a guard such as max(I, 0), the side that I can move to
            return apply("where", apply("lt", a, b), ZERO, da)
        case "max":
            return apply("where", apply("lt", b, a), da, db)
        case "where":
            return apply("where", a, rates[1], db)
    raise ValueError(f"no derivative of {node.op}")
