"""Loops in the generated code, the sparse factorisation, and the adjoint of the Taylor method."""

import numpy as np
import pytest
from helpers import by_scipy, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, expm_frechet

from odesweep import InputError, Model, gradient, load_model, simulate
from odesweep.kernels.codegen.linear_systems import SHIFT, LinearSystem
from odesweep.kernels.codegen.methods import Method, traits
from odesweep.kernels.codegen.program import build_program, equations_of
from odesweep.kernels.sensitivities.gradient import Gradient
from odesweep.kernels.symbolic import elimination, graph
from odesweep.kernels.symbolic.derivatives import tangents


def ring(count, **more):
    return Model(
        dimensions={"patch": count},
        parameters={"beta": 0.4, "move": 0.05},
        states={"S[patch]": 100, "I[patch]": "1 + mod(patch, 3)"},
        definitions={"new[patch]": "beta * S[patch] * I[patch] / (S[patch] + I[patch] + sum(I) / size(patch))"},
        equations={
            "S": "-new",
            "I[patch]": "new[patch] - 0.1 * I[patch] + move * (I[mod(patch, size(patch)) + 1] - I[patch])",
        },
        **more,
    )


@pytest.mark.parametrize("method", [Method.TAYLOR, Method.ROSENBROCK])
def test_code_does_not_grow_with_the_groups(method):
    def size(count):
        program = build_program(equations_of(ring(count).system.problem(())), method, traits(method, 1e-6))
        return sum(code.size() for name, code in program.codes.items() if name in ("rates", "taylor", "jacobian"))

    assert size(768) < 1.5 * size(96)


def test_a_total_does_not_fill_the_factors():
    assert equations_of(ring(300).system.problem(())).linear_system.plan.entries < 10 * 600


@pytest.mark.slow
@pytest.mark.parametrize("method", ["taylor", "rosenbrock"])
def test_a_ring_too_large_for_a_usual_stack_repeats_a_small_one(method):
    small = by_scipy(ring(3), 30).y[:, -1].reshape(2, 3)
    run = simulate(ring(3000 if method == "taylor" else 300), times=[30], method=method)
    np.testing.assert_allclose(run["I"][0, 0].reshape(-1, 3) / small[1], 1, rtol=1e-5)


@given(st.integers(0, 10**6))
def test_the_bordered_matrix_solves_as_the_whole_jacobian_does(seed):
    random = np.random.default_rng(seed)
    nodes = states = [graph.state(f"x{i}") for i in range(random.integers(2, 15))]
    for _ in range(20):
        a, b, *many = (nodes[i] for i in random.integers(len(nodes), size=9))
        nodes = [*nodes, [a * b, a - b, a / (b * b + 1), graph.apply("sin", a), sum(many, a) * 0.2][random.integers(5)]]
    rates = [sum((nodes[i] for i in random.integers(len(nodes), size=3)), graph.ZERO) for _ in states]
    system, point = (
        LinearSystem(states, rates),
        dict(zip(states, random.random(len(states)), strict=True)) | {SHIFT: 99},
    )
    matrix = np.zeros((len(system.rows),) * 2)
    matrix[tuple(np.transpose(list(system.entries)))] = graph.evaluate(list(system.entries.values()), point)
    whole = np.transpose([graph.evaluate(tangents(rates, {leaf: graph.ONE}), point) for leaf in states])
    inverse = np.linalg.inv(99 * np.eye(len(states)) - whole)
    np.testing.assert_allclose(np.linalg.inv(matrix)[: len(states), : len(states)], inverse, atol=1e-14)


def linear(matrix):
    return Model(
        dimensions={"i": len(matrix)},
        parameters={"A[i, i]": {"value": matrix, "sparse": True}},
        states={"x[i]": "i"},
        equations={"x[i]": "sum(A[i, j] * x[j] for j in i)"},
    )


def exchange(size, share, seed, spread=0.0):
    random = np.random.default_rng(seed)
    flows = (random.random((size, size)) < share) * 10 ** random.uniform(-spread, spread, (size, size)) / (size * share)
    return flows - np.diag(flows.sum(0) + 0.1)


@pytest.mark.slow
def test_a_stiff_system_with_fill_and_a_dense_core_matches_the_matrix_exponential():
    model = linear(matrix := exchange(70, 0.07, 1, spread=4))
    plan = equations_of(model.system.problem(())).linear_system.plan
    assert plan.core and plan.pivots
    exact = expm(3 * matrix) @ np.arange(1, 71)  # it leaves rounding errors in a state that has emptied
    np.testing.assert_allclose(simulate(model, times=[3], method="rosenbrock")["x"][0, 0], exact, rtol=1e-5, atol=1e-15)


