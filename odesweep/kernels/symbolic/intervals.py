"""Interval arithmetic on the graph: bounds on an expression, as graphs, from bounds on what it reads."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

from odesweep.kernels.symbolic.graph import ONE, Node, apply, number, state, walk

LATER = state("later time")  # where the stretch of time ends

Bounds = tuple[Node, Node]


def bounded(roots: Sequence[Node], known: Mapping[Node, Bounds]) -> dict[Node, Bounds]:
    """For the roots, and for all between them and the known nodes."""
    bounds = dict(known)
    for node in walk(roots, known):
        args = [bounds[arg] for arg in node.args]
        if all(low is high for low, high in args):
            bounds[node] = (apply(node.op, *(low for low, _ in args)),) * 2 if args else (node, node)
        elif node.op == "mul" and node.args[0] is node.args[1]:
            low, high = _bounds("abs", args[:1])
            bounds[node] = low * low, high * high
        else:
            bounds[node] = _bounds(node.op, args)
    return bounds


def hull(*values: Node) -> Bounds:
    distinct = list(dict.fromkeys(values))
    return (reduce(lambda a, b: apply("min", a, b), distinct), reduce(lambda a, b: apply("max", a, b), distinct))


def _unless(condition: Node, bounds: Bounds) -> Bounds:
    return apply("where", condition, -math.inf, bounds[0]), apply("where", condition, math.inf, bounds[1])


def _wave(op: str, low: Node, high: Node) -> Bounds:
    def passes(phase: float) -> Node:
        return apply("ne", *(apply("floor", (end - phase) / math.tau) for end in (low, high)))

    crest = math.pi / 2 if op == "sin" else 0.0
    least, most = hull(apply(op, low), apply(op, high))
    return apply("where", passes(crest + math.pi), -1, least), apply("where", passes(crest), 1, most)


def _bounds(op: str, args: list[Bounds]) -> Bounds:
    (a_low, a_high), (b_low, b_high) = args[0], args[-1]

    def corners() -> Bounds:
        return hull(*(apply(op, a, b) for a in args[0] for b in args[1]))

    match op:
        case "add" | "min" | "max":
            return apply(op, a_low, b_low), apply(op, a_high, b_high)
        case "sub":
            return a_low - b_high, a_high - b_low
        case "neg":
            return -a_high, -a_low
        case "mul" | "fading":
            return corners()
        case "div":
            return _unless(apply("le", b_low, 0) * apply("le", 0, b_high), corners())
        case "pow":
            return _unless(apply("lt", a_low, 0) * apply("le", 0, a_high), corners())
        case "exp" | "expm1" | "softplus" | "tanh" | "atan" | "asinh" | "floor" | "factorial":
            return apply(op, a_low), apply(op, a_high)
        case "log" | "sqrt":
            return apply(op, apply("max", a_low, 0)), apply(op, apply("max", a_high, 0))
        case "log1p":
            return apply(op, apply("max", a_low, -1)), apply(op, apply("max", a_high, -1))
        case "sin" | "cos":
            return _wave(op, a_low, a_high)
        case "abs":
            return hull(a_low, -a_high, number(0))[1], apply("max", -a_low, a_high)
        case "lt" | "le":
            return apply(op, a_high, b_low), apply(op, a_low, b_high)
        case "eq" | "ne":
            surely = apply("le", a_high, b_low) * apply("le", b_high, a_low)
            maybe = apply("le", a_low, b_high) * apply("le", b_low, a_high)
            return (surely, maybe) if op == "eq" else (ONE - maybe, ONE - surely)
        case "where":
            either = hull(*args[1], *args[2])
            low, high = (
                apply("where", a_low, args[1][end], apply("where", a_high, either[end], args[2][end])) for end in (0, 1)
            )
            return low, high
    raise ValueError(f"no bounds for {op}")
