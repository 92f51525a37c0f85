"""Optimal control against closed forms, SciPy and the reference costs, and through the store."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w
from helpers import FIXTURES, invoke, write
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import linprog, minimize

import odesweep
from odesweep import InputError, Model, ResultWarning, open_ensemble, optimal_control, run_study, simulate
from odesweep.studies.analyses.control import economics

REFERENCE = json.loads((FIXTURES / "control.json").read_text())


def steered(rate="u", low=-5, high=5, x=1, **parameters):
    controls = {"u": {"min": low, "max": high}}
    return Model(parameters=parameters, states={"x": x}, controls=controls, equations={"x": rate})


def middles(best):
    return (best.times[1:] + best.times[:-1]) / 2


FLU = Model(
    parameters={"beta": 0.4, "gamma": 0.1},
    states={"S": 0.99, "I": 0.01},
    controls={"u": {"min": 0, "max": 0.05}, "v": {"min": 0, "max": 0.6}},
    definitions={"new": "(1 - v) * beta * S * I"},
    equations={"S": "-new - u * S", "I": "new - gamma * I"},
)
FLU_COST = "I + 20 * u^2 + 0.1 * v^2"


def flu_study(**changes):
    control = {"running_cost": FLU_COST, "infections": "new", "strategies": "all", "intervals": 50, "shared_draws": 12}
    study = {"model": FLU, "time": {"end": 60, "every": 6}, "vary": {"beta": {"spread": 0.4}}, "design": {"draws": 21}}
    return study | {"control": control | changes}


@pytest.mark.parametrize("method", ["auto", "sweep"])
def test_the_linear_regulator(method):
    best = optimal_control(steered(), "x^2 + u^2", end=1, method=method)
    assert best.converged and best.cost == pytest.approx(np.tanh(1), rel=1e-6)
    np.testing.assert_allclose(best.controls["u"][:-1], -np.sinh(1 - middles(best)) / np.cosh(1), atol=1e-3)
    np.testing.assert_allclose(best.states["x"], np.cosh(1 - best.times) / np.cosh(1), atol=1e-3)
    np.testing.assert_allclose(best.adjoints["x"], 2 * np.sinh(1 - best.times) / np.cosh(1), atol=1e-3)
    np.testing.assert_allclose(best.states_without["x"], 1 - 5 * best.times, atol=1e-9)
    assert best.history[-1] == pytest.approx(best.cost, rel=1e-6) and best.history[0] > best.cost


def test_a_terminal_cost():
    best = optimal_control(steered(), "u^2", 2, "3 * x^2")
    np.testing.assert_allclose(best.controls["u"], -3 / 7, atol=1e-4)
    assert (best.cost, best.terminal) == pytest.approx((3 / 7, 3 / 49), rel=1e-3)
    assert best.cost == pytest.approx(best.disease + best.effort + best.terminal)


def test_an_active_bound():
    best = optimal_control(steered(low=0, high=1, x=0), "u^2 - x", end=4)
    np.testing.assert_allclose(best.controls["u"][:-1], np.minimum(1, (4 - middles(best)) / 2), atol=1e-3)
    assert best.cost == pytest.approx(-14 / 3, rel=1e-6)


def test_bang_bang():
    """Invest everything until one unit of time is left, and then consume."""
    best = optimal_control(steered("u * x", 0, 1), "-(1 - u) * x", end=4)
    clear = abs(best.times - 3) > 0.02
    np.testing.assert_allclose(best.controls["u"][clear], best.times[clear] < 3, atol=1e-9)
    assert best.cost == pytest.approx(-np.exp(3), rel=1e-6)


def test_a_singular_arc():
    best = optimal_control(steered(low=-1, high=1), "x^2", end=2)
    assert best.cost == pytest.approx(1 / 3, rel=1e-6) and abs(best.states["x"][best.times > 1.1]).max() < 1e-3


def test_the_lower_of_two_minima():
    """From the middle of the range, the slope leads to the higher one."""
    best = optimal_control(steered(low=-1.5, high=2, x=0), "0.01 * u^2", 1, "(x^2 - 1)^2 + 0.3 * x", intervals=10)
    assert best.states["x"][-1] < -0.9


def test_the_better_optimum_of_the_stirred_tank():
    """Luus's problem, whose local optimum costs 0.2444."""
    heat = "(b + 0.5) * exp(25 * a / (a + 2))"
    equations = {"a": f"{heat} - (2 + u) * (a + 0.25)", "b": f"0.5 - b - {heat}"}
    model = Model(states={"a": 0.09, "b": 0.09}, controls={"u": {"min": 0, "max": 5}}, equations=equations)
    assert optimal_control(model, "a^2 + b^2 + 0.1 * u^2", end=0.78).cost == pytest.approx(0.1331, abs=1e-3)


