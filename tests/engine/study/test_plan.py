import numpy as np
import pytest
from helpers import one_state, sir_study

from odesweep import InputError
from odesweep.engine.study.plan import Time
from odesweep.studies.commands.loading import load_study


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "sirr"}, "Did you mean 'sir'"), ({"model": 3}, "catalog name or a path"),
        ({"prc": {}}, "Did you mean 'prcc'"), ({"prcc": {"dumy": True}}, "Did you mean 'dummy'"),
        ({"vary": {"betta": {"spread": 0.1}}}, "Did you mean 'beta'"), ({"vary": {"beta": [0, 1]}}, "uniform = "),
        ({"vary": {"beta": {"unifrom": [0, 1]}}}, "Did you mean 'uniform'"), ({"vary": {"beta": {}}}, "exactly one"),
        ({"vary": {"beta": {"uniform": [1, 0]}}}, "vary.beta: the bounds are reversed"),
        ({"vary": {"beta": {"uniform": [0, float("inf")]}}}, "not finite"),
        ({"vary": {"R": {"spread": 0.1}}}, "no width"),
        ({"vary": None}, "nothing varies"), ({"vary": {}}, "nothing varies"),
        ({"set": {"beta": 1}}, r"also in \[set\]"),
        ({"set": {"N": 0}}, "equations.S: this is .* at the start"),
        ({"model": "malaria-vertical", "vary": {"u1": {"normal": [0.5, 1]}}}, "between 0 and 1"),
        ({"time": {"end": 0}}, "not after the start"), ({"time": {"end": 1, "every": 1e-9}}, "limit"),
        ({"time": None}, "needs a time span"), ({"design": {"draws": 4}}, "too few draws"),
        ({"design": {"draws": 10.5}}, "whole number"), ({"design": {"seed": -1}}, "design.seed"),
        ({"design": {"method": "halton"}}, "Choose 'lhs'"), ({"outputs": {"y": "I"}}, r"inside final\("),
        ({"outputs": {"y": "peak(I) * t"}}, "changes with time"), ({"outputs": {"y": "peak(I / peak(I))"}}, "inside"),
        ({"outputs": {"y": "at(I, 500)"}}, "outside the span"), ({"outputs": {"y": "at(I, t)"}}, "changes with time"),
        ({"outputs": {"y": "z", "z": "y"}}, "circular"), ({"outputs": {"../y": "1"}}, "cannot be a name"),
        ({"keep": {"trajectories": ["i"]}}, "Did you mean 'I'"), ({"keep": {"trajectories": "I"}}, "a list"),
        ({"outputs": {"beta": "2 * gamma", "y": "beta"}}, "both in the model and in this section"),
        ({"outputs": {"y": "first_time(I)"}}, "needs a condition"),
        ({"outputs": None, "keep": None}, "asks for nothing"), ({"solver": {"method": "rk4", "dt": -1}}, "solver.dt"),
    ],
)  # fmt: skip
def test_bad_studies(changes, message, no_compiling):
    with pytest.raises(InputError, match=message):
        load_study(sir_study(**changes))


def test_a_spread_centres_on_the_set_value_or_the_initial_formula():
    plan = load_study(sir_study(set={"N": 201, "gamma": 0.4}, vary={"gamma": {"spread": 0.5}, "S": {"spread": 0.1}}))
    assert plan.varied["gamma"].arguments == pytest.approx((0.2, 0.6))
    assert plan.varied["S"].arguments == pytest.approx((180, 220))


def test_doubts():
    plan = load_study(
        sir_study(vary={"beta": {"normal": [0.3, 0.2]}, "gamma": {"spread": 0.1}}, outputs={"y": "beta"}, keep=None)
    )
    assert [message[:22] for message in plan.warnings] == ["beta is 0.3 in the mod", "gamma is varied, but n"]


def test_a_lognormal_given_in_plain_units_and_a_test_for_one_instant_are_doubted():
    assert "natural logarithm" in load_study(sir_study(vary={"beta": {"lognormal": [0.3, 0.1]}})).warnings[0]
    assert not load_study(sir_study(vary={"beta": {"lognormal": [-1.2, 0.1]}})).warnings
    assert "for an instant" in one_state("t == 5").system.doubts[0]
    assert not one_state("floor(t) == 5").system.doubts


def test_units_of_outputs():
    outputs = {"a": "peak(I)", "b": "peak_time(I)", "c": "integral(I)", "d": "integral(incidence)", "e": "a / N"}
    units = load_study(sir_study(outputs=outputs | {"f": {"value": "e", "unit": "1"}})).draw_solver.outputs.units
    assert list(units.values()) == ["people", "day", "people day", "people", "", "1"]


@pytest.mark.parametrize(
    ("time", "grid"),
    [
        ({"end": 365}, np.arange(366)),
        ({"end": 1, "every": 0.1}, np.arange(11) / 10),
        ({"start": 1, "end": 11, "every": 4}, [1, 5, 9, 11]),
        ({"end": 1, "every": 5}, [0, 1]),
    ],
)
def test_the_grid(time, grid):
    np.testing.assert_array_equal(Time(**time).grid(), grid)
