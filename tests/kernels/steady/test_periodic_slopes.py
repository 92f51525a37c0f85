"""Derivatives of periodic R0 and of cycles."""

import numpy as np
import pytest
from helpers import epidemic
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from odesweep import Model, ResultWarning, gradient, r0, run_study

WAVE = "(1 + e * cos(2 * pi * t / P))"


def test_periodic_r0_against_differences_and_none_by_the_period():
    """A closed population, in which vaccination comes in waves of its own."""
    equations = {
        "S": f"w * V + g * I - new - v * {WAVE} * S",
        "V": f"v * {WAVE} * S - w * V",
        "E": "new - k * E",
        "I": "k * E - g * I",
    }
    values = {"b": 9, "e": 0.8, "k": 4, "g": 3, "v": 1, "w": 2, "P": 1}
    states, definitions = {"S": 0.7, "V": 0.2, "E": 0, "I": 0.1}, {"new": f"b * {WAVE} * S * I"}
    model, names = epidemic(equations, states, {"E": "new"}, ["E", "I"], definitions, **values), [*"bekgvwSVI"]
    moved = np.array([(values | states)[name] for name in names]) * (1 + 1e-4 * np.vstack([np.eye(9), -np.eye(9)]))
    up, down = r0(model, dict(zip(names, moved.T, strict=True)), period=1, rtol=1e-11).reshape(2, 9)
    with pytest.warns(ResultWarning, match="derivative"):
        slopes, averaged = (gradient(model, name, period=1).iloc[0] for name in ("R0", "R0_averaged"))
    assert slopes[names].values == approx((up - down) / np.diag(moved[:9] - moved[9:]), rel=1e-5)
    np.testing.assert_allclose(averaged[[*"begvSP"]], [2 / 9, 0, -2 / 3, -2 / 3, 2, np.nan], rtol=1e-6, atol=1e-6)
    assert np.isnan(slopes["P"])
    with pytest.warns(ResultWarning, match="derivative"):
        assert gradient(model, "R0", {"b": 0}, period=1)["b"][0] == approx(slopes["b"], rel=1e-5)


def test_a_cycle_that_keeps_a_total_whose_weight_is_a_parameter(tmp_path, no_figures):
    """x + k y stays 1 + 2 k, and the mean of x is that of y plus the mean of the wave."""
    flow = f"r * (y - x + {WAVE})"
    parameters = {"k": 3, "r": 0.05, "e": 0.5, "P": 1}
    model = Model(parameters=parameters, states={"x": 1, "y": 2}, equations={"x": flow, "y": f"-{flow} / k"})
    study = {"model": model, "period": 1, "time": {"end": 1, "cycle": True}, "outputs": {"level": "mean(y)"}}
    table = run_study(study | {"sensitivity": {"parameters": ["k", "r", "x", "y"]}}, tmp_path)["sensitivity"]
    assert table.set_index("parameter")["index"][["k", "r", "x", "y"]].values == approx([0.25, 0, 1 / 6, 1], abs=1e-5)


def test_periodic_r0_and_its_slopes_where_a_period_hardly_mixes_the_infected():
    """The second multiplier is near the first, and the population is closed. SciPy gives the reference."""

    def by_scipy(e, k, g):
        def wave(t):
            return 1 + e * np.cos(2 * np.pi * t)

        def multiplier(r):
            def rates(t, y):
                flow = np.array([[-k, 0.9 * wave(t) * y[0] / r], [k, -g]]) @ y[1:].reshape(2, 2)
                return np.append(2 * (1 - y[0]) - wave(t) * y[0], flow)

            return abs(np.linalg.eigvals(solve_ivp(rates, (0, 1), [S, 1, 0, 0, 1], **tight).y[1:, -1].reshape(2, 2)))

        tight = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15}
        S = solve_ivp(lambda t, S: 2 * (1 - S) - wave(t) * S, (0, 15), [0.7], **tight).y[0, -1]
        return brentq(lambda r: multiplier(r).max() - 1, 1, 10, xtol=1e-14)

    rates = {"S": f"2 * V + g * I - new - {WAVE} * S", "V": f"{WAVE} * S - 2 * V", "E": "new - k * E"}
    states, point = {"S": 0.7, "V": 0.2, "E": 0, "I": 0.1}, {"e": 0.8, "k": 0.5, "g": 0.1}
    definitions = {"new": f"0.9 * {WAVE} * S * I"}
    model = epidemic(rates | {"I": "k * E - g * I"}, states, {"E": "new"}, ["E", "I"], definitions, P=1, **point)
    assert r0(model, period=1, rtol=1e-12) == approx(by_scipy(**point), rel=1e-11)
    with pytest.warns(ResultWarning, match="derivative"):
        slopes = gradient(model, "R0", period=1).iloc[0]
    for name, value in point.items():
        up, down = (by_scipy(**point | {name: value * share}) for share in (1 + 1e-4, 1 - 1e-4))
        assert slopes[name] == approx((up - down) / (2e-4 * value), rel=1e-5)
