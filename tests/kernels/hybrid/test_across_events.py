"""Gradients, cycles, periodic R0, control and fits of models with events."""

import numpy as np
import pytest
from helpers import solve
from pytest import approx
from scipy.optimize import minimize

import odesweep
from odesweep import InputError, Model, ResultWarning, run_study, simulate
from odesweep.kernels.sensitivities.forward import Forward

pytestmark = pytest.mark.slow

CAMPAIGN = Model(
    parameters={"beta": 0.4, "cover": 0.3, "first": 12, "gap": 25, "limit": 0.08, "lag": 3, "cut": 0.2, "last": -50},
    states={"S": 0.99, "I": 0.01},
    definitions={"new": "beta * (1 - 0.3 * exp((last - t) / 20)) * S * I"},
    equations={"S": "0.02 * (1 - S - I) - new", "I": "new - 0.1 * I"},
    events={
        "treat": {"at": "first", "every": "gap", "set": {"I": "(1 - cover) * I", "S": "S + cover * I", "last": "t"}},
        "close": {"when": "I > limit", "after": "lag * (1 + S)", "once": True, "set": {"beta": "cut * beta"}},
    },
)
SLIDING = Model(
    parameters={"beta": 0.4, "limit": 0.05, "effect": 0.9, "over": 60},
    states={"S": 0.99, "I": 0.01},
    definitions={"new": "beta * (1 - effect * (I / (S + 1) > limit / 2) * (t < over)) * S * I"},
    equations={"S": "-new", "I": "new - 0.1 * I"},
)
SAWTOOTH = Model(
    parameters={"r": 0.05, "top": 2, "left": 0.4, "also": 2},
    states={"I": 1, "S": 0},
    equations={"I": "r * I * (1 + 0.01 * t)", "S": "-0.1 * S"},
    events={
        "cull": {"when": "I > top", "set": {"I": "left * I"}},
        "note": {"when": "I > also - 0.5", "set": {"S": "S + t"}},
    },
)


def differences(model, output, end):
    values = model.system.defaults
    steps = 1e-5 * np.diag(np.maximum(np.abs(list(values.values())), 1e-3))
    lanes = {name: x + np.append(row, -row) for (name, x), row in zip(values.items(), steps, strict=True)}
    above, below = solve(model, [output], end, lanes, rtol=1e-13).outputs[0].reshape(2, -1)
    return (above - below) / (2 * np.diag(steps))


@pytest.mark.parametrize(
    ("model", "output"),
    [
        *((CAMPAIGN, x) for x in ("integral(I)", "at(I, first)", "at(new, 50)", "peak(I)", "peak_time(I)")),
        *((CAMPAIGN, x) for x in ("first_time(beta < 0.2)", "first_time(I > limit)", "peak(-S) + final(beta)")),
        *((SLIDING, x) for x in ("integral(new)", "at(S, 40)", "peak_time(I)")),
        *((SAWTOOTH, x) for x in ("final(I) + final(S)", "peak(I)")),
    ],
)
def test_gradients(model, output, monkeypatch):
    sizes = np.abs(list(model.system.defaults.values()))
    true = differences(model, output, 80) * sizes
    forward = odesweep.gradient(model, output, end=80, mode="forward").to_numpy()[0]
    monkeypatch.setattr(Forward, "solve", lambda *_: pytest.fail("the adjoint gave up"))
    for found in forward, odesweep.gradient(model, output, end=80).to_numpy()[0]:
        assert found * sizes == approx(true, abs=2e-5 * abs(true).max())


def test_the_gradient_of_a_trajectory():
    events = {"dose": {"at": "when", "set": {"x": "x + size"}}}
    model = Model(parameters={"when": 1, "size": 2}, states={"x": 0}, equations={"x": "-x"}, events=events)
    found = odesweep.gradient(model, "x", times=[0.5, 3])[["when", "size"]].to_numpy()
    assert found == approx(np.array([[0, 0], [2, 1]]) * np.exp(-2), rel=1e-5)


def test_events_that_come_together_each_move_with_their_own_time():
    events = {name: {"when": f"t >= {name}0", "set": {name: 1}} for name in "ab"}
    parameters = {"a0": 1, "b0": 1, "a": 0, "b": 0}
    model = Model(parameters=parameters, states={"x": 0}, equations={"x": "a + 10 * b"}, events=events)
    for mode in "adjoint", "forward":
        assert list(odesweep.gradient(model, "final(x)", end=2, mode=mode).iloc[0][["a0", "b0"]]) == approx([-1, -10])


