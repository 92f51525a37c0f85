"""The functions of formulas against NumPy, in every solver, and a model with no states."""

import math

import numpy as np
import pytest
from helpers import by_scipy, one_state, solve

from odesweep import InputError, Model, gradient, open_ensemble, run_study, simulate

SMALL = np.r_[10.0 ** np.linspace(-200, -1, 50), np.linspace(0, 1, 50, endpoint=False), 1 - 2.0 ** -np.arange(1, 53)]


def test_composed_functions_keep_their_digits():
    x, names = np.r_[SMALL, -SMALL], ["tan", "asin", "acos", "sinh", "cosh", "atanh", "ceil"]
    outputs = solve(one_state("0", a=0), [*(f"{name}(a)" for name in names), "acosh(1 + abs(a))"], 1, {"a": x}).outputs
    np.testing.assert_allclose(outputs, [*(getattr(np, name)(x) for name in names), np.acosh(1 + abs(x))], rtol=2e-15)


def test_factorials_are_exact_or_fail():
    solved = solve(one_state("0", n=0), ["factorial(n)"], 1, {"n": [0, 5, 20, 170, 171, -1, 2.5]})
    assert list(solved.outputs[0][:4]) == [float(math.factorial(n)) for n in (0, 5, 20, 170)]
    assert list(solved.status == 0) == [True] * 4 + [False] * 3


@pytest.mark.parametrize("method", ["taylor", "dopri5", "rosenbrock"])
def test_inverse_functions_in_a_solution(method):
    model = one_state("atan(3 * t - x) - asinh(x * t) + acos(t / 4) + factorial(floor(t))")
    got = simulate(model, times=[3.5], method=method, rtol=1e-11, atol=1e-12)["x"][0, 0]
    assert got == pytest.approx(by_scipy(model, 3.5).y[0, -1], rel=1e-9)


def test_infinity_must_be_written():
    assert simulate(one_state("min(∞ * 2, 3)", 0), times=[1])["x"][0, 0] == pytest.approx(3)
    with pytest.raises(InputError, match="gives inf"):
        one_state("min(exp(1000), 3)")


def test_a_model_of_definitions_alone(tmp_path, no_figures):
    model = Model(parameters={"a": 2}, states={}, equations={}, definitions={"y": "sin(a * t)"})
    assert gradient(model, "at(y, 1)", end=1)["a"][0] == pytest.approx(math.cos(2))
    study = {"model": model, "time": {"end": 1}, "vary": {"a": {"spread": 0.5}}, "design": {"draws": 30}}
    run_study(study | {"outputs": {"area": "integral(y)"}, "keep": {"trajectories": ["y"]}}, tmp_path)
    with open_ensemble(tmp_path) as ensemble:
        a = ensemble.parameters["a"][:]
        np.testing.assert_allclose(ensemble.outputs["area"][:], (1 - np.cos(a)) / a, rtol=1e-5)
        np.testing.assert_allclose(ensemble.trajectories["y"][:, -1], np.sin(a))
