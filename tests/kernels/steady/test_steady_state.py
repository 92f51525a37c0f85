"""The steady state that the initial values lead to."""

import numpy as np
import pytest
from helpers import one_state
from pytest import approx
from scipy.special import lambertw

from odesweep import InputError, Model, ResultWarning, eigenvalues, equilibrium, gradient, run_study

BINDING = Model(
    parameters={"on": 2, "off": 0.5, "leak": 0},
    states={"A": 1, "B": 3, "AB": 0, "bindings": 0},
    definitions={"net": "on * A * B - off * AB"},
    equations={"A": "-net", "B": "-net - leak * B", "AB": "net", "bindings": "on * A * B"},
)


def bound(on=2, off=0.5, a=1, b=3):
    half = (a + b + off / on) / 2
    return a * b / (half + np.sqrt(half**2 - a * b))


def test_totals_are_kept_and_a_count_is_infinite():
    on = np.array([2, 1e-4, 1e7])
    table = equilibrium(BINDING, {"on": on})
    assert table["AB"].values == approx(bound(on), rel=1e-8) and np.isposinf(table["bindings"]).all()
    assert (table["A"] + table["AB"]).values == approx(1, rel=1e-9)
    assert eigenvalues(BINDING)[0] == approx([0, 0, -0.5 - 2 * (4 - 2 * bound())], rel=1e-8)


def test_slopes_along_a_line_and_none_by_what_destroys_it():
    with pytest.warns(ResultWarning, match="derivative"):
        slopes = gradient(BINDING, "steady_state(AB)").iloc[0]
    step = 1e-30j
    exact = np.imag([bound(on=2 + step), bound(off=0.5 + step), bound(a=1 + step), bound(b=3 + step)]) / step.imag
    assert slopes[["on", "off", "A", "B"]].values == approx(exact, rel=1e-6) and np.isnan(slopes["leak"])


def test_the_basin_decides_even_from_beside_its_edge():
    model = one_state("r * x * (x - 0.3) * (1 - x)", r=1)
    starts = [0, 0.2, 0.3 - 1e-10, 0.3, 0.3 + 1e-10, 50]
    assert equilibrium(model, {"x": starts})["x"].values == approx([0, 0, 0, 0.3, 1, 1], abs=1e-9)


def test_slopes_of_a_state_that_ends_at_zero():
    model = one_state("s - k * x", s=0, k=2)
    assert gradient(model, "steady_state(x)").values[0] == approx([0.5, 0, 0], abs=1e-9)


def test_the_final_size_of_an_epidemic_from_a_tiny_seed():
    equations = {"S": "-b * S * I", "I": "b * S * I - I", "R": "I"}
    model = Model(parameters={"b": 2}, states={"S": 1, "I": 1e-40, "R": 0}, equations=equations)
    left = -lambertw(-1.1 * np.exp(-1.1)).real / 1.1
    assert equilibrium(model, {"b": 1.1}).values[0] == approx([left, 0, 1 - left], rel=1e-6)


def test_what_oscillates_or_grows_has_none_and_what_is_slow_has_one():
    equations = {"x": "v", "v": "1 - x - c * v", "z": "g * (2 - z)"}
    model = Model(parameters={"c": 1, "g": 1}, states={"x": 2, "v": 0, "z": 1}, equations=equations)
    with pytest.warns(ResultWarning, match="2 of 4 .* no stable steady state"):
        table = equilibrium(model, {"c": [1, 1, 0, 1], "g": [1, 1e-14, 1, -1]})
    np.testing.assert_allclose(table, [[1, 0, 2]] * 2 + [[np.nan] * 3] * 2, atol=1e-8)


def test_in_a_study(tmp_path, no_figures):
    study = {"model": BINDING, "vary": {"on": {"spread": 0.5}}, "design": {"draws": 12}, "equilibria": {}}
    tables = run_study(study | {"outputs": {"free": "steady_state(A / (A + AB))"}}, tmp_path)
    assert tables["equilibria"].set_index("state")["baseline"]["AB"] == approx(bound(), rel=1e-8)
    assert tables["equilibria-stability"][["kind", "stable"]].values.tolist() == [["steady-state", 12]]


def test_the_kinds_of_an_infection_still_need_one(no_compiling):
    with pytest.raises(InputError, match=r"\[infection\]"):
        equilibrium(BINDING, kind="endemic")