def pulsed(changes, **more):
    return Model(
        parameters={"beta": 1, "gamma": 0.1, "mu": 0.002, "p": 0.5, "T": 100},
        states={"S": 0.5, "I": 0.01},
        equations={"S": "mu * (1 - S) - beta * S * I", "I": "beta * S * I - (gamma + mu) * I"},
        events={"pulse": {"at": 0, "every": "T", "set": changes}, **more},
        infection={"compartments": ["I"], "new": {"I": "beta * S * I"}},
    )


def mean_susceptible(p, T, mu=0.002):
    """On the disease-free cycle (Shulgin, Stone and Agur, Bulletin of Mathematical Biology 60, 1998)."""
    return 1 - p * np.expm1(mu * T) / (mu * T * (np.expm1(mu * T) + p))


def test_the_threshold_of_pulse_vaccination():
    model, p, T = pulsed({"S": "(1 - p) * S"}), np.linspace(0, 0.95, 6), np.array([100, 50, 100 / 3] * 2)
    assert odesweep.r0(model, {"p": p, "T": T}, period=100) == approx(mean_susceptible(p, T) / 0.102, rel=1e-5)
    slope = (mean_susceptible(0.5001, 100) - mean_susceptible(0.4999, 100)) / 0.0002 / 0.102
    with pytest.warns(ResultWarning, match="derivative is infinite or undefined"):  # by T, which must fit the period
        assert odesweep.gradient(model, "R0", period=100)["p"][0] == approx(slope, rel=1e-4)
    with pytest.warns(ResultWarning, match="1 of 2 draws.*does not repeat"):
        assert np.isnan(odesweep.r0(model, {"T": [100, 70]}, period=100)[1])


def test_periodic_r0_under_treatment_and_under_a_changed_parameter():
    assert odesweep.r0(pulsed({"I": "(1 - p) * I"}), period=100) == approx(100 / (10.2 + np.log(2)), rel=1e-5)
    seasons = pulsed({"beta": 0}, wet={"at": 75, "every": 100, "set": {"beta": 2}})
    assert odesweep.r0(seasons, {"beta": [0, 1]}, period=100) == approx(0.5 / 0.102, rel=1e-5)
    with pytest.warns(ResultWarning, match="no disease-free"):
        odesweep.r0(pulsed({"I": "I + 0.001"}), period=100)


@pytest.mark.parametrize(
    ("event", "r0"),
    [
        ({"when": "I < 0.001", "set": {"beta": 2}}, 2 / 0.102),
        ({"when": "(mod(t, 100) < 1) * (I > 0)", "set": {"I": "I / 2"}}, 100 / (10.2 + np.log(2))),
        ({"at": 5, "every": 100, "set": {"I": "where(I > 0, I / 2, 0)"}}, 100 / (10.2 + np.log(2))),
        ({"at": 5, "every": 100, "set": {"I": "max(I - 0.01, 0)"}}, 0),
        ({"when": "mod(t, 100) < 1", "set": {"I": "I + 0.001"}}, np.nan),
        ({"when": "S > 0.7", "set": {"S": "S / 2"}}, np.nan),  # a cycle with a period of its own
    ],
)
@pytest.mark.filterwarnings("ignore:.*no disease-free")
def test_periodic_r0_with_conditions_and_extremes(event, r0):
    assert odesweep.r0(pulsed({}, other=event), period=100) == approx(r0, rel=1e-5, nan_ok=True)


def test_what_leaves_events_out_says_so():
    model = pulsed({"S": "(1 - p) * S"}, single={"at": 3, "set": {"beta": 0}})
    for call in odesweep.r0, odesweep.equilibrium, odesweep.eigenvalues:
        with pytest.warns(ResultWarning, match=r"without its events \(pulse"):
            call(model)
    with pytest.warns(ResultWarning, match="do not go on for ever: single"):
        assert odesweep.r0(model, period=100) == approx(mean_susceptible(0.5, 100) / 0.102, rel=1e-5)
    with pytest.raises(InputError, match="the event pulse does not repeat every 130"):
        odesweep.r0(model, period=130)


