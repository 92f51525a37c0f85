"""Without an atol each state keeps its relative accuracy, however small it gets."""

import numpy as np
import pytest
import random_models
from helpers import SEASONAL, one_state, output, solve
from pytest import approx
from scipy.special import gammainc

import odesweep
from odesweep import Model, ResultWarning
from odesweep.kernels.status import Status

METHODS = "taylor", "dopri5", "rosenbrock", "rk4"


def lockdown(**more):
    """I falls to about exp(-0.15 L), and comes back."""
    new = "0.5 * where(20 < t < 20 + L, 0.1, 1) * S * I"
    states = {"S": 1 - 1e-5, "I": 1e-5}
    return Model(parameters={"L": 300}, states=states, equations={"S": f"-{new}", "I": f"{new} - 0.2 * I"}, **more)


@pytest.mark.parametrize("method", METHODS)
def test_trough_between_seasons(method):
    """The values are SciPy's at 1e-12 on the logarithm of I, which falls to 5e-39."""
    draws = {"b1": [0.5, 0.4], "w": [1 / 365, 1 / 180]}
    assert solve(SEASONAL, ["integral(I)"], 3650, draws, method=method).outputs[0] == approx([4.16743, 6.7402], 1e-4)


@pytest.mark.parametrize("mode", ["adjoint", "forward"])
def test_gradient_through_troughs(mode):
    slopes = odesweep.gradient(SEASONAL, "integral(I)", end=3650, mode=mode).iloc[0]
    assert list(slopes[["b0", "b1", "g", "w"]]) == approx([24.21, 1.213, -37.33, 987.5], rel=1e-3)


def test_cycles_through_troughs():
    draws = {"b0": [1.2, 0.55, 0.6], "b1": [1, 0.8, 1], "g": [1, 0.5, 0.5], "w": 1 / 60}
    assert list(odesweep.cycle(SEASONAL, "I", draws, period=365)["peak_day"]) == approx([33.29, 62.85, 37.4], abs=0.05)


def test_trough_after_a_lockdown():
    assert output(lockdown(), "peak_time(I)", 700, L=300) == approx(492.383, abs=0.005)


@pytest.mark.parametrize("method", METHODS)
def test_outputs_of_a_tiny_state_in_any_unit_of_time(method):
    for k in 1e-9, 1, 1e9:
        outputs = ["final(log(x))", "first_time(x < 1e-250)"]
        solved = solve(one_state("-k * x", k=1), outputs, 650 / k, {"k": k}, method=method)
        assert solved.outputs[:, 0] == approx([-650, np.log(1e250) / k], rel=2e-6)


@pytest.mark.parametrize("chance", ["1 - exp(-x)", "log(1 + x)", "(1 - (1 - x)^n) / n", "(1 - q^x) / -log(q)"])
def test_a_chance_of_infection_keeps_its_digits(chance):
    model = one_state(f"2 * ({chance}) - x", 1e-40, n=2.5, q=0.9)
    assert output(model, "final(x)", 10, n=2.5) == approx(1e-40 * np.exp(10), rel=1e-5, abs=0)


@pytest.mark.parametrize("method", ["auto", "dopri5", "rosenbrock"])
def test_a_clone_that_arises_far_below_any_other_state(method):
    """Six mutations lead to cells that grow by themselves: y6 = m^6 exp(r t) P(6, r t) / r^6."""
    equations = {"y0": "0"} | {f"y{i}": f"m * y{i - 1}" for i in range(1, 6)} | {"y6": "m * y5 + r * y6"}
    model = Model(parameters={"m": 1e-7, "r": 1}, states=dict.fromkeys(equations, 0) | {"y0": 1}, equations=equations)
    assert solve(model, ["final(y6)"], 100, method=method).outputs[0] == approx(1e-42 * np.exp(100), rel=1e-4)


@pytest.mark.parametrize("method", ["dopri5", "rosenbrock"])
def test_a_long_chain_costs_about_what_it_does_with_an_atol(method):
    equations = {"x0": "-x0"} | {f"x{i}": f"x{i - 1} - x{i}" for i in range(1, 60)} | {"out": "x59"}
    model = Model(states=dict.fromkeys(equations, 0) | {"x0": 1}, equations=equations)
    free, floored = (solve(model, ["final(out)"], 60, method=method, atol=atol) for atol in (None, 1e-9))
    assert free.outputs[0] == approx(gammainc(60, 60), rel=1e-6)
    assert free.steps < 4 * floored.steps


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_state_that_is_rounding_noise_does_not_stall(method):
    equations = {"x": "v", "v": "0.7 - 2.1 * x - 3 * v", "z": "v - 5 * z"}
    model = Model(states={"x": 1, "v": 0, "z": 0}, equations=equations)
    solved = solve(model, ["final(x)", "final(z)"], 300, method=method)
    assert solved.outputs[:, 0] == approx([1 / 3, 0], abs=1e-9) and solved.steps + solved.retries < 3000


