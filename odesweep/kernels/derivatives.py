"""Derivatives of the expression graph, as graphs."""

from collections.abc import Mapping, Sequence

from odesweep.kernels.graph import JUMPS, ONE, ZERO, Node, apply, walk


def tangents(roots: Sequence[Node], seeds: Mapping[Node, Node]) -> list[Node]:
    """Forward mode: how fast each root changes when each seeded leaf changes at its given rate."""
    rate = dict(seeds)
    for node in walk(roots, seeds):
        rates = [rate[arg] for arg in node.args]
        still = node.op in JUMPS or all(each is ZERO for each in rates)
        rate[node] = ZERO if still else _chain_rule(node, rates)
    return [rate[root] for root in roots]


def _chain_rule(node: Node, rates: list[Node]) -> Node:
    a, b = node.args[0], node.args[-1]
    da, db = rates[0], rates[-1]
    match node.op:
        case "add" | "sub" | "neg":
            return apply(node.op, *rates)
        case "mul":
            return da * b + a * db
        case "div":
            return (da - node * db) / b
        case "pow":
            slope = b * apply("pow", a, b - 1) * da + node * apply("log", a) * db
            return apply("where", apply("eq", a, 0), apply("eq", b, 1) * da, slope)
        case "exp":
            return node * da
        case "log":
            return da / a
        case "sqrt":
            # At zero the slope is infinite, or 0 / 0 for a clipped argument. Zero serves both, as for a power.
            return apply("where", apply("eq", a, 0), ZERO, da / (node * 2))
        case "sin":
            return apply("cos", a) * da
        case "cos":
            return -(apply("sin", a) * da)
        case "tanh":
            return (ONE - node * node) * da
        case "abs":
            return apply("where", apply("lt", a, 0), -da, da)
        case "min":
            return apply("where", apply("lt", a, b), da, db)
        case "max":
            return apply("where", apply("lt", b, a), da, db)
        case "where":
            return apply("where", a, rates[1], db)
    raise ValueError(f"no derivative of {node.op}")
