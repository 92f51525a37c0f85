"""Fixed-step RK4, against closed forms, its order, and a textbook loop."""

import numpy as np
import pytest
from helpers import by_scipy, one_state, solve
from scipy.optimize import brentq

from odesweep import Model, ResultWarning, load_model, simulate

LOOSE = {"method": "rk4", "rtol": 0.1}
CHAIN = Model(parameters={"a": 1, "b": 0.4}, states={"x": 1, "y": 0}, equations={"x": "-a * x", "y": "a * x - b * y"})


def test_it_is_the_textbook_method():
    def f(y):
        infection = 0.3 * y[0] * y[1] / 1000
        return np.array([-infection, infection - 0.1 * y[1], 0.1 * y[1]])

    y = np.array([999.0, 1, 0])
    for h in [0.5] * 200 + [0.25]:
        k1 = f(y)
        k2 = f(y + h / 2 * k1)
        k3 = f(y + h / 2 * k2)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + h * k3))
    solved = solve("sir", ["final(S)", "final(I)", "final(R)"], 100.25, method="rk4", dt=0.5)
    assert solved.outputs[:, 0] == pytest.approx(y, rel=1e-12)
    assert (solved.steps[0], solved.retries[0]) == (201, 0)


def test_every_reduction_has_order_four():
    b = np.linspace(0.2, 0.7, 101)  # many draws, so that peaks fall everywhere between steps

    def y(t):
        return (np.exp(-b * t) - np.exp(-t)) / (1 - b)

    crest, area = -np.log(b) / (1 - b), ((1 - np.exp(-6 * b)) / b - (1 - np.exp(-6))) / (1 - b)
    exact = {"final(y)": y(6), "peak(y)": y(crest), "peak_time(y)": crest, "integral(y)": area}
    exact |= {"mean(y)": area / 6, "at(y, 1 + 3 * b)": y(1 + 3 * b), "peak(y^2)": y(crest) ** 2}
    errors = [
        np.abs(solve(CHAIN, exact, 6, {"b": b}, dt=dt, **LOOSE).outputs - list(exact.values())).max(axis=1)
        for dt in (0.1, 0.025)
    ]
    orders = np.log(errors[0] / errors[1]) / np.log(4)
    assert dict(zip(exact, orders, strict=True)) == pytest.approx(dict.fromkeys(exact, 4), abs=0.2)


def test_values_between_steps_have_order_four_under_forcing():
    times = np.linspace(0, 5, 997)
    model = one_state("cos(t) * x")
    errors = [
        np.abs(simulate(model, times=times, dt=dt, **LOOSE)["x"] - np.exp(np.sin(times))).max() for dt in (0.1, 0.05)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("dt", [1, 0.5])
def test_ten_times_the_mosquitoes(dt):
    """Plain RK4 gives NaN for some of these draws at a day, and finite nonsense at half a day."""
    model, random = load_model("malaria-vertical"), np.random.default_rng(1)
    draws = {name: model.parameters[name] * random.uniform(0.5, 1.5, 20_000) for name in list(model.parameters)[:13]}
    draws["S_v"] = 5000
    with pytest.warns(ResultWarning, match=f"of 20,000 draws .* failed the error test at dt = {dt}"):
        run = simulate(model, draws, [365], method="rk4", dt=dt)
    tight = simulate(model, draws, [365], rtol=1e-10)
    assert run.ok.all()
    for name in model.states:
        assert run[name] == pytest.approx(tight[name], rel=1e-4)
    worst = np.argmax(draws["phi"] * draws["beta_h"] / draws["mu_v"])
    one = {name: np.broadcast_to(values, 20_000)[worst] for name, values in draws.items()}
    assert run["I_h"][worst, 0] == pytest.approx(by_scipy(model, 365, one, "LSODA").y[2, -1], rel=1e-5)


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        ("2 * x", np.exp(8)),  # the embedded estimate is exactly zero at this rate
        ("-2.9 * x", np.exp(-11.6)),  # just past the limit of stability
        ("cos(2 * pi * t)^2", 3),  # forcing that the stages see only at its crests
        ("1 + 4 * min(1, max(0, 1e9 * (x - 2.3)))", 2.3 + 5 * 2.7),  # a jump that the last two stages do not straddle
    ],
)
def test_a_step_too_large_never_passes(rate, exact):
    solved = solve(one_state(rate), ["final(x)"], 4, method="rk4", dt=1)
    assert (solved.status[0], solved.retries[0] > 0) == (0, True)
    assert solved.outputs[0, 0] == pytest.approx(exact, rel=2e-3)


def test_a_state_that_crosses_zero_is_no_alarm():
    spring = Model(parameters={"k": 1}, states={"x": 1, "v": 0}, equations={"x": "v", "v": "-k * x"})
    k = np.linspace(0.5, 1.5, 50)
    run = simulate(spring, {"k": k}, [30], method="rk4", dt=0.05)
    assert run["x"][:, 0] == pytest.approx(np.cos(30 * np.sqrt(k)), abs=1e-5)


def test_sir_obeys_its_closed_forms():
    r0 = np.array([1.5, 3, 8])
    top, left = solve("sir", ["peak(I)", "final(S)"], 900, {"beta": 0.1 * r0}, method="rk4", dt=0.05).outputs
    assert top == pytest.approx(1000 - 1000 / r0 * (1 + np.log(r0 * 0.999)), rel=1e-7)
    exact = [brentq(lambda s, r=r: s - 999 * np.exp(-r * (1 - s / 1000)), 0, 900) for r in r0]
    assert left == pytest.approx(exact, rel=1e-7)
