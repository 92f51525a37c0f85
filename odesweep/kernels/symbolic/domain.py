"""Roots and fractional powers of what the solver's own error can make negative.

A state that rises from zero like t^6 is below zero at some stage of any first step. So within the rates such a
power of a negative number counts as 0, and each step is refused if it ends where that is more than the solver's error.
"""

from collections import defaultdict
from collections.abc import Sequence

from odesweep.kernels.symbolic.graph import ZERO, Node, apply, leading_to


def is_root(node: Node) -> bool:
    return node.op in ("sqrt", "pow") and node.args[0].stateful


def outside(rates: Sequence[Node]) -> tuple[Node, ...]:
    """A node that is not zero where some rate takes a root of a negative number. Nothing if none can."""
    bad = defaultdict[Node, Node](lambda: ZERO)

    def any_of(nodes: Sequence[Node]) -> Node:
        return sum(dict.fromkeys(bad[node] for node in nodes), ZERO)

    for node in leading_to(rates, ("sqrt", "pow")):
        if node.op == "where":
            bad[node] = bad[node.args[0]] + apply("where", node.args[0], *(bad[arg] for arg in node.args[1:]))
        else:
            bad[node] = any_of(node.args)
        if is_root(node):
            negative, exponent = apply("lt", node.args[0], 0), node.args[-1]
            bad[node] += negative if node.op == "sqrt" else negative * apply("ne", exponent, apply("floor", exponent))
    return () if (total := any_of(rates)) is ZERO else (total,)