def test_factors_that_are_too_large_are_refused(monkeypatch):
    monkeypatch.setattr(elimination, "LARGEST_CORE", 10)
    with pytest.raises(InputError, match="leaves a dense matrix"):
        simulate(linear(exchange(20, 1, 2)), times=[1], method="rosenbrock")


def test_a_step_with_a_pivot_of_nearly_zero_is_taken_again():
    # The first step is a thousandth of the span, and its shift is 1 / (0.21193756319429014 h).
    model = Model(parameters={"a": 1}, states={"x": 1, "y": 1}, equations={"x": "a * (x - y)", "y": "a * (x - y) - y"})
    a = 1 / (0.21193756319429014 * 1e-4) * (1 + 1e-13)
    solved = solve(model, ["final(x)"], 0.1, {"a": a}, method="rosenbrock")
    assert solved.retries[0] > 0
    np.testing.assert_allclose(solved.outputs[0], (expm(0.1 * np.array([[a, -a], [a, -a - 1]])) @ [1, 1])[0], rtol=1e-3)


def test_a_draw_that_turns_stiff_keeps_what_it_has_found():
    """x follows cos(t), ever more tightly from time 4, where an event also changes a parameter."""
    model = Model(
        parameters={"k": 1, "fast": 1e6},
        states={"x": 2, "z": 1},
        equations={"x": "-k * (x - cos(t)) - sin(t)", "z": "-z / k"},
        events={"stiffen": {"at": 4, "set": {"k": "fast"}}},
    )
    outputs = ["peak(x)", "first_time(x < 0)", "at(x, 1)", "final(x)", "final(z)", "fired(stiffen)", "integral(x)"]
    solved = solve(model, outputs, 20, {"fast": [1e6, 1]})
    assert solved.method.tolist() == [Method.ROSENBROCK, Method.TAYLOR]
    exact = [2, 1.7461395304080, np.cos(1) + np.exp(-1), np.cos(20), np.exp(-4 - 16e-6), 1, np.sin(20) + 1 - np.exp(-4)]
    np.testing.assert_allclose(solved.outputs[:, 0], exact, rtol=2e-5)


@pytest.mark.slow
def test_bits_do_not_depend_on_whether_the_lanes_share_their_weights():
    model = linear(matrix := exchange(24, 1, 3))
    alone = simulate(model, times=[2])["x"]
    np.testing.assert_allclose(alone[0, 0], expm(2 * matrix) @ np.arange(1, 25), rtol=1e-6)
    np.testing.assert_array_equal(
        simulate(model, {"A": [matrix, 0.9 * matrix, matrix]}, [2])["x"][[0, 2]], [*alone] * 2
    )


@pytest.fixture
def series_only(monkeypatch):
    for name in "_adjoint", "_forward":
        monkeypatch.setattr(Gradient, name, property(lambda _: pytest.fail("the series did not pass its check")))


@pytest.mark.slow
def test_the_series_adjoint_is_right_where_the_solution_stands_still(series_only):
    model, size = linear(matrix := exchange(45, 1, 4)), 45
    found = gradient(model, "final(x[1])", {"x": np.outer([0, 1], np.arange(1, size + 1))}, end=6)
    np.testing.assert_allclose(found[[f"x[{i + 1}]" for i in range(size)]], [expm(6 * matrix)[0]] * 2, rtol=1e-5)
    slopes = expm_frechet(6 * matrix.T, 6 * np.outer(np.eye(size)[0], np.arange(1, size + 1)))[1]
    np.testing.assert_allclose(found.iloc[1, : size**2], slopes.ravel(), rtol=1e-5)


@pytest.mark.slow
def test_the_series_adjoint_follows_events_and_a_peak(series_only):
    events = {
        "cull": {"at": "20 * beta", "set": {"I": "0.5 * I"}},
        "curb": {"when": "sum(S) < 4000", "set": {"move": 0.3}},
    }
    model, output = ring(48, events=events), "peak(I[1]) + integral(I[2]) / 10"
    found = gradient(model, output, end=40).iloc[0]
    for name, value in ("beta", 0.4), ("move", 0.05), ("S[2]", 100):
        ends = solve(model, [output], 40, {name: value * (1 + np.array([-1e-4, 1e-4]))}, rtol=1e-12).outputs[0]
        assert found[name] == pytest.approx((ends[1] - ends[0]) / (2e-4 * value), rel=1e-5)


@pytest.mark.slow
def test_the_large_malaria_model_keeps_its_people_and_matches_scipy():
    model = load_model("malaria-age")
    run = simulate(model, times=[20, 3650])
    assert len(model.states) >= 500
    np.testing.assert_allclose(sum(run[name].sum((2, 3)) for name in "STDAUP"), 1, rtol=1e-9)
    exact = by_scipy(model, 20, rtol=1e-9).y[:, -1]
    np.testing.assert_allclose([run[name][0, 0] for name in model.states], exact, rtol=1e-5)
