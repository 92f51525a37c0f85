"""No step passes over a smooth feature, and no finite result is refused."""

import re

import numpy as np
import pytest
from helpers import by_scipy, one_state, output, solve
from pytest import approx
from scipy.integrate import quad

import odesweep
from odesweep import Model, ResultWarning
from odesweep.kernels.status import Status

METHODS = "taylor", "dopri5", "rosenbrock", "rk4"
CENTURY = 36_500
# Each is about a week wide, in s = t - c, with its integral.
PULSES = {
    "exp(-(s / 2)^2)": 2 * np.pi**0.5,
    "tanh(s + 3) - tanh(s - 3)": 12,
    "1 / (1 + exp(-4 * (s + 3))) / (1 + exp(4 * (s - 3)))": 6,
    "1 / (1 + (s / 2)^8)": np.pi / 2 / np.sin(np.pi / 8),
    "(1 + s^2)^-2.5": 4 / 3,
    "2^(-s^2)": (np.pi / np.log(2)) ** 0.5,
    "1 / cosh(s)": np.pi,
}


@pytest.mark.parametrize("clock", ["t", "T"])
@pytest.mark.parametrize("method", METHODS)
def test_a_week_in_a_century(method, clock):
    """Each pulse has a time of its own. The clock is the time, or a state that moves steadily."""
    shifts = {f"x{i}": f"({clock} - c - {1000 * i})" for i in range(len(PULSES))}
    rates = {x: re.sub(r"\bs\b", s, text) for (x, s), text in zip(shifts.items(), PULSES, strict=True)}
    model = Model(parameters={"c": 1}, states=dict.fromkeys(rates, 100) | {"T": 0}, equations=rates | {"T": "1"})
    solved = solve(
        model, [f"final({x}) - 100" for x in rates], CENTURY, {"c": np.linspace(900, 29_000, 9)}, method=method
    )
    assert approx(np.tile(list(PULSES.values()), (9, 1)), abs=5e-3) == solved.outputs.T


@pytest.mark.parametrize("dt", [None, 10])
def test_rk4_sees_a_clock_that_is_a_state(dt):
    model = Model(states={"T": 1, "x": 0}, equations={"T": "1", "x": "1 / T"})
    assert solve(model, ["final(x)"], 1000, method="rk4", dt=dt).outputs[0] == approx(np.log(1001), rel=1e-4)


def test_a_pulse_alone_is_exact_to_the_tolerance():
    model = one_state("exp(-2 * (t - c)^2) / sqrt(pi / 2)", 0, c=300)
    assert odesweep.simulate(model, {"c": np.linspace(2190, 3285, 200)}, times=[3650])["x"] == approx(1, rel=1e-5)


def test_a_fixed_step_is_shortened_for_a_pulse():
    solved = solve(one_state("exp(-100 * (t - c)^2)", c=1), ["final(x)"], 100, {"c": 52.5}, method="rk4", dt=10)
    assert solved.outputs[0] == approx(1 + np.pi**0.5 / 10, rel=1e-3) and solved.retries > 0


