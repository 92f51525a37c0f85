"""Taylor steps that are longer than the plain series is stable for."""

from math import factorial

import numpy as np
import pytest
from helpers import by_scipy, solve
from scipy.linalg import expm

from odesweep import Model, gradient, simulate
from odesweep.kernels.codegen import methods
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.stabilised_weights import LEVELS

SECTIONS = {
    "parameters": {"beta": 0.5, "sigma": 0.3, "gamma": 0.14, "omega": 1 / 180},
    "states": {"S": 0.999, "E": 0, "I": 0.001, "R": 0},
    "equations": {
        "S": "omega * R - beta * S * I",
        "E": "beta * S * I - sigma * E",
        "I": "sigma * E - gamma * I",
        "R": "gamma * I - omega * R",
    },
}
SEIRS = Model(**SECTIONS)


@pytest.mark.parametrize("order", LEVELS)
def test_each_level_damps_a_decay_and_bounds_its_own_error(order):
    for level in LEVELS[order]:
        z, plain = np.linspace(2, level.reach, 1000, dtype=np.longdouble), order + 1 - len(level.weights)
        terms = np.array([(-z) ** k / factorial(k) for k in range(order + 1)])
        error = abs(terms[:plain].sum(0) + np.dot(level.weights, terms[plain:]) - np.exp(-z))
        assert error.max() < 0.36
        assert (abs(np.dot(level.bounds, terms[plain:])) > 0.95 * error).all()


@pytest.mark.parametrize("rtol", [1e-5, 1e-6, 1e-8, 1e-9, 1e-11])
def test_an_endemic_model_takes_far_fewer_steps_than_stability_allows_the_plain_series(rtol):
    times, true = np.linspace(0, 3650, 731), by_scipy(SEIRS, 3650, rtol=1e-13, atol=1e-18, max_step=2)
    run = simulate(SEIRS, times=times, method="taylor", rtol=rtol)
    np.testing.assert_allclose([run[x][0] for x in SEIRS.states], true.sol(times), rtol=3 * rtol)
    fastest = 0.3 + 0.14
    plain = 3650 * fastest / methods.traits(Method.TAYLOR, rtol).stability
    assert solve(SEIRS, ["final(I)"], 3650, method="taylor", rtol=rtol).steps < 0.6 * plain


def test_auto_keeps_such_a_draw_until_the_stiff_method_would_be_quicker():
    assert solve(SEIRS, ["final(I)"], 3650).method == Method.TAYLOR
    assert solve(SEIRS, ["final(I)"], 20_000).method == Method.ROSENBROCK


@pytest.mark.parametrize("swing", [0, 0.3, 1, 5])
def test_no_decay_of_any_size_or_rate_slips_through(swing):
    """A slow decay that carries a fast one, real or spiralling, from far below the tolerance to far above."""
    model = Model(
        parameters={"rate": 1, "swing": swing, "size": 1},
        states={"slow": 1, "u": "1 + size", "v": 1},
        equations={
            "slow": "-0.01 * slow",
            "u": "-0.01 * slow - rate * (u - slow + swing * (v - slow))",
            "v": "-0.01 * slow - rate * (v - slow - swing * (u - slow))",
        },
    )
    chance, times = np.random.default_rng(0), np.linspace(0, 100, 41)
    rate, size = 10 ** chance.uniform([-1, -9], [1, 0], (4000, 2)).T[..., None]
    run = simulate(model, {"rate": rate[:, 0], "size": size[:, 0]}, times, method="taylor")
    true = np.exp(-0.01 * times) + size * np.exp(-rate * times) * np.cos(swing * rate * times)
    np.testing.assert_allclose(run["u"], true, rtol=5e-6)


def test_random_linear_networks_against_the_matrix_exponential():
    model = Model(
        dimensions={"i": 5},
        parameters={"A[i, i]": 1},
        states={"x[i]": "i"},
        equations={"x[i]": "sum(A[i, j] * x[j] for j in i)"},
    )
    flows = 10 ** np.random.default_rng(1).uniform(-4, 0, (300, 5, 5))
    flows -= np.eye(5) * flows.sum(1, keepdims=True)
    run = simulate(model, {"A": flows}, times := [30, 300, 1000], method="taylor")
    for j, t in enumerate(times):
        np.testing.assert_allclose(run["x"][:, j], expm(flows * t) @ np.arange(1, 6), rtol=3e-6)


def test_bits_do_not_depend_on_neighbours_with_events():
    events = {"round": {"at": "300 * beta", "every": 700, "set": {"I": "0.9 * I"}}}
    model, beta = Model(**SECTIONS, events=events), np.random.default_rng(2).uniform(0.3, 0.7, 37)
    times = np.linspace(0, 3650, 12)
    together = simulate(model, {"beta": beta}, times)["I"]
    np.testing.assert_array_equal(together, [simulate(model, {"beta": each}, times)["I"][0] for each in beta])


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_derivatives_at_the_equilibrium(mode):
    """S settles at gamma / beta."""
    found = gradient(SEIRS, "final(S)", end=5000, mode=mode, rtol=1e-8)
    assert [found["beta"].item(), found["gamma"].item()] == pytest.approx([-0.14 / 0.25, 2], rel=1e-6)
