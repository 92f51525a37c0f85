"""Solutions that slide along a switch, against closed forms and against a steep smooth switch."""

import numpy as np
import pytest
from helpers import by_scipy, solve
from pytest import approx

from odesweep import Model, simulate

METHODS = "auto", "dopri5", "rosenbrock", "rk4"


def lockdown(switch, **more):
    return Model(
        parameters={"limit": 50, "effect": 0.875},
        states={"S": 990, "I": 10},
        definitions={"new": f"0.4 * (1 - effect * ({switch})) * S * I / 1000"},
        equations={"S": "-new", "I": "new - 0.1 * I"},
        **more,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("switch", ["I > limit", "1 - (I <= limit)", "I / 1000 >= limit / 1000", "I^2 > limit^2"])
def test_a_lockdown_holds_the_infected_at_the_limit(switch, method):
    run = simulate(lockdown(switch), times=[50, 100, 200], method=method, rtol=1e-8)
    assert run["S"][0, :2] == approx([713.92, 463.92], abs=0.02)
    assert run["I"][0, :2] == approx(50) and run["new"][0, :2] == approx(5)
    smooth = by_scipy(lockdown("(1 + tanh(1e4 * (I - limit))) / 2"), 200, method="LSODA", rtol=1e-9)
    assert [run["S"][0, 2], run["I"][0, 2]] == approx(smooth.y[:, -1], rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_doses_until_none_are_left(method):
    equations = {"S": "0.005 * V - v", "V": "v - 0.005 * V"}
    model = Model(states={"S": 1000, "V": 0}, definitions={"v": "where(S > 0, 10, 0)"}, equations=equations)
    run = simulate(model, times=[50, 200], method=method)
    assert run["V"][0] == approx([2000 * -np.expm1(-0.25), 1000], rel=1e-5) and run["S"][0, 1] == 0


@pytest.mark.parametrize("method", METHODS)
def test_dry_friction_sticks_and_slips(method):
    """It sticks until the force t / 2 passes the friction at t = 2."""
    model = Model(states={"v": 0}, equations={"v": "t / 2 - (v > 0) + (v < 0)"})
    assert simulate(model, times=[1, 2, 4], method=method)["v"][0] == approx([0, 0, 1], abs=1e-6)


def test_the_mixture_is_of_the_rates_and_not_of_the_switch():
    equations = {"x": "1 - 4 * on", "y": "1 / (1 + on)"}
    model = Model(states={"x": 0, "y": 0}, definitions={"on": "x > 0"}, equations=equations)
    assert solve(model, ["final(y)", "mean(on)"], 8).outputs[:, 0] == approx([8 * (0.75 + 0.25 / 2), 0.25])


@pytest.mark.parametrize("coupling", [0, 0.3])
def test_several_switches_at_once(coupling):
    equations = {"x": "1 - 2 * a - c * b", "y": "1 - 3 * b - c * a"}
    model = Model(
        parameters={"c": coupling},
        states={"x": 0, "y": 0},
        definitions={"a": "x > 1", "b": "y > 2"},
        equations=equations,
    )
    shares = np.linalg.solve([[2, coupling], [coupling, 3]], [1, 1])
    assert solve(model, ["final(x)", "final(y)", "final(a)", "final(b)"], 9).outputs[:, 0] == approx([1, 2, *shares])


def test_an_event_or_a_switch_in_time_ends_the_slide():
    events = {"push": {"at": 2, "set": {"x": 2}}, "lift": {"at": 4, "set": {"limit": 1.5}}}
    rate = "1 - 2 * (x > limit) * (t < 6)"
    model = Model(parameters={"limit": 1}, states={"x": 0}, equations={"x": rate}, events=events)
    assert simulate(model, times=[1.5, 2.5, 3.5, 4.25, 5, 7])["x"][0] == approx([1, 1.5, 1, 1.25, 1.5, 2.5])


def test_a_test_that_guards_a_logarithm_is_not_run_past():
    model = Model(states={"x": 1, "y": 0}, equations={"x": "-1", "y": "where(x > 0, x * log(x), 0)"})
    assert solve(model, ["final(y)"], 2).outputs[0] == approx(-0.25, rel=1e-5)


@pytest.mark.parametrize("switch", ["x > 1", "x^2 + 0 * y > 1", "x + sin(y) > 1 + y - y^3 / 6"])
def test_no_value_of_the_wrong_side_is_seen_when_a_slide_ends(switch):
    definitions = {"on": switch, "w": "t * (1 - on)"}
    model = Model(
        states={"x": 1.1, "y": 0.001}, definitions=definitions, equations={"x": "1 + t / 4 - 2 * on", "y": "0"}
    )
    assert solve(model, ["peak(w)", "peak_time(w)"], 6).outputs[:, 0] == approx([0.5, 2], rel=1e-5)


def test_conditions_agree_while_it_slides():
    """The slide begins when I reaches 50, and ends when S has fallen to 250 at 5 a day."""
    tests = {"reached": "I > limit", "slowed": "(new < 5.1) * (I > 40)", "over": "(I < 50) * (t > 30)"}
    events = {name: {"when": test, "once": True, "set": {name: "t"}} for name, test in tests.items()}
    sections = lockdown("I > limit").system.sections()
    sections["parameters"] |= dict.fromkeys(tests, -1)
    outputs = [*(f"final({name})" for name in tests), *(f"first_time({test})" for test in tests.values())]
    outputs += ["at(S, 50)", "integral(I > limit)", "integral(I / 50 > 1)"]
    found = solve(Model(**sections, events=events), outputs, 200, rtol=1e-9).outputs[:, 0]
    times = [found[0], found[0], 50 + (found[6] - 250) / 5]
    assert found[:6] == approx(times * 2) and 5 < found[0] < 7 and found[7] == approx(found[8]) and found[7] > 50


def test_two_thresholds_that_meet():
    model = Model(parameters={"a": 1, "b": 1}, states={"x": 0}, equations={"x": "1 - 0.7 * (x > a) - 0.7 * (x > b)"})
    assert solve(model, ["final(x)"], 9, {"b": [0.5, 1, 2]}).outputs[0] == approx([1, 1, 2])