@pytest.mark.parametrize("timing", [{"at": 0, "every": 4}, {"at": 1000, "every": 12 / 3}, {"when": "mod(t, 4) < 1"}])
def test_the_cycle_of_repeated_doses(timing):
    model = Model(states={"x": 0}, equations={"x": "-0.1 * x"}, events={"dose": timing | {"set": {"x": "x + 1"}}})
    found, top = odesweep.cycle(model, "x", period=12).iloc[0], 1 / -np.expm1(-0.4)
    assert list(found[["peak", "trough", "mean", "multiplier"]]) == approx([top, top - 1, 2.5, np.exp(-1.2)], rel=1e-5)


@pytest.mark.parametrize("timing", [{"at": 0, "every": 4}, {"at": 101, "every": 4}, {"when": "mod(t, 4) < 1"}])
def test_a_study_on_the_cycle(timing, tmp_path, no_figures):
    events = {"dose": timing | {"set": {"x": "x + 1"}}}
    model = Model(states={"x": 0}, equations={"x": "-0.1 * x"}, events=events)
    study = {"model": model, "period": 4, "time": {"end": 8, "cycle": True}, "outputs": {"level": "mean(x)"}}
    assert run_study(study, tmp_path)["outputs"]["mean"][0] == approx(2.5, rel=1e-5)
    assert "x = x + 1" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore:A finer schedule")
@pytest.mark.parametrize(
    ("factor", "events"),
    [
        ("1 - 0.3 * (I > 0.06)", {}),
        ("1 - 0.9 * (I > 0.06)", {}),
        ("1 - 0.5 * (I > 0.04)", {}),
        ("1", {"treat": {"at": [0, 10, 25, 40], "set": {"I": "(1 - u) * I"}}}),
        ("open", {"close": {"when": "I > 0.06", "after": 2, "once": True, "set": {"open": 0.6}}}),
    ],
)
def test_control_against_a_search_without_gradients(factor, events):
    def model(u, **more):
        new = f"0.35 * ({factor}) * S * I"
        equations = {"S": f"-{new}", "I": f"{new} - (0.1 + 0.2 * u) * I"}
        return Model(states={"S": 0.98, "I": 0.02}, equations=equations, events=events, **u, **more)

    steered = model({"controls": {"u": {"min": 0, "max": 0.9}}}, parameters={"open": 1})
    best = odesweep.optimal_control(steered, "I + 0.3 * u^2", 40, "I", intervals=4)
    steps = {"definitions": {"u": "where(t < 10, a, where(t < 20, b, where(t < 30, c, d)))"}}
    fixed = model(steps, parameters={"open": 1, **dict.fromkeys("abcd", 0)})
    cost = odesweep.as_function(fixed, "integral(I + 0.3 * u^2) + final(I)", list("abcd"), end=40, rtol=1e-10)
    found = minimize(cost, best.controls["u"][:4], method="Nelder-Mead", bounds=[(0, 0.9)] * 4, tol=1e-7)
    assert best.cost == approx(found.fun, rel=2e-6)
    assert odesweep.optimal_control(steered, "I + 0.3 * u^2", 40, "I").cost < best.cost


def test_a_fit_finds_the_time_and_the_size_of_a_change(tmp_path, no_figures):
    events = {"close": {"at": "day", "set": {"r": "r - cut"}}}
    model = Model(parameters={"r": 0.2, "day": 8, "cut": 0.2}, states={"x": 1}, equations={"x": "r * x"}, events=events)
    t = np.arange(1.0, 30)
    data = {"t": t, "y": simulate(model, {"day": 11.4, "cut": 0.3}, t)["x"][0] + 0.01 * np.cos(t**2)}
    fit = {"data": data, "observe": {"y": "x"}, "parameters": {"day": [2, 20], "cut": [0.1, 0.5]}, "starts": 8}
    ekf = {"parameters": ["cut"], "parameter_sd": 0.5}
    tables = run_study({"model": model, "set": {"day": 11.4}, "fit": fit | {"ekf": ekf, "origins": 0}}, tmp_path)
    assert list(tables["fit"]["estimate"]) == approx([11.4, 0.3], rel=0.01)
    assert tables["fit-ekf"].query("name == 'x'")["estimate"].to_numpy() == approx(data["y"], rel=0.05)
