"""The functions that formulas may call, in terms of the graph's few operations."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import NamedTuple

from odesweep.kernels.symbolic.graph import ONE, Node, apply


class Function(NamedTuple):
    usage: str
    build: Callable[..., Node]
    names: Mapping[str, Node] | None = None  # if its last argument is a name from these, and no formula


class Misuse(Exception):
    """Raised by a function's `build`, with the fault and the remedy."""


def _cosh(x: Node) -> Node:
    return (apply("exp", x) + apply("exp", -x)) * 0.5


def _over_leg(x: Node) -> Node:
    return x / apply("sqrt", (ONE - x) * (ONE + x))


# These forms keep their digits near 0 and near 1, where the usual ones with exp and log cancel.
_COMPOSED: dict[str, Callable[[Node], Node]] = {
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "asin": lambda x: apply("atan", _over_leg(x)),
    "acos": lambda x: apply("atan", apply("sqrt", (ONE - x) / (ONE + x))) * 2,
    "sinh": lambda x: apply("tanh", x) * _cosh(x),
    "cosh": _cosh,
    "acosh": lambda x: apply("asinh", apply("sqrt", x - 1) * apply("sqrt", x + 1)),
    "atanh": lambda x: apply("asinh", _over_leg(x)),
    "ceil": lambda x: -apply("floor", -x),
}
_PLAIN = "exp", "log", "sqrt", "sin", "cos", "tanh", "atan", "asinh", "abs", "floor", "factorial"

FUNCTIONS = {
    **{op: Function("x", partial(apply, op)) for op in _PLAIN},
    **{name: Function("x", build) for name, build in _COMPOSED.items()},
    "min": Function("a, b, ...", lambda *args: reduce(partial(apply, "min"), args)),
    "max": Function("a, b, ...", lambda *args: reduce(partial(apply, "max"), args)),
    "mod": Function("a, b", lambda a, b: a - b * apply("floor", a / b)),
    "where": Function("condition, a, b", partial(apply, "where")),
}