@pytest.mark.parametrize("people", [1e6, 1e8])
def test_a_constant_in_the_cost_changes_nothing(people):
    model = Model(
        parameters={"N": people},
        states={"S": "N - I", "I": 10, "R": 0},
        controls={"u": {"min": 0, "max": 0.5}},
        equations={"S": "-0.12 * S * I / N", "I": "0.12 * S * I / N - (0.1 + u) * I", "R": "(0.1 + u) * I"},
    )
    plain, shifted = (optimal_control(model, f"200 * u^2 {rest}", end=100) for rest in ("+ I", "- S - R"))
    assert shifted.controls["u"] == pytest.approx(plain.controls["u"], abs=0.003)
    assert shifted.controls["u"][0] == pytest.approx(0.239, abs=0.003)


def test_a_sweep_that_oscillates_says_so():
    with pytest.warns(ResultWarning, match="not the optimum.*did not converge"):
        best = optimal_control(steered(), "x^2 + u^2", end=8, method="sweep", max_iterations=50)
    assert not best.converged and best.residual > 1e-3 and len(best.history) == 51
    for remedy in {}, {"method": "sweep", "averaging": 0.05}:
        assert optimal_control(steered(), "x^2 + u^2", end=8, **remedy).cost == pytest.approx(np.tanh(8), rel=1e-5)


@pytest.mark.parametrize(
    ("rate", "f"),
    [
        ("u - 3000 * (x - u)", lambda t, x, u: u - 3000 * (x - u)),
        ("u + 2 * (1.03 < t < 1.09) - x * (t > 1.5)", lambda t, x, u: u + 2 * (1.03 < t < 1.09) - x * (t > 1.5)),
        ("u - where(x > 0.6, 1, 0.1)", lambda t, x, u: u - (1 if x > 0.6 else 0.1)),
    ],
    ids=["stiff", "switches in time", "a switch in the state"],
)
def test_against_scipy_with_differences(rate, f):
    def cost(u):
        y = [1, 0]
        for first, last in zip(edges := [0, 1, 1.03, 1.09, 1.5, 2, 3], edges[1:], strict=False):
            v, t = u[int(first)], (first + last) / 2
            rates = lambda _, y, v=v, t=t: [f(t, y[0], v), y[0] ** 2 + 3 * v**2]  # noqa: E731
            y = solve_ivp(rates, (first, last), y, "LSODA" if "3000" in rate else "RK45", rtol=1e-11, atol=1e-12).y[
                :, -1
            ]
        return y[1]

    best = optimal_control(steered(rate, -1, 0.05), "x^2 + 3 * u^2", end=3, intervals=3)
    other = minimize(cost, np.zeros(3), bounds=[(-1, 0.05)] * 3, options={"eps": 1e-6})
    assert best.cost == pytest.approx(cost(best.controls["u"]), rel=1e-7)
    assert best.cost == pytest.approx(other.fun, rel=1e-6)


def test_a_coarse_schedule_is_pointed_out():
    with pytest.warns(ResultWarning, match="finer schedule"):
        optimal_control(steered(), "x^2 + u^2", end=60, intervals=200)


@pytest.mark.parametrize("model", REFERENCE)
def test_the_catalog_meets_the_reference(model, tmp_path, no_figures):
    table = run_study(f"{model}-control", tmp_path)["control"].set_index("controls")
    for controls, cost in REFERENCE[model]["least cost"].items():
        assert table["cost"][controls] == pytest.approx(cost, rel=5e-4)
    assert table["converged"].all() and (table["cost"] <= table["cost"][""]).all()


def test_each_draw_and_the_shared_schedule():
    starts = np.array([0.5, 1, 3])
    each = optimal_control(steered(), "x^2 + u^2", end=1, parameters={"x": starts})
    np.testing.assert_allclose(each.cost, starts**2 * np.tanh(1), rtol=1e-6)
    alone = optimal_control(steered(), "x^2 + u^2", end=1, parameters={"x": 3})
    np.testing.assert_array_equal(each.controls["u"][2], alone.controls["u"])
    shared = optimal_control(steered(), "x^2 + u^2", end=1, parameters={"x": starts}, shared=True)
    assert shared.cost == pytest.approx(starts.mean() ** 2 * np.tanh(1) + starts.var(), rel=1e-6)
    assert shared.controls["u"].shape == (1001,) and shared.states["x"].shape == (3, 1001)


def test_a_draw_that_cannot_start_harms_no_other():
    with pytest.warns(ResultWarning, match="1 of 2 draws"):
        best = optimal_control(steered("u * sqrt(a)", a=1), "x^2 + u^2", end=1, parameters={"a": [-1, 1]})
    assert list(best.converged) == [False, True] and np.isnan(best.cost[0])
    assert best.cost[1] == pytest.approx(np.tanh(1), rel=1e-6)


