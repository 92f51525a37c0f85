"""Passes over the graph, on random expressions. Nothing here compiles."""

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.graph import ONE, TIME, ZERO, apply, evaluate, parameter, state, walk
from odesweep.kernels.symbolic.hoisting import constants, regroup, reorder_sums
from odesweep.kernels.symbolic.switches import LATER, switch_tests

A, B, X, Y = parameter("a"), parameter("b"), state("x"), state("y")
POINT = {A: 0.7, B: 1.9, X: 1.3, Y: 0.45, TIME: 2.3}


def expressions(leaves, unary, binary):
    def grow(children):
        forms = [st.tuples(st.sampled_from(ops), *[children] * n) for n, ops in [(1, unary), (2, binary)]]
        return st.one_of(forms).map(lambda form: apply(*form))

    return st.recursive(st.sampled_from(leaves), grow, max_leaves=10)


def value(node, **changes):
    return evaluate([node], POINT | {state(name): x for name, x in changes.items()})[0]


def test_equal_expressions_are_one_node():
    assert A * X + 1 is A * X + 1
    assert X * 0 is ZERO
    assert apply("pow", X, 0) is ONE


@pytest.mark.parametrize("exponent", [-3, -1, 0.5, 1, 2, 5, 16, 17, 2.5])
def test_powers(exponent):
    assert value(apply("pow", X, exponent)) == pytest.approx(1.3**exponent, rel=1e-14)


def test_a_deep_graph_needs_no_recursion():
    total = sum((parameter(f"p{i}") * X for i in range(5000)), ZERO)
    leaves = {parameter(f"p{i}"): float(i) for i in range(5000)} | {X: 2.0}
    assert evaluate(reorder_sums(regroup([total])), leaves) == [4999 * 5000]


@given(expressions([A, B, X, Y, TIME], ["neg", "sin"], ["add", "sub", "mul", "div", "add", "mul"]))
def test_rewriting_keeps_the_value(node):
    assume(all(1e-6 < abs(value(part)) < 1e6 for part in walk([node])))
    assert value(reorder_sums(regroup([node]))[0]) == pytest.approx(value(node), rel=1e-8)


def test_parameters_leave_the_loop():
    (rate,) = reorder_sums(regroup([A * Y * X / B - A * X - B * X]))
    assert len([node for node in walk([rate]) if node.args and not node.static]) == 4  # x * y, two weights, and a sum
    assert A / B in constants([rate])


def test_what_decides_a_branch_rounds_as_written():
    week = apply("floor", TIME * A / B)
    assert reorder_sums(regroup([week])) == [week]
    assert evaluate(reorder_sums([X - Y + 1e-30]), {X: 1.0, Y: 1.0}) == [1e-30]


SMOOTH = (
    ["neg", "sin", "cos", "tanh", "atan", "asinh", "exp", "log", "sqrt", "abs"],
    ["add", "sub", "mul", "div", "pow", "min", "max"],
)


@given(expressions([A, X, Y], *SMOOTH))
@example(apply("where", apply("lt", X, 2), X * X, Y))
@example(apply("pow", X, X) + apply("sqrt", X) * apply("tanh", X) / apply("log", X) - apply("cos", X))
@example(apply("abs", -X) + apply("min", X * X, A) + apply("max", apply("exp", X), apply("sin", X)))
def test_derivatives_match_differences(node):
    assume(all(1e-3 < abs(value(part)) < 1e3 for part in walk([node])))
    difference = (value(node, x=1.3 + 1e-6) - value(node, x=1.3 - 1e-6)) / 2e-6
    assert value(tangents([node], {X: ONE})[0]) == pytest.approx(difference, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("op", [*SMOOTH[0], *SMOOTH[1], "floor", "where", "eq"])
@given(expressions([A, B, TIME], ["neg", "sin", "cos"], ["add", "sub", "mul"]), st.floats(-8, 8), st.floats(0, 4))
def test_bounds_never_hide_a_switch(op, inner, begin, width):
    first, second = inner + TIME, apply("cos", TIME * B)
    arguments = {"where": (apply("lt", first, 1), second, first), "eq": (apply("floor", first), 1)}
    node = apply(op, *arguments.get(op, (first, second) if op in SMOOTH[1] else (first,)))
    condition = apply("lt", node, A)
    leaves = POINT | {TIME: np.linspace(begin, begin + width, 400)}
    samples, seen = evaluate([node, condition], leaves)
    (may, _) = evaluate(switch_tests([condition]), POINT | {TIME: begin, LATER: begin + width})
    assert may > 0 or len(set(seen[np.isfinite(samples)])) <= 1


def test_bounds_decide_away_from_a_switch():
    tests = switch_tests([apply("lt", apply("abs", TIME - 5), 0.01) * X])
    assert evaluate(tests, {TIME: 0.0, LATER: 4.9}) == [0, 0]
    assert evaluate(tests, {TIME: 0.0, LATER: 9.0})[0] > 0
    assert switch_tests([apply("max", X, TIME)]) == ()