@pytest.mark.parametrize("options", [{"method": each} for each in METHODS] + [{"method": "rk4", "dt": 0.25}])
def test_underflow_is_marked_only_where_it_could_matter(options):
    solved = solve(lockdown(), ["final(S)"], 20_000, {"L": [3000, 6000, 30_000]}, **options)
    assert list(solved.status) == [Status.OK, Status.UNDERFLOW, Status.OK]
    assert solved.outputs[0, 0] < 0.2 and np.isnan(solved.outputs[0, 1]) and solved.outputs[0, 2] > 0.99


def test_the_logarithm_of_what_underflowed_is_marked():
    solved = solve(one_state("-x"), ["final(log(x))"], 1000)
    assert solved.status == Status.UNDERFLOW
    assert solve(one_state("-x"), ["final(x)"], 1000).outputs[0] == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: odesweep.simulate(SEASONAL, times=range(0, 3650, 10), atol=1e-9),
        lambda: odesweep.as_function(SEASONAL, "integral(I)", ["b0"], end=3650, atol=1e-9)([0.6]),
        lambda: odesweep.as_function(one_state("-k * x", k=1), "final(log(x))", ["k"], end=30, atol=1e-9)([1]),
        lambda: odesweep.gradient(SEASONAL, "integral(I)", end=3650, atol=1e-9),
    ],
)
def test_an_atol_that_hides_a_trough_warns(call):
    with pytest.warns(ResultWarning) as caught:
        call()
    assert any("falls below atol = 1e-09 and affects later" in str(each.message) for each in caught)


def test_a_harmless_atol_does_not_warn():
    free, floored = (odesweep.simulate(odesweep.load_model("sir"), times=[50, 900], atol=x) for x in (None, 1e-9))
    assert floored["R"] == approx(free["R"], rel=1e-5)
    draws = {"b0": 1.2, "b1": 0.1, "w": 1 / 60}
    cycles = [odesweep.cycle(SEASONAL, "I", draws, period=365, atol=x)["mean"][0] for x in (None, 1e-9)]
    assert cycles[0] == approx(cycles[1], rel=1e-6)
    assert odesweep.r0(SEASONAL, period=365, atol=1e-9) == approx(1.2, rel=1e-6)


def test_control_through_a_trough():
    """x falls by exp(-60) and comes back, so the cost is exp(-20 u) + 20 u^2 for a constant u."""
    model = Model(states={"x": 1}, controls={"u": {"min": 0, "max": 1}}, equations={"x": "(1.2 * (t - 10) - u) * x"})
    found = odesweep.optimal_control(model, "u^2", terminal_cost="x", end=20, intervals=50)
    assert found.controls["u"] == approx(0.0872764, abs=1e-4)  # where 2 u = exp(-20 u)


@pytest.mark.parametrize("seed", range(12))
def test_random_models_agree_with_scipy(seed):
    warning, _, share = random_models.compared(seed)
    assert not warning and share <= 1


@pytest.mark.parametrize("method", ["auto", "dopri5", "rosenbrock"])
@pytest.mark.parametrize(("rate", "power"), [("max(t - T, 0)", 1), ("max(c - T, 0)", 1), ("max(c - T, 0)^3", 3)])
def test_a_ramp_fills_an_empty_state_late_in_a_long_run(rate, power, method):
    """The tiny oscillator takes thousands of steps before then, and keeps the expected sizes small."""
    states, onset = {"x": 0, "y": 0, "c": 0, "u": 1e-20, "v": 0}, np.array([3.3, 47.1, 512.7, 2700.1])
    equations = {"x": rate, "y": "x", "c": "1", "u": "0.3 * v", "v": "-0.3 * u"}
    model = Model(parameters={"T": 1}, states=states, equations=equations)
    solved = solve(model, ["final(x)"], 3650, {"T": onset}, method=method)
    assert solved.outputs[0] == approx((3650 - onset) ** (power + 1) / (power + 1), rel=1e-6)


def test_an_empty_state_that_begins_on_its_kink():
    model = one_state("10 - t - k * max(x - 100, 0)", 100, k=1)
    solved = solve(model, ["integral(max(100 - x, 0))"], 15, {"k": [1e6, 1e7]})
    assert solved.outputs[0] == approx(5**3 / 6, rel=1e-5)