def test_a_schedule_is_fed_back(tmp_path, no_figures):
    best = optimal_control(FLU, FLU_COST, end=60, controls=["v"], intervals=50)
    assert not best.controls["u"].any()
    run = simulate(FLU, times=best.times, schedule=best.schedule, rtol=1e-9)
    np.testing.assert_allclose(run["I"][0], best.states["I"], rtol=1e-6)
    pd.DataFrame(best.schedule).to_csv(tmp_path / "s.csv", index=False)
    study = {"model": FLU, "time": {"end": 60}, "outputs": {"cost": f"integral({FLU_COST})"}}
    tables = run_study(study | {"schedule": tmp_path / "s.csv"}, tmp_path / "out")
    assert tables["outputs"]["mean"][0] == pytest.approx(best.cost, rel=1e-6)
    for bad, message in ({"w": [0, 0]}, "no control 'w'"), ({"v": [0, 1]}, "between 0 and 0.6"):
        with pytest.raises(InputError, match=message):
            simulate(FLU, times=[1], schedule={"time": [0, 1]} | bad)


def test_under_uncertainty_in_shards(tmp_path):
    study = flu_study() | {"prcc": {}}
    (tmp_path / "s.toml").write_text(tomli_w.dumps(study | {"model": FLU.system.sections()}))
    for shard in "0/2", "1/2":
        assert invoke("run", tmp_path / "s.toml", "--out", tmp_path / "a", "--shard", shard).exit_code == 0
    assert invoke("merge", tmp_path / "a").exit_code == 0
    (tmp_path / "b").mkdir()
    with open_ensemble(tmp_path / "a") as a, open_ensemble(write(tmp_path / "b", study, threads=1)) as b:
        assert list(a.control) == ["none", "u", "v", "u+v"]
        for name, dataset in a.control["u+v"].items():
            np.testing.assert_array_equal(dataset, b.control["u+v"][name])
        beta, costs, schedules = a.parameters["beta"][:], a.outputs["least_cost"][:], a.control["v"]["schedule-v"][:]
    options = {"end": 60, "intervals": 50}
    np.testing.assert_allclose(costs, optimal_control(FLU, FLU_COST, parameters={"beta": beta}, **options).cost, 1e-6)
    alone = optimal_control(FLU, FLU_COST, parameters={"beta": beta[3]}, controls=["v"], **options)
    np.testing.assert_allclose(schedules[3], alone.controls["v"][::5], atol=1e-3)
    shared = pd.read_csv(tmp_path / "a/control-shared.csv")
    assert (shared["own"] < shared["shared"]).all() and (shared["shared"] < shared["baseline"]).all()
    assert pd.read_csv(tmp_path / "a/control-wins.csv")["least_cost"].tolist() == [0, 0, 0, 1]
    assert pd.read_csv(tmp_path / "a/prcc.csv")["prcc"][0] > 0.99
    with pytest.raises(InputError, match=r"control.intervals was 50"):
        run_study(flu_study(intervals=60), tmp_path / "a")


def test_dominance_in_a_worked_example():
    spending, averted = np.array([[0, 10, 30, 35, 50, 35.0001], [0, 10, 12, 30, 25, 30]])[..., None]
    result = economics.frontier(spending, 100 - averted, 1e-4)
    assert result.verdict[:, 0].tolist() == [0, 0, economics.EXTENDED, 0, economics.DOMINATED, economics.TIED]
    np.testing.assert_allclose(result.icer[:, 0], [np.nan, 1, np.nan, 1.25, np.nan, np.nan])
    np.testing.assert_allclose(result.acer[1:5, 0], [1, 2.5, 35 / 30, 2])


@given(st.integers(0, 10**6))
def test_efficient_means_that_no_mixture_is_cheaper(seed):
    spending, averted = np.column_stack([[0, 0], np.random.default_rng(seed).uniform(-0.2, 1, (2, 6))])
    verdicts = economics.frontier(spending[:, None], 2 - averted[:, None], 0).verdict[:, 0]
    for cost, effect, verdict in zip(spending, averted, verdicts, strict=True):
        cheapest = linprog(spending, [-averted], [-effect], [np.ones(7)], [1]).fun
        assert (verdict == economics.EFFICIENT) == (cheapest > cost - 1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"running_cost": "I + w"}, "unknown name 'w'"),
        ({"running_cost": "3"}, "depends on no state"),
        ({"running_cost": "I + (u > 0)"}, "jump with u"),
        ({"terminal_cost": "u"}, "this reads u"),
        ({"strategies": {"A": ["u"], "B": ["u"]}}, "same controls as A"),
        ({"strategies": {"A": ["beta"]}}, "no control 'beta'"),
        ({"strategies": ["u"]}, "not strategies"),
        ({"strategies": {"A": "u"}}, r"strategies\.A: a list is needed"),
        ({"intervals": 10**6}, "intervals"),
    ],
)
def test_bad_problems_are_refused(changes, message, tmp_path, no_compiling):
    with pytest.raises(InputError, match=message):
        run_study(flu_study(**changes), tmp_path)


def test_a_model_without_controls_is_refused(no_compiling):
    with pytest.raises(InputError, match="has no controls"):
        optimal_control(odesweep.load_model("sir"), "I", end=1)