def test_a_bell_in_a_state_and_a_window_in_a_condition():
    model = Model(parameters={"k": 0.05}, states={"T": 10, "x": 100}, equations={"T": "k", "x": "exp(-(T - 28)^2)"})
    assert output(model, "final(x)", 730, k=0.05) == approx(100 + 20 * np.pi**0.5, rel=1e-5)
    model = Model(parameters={"k": 0.05}, states={"T": 10}, equations={"T": "k"})
    assert output(model, "first_time(1 / (1 + (T - 28)^2) > 0.5)", 730, k=0.05) == approx(340, rel=1e-6)
    assert output(model, "peak_time(exp(-9 * (T - 28)^2))", 730, k=0.05) == approx(360, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_window_in_a_polynomial(method):
    model, well = one_state("0.05", 10), "((x - 20)^2 + 1) * ((x - 28)^2 - 0.01) * ((x - 40)^2 + 1)"
    assert solve(model, [f"first_time({well} < 0)"], 730, method=method).outputs[0] == approx(358, rel=1e-6)


def test_daily_smooth_doses():
    rate = "100 * k / 6 * (k * mod(t, 24))^n * exp(-k * mod(t, 24)) - 0.01 * x"
    assert output(one_state(rate, 0, k=4, n=3), "final(x)", 24 * 90, n=3) == approx(372.37455, rel=1e-5)


@pytest.mark.parametrize("mode", ["adjoint", "forward"])
@pytest.mark.parametrize(
    "switch",
    [
        "1 / (1 + exp(-k * (t - c)))",
        "exp(k * (t - c)) / (1 + exp(k * (t - c)))",
        "1 / (1 + exp(-k * (t - c)))^2",
        "exp(-exp(-k * (t - c)))",
        "log(1 + exp(k * (t - c))) / 1000",
        "1 / (1 + (c / t)^(40 * k))",
        "exp(k * log(t / c) - k * t / c + k)",
    ],
)
def test_slopes_of_steep_switches_and_of_densities(switch, mode):
    model, at = one_state(f"-r * x * {switch}", r=0.01, k=5, c=200), {"r": 0.01, "k": 5, "c": 200}
    found = odesweep.gradient(model, "final(x)", end=400, mode=mode).iloc[0]
    for name, value in at.items():
        ends = solve(model, ["final(x)"], 400, {name: [value * 0.9999, value * 1.0001]}, rtol=1e-12).outputs[0]
        assert found[name] * value == approx(np.diff(ends)[0] / 2e-4, rel=1e-4, abs=2e-6)


def test_steep_logistic():
    model = one_state("-r * x / (1 + exp(-k * (t - c)))", r=0.01, k=5, c=200)
    assert odesweep.gradient(model, "final(x)", end=300)["r"][0] == approx(-100 / np.e, rel=1e-5)


def cascade():
    """The last stage rises from 0 like t^9, and acts through a Hill function."""
    equations = {"x0": "-x0"} | {f"x{i}": f"x{i - 1} - x{i}" for i in range(1, 10)}
    equations["y"] = "x9^n / (0.05^n + x9^n) + sqrt(x9)"
    return Model(parameters={"n": 2.5}, states=dict.fromkeys(equations, 0) | {"x0": 1}, equations=equations)


@pytest.mark.parametrize("method", ["auto", "dopri5", "rosenbrock", "rk4"])
def test_fractional_powers_of_a_state_that_starts_at_zero(method):
    def true(n):
        def rate(t):
            x = t**9 * np.exp(-t) / 362_880
            return x**n / (0.05**n + x**n) + x**0.5

        return quad(rate, 0, 20, epsabs=1e-12)[0]

    solved = solve(cascade(), ["final(y)"], 20, {"n": [0.7, 2.5]}, method=method)
    assert solved.outputs[0] == approx([true(0.7), true(2.5)], rel=1e-5)
    if method == "auto":
        # The root's slope by the empty states before it is truly infinite.
        with pytest.warns(UserWarning, match="a derivative is infinite"):
            slope = odesweep.gradient(cascade(), "final(y)", end=20)["n"][0]
        assert slope == approx((true(2.501) - true(2.499)) / 0.002, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_root_of_a_truly_negative_state_still_fails(method):
    model = Model(parameters={"n": 1}, states={"x": 1, "y": 0}, equations={"x": "-1", "y": "x^n"})
    solved = solve(model, ["final(y)"], 2, {"n": [1.5, 2]}, method=method)
    assert solved.status[0] in (Status.NOT_FINITE, Status.STEP_TOO_SMALL) and solved.outputs[0, 1] == approx(2 / 3)


def test_a_start_too_fast_for_any_explicit_step():
    equations = {"free": "0.5 * bound - 1e22 * free", "bound": "1e22 * free - 0.6 * bound"}
    model = Model(states={"free": 1, "bound": 0}, equations=equations)
    assert solve(model, ["final(bound)"], 10).outputs[0] == approx(np.exp(-1), rel=1e-5)


@pytest.mark.parametrize(("method", "advised"), [("auto", False), ("rosenbrock", False), ("dopri5", True)])
def test_no_message_advises_the_method_in_use(method, advised):
    with pytest.warns(ResultWarning, match="status 4") as caught:
        odesweep.simulate(one_state("cos(1000 * t)"), times=[100], method=method, max_steps=100)
    assert ("method =" in str(caught[0].message)) == advised


def test_indices_of_a_stiff_peak():
    equations = {"a": "k3 * b * c - k1 * a", "b": "k1 * a - k3 * b * c - k2 * b^2", "c": "k2 * b^2"}
    values = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
    model = Model(parameters=values, states={"a": 1, "b": 0, "c": 0}, equations=equations)

    def peak(name, factor):
        k = values | {name: values[name] * factor}
        turn = lambda _, y: k["k1"] * y[0] - k["k3"] * y[1] * y[2] - k["k2"] * y[1] ** 2  # noqa: E731
        found = by_scipy(model, 0.006, k, rtol=1e-13, atol=1e-25, events=turn, max_step=5e-5)
        return np.log([found.y_events[0][0][1], found.t_events[0][0]])

    true = np.array([(peak(name, np.exp(1e-3)) - peak(name, np.exp(-1e-3))) / 2e-3 for name in values]).T
    for text, indices in zip(["peak(b)", "peak_time(b)"], true, strict=True):
        assert list(odesweep.sensitivity(model, text, end=40).iloc[0, :3]) == approx(indices, abs=1e-5)


def test_moments_of_a_state_that_follows_another_closely():
    """y is sin(w t) but for a lag of 1 / L, so each of its moments has the index -1 by w."""
    equations = {"y": "L * (x - y)", "x": "w * v", "v": "-w * x"}
    model = Model(parameters={"L": 1, "w": 1}, states={"y": 0, "x": 0, "v": 1}, equations=equations)
    for text in "peak_time(y)", "first_time(y > 0.9)":
        assert list(odesweep.sensitivity(model, text, {"L": [1e6, 1e7, 1e9]}, end=4)["w"]) == approx([-1] * 3, 1e-4)


# Each hazard has a pole at a switch. Its integral to time 30 is the second value to the power k.
WEIBULL = {
    "where(t > 10.3, k * (t - 10.3)^(k - 1), 0)": 19.7,
    "where(t < 10.3, k * (10.3 - t)^(k - 1), 0)": 10.3,
    "k * max(t, 1e-300)^(k - 1)": 30,
}


@pytest.mark.parametrize("method", ["auto", "dopri5", "rosenbrock"])
@pytest.mark.parametrize("hazard", WEIBULL)
def test_a_pole_at_a_switch_is_integrated_or_marked(hazard, method):
    k = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.9])
    total = WEIBULL[hazard] ** k
    for rate, initial, true in (
        (hazard, 0, total),
        (hazard, 1, 1 + total),
        (f"-0.2 * x * {hazard}", 1, np.exp(-total / 5)),
    ):
        solved = solve(one_state(rate, initial, k=1), ["final(x)"], 30, {"k": k}, method=method)
        ok = solved.status == 0
        assert solved.outputs[0][ok] == approx(true[ok], rel=1e-4)
        assert ok[k >= 0.6].all() or (method != "auto" and "max" in hazard)  # the rate begins at 1e120 there


@pytest.mark.parametrize("method", ["auto", "dopri5", "rosenbrock"])
@pytest.mark.parametrize("initial", [0, 1])
def test_a_pole_with_no_integral_is_marked(initial, method):
    solved = solve(
        one_state("where(t > T, 1 / (t - T), 0)", initial, T=1), ["final(x)"], 30, {"T": 10.3}, method=method
    )
    assert solved.status == Status.STEP_TOO_SMALL
